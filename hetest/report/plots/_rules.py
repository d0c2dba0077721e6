"""Draw a rule, with the effect in and outside it: along one modifier, over two, or as a tree."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._core import Variable, check_choice
from ...analyses import CURVES, PICTURES, RulePicture
from ...inference import Findings, Rule
from ...policy import Constant, Decision, Index, Split, Steps
from .._numbers import percent
from .._verdict import Verdict
from .._wording import Wording
from ._axes import BLUE, GREY, INK, SKY, Canvas, Where, label_axis, label_levels, plain, set_title
from ._effects import curve_limits, draw_curve

_INSIDE, _OUTSIDE = "#f6d99a", "#f0f0f0"
_SHADES = LinearSegmentedColormap.from_list("rule", [_OUTSIDE, _INSIDE])
_SHADING: dict[str, Any] = {"cmap": _SHADES, "vmin": 0, "vmax": 1, "rasterized": True}


def plot_rule(verdict: Verdict, test: str, which: str, where: Where) -> Figure:
    canvas = Canvas(where)
    findings = verdict.findings
    words = verdict.words
    check_choice("test", test, tuple(findings.tests))
    check_choice("which", which, ("rule", "test_rule"))
    rule = getattr(findings.tests[test], which)
    decision = rule._decision
    picture = findings.get(PICTURES, test, which)
    effects = _effects(findings, test, rule, picture)
    is_tree = isinstance(decision, Split) and (picture.surface is None or _leaves(decision) > 3)
    widest = max(len(axis.levels) for axis in picture.axes)
    figure, (ax,) = canvas.panels(
        1, max(6.4, 1.3 * _leaves(decision) * is_tree, 0.11 * widest + 1), 4.8
    )
    if is_tree:
        _tree(ax, decision, words)
    elif picture.surface is not None and len(picture.axes) == 1:
        _along(ax, verdict, picture, effects)
    elif picture.surface is not None:
        _region(ax, picture, words)
    elif isinstance(decision, Steps) and isinstance(decision.bins.axis, Index):
        _index(ax, decision, picture, words)
    else:
        _profiles(ax, picture, words)
    side = {"quantitative": "above average", "positive": "above", "negative": "below"}[test]
    side += "" if test == "quantitative" else f" {findings.setup.delta:g}"
    title = f"Where the effect seems {side} (a search, not a proof)"
    set_title(
        ax, plain(title, 80) + ("" if is_tree else "\n" + plain(words.name.rule(decision), 66, 3))
    )
    _legend(canvas, ax, words, rule.share, effects)
    return figure


def _effects(findings: Findings, test: str, rule: Rule, picture: RulePicture) -> np.ndarray:
    """Return the effect inside the rule and outside it; NaN where there is no one."""
    if findings.setup.mean_denominator is not None:
        return np.full(2, np.nan) if picture.ratios is None else picture.ratios
    factor, centre = (2, findings.ate) if test == "quantitative" else (1, findings.setup.delta)
    total = rule.value / factor + centre * rule.share
    shares = np.array([rule.share, 1 - rule.share])
    return np.array([total, findings.ate - total]) / np.where(shares > 1e-9, shares, np.nan)


def _legend(canvas: Canvas, ax: Axes, words: Wording, share: float, effects: np.ndarray) -> None:
    keys = []
    for name, colour, part, effect in zip(
        ("In", "Out"), (_INSIDE, _OUTSIDE), (share, 1 - share), effects
    ):
        text = f"{name}: {percent(part)} of rows"
        if np.isfinite(effect):
            error = words.findings.standard_error / np.sqrt(part)
            text += f"; {words.change(effect, error)} with treatment"
        keys.append(Patch(facecolor=colour, edgecolor=GREY, label=plain(text, 90)))
    canvas.legend([ax], 1, keys)


def _along(ax: Axes, verdict: Verdict, picture: RulePicture, effects: np.ndarray) -> None:
    """Shade the subgroup behind the modifier's own curve, and mark each side's effect."""
    (axis,) = picture.axes
    values = np.asarray(picture.surface)
    curve = next(each for each in verdict.findings.get(CURVES) if each.modifier.name == axis.name)
    low, high = curve_limits(verdict, [curve])
    effects = np.where(np.isfinite(verdict.words.scale.link(effects)), effects, np.nan)
    places = draw_curve(
        ax, verdict, curve, (np.nanmin([low, *effects]), np.nanmax([high, *effects]))
    )
    if curve.discrete:
        values = values[np.abs(curve.grid[:, None] - axis.values).argmin(axis=1)][
            np.argsort(places)
        ]
        edges = np.arange(len(values) + 1) - 0.5
    else:
        known = axis.values[int(axis.has_gaps) :]
        edges = np.r_[known[0], (known[:-1] + known[1:]) / 2, known[-1]]
        values = np.roll(values, -int(axis.has_gaps))
        if axis.has_gaps:
            edges = np.r_[np.minimum(edges, curve.grid[-1]), ax.get_xlim()[1]]
    ax.pcolormesh(edges, ax.get_ylim(), values[None], zorder=0, **_SHADING)
    for effect, is_there in zip(effects, (values > 0.5, values <= 0.5)):
        ax.stairs(
            np.where(is_there, effect, np.nan), edges, baseline=None, color=INK, linewidth=2.5
        )
    ax.set_ylabel(plain(verdict.words.axis_label, 45))


def _positions(item: Variable) -> np.ndarray:
    """Place a grid along an axis: levels evenly, and a number's gaps just below the rest."""
    if item.levels or len(item) <= 2 + item.has_gaps:
        return np.arange(len(item))
    known = item.values[int(item.has_gaps) :]
    return np.r_[[known[0] - 0.12 * np.ptp(known)] * item.has_gaps, known]


def _region(ax: Axes, picture: RulePicture, words: Wording) -> None:
    values = np.asarray(picture.surface)
    places = [_positions(item) for item in picture.axes]
    mesh = ax.pcolormesh(*places, values.T, **_SHADING)
    for axis, item, own in zip((ax.xaxis, ax.yaxis), picture.axes, places):
        if item.levels or len(item) <= 2 + item.has_gaps:
            label_levels(axis, [item.format(value) for value in item.values])
        elif item.has_gaps:
            ticks = [tick for tick in axis.get_majorticklocs() if own[1] <= tick <= own[-1]]
            axis.set_ticks(
                [own[0], *ticks], ["missing", *(item.format(float(f"{x:.6g}")) for x in ticks)]
            )
        label_axis(axis, item, words)
    if not np.isin(values, (0, 1)).all():
        ax.figure.colorbar(mesh, ax=ax, label="Weight in the subgroup")


def _leaves(decision: Decision) -> int:
    if isinstance(decision, Split):
        return _leaves(decision.yes) + _leaves(decision.no)
    return 1 if isinstance(decision, Constant) else 2


def _tree(ax: Axes, root: Decision, words: Wording) -> None:
    def draw(node: Decision, first_leaf: int, depth: int) -> tuple[float, float]:
        at = first_leaf + _leaves(node) / 2, -float(depth)
        if isinstance(node, Constant):
            text, colour = ("In", _INSIDE) if node.value else ("Out", _OUTSIDE)
        else:
            node = node if isinstance(node, Split) else Split(node, Constant(1.0), Constant(0.0))
            text = plain(words.name.rule(node.condition), 20, 3)
            colour = "white"
            children = (
                ("yes", node.yes, first_leaf),
                ("no", node.no, first_leaf + _leaves(node.yes)),
            )
            for answer, child, start in children:
                edge = np.array([at, draw(child, start, depth + 1)])
                ax.plot(*edge.T, color=GREY, linewidth=1, zorder=1)
                blank = {"facecolor": "white", "edgecolor": "none", "pad": 1}
                across, up = edge.mean(axis=0)
                ax.text(across, up, answer, bbox=blank, color=GREY, **centred)
        box = {"boxstyle": "round,pad=0.4", "facecolor": colour, "edgecolor": GREY}
        ax.text(*at, text, bbox=box, color=INK, **centred)
        return at

    centred: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}
    draw(root, 0, 0)
    ax.margins(0.1, 0.12)
    ax.set_axis_off()


def _index(ax: Axes, decision: Steps, picture: RulePicture, words: Wording) -> None:
    """Show how far each modifier moves the score over its own range, with the sign in the title."""
    index = decision.bins.axis
    assert isinstance(index, Index)
    end = "high" if decision.heights[-1] > decision.heights[0] else "low"
    spans = np.array(index.coefficients) * [np.ptp(axis.known_values()) for axis in picture.axes]
    ax.barh(range(len(spans)), spans / np.abs(spans).max(), 0.6, color=SKY, edgecolor=BLUE)
    ax.set_yticks(range(len(spans)), [plain(words.name(axis.name), 24, 2) for axis in picture.axes])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.invert_yaxis()
    ax.set_xlabel(f"Relative weight in the score. The subgroup has {end} scores.")


def _profiles(ax: Axes, picture: RulePicture, words: Wording) -> None:
    colours = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#D55E00", INK)
    lines = [
        ax.plot(
            np.linspace(0, 1, len(profile)), profile, marker="osD^v"[at % 5], color=colours[at % 6]
        )[0]
        for at, profile in enumerate(picture.profiles)
    ]
    ax.legend(lines, [plain(words.name(axis.name), 24, 2) for axis in picture.axes], frameon=False)
    ax.set_xticks([0, 1], ["lowest", "highest"])
    ax.set(ylim=(-0.03, 1.05), xlabel="Value of the modifier", ylabel="Share in the subgroup")

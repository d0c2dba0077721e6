"""Draw a rule: along one modifier, over two, as a tree, or as the weights of an index."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._core import check_choice
from ..inference import Findings, RulePicture
from ..policy import Constant, Decision, Index, Split, Steps
from . import _words
from ._axes import BLUE, GREY, INK, SKY, Canvas, Where, label_axis, plain, set_title

_OUTSIDE = "#f0f0f0"
_MEMBERSHIP = "Rule's value (1 = in the subgroup)"


def plot_rule(findings: Findings, test: str, which: str, where: Where) -> Figure:
    canvas = Canvas(where)
    check_choice("test", test, tuple(findings.tests))
    check_choice("which", which, ("rule", "test_rule"))
    rule = getattr(findings.tests[test], which)
    decision, picture = rule._decision, findings.picture(test, which)
    is_tree = isinstance(decision, Split) and (picture.surface is None or _leaves(decision) > 3)
    figure, (ax,) = canvas.panels(1, max(6.4, 1.3 * _leaves(decision) * is_tree), 4.4)
    if is_tree:
        _tree(ax, decision)
    elif picture.surface is not None:
        (_line if len(picture.axes) == 1 else _region)(ax, picture)
    elif isinstance(decision, Steps) and isinstance(decision.bins.axis, Index):
        _index(ax, decision, picture)
    else:
        _profiles(ax, picture)
    side = {"quantitative": "above average", "positive": "above", "negative": "below"}[test]
    if test != "quantitative":
        side += f" {findings.analysis.delta:g}"
    title = f"Where the effect seems {side} ({_words.percent(rule.share)} of rows)"
    set_title(ax, title + ("" if is_tree else ":\n" + plain(rule, 66, 3)))
    return figure


def _line(ax: Axes, picture: RulePicture) -> None:
    (axis,), values = picture.axes, picture.surface
    assert values is not None
    if axis.levels or len(axis) <= 2:
        ax.bar(range(len(axis)), values, 0.7, color=SKY, edgecolor=BLUE)
        ax.set_xticks(range(len(axis)), [plain(axis.format(x)) for x in axis.values])
    else:
        ax.fill_between(axis.values, values, color=SKY, alpha=0.5, linewidth=0)
        ax.plot(axis.values, values, color=BLUE)
        ax.margins(x=0)
    label_axis(ax.xaxis, axis)
    ax.set(ylim=(-0.03, 1.05), ylabel=_MEMBERSHIP)


def _region(ax: Axes, picture: RulePicture) -> None:
    (across, up), values = picture.axes, picture.surface
    assert values is not None
    shades = LinearSegmentedColormap.from_list("rule", [_OUTSIDE, SKY])
    mesh = ax.pcolormesh(
        across.values, up.values, values.T, cmap=shades, vmin=0, vmax=1, rasterized=True
    )
    for axis, variable in ((ax.xaxis, across), (ax.yaxis, up)):
        if len(variable) == 2:
            axis.set_ticks(variable.values)
        label_axis(axis, variable)
    if np.isin(values, (0, 1)).all():
        keys = [
            Patch(facecolor=SKY, label="In"),
            Patch(facecolor=_OUTSIDE, edgecolor=GREY, label="Out"),
        ]
        ax.legend(handles=keys, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    else:
        ax.figure.colorbar(mesh, ax=ax, label=_MEMBERSHIP)


def _leaves(decision: Decision) -> int:
    if isinstance(decision, Split):
        return _leaves(decision.yes) + _leaves(decision.no)
    return 1 if isinstance(decision, Constant) else 2


def _tree(ax: Axes, root: Decision) -> None:
    def draw(node: Decision, first_leaf: int, depth: int) -> tuple[float, float]:
        at = first_leaf + _leaves(node) / 2, -float(depth)
        if isinstance(node, Constant):
            text, colour = ("In", SKY) if node.value else ("Out", _OUTSIDE)
        else:
            node = node if isinstance(node, Split) else Split(node, Constant(1.0), Constant(0.0))
            text, colour = plain(node.condition, 20, 3), "white"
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


def _index(ax: Axes, decision: Steps, picture: RulePicture) -> None:
    """Show how far each modifier moves the index towards the subgroup, over its own range."""
    index = decision.bins.axis
    assert isinstance(index, Index)
    towards = np.sign(decision.heights[-1] - decision.heights[0])
    pulls = towards * np.array(index.coefficients) * [np.ptp(axis.values) for axis in picture.axes]
    ax.barh(range(len(pulls)), pulls / np.abs(pulls).max(), 0.6, color=SKY, edgecolor=BLUE)
    ax.set_yticks(range(len(pulls)), [plain(axis.name, 24, 2) for axis in picture.axes])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.invert_yaxis()
    ax.set_xlabel("Relative pull towards the subgroup, over the modifier's range")


def _profiles(ax: Axes, picture: RulePicture) -> None:
    colours = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#D55E00", INK)
    lines = [
        ax.plot(
            np.linspace(0, 1, len(profile)), profile, marker="osD^v"[at % 5], color=colours[at % 6]
        )[0]
        for at, profile in enumerate(picture.profiles)
    ]
    ax.legend(lines, [plain(axis.name, 24, 2) for axis in picture.axes], frameon=False)
    ax.set_xticks([0, 1], ["lowest", "highest"])
    ax.set(ylim=(-0.03, 1.05), xlabel="Value of the modifier", ylabel="Share in the subgroup")

"""Plots of the effect: along each modifier, and tested against each delta."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core import Analysis, check_alpha, listing
from ..inference import Curve, Findings
from . import _words
from ._axes import BLUE, GREY, INK, ORANGE, VERMILION, Canvas, Where, label_axis, plain, set_title

Bands = dict[str, tuple[np.ndarray, np.ndarray]]
Names = str | Sequence[str] | None


def plot_cate(findings: Findings, modifier: Names, alpha: float, where: Where) -> Figure:
    canvas = Canvas(where)
    alpha = check_alpha(alpha)
    curves = _chosen_curves(findings, modifier, canvas)
    longest = max(len(curve.grid) * curve.discrete for curve in curves)
    figure, axes = canvas.panels(len(curves), height=float(np.clip(2.2 + 0.16 * longest, 4.2, 11)))
    table, analysis = findings.by_modifier_if_any(), findings.analysis
    delta = analysis.delta
    for curve, ax in zip(curves, axes):
        labelled = {
            f"{_words.confidence(alpha)} {name}": _possible(
                curve.band(alpha, simultaneous=wide), analysis
            )
            for name, wide in (("simultaneous", True), ("pointwise", False))
        }
        (_forest if curve.discrete else _spline)(ax, curve, labelled, findings)
        line = ax.axvline if curve.discrete else ax.axhline
        line(findings.ate, color=INK, linestyle="--", linewidth=1, label="Average effect")
        line(delta, color=GREY, linestyle=":", linewidth=1.3, label=f"Delta = {delta:g}")
        name = "effect" if analysis.labels.treatment is None else _words.effect_name(analysis)
        (ax.set_xlabel if curve.discrete else ax.set_ylabel)(plain(name[0].upper() + name[1:], 36))
        set_title(ax, _pvalue_title(findings, table, curve.modifier.name))
    canvas.legend(axes, 4 if len(axes) > 1 else 3)
    return figure


def _possible(
    band: tuple[np.ndarray, np.ndarray], analysis: Analysis
) -> tuple[np.ndarray, np.ndarray]:
    """Cut a band to the effects that the outcome allows."""
    most = np.inf
    if analysis.labels.treatment is not None and (analysis.binary or analysis.horizon):
        most = analysis.horizon or 1.0 if analysis.estimand == "rmst" else 1.0
    return band[0].clip(-most, most), band[1].clip(-most, most)


def _pvalue_title(findings: Findings, table: pd.DataFrame | None, name: str) -> str:
    lines = []
    for test in ("quantitative", "qualitative"):
        if table is None or len(table) == 1:
            shown = _words.pvalue_of(findings, test)
            scope = " (all modifiers)" if table is None else ""
        else:
            adjusted = table.loc[name, f"{test}_adjusted"]
            shown, scope = _words.pvalue(adjusted, findings.analysis.n_boot), " (adjusted)"
        lines.append(plain(f"{test.capitalize()} {_words.p_equals(shown)}{scope}"))
    return "\n".join(lines)


def _chosen_curves(findings: Findings, modifier: Names, canvas: Canvas) -> list[Curve]:
    names = list(findings.analysis.labels.modifiers)
    wanted = names[: len(canvas.given or names)] if modifier is None else modifier
    curves = {key: c for c in findings.details.curves for key in (c.modifier.term, c.modifier.name)}
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    if not wanted or any(name not in curves for name in wanted):
        raise ValueError(f"modifier must be among {listing(names)}, not {modifier!r}.")
    return [curves[name] for name in wanted]


def _spline(ax: Axes, curve: Curve, bands: Bands, findings: Findings) -> None:
    x, effect, delta = curve.grid, curve.effect, findings.analysis.delta
    for (label, band), shade in zip(bands.items(), ("#ececec", "#d2d2d2")):
        ax.fill_between(x, *band, color=shade, linewidth=0, label=label)
    sides = ("above", BLUE, effect >= delta), ("below", ORANGE, effect <= delta)
    for side, colour, part in sides:
        style: dict[str, Any] = {"color": colour, "alpha": 0.4, "linewidth": 0, "interpolate": True}
        ax.fill_between(x, effect, delta, part.tolist(), label=f"Area {side} delta", **style)
    ax.plot(x, effect, color=INK, linewidth=1.8, label="Estimated effect")
    ax.margins(x=0)
    label_axis(ax.xaxis, curve.modifier)


def _forest(ax: Axes, curve: Curve, bands: Bands, findings: Findings) -> None:
    places = np.arange(len(curve.grid))
    for (label, band), shade, width in zip(bands.items(), ("#dedede", "#ababab"), (3, 6)):
        thinner = min(1, 15 / len(places))
        ax.hlines(places, *band, color=shade, linewidth=width * thinner, label=label)
    colours = np.where(curve.effect >= findings.analysis.delta, BLUE, ORANGE).tolist()
    ax.scatter(
        curve.effect, places, 45 * min(1, 15 / len(places)), colours, edgecolors=INK, zorder=3
    )
    for place in places[np.isnan(curve.effect)]:
        ax.text(
            0.01,
            place,
            "too few to estimate",
            color=GREY,
            size="small",
            va="center",
            transform=ax.get_yaxis_transform(),
        )
    label_axis(ax.yaxis, curve.modifier)
    if not curve.modifier.levels:
        ax.set_yticks(places, [curve.modifier.format(float(f"{x:.6g}")) for x in curve.grid])
    ax.set_ylim(len(places) - 0.5, -0.5)


def plot_delta(findings: Findings, alpha: float, where: Where) -> Figure:
    canvas = Canvas(where)
    bounds, curve = findings.effect_bounds(alpha), findings.details.delta_curve
    figure, (ax,) = canvas.panels(1, height=4.3)
    sides = (
        ("above", "at least", bounds.max_effect_at_least, BLUE, "-"),
        ("below", "at most", bounds.min_effect_at_most, VERMILION, "--"),
    )
    for column, (side, claim, bound, colour, dashes) in enumerate(sides, 1):
        points = curve[:, [0, column]]
        if np.isfinite(bound):
            points = np.insert(points, np.searchsorted(points[:, 0], bound), [bound, alpha], axis=0)
        ax.plot(
            *points.T, dashes, color=colour, label=f"Null: the effect is {side} delta for no one"
        )
        if np.isfinite(bound):
            shown = _words.number(bound, findings.standard_error)
            label = f"Some subgroup's effect is {claim} {shown}"
            ax.plot(bound, alpha, "os"[column - 1], color=colour, label=label, zorder=3)
    ax.axhline(alpha, color=GREY, linestyle=":", linewidth=1.3)
    ax.set_yscale("log")
    ticks = sorted({alpha, *10.0 ** -np.arange(np.log10(findings.analysis.n_boot + 1) + 0.01)})
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set_xlabel(plain(f"Delta ({_words.effect_name(findings.analysis)})"))
    ax.set_ylabel("One-sided p-value")
    set_title(ax, f"Effect bounds, each at {_words.confidence(alpha)} confidence")
    canvas.legend([ax], 2)
    return figure

"""Plots of the effect: along each modifier, and tested against each delta."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from .._checks import check_alpha, listing
from .._record import Record
from ..inference._curves import Curve
from . import _words
from ._axes import BLUE, GREY, INK, ORANGE, VERMILION, Canvas, label_axis, plain


def plot_cate(
    record: Record, modifier: str | Sequence[str] | None, alpha: float, canvas: Canvas
) -> Figure:
    alpha = check_alpha(alpha)
    curves = _chosen_curves(record, modifier, canvas)
    longest = max(len(curve.grid) * curve.discrete for curve in curves)
    figure, axes = canvas.panels(len(curves), height=float(np.clip(2.2 + 0.16 * longest, 4.2, 11)))
    table, setup = record.by_modifier_if_any(), record.setup
    for curve, ax in zip(curves, axes):
        pointwise = record.normal_quantile(alpha)
        # With few clusters the simultaneous band widens as Student's t widens the pointwise one.
        widening = pointwise / ndtri(1 - alpha / 2)
        overall = max(np.quantile(curve.largest_z, 1 - alpha) * widening, pointwise)
        bands = {"simultaneous": curve.band(overall), "pointwise": curve.band(pointwise)}
        labelled = {f"{_words.confidence(alpha)} {name}": band for name, band in bands.items()}
        (_forest if curve.discrete else _spline)(ax, curve, labelled, record)
        line = ax.axvline if curve.discrete else ax.axhline
        line(record.findings.ate, color=INK, linestyle="--", linewidth=1, label="Average effect")
        line(
            setup.delta, color=GREY, linestyle=":", linewidth=1.3, label=f"Delta = {setup.delta:g}"
        )
        name = "effect" if setup.labels.treatment is None else _words.effect_name(setup)
        (ax.set_xlabel if curve.discrete else ax.set_ylabel)(plain(name[0].upper() + name[1:], 36))
        ax.set_title(
            _pvalue_title(record, table, curve.modifier.name), fontsize="medium", loc="left"
        )
    canvas.legend(axes, 4 if len(axes) > 1 else 3)
    return figure


def _pvalue_title(record: Record, table: pd.DataFrame | None, name: str) -> str:
    lines = []
    for test in ("quantitative", "qualitative"):
        if table is None or len(table) == 1:
            shown, scope = _words.pvalue_of(record, test), " (all modifiers)" * (table is None)
        else:
            adjusted = table.loc[name, f"{test}_adjusted"]
            shown, scope = _words.pvalue(adjusted, record.setup.n_boot), " (adjusted)"
        lines.append(plain(f"{test.capitalize()} {_words.p_equals(shown)}{scope}"))
    return "\n".join(lines)


def _chosen_curves(record: Record, modifier: Any, canvas: Canvas) -> list[Curve]:
    names = list(record.setup.labels.modifiers)
    wanted = names[: len(canvas.given or names)] if modifier is None else modifier
    curves = {key: c for c in record.details.curves for key in (c.modifier.term, c.modifier.name)}
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    if not wanted or any(name not in curves for name in wanted):
        raise ValueError(f"modifier must be among {listing(names)}, not {modifier!r}.")
    return [curves[name] for name in wanted]


def _spline(ax: Axes, curve: Curve, bands: dict[str, Any], record: Record) -> None:
    x, effect, delta = curve.grid, curve.effect, record.setup.delta
    for (label, band), shade in zip(bands.items(), ("#ececec", "#d2d2d2")):
        ax.fill_between(x, *band, color=shade, linewidth=0, label=label)
    for side, colour, where in (
        ("above", BLUE, effect >= delta),
        ("below", ORANGE, effect <= delta),
    ):
        style: dict[str, Any] = {"color": colour, "alpha": 0.4, "linewidth": 0, "interpolate": True}
        ax.fill_between(x, effect, delta, where.tolist(), label=f"Area {side} delta", **style)
    ax.plot(x, effect, color=INK, linewidth=1.8, label="Estimated effect")
    ax.margins(x=0)
    label_axis(ax.xaxis, curve.modifier)


def _forest(ax: Axes, curve: Curve, bands: dict[str, Any], record: Record) -> None:
    places = np.arange(len(curve.grid))
    for (label, band), shade, width in zip(bands.items(), ("#dedede", "#ababab"), (3, 6)):
        thinner = min(1, 15 / len(places))
        ax.hlines(places, *band, color=shade, linewidth=width * thinner, label=label)
    colours = np.where(curve.effect >= record.setup.delta, BLUE, ORANGE).tolist()
    ax.scatter(
        curve.effect, places, 45 * min(1, 15 / len(places)), colours, edgecolors=INK, zorder=3
    )
    label_axis(ax.yaxis, curve.modifier)
    if not curve.modifier.levels:
        ax.set_yticks(places, [curve.modifier.format(float(f"{x:.6g}")) for x in curve.grid])
    ax.set_ylim(len(places) - 0.5, -0.5)


def plot_delta(record: Record, alpha: float, canvas: Canvas) -> Figure:
    bounds, curve = record.effect_bounds(alpha), record.details.delta_curve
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
            shown = _words.number(bound, record.findings.standard_error)
            label = f"Some subgroup's effect is {claim} {shown}"
            ax.plot(bound, alpha, "os"[column - 1], color=colour, label=label, zorder=3)
    ax.axhline(alpha, color=GREY, linestyle=":", linewidth=1.3)
    ax.set_yscale("log")
    ticks = sorted({alpha, *10.0 ** -np.arange(np.log10(record.setup.n_boot + 1) + 0.01)})
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set_xlabel(plain(f"Delta ({_words.effect_name(record.setup)})"))
    ax.set_ylabel("One-sided p-value")
    ax.set_title(
        f"Effect bounds, each at {_words.confidence(alpha)} confidence",
        fontsize="medium",
        loc="left",
    )
    canvas.legend([ax], 2)
    return figure

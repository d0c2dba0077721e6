"""Plots of the effect: along each modifier, and tested against each delta."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._core import listing
from ...analyses import CURVES, DELTA_CURVE, EFFECT_BOUNDS, SUBGROUPS, Curve, possible, untested
from ...inference import Findings
from .._numbers import p_equals
from .._verdict import Verdict
from .._wording import Wording
from ..formats._document import typeset
from ._axes import (
    BLUE,
    GREY,
    VERMILION,
    Canvas,
    Where,
    effect_axis,
    effect_limits,
    label_axis,
    label_levels,
    mark_no_effect,
    plain,
    set_title,
    within_reach,
)

Modifiers = str | Sequence[str] | None

_MANY_LEVELS = 12  # past which a panel gets a row to itself, and unordered levels are sorted
_STRIP = 0.1  # of a panel's height, for the counts


def plot_cate(verdict: Verdict, modifier: Modifiers, where: Where) -> Figure:
    canvas, words = Canvas(where), verdict.words
    curves = _chosen_curves(verdict.findings, modifier, canvas)
    figure, axes, firsts = _panels(canvas, curves)
    limits = curve_limits(verdict, curves)
    for curve, ax in zip(curves, axes):
        draw_curve(ax, verdict, curve, limits)
        set_title(ax, _pvalue_title(verdict, curve.modifier.name))
    for ax in firsts:
        ax.set_ylabel(plain(words.axis_label, 36))
    canvas.legend(axes, 3)
    return figure


def _chosen_curves(findings: Findings, modifier: Modifiers, canvas: Canvas) -> list[Curve]:
    names = list(findings.setup.labels.modifiers)
    wanted = names[: len(canvas.given or names)] if modifier is None else modifier
    curves = {key: c for c in findings.get(CURVES) for key in (c.modifier.term, c.modifier.name)}
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    if not wanted or any(name not in curves for name in wanted):
        raise ValueError(f"modifier must be among {listing(names)}, not {modifier!r}.")
    return [curves[name] for name in wanted]


def _panels(canvas: Canvas, curves: list[Curve]) -> tuple[Any, list[Axes], list[Axes]]:
    """Return the figure, a panel for each curve, and those that start a row."""
    if canvas.given is not None:
        figure, axes = canvas.panels(len(curves))
        return figure, axes, axes
    widths = [
        len(curve.grid) if curve.discrete and len(curve.grid) > _MANY_LEVELS else 0
        for curve in curves
    ]
    n_narrow = widths.count(0)
    columns = 2 if n_narrow == 4 else min(max(n_narrow, 1), 3)
    n_rows = -(-n_narrow // columns) + len(curves) - n_narrow
    size = (
        max(3.2 * columns + 0.6, 6.0, 0.11 * max(widths) + 1),
        2.9 * n_rows + 0.8 + 0.6 * any(widths),
    )
    figure = canvas.figure(size, "constrained")
    grid = figure.add_gridspec(n_rows, columns)
    axes = list[Axes]()
    firsts = []
    narrow = itertools.count()
    wide = itertools.count(-(-n_narrow // columns))
    for width in widths:
        row, column = (next(wide), 0) if width else divmod(next(narrow), columns)
        ax = figure.add_subplot(
            grid[row, :] if width else grid[row, column], sharey=axes[0] if axes else None
        )
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelleft=column == 0)
        axes.append(ax)
        firsts += [ax] * (column == 0)
    return figure, axes, firsts


def _pvalue_title(verdict: Verdict, name: str) -> str:
    if not verdict.modifier_pvalues and not untested(verdict.findings):
        return ""
    if name not in verdict.modifier_pvalues:
        return "Not tested"
    finding = "Varies" if name in verdict.clear_modifiers else "Not shown to vary"
    return typeset(f"{finding} ({p_equals(verdict.modifier_pvalue(name))})")


def _band(verdict: Verdict, curve: Curve, *, simultaneous: bool) -> np.ndarray:
    ends = curve.band(verdict.alpha, simultaneous=simultaneous, scale=verdict.words.scale)
    return possible(np.array(ends), verdict.setup)


def curve_limits(verdict: Verdict, curves: Sequence[Curve]) -> tuple[float, float]:
    """Return limits for all panels, with room for the counts below."""
    lower, upper = np.hstack([_band(verdict, each, simultaneous=True) for each in curves])
    effects = [each.effect for each in curves] + [_at_gaps(verdict, each)[:1] for each in curves]
    low, high = effect_limits(verdict.words, np.concatenate(effects), lower, upper)
    scale = verdict.words.scale
    return scale.inverse_link((1 + _STRIP) * scale.link(low) - _STRIP * scale.link(high)), high


def _at_gaps(verdict: Verdict, curve: Curve) -> np.ndarray:
    """Return the effect where a number is missing, and its interval; NaN if there is none."""
    if curve.discrete or not curve.modifier.has_gaps:
        return np.full(3, np.nan)
    table = verdict.findings.get(SUBGROUPS)
    at = max(at for at, each in enumerate(table.names) if each.modifier == curve.modifier.name)
    return np.r_[table.effect[at], table.intervals(verdict.alpha, verdict.setup)[:2, at]]


def draw_curve(ax: Axes, verdict: Verdict, curve: Curve, limits: tuple[float, float]) -> np.ndarray:
    """Return where each point of the grid lies along the axis."""
    words = verdict.words
    bands = {
        f"{verdict.level} interval, all points at once": _band(verdict, curve, simultaneous=True),
        f"{verdict.level} interval, one point": _band(verdict, curve, simultaneous=False),
    }
    bands = {label: within_reach(band, limits, words) for label, band in bands.items()}
    places = (
        _levels(ax, curve, bands, words)
        if curve.discrete
        else _spline(ax, curve, bands, _at_gaps(verdict, curve))
    )
    ax.axhline(
        verdict.findings.ate, color=GREY, linestyle="--", linewidth=1, label="Average effect"
    )
    mark_no_effect(ax.axhline, words)
    effect_axis(ax.yaxis, words, limits)
    label_axis(ax.xaxis, curve.modifier, words)
    return places


def _counts(ax: Axes, edges: np.ndarray, counts: np.ndarray) -> None:
    heights = 0.8 * _STRIP * counts / max(counts.max(), 1)
    ax.stairs(
        heights,
        edges,
        fill=True,
        color="#c8c8c8",
        transform=ax.get_xaxis_transform(),
        label="Where the rows are",
    )


def _spline(
    ax: Axes, curve: Curve, bands: dict[str, np.ndarray], at_gaps: np.ndarray
) -> np.ndarray:
    x = curve.grid
    for (label, band), shade in zip(bands.items(), ("#e3eef5", "#b9d3e3")):
        ax.fill_between(x, *band, color=shade, linewidth=0, label=label)
    ax.plot(x, curve.effect, color=BLUE, linewidth=1.6, label="Estimated effect")
    if curve.counts is not None:
        _counts(ax, np.linspace(x[0], x[-1], len(curve.counts) + 1), curve.counts)
    ax.set_xlim(x[0], x[-1])
    if curve.modifier.has_gaps:
        ticks = [tick for tick in ax.get_xticks() if x[0] <= tick <= x[-1]]
        place = x[-1] + 0.15 * np.ptp(x)
        ax.vlines(place, *at_gaps[1:], color="#b9d3e3", linewidth=6)
        ax.plot(place, at_gaps[0], "o", color=BLUE)
        ax.text(
            place, 0.02, "missing", transform=ax.get_xaxis_transform(), ha="center", size="small"
        )
        ax.set_xlim(x[0], place + 0.12 * np.ptp(x))
        if curve.modifier.kind != "date":
            ax.set_xticks(ticks)
    return x


def _levels(ax: Axes, curve: Curve, bands: dict[str, np.ndarray], words: Wording) -> np.ndarray:
    item, count = curve.modifier, len(curve.grid)
    order = np.argsort(item.is_gap(curve.grid), kind="stable")
    order = np.argsort(curve.effect) if count > _MANY_LEVELS and not item.is_ordered else order
    places = np.argsort(order)
    thinner = float(np.clip(15 / count, 0.5, 1))
    for (label, band), shade, width in zip(bands.items(), ("#d3e4ef", "#9cc1d9"), (3, 6)):
        ax.vlines(places, *band, color=shade, linewidth=width * thinner, label=label)
    ax.plot(places[order], curve.effect[order], "o", color=BLUE, markersize=6 * thinner)
    style: dict[str, Any] = {
        "ha": "center",
        "size": "x-small",
        "color": GREY,
        "transform": ax.get_xaxis_transform(),
    }
    for at in np.flatnonzero(np.isnan(curve.effect)):
        is_withheld = curve.counts is not None and np.isnan(curve.counts[at])
        text = "withheld" if is_withheld else "not estimable"
        ax.text(places[at], 0.5, text, rotation=90, va="center", **style)
    if curve.counts is not None and count > 6:
        _counts(ax, np.arange(count + 1) - 0.5, np.nan_to_num(curve.counts[order]))
    elif curve.counts is not None:
        for place, rows in zip(places, curve.counts):
            ax.text(place, 0.02, "" if np.isnan(rows) else f"n = {rows:,.0f}", **style)
    values = (item.format(float(f"{x:.6g}")) for x in curve.grid[order])
    label_levels(ax.xaxis, [words.name.value(item.name, value) for value in values])
    ax.set_xlim(-0.5, count - 0.5)
    return places


def plot_delta(verdict: Verdict, where: Where) -> Figure:
    canvas = Canvas(where)
    findings = verdict.findings
    alpha = verdict.alpha
    words = verdict.words
    bounds = findings.get(EFFECT_BOUNDS, alpha)
    curve = findings.get(DELTA_CURVE)
    figure, (ax,) = canvas.panels(1, height=4.3)
    sides = (
        ("above", "at least", bounds.max_effect_at_least, BLUE, "-"),
        ("below", "at most", bounds.min_effect_at_most, VERMILION, "--"),
    )
    for column, (side, claim, bound, colour, dashes) in enumerate(sides, 1):
        points = curve[:, [0, column]]
        has_bound = np.isfinite(words.scale.link(bound))
        if has_bound:
            points = np.insert(points, np.searchsorted(points[:, 0], bound), [bound, alpha], axis=0)
        ax.plot(
            *points.T,
            dashes,
            color=colour,
            label=f"Test that some subgroup's effect is {side} this",
        )
        if has_bound:
            shown = words.bare(bound)
            label = f"The {'highest' if side == 'above' else 'lowest'} is {claim} {shown}"
            ax.plot(bound, alpha, "os"[column - 1], color=colour, label=label, zorder=3)
    ax.axhline(alpha, color=GREY, linestyle=":", linewidth=1.3)
    ax.set_yscale("log")
    ticks = sorted({alpha, *10.0 ** -np.arange(np.log10(findings.setup.n_boot + 1) + 0.01)})
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    effect_axis(ax.xaxis, words, (curve[0, 0], curve[-1, 0]))
    ax.set_xlabel(plain(words.axis_label))
    ax.set_ylabel("One-sided p-value")
    set_title(ax, f"Bounds on the subgroups' effects, each at {verdict.level} confidence")
    canvas.legend([ax], 2)
    return figure

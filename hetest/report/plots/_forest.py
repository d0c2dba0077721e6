"""The forest plot: a journal's table of subgroups, with their intervals on one axis."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import offset_copy

from ...analyses import subgroup_table
from ...exceptions import CostLimitError
from ...policy import FiniteClass
from .._forest_rows import ForestRow, forest_rows
from .._wording import Verdict, Wording
from ..formats._document import typeset
from ._axes import BLUE, GREY, INK, Canvas, Where, effect_axis, effect_limits, plain, within_reach

# In points.
_FONT, _ROW_HEIGHT, _SPACE, _INDENT = 8.0, 12.5, 9.0, 7.0
_PLOT_WIDTH, _TOP, _BOTTOM = 165.0, 26.0, 56.0
_MOST_ROWS = 2000


@dataclass(frozen=True)
class _Column:
    header: str
    cells: list[str]

    @property
    def width(self) -> float:
        lines = sorted({*self.header.splitlines(), *self.cells}, key=len)[-6:]
        font = FontProperties(size=_FONT, weight="bold")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # drawing will say if the font lacks a letter
            return _SPACE + max(
                text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines
            )


def plot_forest(verdict: Verdict, named: FiniteClass | None, where: Where) -> Figure:
    rows = forest_rows(verdict, subgroup_table(verdict.findings, named))[0]
    return draw_forest(verdict, rows, where)


def _columns(verdict: Verdict, rows: Sequence[ForestRow]) -> tuple[list[_Column], list[_Column]]:
    """Return those left of the axis, and those right of it."""
    words = verdict.words
    has_arms = verdict.setup.labels.treatment is not None
    is_adjusted = len(verdict.setup.labels.modifiers) * verdict.n_arms > 1
    left = [
        _Column("Subgroup", [plain(row.label, 34, 1) for row in rows]),
        _Column(plain(words.rows_header, 14, 2), [row.counts for row in rows]),
    ]
    if has_arms:
        left += [
            _Column(name, [row.outcomes[at] for row in rows])
            for at, name in enumerate(plain(x, 14, 2) for x in words.arm_headers)
        ]
    right = [
        _Column(
            f"{words.scale.noun.capitalize()}\n({verdict.level} interval)",
            [row.estimate for row in rows],
        ),
        _Column(
            f"{'Adjusted p' if is_adjusted else 'p'} for\ninteraction",
            [typeset(row.pvalue) for row in rows],
        ),
    ]
    return left, [each for each in right if any(each.cells)]


def draw_forest(
    verdict: Verdict,
    rows: Sequence[ForestRow],
    where: Where,
    limits: tuple[float, float] | None = None,
) -> Figure:
    if len(rows) > _MOST_ROWS:
        raise CostLimitError(
            f"A forest plot takes {_MOST_ROWS:,} rows, and this one has {len(rows):,}. Name some "
            "subgroups with groups=, or read subgroups()."
        )
    left, right = _columns(verdict, rows)
    widths = [each.width for each in left], [each.width for each in right]
    figure, ax = _axes(Canvas(where), len(rows), sum(widths[0]) + _INDENT, sum(widths[1]))
    _draw_intervals(ax, verdict, rows, limits or forest_limits(verdict, rows))
    edges = np.cumsum(widths[0]) - sum(widths[0]) - _SPACE
    _write(ax, left[0], rows, 0, -sum(widths[0]) - _INDENT, "left")
    for column, edge in zip(left[1:], edges[1:]):
        _write(ax, column, rows, 0, edge, "right")
    for column, edge in zip(right, np.cumsum(widths[1])):
        _write(ax, column, rows, 1, edge, "right")
    _name_directions(ax, verdict.words)
    return figure


def forest_limits(verdict: Verdict, rows: Sequence[ForestRow]) -> tuple[float, float]:
    ends = np.array([row.ends for row in rows])
    lower = np.fmin(ends[:, 0], ends[:, 2])
    upper = np.fmax(ends[:, 1], ends[:, 3])
    return effect_limits(verdict.words, np.array([row.effect for row in rows]), lower, upper)


def _axes(canvas: Canvas, n_rows: int, left: float, right: float) -> tuple[Any, Axes]:
    """Make room for the columns beside the axis, within the place that it was given."""
    if canvas.given is None:
        size = np.array([left + _PLOT_WIDTH + right + 8, _TOP + n_rows * _ROW_HEIGHT + _BOTTOM])
        figure = canvas.figure(tuple(size / 72), "none")
        corner = np.array([left + 4, _BOTTOM])
        extent = np.array([_PLOT_WIDTH, n_rows * _ROW_HEIGHT])
        return figure, figure.add_axes((*(corner / size), *(extent / size)))  # type: ignore[arg-type]
    figure, (ax,) = canvas.panels(1)
    if figure.get_layout_engine() is None:
        box = ax.get_position()
        points = figure.bbox.width * 72 / figure.dpi
        shrink = min(1, 0.8 * box.width * points / (left + right))
        ax.set_position(
            (
                box.x0 + shrink * left / points,
                box.y0,
                box.width - shrink * (left + right) / points,
                box.height,
            )
        )
    return figure, ax


def _draw_intervals(
    ax: Axes, verdict: Verdict, rows: Sequence[ForestRow], limits: tuple[float, float]
) -> None:
    words, places = verdict.words, np.arange(len(rows))
    effects = np.array([row.effect for row in rows])
    ends = np.array([row.ends for row in rows]).T
    is_overall = np.array([row.kind == "overall" for row in rows])
    ends = within_reach(ends, limits, words)
    ax.hlines(places, *ends[2:], color="#b9d3e3", linewidth=1.2)
    ax.hlines(places, *ends[:2], color=np.where(is_overall, INK, BLUE).tolist(), linewidth=1.8)
    ax.plot(effects[~is_overall], places[~is_overall], "s", color=BLUE, markersize=4)
    ax.plot(effects[is_overall], places[is_overall], "D", color=INK, markersize=5)
    for marker, limit, is_cut in (
        ("<", limits[0], ends[0] < limits[0]),
        (">", limits[1], ends[1] > limits[1]),
    ):
        if is_cut.any():
            ax.plot(
                [limit] * is_cut.sum(),
                places[is_cut],
                marker,
                color=BLUE,
                markersize=4,
                clip_on=False,
            )
    ax.axvline(words.no_effect, color=INK, linewidth=0.8, zorder=1)
    if words.setup.delta != words.no_effect:
        ax.axvline(words.setup.delta, color=GREY, linestyle=":", linewidth=1, zorder=1)
    starts = np.r_[places[is_overall], len(rows)]
    spans = (starts[:-1], starts[1:] - 0.5) if is_overall.any() else (-0.5, len(rows) - 0.5)
    averages = effects[is_overall] if is_overall.any() else verdict.findings.ate
    ax.vlines(averages, *spans, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
    for place in places[is_overall] if is_overall.sum() > 1 else ():  # where each arm starts
        ax.axhspan(place - 0.5, place + 0.5, color="#e8e8e8", linewidth=0, zorder=0)
    effect_axis(ax.xaxis, words, limits)
    ax.set(ylim=(len(rows) - 0.5, -0.5), yticks=[])
    ax.tick_params(labelsize=_FONT)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _write(
    ax: Axes, column: _Column, rows: Sequence[ForestRow], side: int, offset: float, align: str
) -> None:
    def shifted(transform: Any, across: float, up: float = 0) -> Any:
        return offset_copy(transform, ax.figure.figure, across, up, "points")  # type: ignore[arg-type]

    style: dict[str, Any] = {"ha": align, "size": _FONT, "color": INK}
    ax.text(
        side,
        1,
        column.header,
        transform=shifted(ax.transAxes, offset, 3),
        weight="bold",
        va="bottom",
        **style,
    )
    flush, indented = (
        shifted(ax.get_yaxis_transform(), offset + x * (align == "left")) for x in (0, _INDENT)
    )
    for at, (row, text) in enumerate(zip(rows, column.cells)):
        is_subgroup = row.kind == "subgroup"
        if text:
            weight = (
                "normal" if is_subgroup or (align == "right" and row.kind == "heading") else "bold"
            )
            ax.text(
                side,
                at,
                text,
                transform=indented if is_subgroup else flush,
                weight=weight,
                va="center_baseline",
                **style,
            )


def _name_directions(ax: Axes, words: Wording) -> None:
    ax.set_xlabel(plain(words.axis_label, 75, 2), size=_FONT, labelpad=17)
    lower, higher = (words.worth(words.no_effect + sign) for sign in (-0.5, 0.5))
    ends = (0, f"\u2190 {lower or 'lower'}", "left"), (1, f"{higher or 'higher'} \u2192", "right")
    for place, text, align in ends:
        ax.annotate(
            text,
            (place, 0),
            (0, -19),
            xycoords="axes fraction",
            textcoords="offset points",
            ha=align,
            va="top",
            size=_FONT,
            color=GREY,
        )

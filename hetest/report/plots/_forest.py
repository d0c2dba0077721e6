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
from .._forest_rows import ForestRow, forest_rows, text_columns
from .._verdict import Verdict
from .._wording import Wording
from ..formats._document import typeset
from ._axes import (
    BLUE,
    GREY,
    INK,
    Canvas,
    Where,
    effect_axis,
    effect_limits,
    mark_no_effect,
    plain,
    within_reach,
)

# In points.
_FONT, _ROW_HEIGHT, _SPACE, _INDENT = 8.0, 12.5, 9.0, 7.0
_PLOT_WIDTH, _HEADER_LINE, _BOTTOM = 135.0, 10.0, 66.0
_LABEL_LETTERS, _LABEL_LINES = 28, 4
_MOST_ROWS = 2000


@dataclass(frozen=True)
class _Column:
    header: str
    cells: list[str]
    weight: str = "normal"  # of its boldest cells

    @property
    def width(self) -> float:
        headers = [(x, "bold") for x in self.header.splitlines()]
        cells = sorted({line for cell in self.cells for line in cell.splitlines()}, key=len)[-6:]
        lines = headers + [(x, self.weight) for x in cells]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # drawing will say if the font lacks a letter
            return _SPACE + max(
                text_to_path.get_text_width_height_descent(
                    x, FontProperties(size=_FONT, weight=weight), False
                )[0]
                for x, weight in lines
            )


def plot_forest(verdict: Verdict, groups: object, where: Where) -> Figure:
    rows = forest_rows(verdict, subgroup_table(verdict.findings, groups))[0]
    return draw_forest(verdict, rows, where)


def _columns(verdict: Verdict, rows: list[ForestRow]) -> tuple[list[_Column], list[_Column]]:
    """Return those left of the axis, and those right of it."""
    texts = text_columns(verdict, rows, lambda name: plain(name, 16, 3))
    labels = [plain(row.label, _LABEL_LETTERS, _LABEL_LINES) for row in rows]
    left = [_Column("Subgroup", labels, "bold"), *(_Column(*each) for each in texts["arms"])]
    right = [*texts["effects"], *texts["pvalues"][-1:]]
    return left, [_Column(header, [*map(typeset, cells)]) for header, cells in right]


def draw_forest(verdict: Verdict, rows: list[ForestRow], where: Where) -> Figure:
    if len(rows) > _MOST_ROWS:
        raise CostLimitError(
            f"A forest plot takes {_MOST_ROWS:,} rows, and this one has {len(rows):,}. Name some "
            "subgroups with groups=, or read subgroups()."
        )
    left, right = _columns(verdict, rows)
    widths = [each.width for each in left], [each.width for each in right]
    heights = np.array([1 + 0.8 * label.count("\n") for label in left[0].cells])
    places = heights.cumsum() - heights / 2 - 0.5
    top = 6 + _HEADER_LINE * max(len(each.header.splitlines()) for each in left + right)
    figure, ax = _axes(Canvas(where), heights.sum(), sum(widths[0]) + _INDENT, sum(widths[1]), top)
    ax.set(ylim=(heights.sum() - 0.5, -0.5), yticks=[])
    _draw_intervals(ax, verdict, rows, places)
    lines = [*zip(places, rows)]
    edges = np.cumsum(widths[0]) - sum(widths[0]) - _SPACE
    _write(ax, left[0], lines, 0, -sum(widths[0]) - _INDENT, "left")
    for column, edge in zip(left[1:], edges[1:]):
        _write(ax, column, lines, 0, edge, "right")
    for column, edge in zip(right, np.cumsum(widths[1])):
        _write(ax, column, lines, 1, edge, "right")
    _name_directions(ax, verdict.words, verdict.n_arms)
    return figure


def forest_limits(verdict: Verdict, rows: Sequence[ForestRow]) -> tuple[float, float]:
    ends = np.array([row.ends for row in rows])
    lower = np.fmin(ends[:, 0], ends[:, 2])
    upper = np.fmax(ends[:, 1], ends[:, 3])
    return effect_limits(verdict.words, np.array([row.effect for row in rows]), lower, upper)


def _axes(canvas: Canvas, n_rows: float, left: float, right: float, top: float) -> tuple[Any, Axes]:
    """Make room for the columns beside the axis, within the place that it was given."""
    if canvas.given is None:
        size = np.array([left + _PLOT_WIDTH + right + 8, top + n_rows * _ROW_HEIGHT + _BOTTOM])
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


def _draw_intervals(ax: Axes, verdict: Verdict, rows: list[ForestRow], places: np.ndarray) -> None:
    words, bottom, limits = verdict.words, ax.get_ylim()[0], forest_limits(verdict, rows)
    effects = np.array([row.effect for row in rows])
    ends = np.array([row.ends for row in rows]).T
    is_overall = np.array([row.kind == "overall" for row in rows])
    ends = within_reach(ends, limits, words)
    ax.hlines(places, *ends[2:], color="#a9c6d8", linewidth=1.2)
    ax.hlines(places, *ends[:2], color=np.where(is_overall, INK, BLUE).tolist(), linewidth=1.8)
    ax.plot(effects[~is_overall], places[~is_overall], "s", color=BLUE, markersize=4)
    ax.plot(effects[is_overall], places[is_overall], "D", color=INK, markersize=5)
    for marker, limit, is_cut in zip("<>", limits, (ends[0] < limits[0], ends[1] > limits[1])):
        cut = places[is_cut]
        ax.plot([limit] * len(cut), cut, marker, color=BLUE, markersize=4, clip_on=False)
    mark_no_effect(ax.axvline, words)
    starts = np.r_[places[is_overall], bottom + 0.5]
    ax.vlines(
        effects[is_overall],
        starts[:-1],
        starts[1:] - 0.5,
        color=GREY,
        linestyle="--",
        linewidth=0.8,
        zorder=1,
    )
    for place in places[is_overall] if is_overall.sum() > 1 else ():  # where each arm starts
        ax.axhspan(place - 0.5, place + 0.5, color="#e8e8e8", linewidth=0, zorder=0)
    effect_axis(ax.xaxis, words, limits)
    ax.tick_params(labelsize=_FONT)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _write(
    ax: Axes,
    column: _Column,
    lines: list[tuple[float, ForestRow]],
    side: int,
    offset: float,
    align: str,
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
    for (at, row), text in zip(lines, column.cells):
        is_subgroup = row.kind == "subgroup"
        if text:
            is_bold = align == "left" and row.kind in ("heading", "overall")
            ax.text(
                side,
                at,
                text,
                transform=indented if is_subgroup else flush,
                weight="bold" if is_bold else "normal",
                style="italic" if row.kind == "section" else "normal",
                va="center" if "\n" in text else "center_baseline",
                **style,
            )


def _name_directions(ax: Axes, words: Wording, n_arms: int) -> None:
    ax.set_xlabel(plain(words.axis_label, 75, 2), size=_FONT, labelpad=27)
    treated, control = words.arms if n_arms == 1 else ("treatment", words.arms[1])
    favoured = {"benefit": f"Favours {treated}", "harm": f"Favours {control}"}
    lower, higher = (favoured.get(str(words.worth(words.no_effect + x))) for x in (-0.5, 0.5))
    lower, higher = plain(lower or "lower", 22, 2), plain(higher or "higher", 22, 2)
    for across, text, align in (-4, f"\u2190 {lower}", "right"), (4, f"{higher} \u2192", "left"):
        ax.annotate(
            text,
            (words.no_effect, 0),
            (across, -19),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=align,
            va="top",
            size=_FONT,
            color=INK,
        )

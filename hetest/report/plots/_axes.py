"""What the plots share: colours, figures, and axes in the analyst's names and units."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._core import Variable
from .._wording import Wording
from ..formats._document import one_line, typeset

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, SKY, VERMILION = "#0072B2", "#E69F00", "#56B4E9", "#D55E00"
INK, GREY = "#222222", "#777777"
_PANELS_A_ROW = 3
OFF_SCREEN = "off screen"

Where = Axes | Sequence[Axes] | str | None  # the caller's axes, OFF_SCREEN, or a new figure


class _ShownOnce(Figure):
    """A notebook shows a cell's last value, and then every figure that pyplot still holds."""

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        from matplotlib import pyplot

        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


class Canvas:
    """Makes figures through pyplot, so that they show; a report makes them without it."""

    def __init__(self, ax: Where) -> None:
        self.managed = ax is not OFF_SCREEN
        self.given = list(np.array(ax, object).flat) if self.managed and ax is not None else None

    def figure(self, size: tuple[float, float], layout: Any) -> Figure:
        if not self.managed:
            return Figure(figsize=size, layout=layout)
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout=layout, FigureClass=_ShownOnce)

    def panels(self, count: int, width: float = 6.4, height: float = 4.0) -> tuple[Any, list[Axes]]:
        if self.given is not None:
            if len(self.given) != count or not all(isinstance(ax, Axes) for ax in self.given):
                raise ValueError(f"ax must hold {count} matplotlib Axes, one for each panel.")
            return self.given[0].figure, self.given
        columns = 2 if count == 4 else min(count, _PANELS_A_ROW)
        rows = -(-count // columns)
        size = (width, height) if count == 1 else (3.7 * columns + 0.4, (height - 0.7) * rows + 0.6)
        figure = self.figure(size, "constrained")
        axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
        return figure, axes

    def legend(self, axes: list[Axes], columns: int = 3, keys: Sequence[Any] = ()) -> None:
        """Explain the given keys, or else all that has a label."""
        keys = keys or [key for ax in axes for key in ax.get_legend_handles_labels()[0]]
        entries = {key.get_label(): key for key in keys}
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if self.given is None:
            owner = axes[0].figure
            style = style | {"loc": "outside lower center", "ncols": columns}
        else:
            owner = axes[0]  # type: ignore[assignment]
        owner.legend(list(entries.values()), list(entries), **style)


def plain(text: object, width: int = 60, most_lines: int = 4) -> str:
    """Wrap text, and keep matplotlib from reading dollar signs in it as mathematics."""
    lines = textwrap.wrap(one_line(str(text)), width, max_lines=most_lines, placeholder=" ...")
    return typeset("\n".join(lines)).replace("$", r"\$")


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(text, fontsize="medium", loc="left")


def effect_axis(axis: Any, words: Wording, limits: tuple[float, float]) -> None:
    """Scale an x or y axis as the effect's scale asks, and a risk in percentage points."""
    ax, name = axis.axes, axis.axis_name
    ax.set(**{f"{name}scale": words.scale.axis})
    axis.set_major_locator(_TICKS[words.scale.axis](*limits))
    axis.set_minor_locator(ticker.NullLocator())
    if words.in_points or not words.scale.has_outcome_units:
        factor = 100 if words.in_points else 1
        axis.set_major_formatter(lambda value, _: f"{factor * value:g}".replace("-", "\u2212"))
    ax.set(**{f"{name}lim": limits})


def mark_no_effect(line: Callable[..., object], words: Wording) -> None:
    """Draw it, and any other delta, with `axhline` or `axvline`."""
    line(words.no_effect, color=INK, linewidth=0.8, zorder=1, label="No effect")
    if (delta := words.setup.delta) != words.no_effect:
        line(delta, color=GREY, linestyle=":", linewidth=1.3, zorder=1, label=f"Delta = {delta:g}")


def within_reach(ends: np.ndarray, limits: tuple[float, float], words: Wording) -> np.ndarray:
    """Bring ends that no axis holds, such as a ratio of 0, to just off it, where lines can go."""
    low, high = words.scale.link(np.array(limits))
    return ends.clip(*words.scale.inverse_link(np.array([2 * low - high, 2 * high - low])))


def _even_ticks(low: float, high: float) -> ticker.Locator:
    return ticker.MaxNLocator(6, steps=[1, 2, 5, 10])


def _log_ticks(low: float, high: float) -> ticker.Locator:
    if high / low < 5:
        return ticker.FixedLocator(
            [*ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)]
        )
    ticks = np.outer(10.0 ** np.arange(-9, 9), (1, 2, 5) if high / low < 100 else 1).ravel()
    return ticker.FixedLocator([tick for tick in ticks if low <= tick <= high])


_TICKS = {"linear": _even_ticks, "log": _log_ticks}


def effect_limits(
    words: Wording, effects: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[float, float]:
    """Cover every estimate and no effect, and all intervals but the freakishly wide."""
    marks = words.scale.link(np.r_[effects, words.no_effect, words.setup.delta, words.findings.ate])
    ends = words.scale.link(np.array([lower, upper]))
    marks = marks[np.isfinite(marks)]
    ends = ends[:, np.isfinite(ends).all(axis=0)]
    low, high = marks.min(), marks.max()
    if ends.size:
        reach = 1.5 * np.median(ends[1] - ends[0])
        low = min(low, max(ends.min(), low - reach))
        high = max(high, min(ends.max(), high + reach))
    margin = 0.04 * (high - low) or 1
    limits = np.array([low - margin, high + margin])
    return tuple(words.scale.inverse_link(limits))


def label_levels(axis: Any, levels: Sequence[object]) -> None:
    labels = [plain(level, 24, 1 if len(levels) > 12 else 2) for level in levels]
    axis.set_ticks(range(len(labels)), labels)
    if axis.axis_name == "x" and len(labels) * max(map(len, labels)) > 36:
        axis.set_tick_params(labelrotation=90)
    if len(labels) > 20:
        axis.set_tick_params(labelsize="x-small")


def label_axis(axis: Any, variable: Variable, words: Wording) -> None:
    """Name an x or y axis, and show its dates."""
    axis.set_label_text(
        plain(words.name(variable.name) + (" (days)" if variable.kind == "duration" else ""), 40)
    )
    if variable.kind == "date" and isinstance(axis.get_major_locator(), ticker.AutoLocator):
        # Matplotlib also counts days from 1970.
        locator = dates.AutoDateLocator(maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))

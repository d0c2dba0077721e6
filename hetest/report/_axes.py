"""What the plots share: colours, figures, and axes in the analyst's names and units."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core import Variable

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, SKY, VERMILION = "#0072B2", "#E69F00", "#56B4E9", "#D55E00"
INK, GREY = "#222222", "#777777"
_PANELS_A_ROW = 3
OFF_SCREEN = "off screen"

Where = Axes | Sequence[Axes] | str | None  # the caller's axes, OFF_SCREEN, or a new figure


class Canvas:
    """Makes figures through pyplot, so that they show; a report makes them without it."""

    def __init__(self, ax: Where) -> None:
        self.managed = ax is not OFF_SCREEN
        self.given = list(np.array(ax, object).flat) if self.managed and ax is not None else None

    def panels(self, count: int, width: float = 6.4, height: float = 4.0) -> tuple[Any, list[Axes]]:
        if self.given is not None:
            if len(self.given) != count or not all(isinstance(ax, Axes) for ax in self.given):
                raise ValueError(f"ax must hold {count} matplotlib Axes, one for each panel.")
            return self.given[0].figure, self.given
        columns = 2 if count == 4 else min(count, _PANELS_A_ROW)
        rows = -(-count // columns)
        size = (width, height) if count == 1 else (3.7 * columns + 0.4, (height - 0.7) * rows + 0.6)
        if self.managed:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=size, layout="constrained")
        else:
            figure = Figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
        for ax in axes:
            ax.spines[["top", "right"]].set_visible(False)
        return figure, axes

    def legend(self, axes: list[Axes], columns: int = 3) -> None:
        entries: dict[str, Any] = {}
        for ax in axes:
            entries |= {text: handle for handle, text in zip(*ax.get_legend_handles_labels())}
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if self.given is None:
            owner, style = axes[0].figure, style | {"loc": "outside lower center", "ncols": columns}
        else:
            owner = axes[0]  # type: ignore[assignment]
        owner.legend(list(entries.values()), list(entries), **style)


def plain(text: object, width: int = 60, most_lines: int = 4) -> str:
    """Wrap text, and keep matplotlib from reading dollar signs in it as mathematics."""
    lines = textwrap.wrap(str(text), width, max_lines=most_lines, placeholder=" ...")
    return "\n".join(lines).replace("$", r"\$").replace(" <= ", " \u2264 ")


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(text, fontsize="medium", loc="left")


def label_axis(axis: Any, variable: Variable, width: int = 40) -> None:
    """Name an x or y axis, and show its levels or dates."""
    name = f"{variable.name} (days)" if variable.kind == "duration" else variable.name
    axis.set_label_text(plain(name, width))
    if variable.levels:
        labels = [plain(level, 18, 2) for level in variable.levels]
        step = -(-len(labels) // 60)
        axis.set_ticks(range(0, len(labels), step), labels[::step])
        if axis.axis_name == "x" and sum(map(len, labels)) > 50:
            axis.set_tick_params(labelrotation=90)
        if len(labels) > 20:
            axis.set_tick_params(labelsize="x-small")
    elif variable.kind == "date":
        # Matplotlib also counts days from 1970.
        locator = dates.AutoDateLocator(maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))

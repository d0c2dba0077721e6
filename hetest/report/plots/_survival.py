"""Each arm's cumulative incidence, with the numbers at risk beneath."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from ...analyses import ArmCurve, SubgroupName
from .._forest_rows import level_name
from .._numbers import capitalised
from .._wording import Wording
from ._axes import BLUE, INK, ORANGE, Canvas, Where, plain, set_title

_LINE = 12  # points


def plot_survival(
    words: Wording, curves: Sequence[ArmCurve], subgroup: SubgroupName | None, where: Where
) -> Figure:
    figure, (ax,) = Canvas(where).panels(1, 6.0, 4.4)
    end = min(words.setup.horizon or np.inf, max(curve.times[-1] for curve in curves))
    round_times = ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(0, end)
    ticks = np.array([tick for tick in round_times if 0 <= tick <= end])

    def write(text: str, time: float, line: int, across: float = 0, **style: Any) -> None:
        below = across, -(3.6 + line) * _LINE
        ax.annotate(
            text,
            (time, 0),
            below,
            ("data", "axes fraction"),
            "offset points",
            size="small",
            **style,
        )

    write("Number at risk", 0, 0, -18, ha="right", weight="bold")
    styles = zip(curves, words.arm_headers, (BLUE, ORANGE), ("-", "--"))
    for line, (curve, arm, colour, dashes) in enumerate(styles, 1):
        is_shown, name = curve.times <= end, plain(capitalised(arm), 28, 1)
        times = np.r_[0, curve.times[is_shown], min(end, curve.times[-1])]
        incidence = np.r_[0, curve.incidence[is_shown]]
        ax.step(
            times, np.r_[incidence, incidence[-1]], dashes, where="post", color=colour, label=name
        )
        write(name, 0, line, -18, ha="right", color=INK)
        for time, count in zip(ticks, curve.at_risk_at(ticks)):
            write(f"{count:,}", time, line, ha="center", color=INK)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set(xlim=(0, end), xticks=ticks, xlabel=plain(capitalised(words.time_name)))
    ax.set(ylim=(0, None), ylabel=plain(f"Cumulative incidence of {words.outcome}", 36))
    title = subgroup and f"{words.in_prose(subgroup.modifier)}: {level_name(words, subgroup)}"
    set_title(ax, plain(title or "Overall"))
    ax.legend(frameon=False, fontsize="small")
    return figure

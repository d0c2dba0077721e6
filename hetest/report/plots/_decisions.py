"""Plots for those who must act: the gain from a priority, and the reach of a hidden confounder."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from ..._core import listing
from ...analyses import GAIN, SHARES
from .._numbers import capitalised, confidence
from .._targeting import Targeted
from .._verdict import Verdict
from ._axes import BLUE, GREY, INK, VERMILION, Canvas, Where, plain, set_title


def plot_gain(found: Targeted, where: Where) -> Figure:
    canvas, is_chance = Canvas(where), found.words.is_chance
    figure, (ax,) = canvas.panels(1)
    gain, lower, upper = (np.r_[0, x[GAIN]] * (100 if is_chance else 1) for x in found.figures)
    shares, band = np.r_[0, SHARES], f"{confidence(found.alpha)} band, for all shares at once"
    ax.plot(shares, gain, color=BLUE, label=plain(f"By {found.order}", 30))
    ax.fill_between(shares, lower, upper, color=BLUE, alpha=0.15, linewidth=0, label=band)
    ax.plot([0, 1], [0, gain[-1]], color=GREY, linestyle="--", label="At random")
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    label = capitalised(found.gain_name) + ", in percentage points" * is_chance
    ax.set(xlim=(0, 1), xlabel="Share treated", ylabel=plain(f"{label}, per person", 42))
    canvas.legend([ax])
    return figure


def plot_sensitivity(verdict: Verdict, table: pd.DataFrame, finding: str, where: Where) -> Figure:
    if finding not in table.index:
        raise ValueError(f"finding must be one of {listing(table.index)}, not {finding!r}.")
    canvas, benchmarks = Canvas(where), table.attrs.get("benchmarks", {})
    figure, (ax,) = canvas.panels(1, 5.4, 5.0)
    values = table.loc[finding].iloc[:2].to_numpy()
    marks = [share for each in benchmarks.values() for share in each.values()]
    reach = min(max([2.5 * values[0], 1.15 * max(marks, default=0), 0.02]), 0.99)
    treatment, outcome = np.meshgrid(*[np.linspace(0, reach, 200)] * 2)
    bias = np.sqrt(outcome * treatment / (1 - treatment))
    factors = values / np.sqrt(1 - values)
    if factors[0] > 0:
        lines = ax.contour(
            treatment, outcome, bias / factors[0], [0.25, 0.5, 1.5, 2], colors=GREY, linewidths=0.6
        )
        ax.clabel(lines, fmt=lambda level: f"{level:.0%}", fontsize="x-small")
    names = "Estimate at its null", f"{verdict.level} bound at its null"
    for value, factor, name, style in zip(values, factors, names, ("-", "--")):
        if value > 0:
            ax.contour(treatment, outcome, bias, [factor], colors=VERMILION, linestyles=style)
            ax.plot(
                value, value, "o", color=VERMILION, linestyle=style, label=f"{name} ({value:.1%})"
            )
    for name, each in benchmarks.items():
        place = each["treatment"], each["outcome"]
        ax.plot(*place, "D", color=INK, markersize=4, clip_on=False)
        ax.annotate(plain(verdict.words.name(name), 24), place, (5, 4), textcoords="offset points")
    ax.plot([], [], color=GREY, linewidth=0.6, label="Largest bias, as a share of the estimate")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set(xlim=(0, reach), xlabel="Share of the treatment's residual variation explained")
    ax.set(ylim=(0, reach), ylabel="Share of the outcome's residual variation explained")
    titles = {"ate": "the average effect", "quantitative": "the effect's variation"}
    title = (titles | {"qualitative": "the change of direction"}).get(finding, finding)
    set_title(ax, plain(f"A hidden confounder, and {title}"))
    canvas.legend([ax], 1)
    return figure

"""Plots that check a fit: its null distributions, and the overlap of its arms."""

import numpy as np
from matplotlib.figure import Figure

from .._checks import check_choice
from .._record import Record
from ..exceptions import UnavailableError
from . import _words
from ._axes import BLUE, GREY, ORANGE, SKY, VERMILION, Canvas, plain


def plot_null(record: Record, test: str | None, canvas: Canvas) -> Figure:
    tests, classes = record.findings.tests, record.setup.classes
    if test is not None:
        check_choice("test", test, tuple(tests))
    names = [test] if test else list(tests)[: len(canvas.given or tests)]
    figure, axes = canvas.panels(len(names))
    for name, ax in zip(names, axes):
        draws, observed = tests[name].null_distribution, tests[name].statistic
        label = "Statistic" if classes[0].weighting == "none" else "Most extreme z-score"
        if len(classes) > 1:
            draws, observed = -np.log10(draws), -np.log10(observed)
            label = "Smallest class p-value, as \u2212log10"
        ax.hist(draws, bins=40, color=SKY, label="Draws under the null")
        ax.axvline(observed, color=VERMILION, linewidth=2, label="Observed")
        shown = _words.p_equals(_words.pvalue_of(record, name))
        ax.set_title(plain(f"{name.capitalize()}: {shown}"), fontsize="medium", loc="left")
        ax.set_xlabel(label)
    axes[0].set_ylabel("Draws")
    canvas.legend(axes)
    return figure


def plot_overlap(record: Record, canvas: Canvas) -> Figure:
    overlap, labels = record.setup.overlap, record.setup.labels
    if overlap is None:
        raise UnavailableError(
            "Results from from_scores have no propensity to plot. Check overlap where the scores "
            "were made."
        )
    figure, (ax,) = canvas.panels(1)
    n_bins = 25 if record.setup.nobs < 5000 and overlap.high - overlap.low > 0.3 else 100
    edges, by_arm = np.linspace(0, 1, n_bins + 1), overlap.counts.reshape(2, n_bins, -1).sum(axis=2)
    arms = ("Treated", labels.treated, 1, BLUE), ("Control", labels.control, -1, ORANGE)
    for (arm, levels, sign, colour), counts in zip(arms, by_arm[::-1]):
        label = plain(f"{arm} ({labels.treatment} = {' or '.join(map(str, levels))})", 36, 2)
        ax.stairs(sign * counts, edges, fill=True, color=colour, label=label)
    if overlap.n_clipped:
        ax.vlines(overlap.bounds, *ax.get_ylim(), GREY, ":", label="Clipping bounds")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    ax.set(xlim=(0, 1), ylabel="Rows")
    ax.set_xlabel(f"{'Known' if overlap.known else 'Estimated'} probability of treatment")
    title = "Overlap of the arms" + f": {overlap.n_clipped:,} rows clipped" * bool(
        overlap.n_clipped
    )
    ax.set_title(title, fontsize="medium", loc="left")
    canvas.legend([ax])
    return figure

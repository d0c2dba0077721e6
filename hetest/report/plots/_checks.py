"""Plots that check a fit: its null distributions, and the overlap of its arms."""

import numpy as np
from matplotlib.figure import Figure

from ..._core import check_choice
from ...exceptions import UnavailableError
from ...inference import Findings
from .._numbers import p_equals, pvalue_of
from .._wording import Wording
from ._axes import BLUE, GREY, ORANGE, SKY, VERMILION, Canvas, Where, plain, set_title


def plot_null(findings: Findings, test: str | None, where: Where) -> Figure:
    canvas = Canvas(where)
    tests, classes = findings.tests, findings.setup.classes
    if test is not None:
        check_choice("test", test, tuple(tests))
    names = [test] if test else list(tests)[: len(canvas.given or tests)]
    figure, axes = canvas.panels(len(names))
    for name, ax in zip(names, axes):
        draws = tests[name].null_distribution
        observed = tests[name].statistic
        label = "Statistic" if classes[0].weighting == "none" else "Most extreme z-score"
        if tests[name].components:
            draws, observed = -np.log10(draws), -np.log10(observed)
            label = "Smallest class p-value, as \u2212log10"
        ax.hist(draws, bins=40, color=SKY, label="Draws under the null")
        ax.axvline(observed, color=VERMILION, linewidth=2, label="Observed")
        shown = p_equals(pvalue_of(findings, name))
        set_title(ax, plain(f"{name.capitalize()}: {shown}"))
        ax.set_xlabel(label)
    axes[0].set_ylabel("Draws")
    canvas.legend(axes)
    return figure


def plot_overlap(words: Wording, where: Where) -> Figure:
    canvas = Canvas(where)
    findings = words.findings
    overlap = words.setup.overlap
    if overlap is None:
        raise UnavailableError(
            "Results from from_scores have no propensity to plot. Check overlap where the scores "
            "were made."
        )
    figure, (ax,) = canvas.panels(1)
    n_bins = 25 if findings.setup.nobs < 5000 and overlap.high - overlap.low > 0.3 else 100
    edges = np.linspace(0, 1, n_bins + 1)
    by_arm = overlap.counts.reshape(2, n_bins, -1).sum(axis=2)
    instrument = words.setup.labels.instrument
    for arm, sign, colour, counts in zip(words.arm_headers, (1, -1), (BLUE, ORANGE), by_arm[::-1]):
        ax.stairs(sign * counts, edges, fill=True, color=colour, label=plain(arm, 36, 2))
    if overlap.n_clipped:
        ax.vlines(overlap.bounds, *ax.get_ylim(), GREY, ":", label="Clipping bounds")
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    ax.set(xlim=(0, 1), ylabel="Rows")
    what = words.arm_headers[0] if instrument else "treatment"
    ax.set_xlabel(plain(f"{'Known' if overlap.known else 'Estimated'} probability of {what}"))
    clipped = f": {overlap.n_clipped:,} rows clipped" if overlap.n_clipped else ""
    set_title(ax, f"Overlap of the arms{clipped}")
    canvas.legend([ax])
    return figure

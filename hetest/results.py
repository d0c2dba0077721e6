"""HetTestResults: what a fit found, and the ways to show and keep it."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from . import report
from ._core import CloudPickled
from .exceptions import UnavailableError
from .inference import EffectBounds, Findings, QualitativeTest, Rule, SupremumTest
from .storage import load_findings, save_findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from .model import HetTest

    Panels = Axes | Sequence[Axes] | None

__all__ = [
    "EffectBounds",
    "HetTestResults",
    "QualitativeTest",
    "Rule",
    "SupremumTest",
    "load",
    "summary_col",
]


class HetTestResults(CloudPickled):
    """The results of `het_test` or `HetTest.fit`. No method changes them."""

    def __init__(self, findings: Findings, model: "HetTest | None" = None) -> None:
        self._findings, self._model = findings, model

    @property
    def pvalues(self) -> pd.Series:
        """P-values: quantitative, qualitative (the larger of the next two), positive, negative."""
        return self._findings.pvalues

    @property
    def params(self) -> pd.Series:
        """Estimates in outcome units: ate, quantitative, qualitative, positive and negative.

        All but the first are maxima over the class, and so biased away from zero.
        """
        return self._findings.params

    @property
    def quantitative(self) -> SupremumTest:
        """The test that the effect is the same for all values of the modifiers."""
        return self._findings.tests["quantitative"]

    @property
    def qualitative(self) -> QualitativeTest:
        """The test that the effect stays on one side of delta."""
        return self._findings.qualitative

    @property
    def positive(self) -> SupremumTest:
        """The test that no subgroup's effect is above delta."""
        return self._findings.tests["positive"]

    @property
    def negative(self) -> SupremumTest:
        """The test that no subgroup's effect is below delta."""
        return self._findings.tests["negative"]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._findings.analysis.nobs

    @property
    def seed(self) -> int:
        """The seed of the draws; passing it as ``rng`` repeats the run.

        If `HetTest.fit` had a seed of its own, that of the folds is ``model.seed``. The summary
        then gives both.
        """
        return self._findings.analysis.seed

    @property
    def delta(self) -> float:
        """The effect that the one-sided and qualitative tests compare with."""
        return self._findings.analysis.delta

    @property
    def n_boot(self) -> int:
        """The number of bootstrap draws."""
        return self._findings.analysis.n_boot

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning that the data and the fit gave."""
        return tuple(map(str, self._findings.analysis.warnings))

    @property
    def model(self) -> "HetTest":
        """The `HetTest` that was fitted; its ``fit`` tests again on the same scores."""
        if self._model is None:
            raise UnavailableError(
                "A saved file holds no rows, so loaded results have no model or scores. "
                "Fit again from the data, with rng=results.seed."
            )
        return self._model

    @property
    def scores(self) -> pd.Series:
        """Each row's doubly robust score, with the data's index."""
        return self.model.scores

    def conf_int(self, alpha: float = 0.05, alternative: str = "two-sided") -> pd.DataFrame:
        """Return confidence bounds for `params`, by inverting the tests.

        Parameters
        ----------
        alpha : float
        alternative : {"two-sided", "one-sided"}
            "one-sided" spends all of alpha on the end that faces zero, which then excludes
            zero exactly when the p-value is at most alpha. ``ate`` is always two-sided.

        Returns
        -------
        DataFrame
            Rows as `params`; column 0 is the lower bound and column 1 the upper.

        Notes
        -----
        The end that faces zero holds for the best of all possible rules. The far end holds only
        for the best rule in the class.
        """
        return self._findings.conf_int(alpha, alternative)

    def effect_bounds(self, alpha: float = 0.05) -> EffectBounds:
        """Bound the largest and the smallest subgroup effect, by inverting over delta.

        Parameters
        ----------
        alpha : float
            The level of each of the two bounds.

        Returns
        -------
        EffectBounds

        Notes
        -----
        This repeats the one-sided tests about a dozen times on the fit's multipliers. After
        `load`, a level that was not saved gets a slightly wider bound from a saved grid.
        """
        return self._findings.effect_bounds(alpha)

    def by_modifier(self) -> pd.DataFrame:
        """Test each modifier alone, on the same scores and draws.

        Returns
        -------
        DataFrame
            A row a modifier. The columns are those of `pvalues`, and each again with the suffix
            ``_adjusted``: step-down p-values that control the family-wise error.
        """
        return self._findings.by_modifier()

    def balance(self) -> pd.DataFrame:
        """Show how alike the arms are, before and after weighting by the propensity.

        Returns
        -------
        DataFrame
            A row for each modifier and covariate. ``before`` and ``after`` are the treated mean
            less the control mean, in standard deviations; within 0.1 is usually called balanced.
            A category shows its most unbalanced level.
        """
        return self._findings.balance()

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the fit in 80 columns.

        Parameters
        ----------
        alpha : float
            The level of the bounds and of the plain reading.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return report.summarise(self._findings.shareable(), alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, two-sided bounds, p-values and rules as a table.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            Rows as `params`; columns estimate, lower, upper, pvalue, rule and share.
        """
        return report.summary_frame(self._findings, alpha)

    def report(self, path: str | os.PathLike[str], alpha: float = 0.05) -> None:
        """Write one self-contained, printable HTML file with findings, tables and plots.

        Parameters
        ----------
        path : path
        alpha : float
        """
        report.write_report(self._findings.shareable(), path, alpha)

    def plot_cate(
        self,
        modifier: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: "Panels" = None,
    ) -> "Figure":
        """Plot the estimated effect along each modifier, with confidence bands.

        Parameters
        ----------
        modifier : str or list of str, optional
            Which to draw; all by default, or the first when `ax` is a single Axes.
        alpha : float
        ax : Axes or sequence of Axes, optional
            One for each modifier drawn.

        Returns
        -------
        Figure
        """
        return report.plot_cate(self._findings, modifier, alpha, ax)

    def plot_null(self, test: str | None = None, *, ax: "Panels" = None) -> "Figure":
        """Plot the bootstrap null distributions against the observed statistics.

        Parameters
        ----------
        test : {"quantitative", "positive", "negative"}, optional
            All three by default, or the first when `ax` is a single Axes.
        ax : Axes or sequence of Axes, optional

        Returns
        -------
        Figure
        """
        return report.plot_null(self._findings, test, ax)

    def plot_rule(
        self, test: str = "quantitative", *, which: str = "rule", ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a test's best rule: a curve, a region, or a tree.

        Parameters
        ----------
        test : {"quantitative", "positive", "negative"}
        which : {"rule", "test_rule"}
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return report.plot_rule(self._findings, test, which, ax)

    def plot_delta(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Plot the one-sided p-values against delta, with the effect bounds.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return report.plot_delta(self._findings, alpha, ax)

    def plot_overlap(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the distribution of the propensity in each arm.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Figure
        """
        return report.plot_overlap(self._findings, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a versioned file that holds no pickle and no row of the data.

        Parameters
        ----------
        path : path
            Replaced in one step, so that a failure leaves any earlier file whole.
        """
        save_findings(self._findings, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "HetTestResults":
        """Open results that `save` wrote. Nothing in the file is run.

        Parameters
        ----------
        path : path

        Returns
        -------
        HetTestResults
            They print, plot and give bounds, but have no `model` or `scores`.
        """
        return cls(load_findings(path))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name} p={p:.4g}" for name, p in self.pvalues.iloc[:2].items())
        return f"<HetTestResults on {self.nobs:,} rows: {shown}>"


def load(path: str | os.PathLike[str]) -> HetTestResults:
    """Open saved results; the same as `HetTestResults.load`."""
    return HetTestResults.load(path)


def summary_col(
    results: Sequence[HetTestResults] | Mapping[str, HetTestResults],
    names: Sequence[str] | None = None,
    *,
    alpha: float = 0.05,
) -> "Summary":
    """Set several fits side by side.

    Parameters
    ----------
    results : list of HetTestResults, or a dict of them by name
    names : list of str, optional
        A heading for each column; (1), (2) and so on by default.
    alpha : float
        The level of the bounds.

    Returns
    -------
    statsmodels.iolib.summary.Summary
    """
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    fits = [results] if isinstance(results, HetTestResults) else list(results)
    if not fits or not all(isinstance(fit, HetTestResults) for fit in fits):
        raise TypeError("results must be a list of one or more HetTestResults.")
    return report.side_by_side([fit._findings.shareable() for fit in fits], names, alpha)

"""HetTestResults: what a fit found, and the ways to show and keep it."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from . import analyses, report
from ._core import CloudPickled, Level, check_alpha, listing
from .analyses import EffectBounds
from .disclosure import disclose
from .exceptions import UnavailableError
from .inference import ArmFindings, Findings, QualitativeTest, Rule, SupremumTest
from .policy import FiniteClass, NamedRule
from .report import Verdict, Wording, Words
from .storage import load_findings, save_findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from .model import HetTest

    Panels = Axes | Sequence[Axes] | None

__all__ = [
    "ArmsResults",
    "EffectBounds",
    "HetTestResults",
    "QualitativeTest",
    "Rule",
    "SupremumTest",
    "load",
    "summary_col",
]


Groups = NamedRule | Iterable[NamedRule] | Mapping[str, NamedRule] | FiniteClass | None


def _named(groups: Groups) -> FiniteClass | None:
    return groups if groups is None or isinstance(groups, FiniteClass) else FiniteClass(groups)


class _Results:
    """The ways to show and keep one fit, or the fits of several arms."""

    _findings: Findings | ArmFindings

    def summary(
        self, alpha: float = 0.05, labels: Words = None, better: str | None = None
    ) -> "Summary":
        """Answer the reader's questions and tabulate the four tests, in 80 columns.

        With several arms, the answers allow for having tested them all.

        Parameters
        ----------
        alpha : float
            The level of the bounds and of the answers.
        labels : dict, optional
            Words for columns or terms, such as ``{"y": "death", "np.log(crp)": "log CRP"}``.
        better : {"higher", "lower"}, optional
            Which way of the outcome is good. With it, effects are called benefit and harm.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_markdown``, ``as_latex`` or
            ``as_csv``.
        """
        return report.summarise(self._findings, alpha, labels, better)

    def report(
        self,
        path: str | os.PathLike[str],
        alpha: float = 0.05,
        labels: Words = None,
        better: str | None = None,
        title: str | None = None,
    ) -> None:
        """Write a report whose first page holds the answers and the forest plot.

        Parameters
        ----------
        path : path
            Ending in .html for one self-contained page, .docx for Word (with python-docx), or
            .md for Markdown, whose pictures go in a folder beside it.
        alpha, labels, better
            As in `summary`.
        title : str, optional
        """
        report.write_report(self._findings, path, alpha, labels, better, title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a versioned file that holds no pickle and no row, and withholds small cells.

        `hetest.load` opens it.

        Parameters
        ----------
        path : path
            Replaced in one step, so that a failure leaves any earlier file whole.
        """
        save_findings(self._findings, path)

    def _repr_html_(self) -> str:
        return report.notebook_table(self._findings)


class HetTestResults(_Results, CloudPickled):
    """The results of `het_test` or `HetTest.fit`. No method changes them."""

    _findings: Findings

    def __init__(self, findings: Findings, model: "HetTest | None" = None) -> None:
        self._findings, self._model = findings, model

    def _verdict(self, alpha: float, labels: Words = None, better: str | None = None) -> Verdict:
        return Verdict(Wording(self._findings, labels, better), alpha)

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
        return self._findings.setup.nobs

    @property
    def seed(self) -> int:
        """The seed of the draws; passing it as ``rng`` repeats the run.

        If `HetTest.fit` had a seed of its own, that of the folds is ``model.seed``. The summary
        then gives both.
        """
        return self._findings.setup.seed

    @property
    def delta(self) -> float:
        """The effect that the one-sided and qualitative tests compare with."""
        return self._findings.setup.delta

    @property
    def n_boot(self) -> int:
        """The number of bootstrap draws."""
        return self._findings.setup.n_boot

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning that the data and the fit gave."""
        return tuple(map(str, self._findings.setup.warnings))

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
        This repeats the one-sided tests some tens of times on the fit's multipliers. After
        `load`, a level that was not saved gets a slightly wider bound from a saved grid.
        """
        return self._findings.get(analyses.EFFECT_BOUNDS, check_alpha(alpha))

    def by_modifier(self) -> pd.DataFrame:
        """Test each modifier alone, on the same scores and draws.

        Returns
        -------
        DataFrame
            A row a modifier. The columns are those of `pvalues`, and each again with the suffix
            ``_adjusted``: step-down p-values that control the family-wise error. A modifier on
            which no rule qualifies is not tested, and has NaN.
        """
        return analyses.by_modifier(self._findings)

    def subgroups(self, groups: Groups = None, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effect in each level or quartile of each modifier.

        Parameters
        ----------
        groups : list or dict, optional
            Subgroups named in advance, as for `hetest.policy.FiniteClass`, to show instead.
            Their modifier is "named in advance".
        alpha : float

        Returns
        -------
        DataFrame
            Indexed by modifier and subgroup. ``n``, ``n_treated`` and ``n_control`` count rows.
            ``mean_treated`` and ``mean_control`` are as observed; Kaplan-Meier if censored.
            ``effect`` is adjusted, and has a ``std_error``, its own interval (``lower``,
            ``upper``) and one that holds for all rows at once (``lower_simultaneous``,
            ``upper_simultaneous``). ``pvalue`` is the modifier's adjusted quantitative one.
            A censored outcome adds ``at_risk_treated`` and ``at_risk_control``, at the horizon.
            An instrument adds ``take_up_treated``, ``take_up_control`` and ``first_stage_f``, and
            the arms are then its own. For a hazard ratio the means are the shares with an event.
            A subgroup whose effect is not estimable has only its counts.
        """
        findings, alpha = self._findings, check_alpha(alpha)
        table = analyses.subgroup_table(findings, _named(groups))
        return table.frame(alpha, findings.setup, analyses.modifier_pvalues(findings))

    def confirmed(self, alpha: float = 0.05) -> pd.DataFrame:
        """List simple subgroups for which a claim holds despite the search.

        Parameters
        ----------
        alpha : float
            The chance of any false claim or bound of one kind.

        Returns
        -------
        DataFrame
            Simplest first, and empty if nothing is confirmed. ``claim`` is "positive" or
            "negative" (the subgroup's average effect is above or below delta), or "differs"
            from everyone else's. ``rule`` is a `Rule`, with its ``share`` and its ``effect``.
            ``bound`` is on that effect; for "differs" it is on the ``gap``, which is that effect
            less everyone else's, or over it for a ratio.

        Notes
        -----
        ``effect`` is flattered by the search, and ``bound`` is not. If the effect is shown to
        vary but no simple subgroup differs, ``attrs["pattern"]`` says what kind of rule did.
        """
        frame = analyses.confirmed_frame(self._findings, check_alpha(alpha))
        if not frame.claim.eq("differs").any() and (note := report.pattern(self._verdict(alpha))):
            frame.attrs["pattern"] = note
        return frame

    def out_of_sample(self) -> pd.Series:
        """Estimate what each test's best rule is worth on new people.

        Returns
        -------
        Series
            Like `params`, but each rule is chosen on nine tenths of the rows or clusters and
            valued on the rest. ``qualitative`` is the gain over treating everyone or no one.
            They average zero in noise, and so may have the wrong sign.
        """
        return analyses.out_of_sample(self._findings)

    def projection(self, alpha: float = 0.05) -> pd.DataFrame:
        """Regress the effect on the modifiers together.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            A row for the intercept, each number, and each level after the first. The columns are
            ``estimate``, ``std_error`` (HC3, or cluster-robust), ``lower``, ``upper`` and
            ``pvalue``. On the ratio scale it is the log of the ratio that is projected.
        """
        return self._findings.get(analyses.PROJECTION).frame(check_alpha(alpha))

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

    def plot_forest(
        self,
        groups: Groups = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        labels: Words = None,
        better: str | None = None,
    ) -> "Figure":
        """Draw `subgroups` as a journal's forest plot.

        Parameters
        ----------
        groups, alpha
            As in `subgroups`.
        ax : Axes, optional
            The columns of text take part of its width.
        labels, better
            As in `summary`.

        Returns
        -------
        Figure
        """
        return report.plot_forest(self._verdict(alpha, labels, better), _named(groups), ax)

    def plot_cate(
        self,
        modifier: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        ax: "Panels" = None,
        labels: Words = None,
    ) -> "Figure":
        """Plot the estimated effect along each modifier, with confidence bands.

        Parameters
        ----------
        modifier : str or list of str, optional
            Which to draw; all by default, or the first when `ax` is a single Axes.
        alpha : float
        ax : Axes or sequence of Axes, optional
            One for each modifier drawn.
        labels : dict, optional
            Words for columns or terms, as in `summary`.

        Returns
        -------
        Figure
        """
        return report.plot_cate(self._verdict(alpha, labels), modifier, ax)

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
        self,
        test: str = "quantitative",
        *,
        which: str = "rule",
        ax: "Axes | None" = None,
        labels: Words = None,
    ) -> "Figure":
        """Draw a test's best rule, with the effect inside and outside it.

        Parameters
        ----------
        test : {"quantitative", "positive", "negative"}
        which : {"rule", "test_rule"}
        ax : Axes, optional
        labels : dict, optional
            Words for columns or terms, as in `summary`.

        Returns
        -------
        Figure
        """
        return report.plot_rule(self._verdict(0.05, labels), test, which, ax)

    def plot_delta(
        self, *, alpha: float = 0.05, ax: "Axes | None" = None, labels: Words = None
    ) -> "Figure":
        """Plot the one-sided p-values against delta, with the effect bounds.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional
        labels : dict, optional
            Words for columns or terms, as in `summary`.

        Returns
        -------
        Figure
        """
        return report.plot_delta(self._verdict(alpha, labels), ax)

    def plot_overlap(self, *, ax: "Axes | None" = None, labels: Words = None) -> "Figure":
        """Plot the distribution of the propensity in each arm.

        Parameters
        ----------
        ax : Axes, optional
        labels : dict, optional
            Words for columns or terms, as in `summary`.

        Returns
        -------
        Figure
        """
        return report.plot_overlap(Wording(self._findings, labels), ax)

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
        if isinstance(findings := load_findings(path), ArmFindings):
            raise ValueError(f"{str(path)!r} holds the results of several arms. Use hetest.load.")
        return cls(findings)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name} p={p:.4g}" for name, p in self.pvalues.iloc[:2].items())
        return f"<HetTestResults on {self.nobs:,} rows: {shown}>"


class ArmsResults(_Results, Mapping[Level, HetTestResults]):
    """The results of `het_test_arms`: a mapping from each arm to its `HetTestResults`."""

    _findings: ArmFindings

    def __init__(
        self, by_arm: dict[Level, HetTestResults], saved: ArmFindings | None = None
    ) -> None:
        self._by_arm = by_arm
        self._findings = saved or ArmFindings.of(
            {arm: each._findings for arm, each in by_arm.items()}
        )

    def __getitem__(self, arm: Level) -> HetTestResults:
        if arm not in self._by_arm:
            raise KeyError(f"{arm!r} is not among the arms {listing(self)}")
        return self._by_arm[arm]

    def __iter__(self) -> Iterator[Level]:
        return iter(self._by_arm)

    def __len__(self) -> int:
        return len(self._by_arm)

    @property
    def pvalues(self) -> pd.DataFrame:
        """A row an arm: the four tests, and each again as ``_adjusted``, family-wise over arms."""
        return self._findings.pvalues

    def __repr__(self) -> str:
        return f"<ArmsResults for {listing(self)}>"


def load(path: str | os.PathLike[str]) -> Any:
    """Open saved results. Nothing in the file is run.

    Parameters
    ----------
    path : path

    Returns
    -------
    HetTestResults or ArmsResults
        Whichever was saved. See `HetTestResults.load`.
    """
    if isinstance(found := load_findings(path), ArmFindings):
        return ArmsResults({arm: HetTestResults(each) for arm, each in found.by_arm.items()}, found)
    return HetTestResults(found)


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
    return report.side_by_side([disclose(fit._findings) for fit in fits], names, alpha)

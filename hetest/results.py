"""HetTestResults: what a fit found, and the ways to show and keep it."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import analyses, report
from ._core import (
    CloudPickled,
    Level,
    RowValues,
    Table,
    check_alpha,
    check_choice,
    give_warnings,
    listing,
)
from .analyses import EffectBounds
from .disclosure import disclose
from .exceptions import UnavailableError
from .inference import ArmFindings, Findings, QualitativeTest, Rule, SupremumTest
from .policy import FiniteClass, NamedRule
from .report import Verdict, Wording, Words
from .storage import load_findings, save_findings
from .targeting import Area, TargetingResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from .model import HetTest

    Panels = Axes | Sequence[Axes] | None

__all__ = [
    "Area",
    "ArmsResults",
    "EffectBounds",
    "HetTestResults",
    "QualitativeTest",
    "Rule",
    "SupremumTest",
    "TargetingResults",
    "load",
    "summary_col",
]


Groups = (
    NamedRule
    | Iterable[NamedRule]
    | Mapping[str, NamedRule | Mapping[str, str]]
    | FiniteClass
    | None
)


class _Results(CloudPickled):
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
            Words for columns or terms, such as ``{"y": "death", "np.log(crp)": "log CRP"}``; and
            for values, as in ``{"sex == 1": "Male"}`` or ``{"sex": {0: "Female", 1: "Male"}}``.
            They add to any labels that the data carries.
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
            Ending in .html for one self-contained page, .docx for Word (with python-docx),
            .tex for LaTeX or .md for Markdown. The last two put their pictures in a folder beside
            it.
        alpha, labels, better
            As in `summary`.
        title : str, optional
        """
        verdicts = report.verdicts_of(self._findings, alpha, labels, better)
        report.documents.write_report(verdicts, path, title)

    def manuscript(
        self,
        path: str | os.PathLike[str],
        alpha: float = 0.05,
        labels: Words = None,
        better: str | None = None,
        title: str | None = None,
    ) -> None:
        """Write for a journal: two paragraphs, the table of subgroups and its forest plot.

        The subgroups are the prespecified ones, if there are any.

        Parameters
        ----------
        path, alpha, labels, better, title
            As in `report`.
        """
        verdicts = report.verdicts_of(self._findings, alpha, labels, better)
        report.documents.write_manuscript(verdicts, path, title)

    def methods_paragraph(self, labels: Words = None) -> str:
        """Say how the analysis was done, in a paragraph for a paper.

        Parameters
        ----------
        labels : dict, optional
            As in `summary`.

        Returns
        -------
        str
        """
        return report.methods_paragraph(report.verdicts_of(self._findings, 0.05, labels))

    def results_paragraph(self, alpha: float = 0.05, labels: Words = None) -> str:
        """Say what was found, in a paragraph for a paper; with several arms, one for each.

        Parameters
        ----------
        alpha, labels
            As in `summary`.

        Returns
        -------
        str
        """
        verdicts = report.verdicts_of(self._findings, alpha, labels)
        return "\n\n".join(map(report.results_paragraph, verdicts))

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


class HetTestResults(_Results):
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

    def by_modifier(self, given_others: bool = False) -> pd.DataFrame:
        """Test each modifier, on the same scores and draws.

        Parameters
        ----------
        given_others : bool
            Whether to hold the other modifiers fixed, so that a mere proxy is not flagged. Only
            the quantitative test is then given.

        Returns
        -------
        DataFrame
            A row a modifier. The columns are those of `pvalues`, and each again with the suffix
            ``_adjusted``: step-down p-values that control the family-wise error. A modifier on
            which no rule qualifies is not tested, and has NaN. So has one that the others nearly
            determine, if they are held fixed.
        """
        check_choice("given_others", given_others, (True, False))
        if not given_others:
            return analyses.by_modifier(self._findings)
        frame, warnings = analyses.given_others(self._findings)
        give_warnings(warnings)
        return frame

    def baseline_risk(self, alpha: float = 0.05) -> pd.DataFrame:
        """Show how well the baseline risk predicts, and the absolute and relative effect along it.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            A row for each quarter: ``n``, the mean outcome as ``predicted`` and as ``observed``
            in both arms together, and the ``difference`` and the ``ratio`` (or the fit's own
            ratio), each with ``_lower`` and ``_upper``. There is no ratio if the outcome can be
            negative, or with an instrument. ``attrs`` holds ``c_statistic`` or ``r_squared``.
        """
        return analyses.by_risk_frame(self._findings, check_alpha(alpha))

    def predict_risk(self, new_data: Table) -> np.ndarray:
        """Predict the baseline risk of other rows, from the model fitted to all the study's.

        Parameters
        ----------
        new_data : table
            Holds the columns of the modifiers and covariates.

        Returns
        -------
        ndarray
            NaN where one of them is missing.
        """
        return analyses.predict_risk(self._findings, new_data)

    def subgroups(self, groups: Groups = None, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effect in prespecified subgroups, and each modifier's levels or quartiles.

        Parameters
        ----------
        groups : list or dict, optional
            Subgroups named in advance, as for `hetest.policy.FiniteClass`, to show instead.
            Their modifier is "named in advance". Or factors with their levels, as `het_test`
            takes for `subgroups`.
        alpha : float

        Returns
        -------
        DataFrame
            Indexed by modifier and subgroup. ``n``, ``n_treated`` and ``n_control`` count rows.
            ``mean_treated`` and ``mean_control`` are as observed; Kaplan-Meier if censored.
            ``effect`` is adjusted, and has a ``std_error``, its own interval (``lower``,
            ``upper``) and one that holds for all rows at once (``lower_simultaneous``,
            ``upper_simultaneous``). ``pvalue`` is the modifier's quantitative one, or a
            ``prespecified`` factor's for interaction; ``pvalue_unadjusted`` does not allow for the
            others. ``events_treated`` and ``events_control`` count any events. ``unadjusted``, with
            ``_lower`` and ``_upper``, is the textbook estimate from the subgroup's own rows.
            A censored outcome adds ``at_risk_treated`` and ``at_risk_control``, at the horizon.
            An instrument adds ``take_up_treated``, ``take_up_control`` and ``first_stage_f``, and
            the arms are then its own. For a hazard ratio the means are the shares with an event.
            A subgroup whose effect is not estimable has only its counts.
        """
        findings, alpha = self._findings, check_alpha(alpha)
        table = analyses.subgroup_table(findings, groups)
        return table.frame(alpha, findings.setup, analyses.both_pvalues(findings))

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

    def targeting(
        self,
        priority: RowValues = None,
        *,
        cost: float | RowValues = None,
        alpha: float = 0.05,
        better: str = "higher",
    ) -> TargetingResults:
        """Find what is gained by treating people in order of priority.

        Parameters
        ----------
        priority : str or array_like, optional
            A column, or a value for each row, that ranks people, highest first. It must have been
            made without these outcomes. By default one is learned from the modifiers.
        cost : float, str or array_like, optional
            Of treating one person, in the outcome's units. Gains are net of it.
        alpha : float
        better : {"higher", "lower"}
            Which way of the outcome is a gain.

        Returns
        -------
        TargetingResults
        """
        return TargetingResults(self._findings, priority, cost, better, alpha)

    def sensitivity(
        self, *, benchmark: str | Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Find how strong a hidden confounder must be to undo each finding.

        Parameters
        ----------
        benchmark : str or list of str, optional
            Modifiers or covariates to compare with. The models are fitted again without each.
        alpha : float

        Returns
        -------
        DataFrame
            Rows ``ate``, ``quantitative``, ``qualitative`` and each confirmed subgroup.
            ``robustness_value`` is the share of the residual variation, of both the outcome and
            the treatment, that a confounder must explain to take the estimate to its null.
            ``robustness_value_alpha`` takes its bound there, and is 0 unless it is significant.
            ``times_x`` is how many times as strong as the benchmark x it must be, for the estimate.
            ``attrs["benchmarks"]`` holds each benchmark's own two shares.
        """
        return analyses.sensitivity_frame(self._findings, check_alpha(alpha), benchmark)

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
        return report.plots.plot_forest(self._verdict(alpha, labels, better), groups, ax)

    def plot_survival(
        self,
        subgroup: str | tuple[str, str] | None = None,
        *,
        ax: "Axes | None" = None,
        labels: Words = None,
    ) -> "Figure":
        """Plot each arm's cumulative incidence, unadjusted, with the numbers at risk.

        Parameters
        ----------
        subgroup : str or tuple, optional
            A condition on any baseline columns, such as ``"age > 65"``, or the index of a row of
            `subgroups`. By default, everyone.
        ax : Axes, optional
        labels : dict, optional
            As in `summary`.

        Returns
        -------
        Figure
        """
        curves, name = analyses.survival_curves(self._findings, subgroup)
        return report.plots.plot_survival(Wording(self._findings, labels), curves, name, ax)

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
        return report.plots.plot_cate(self._verdict(alpha, labels), modifier, ax)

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
        return report.plots.plot_null(self._findings, test, ax)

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
        return report.plots.plot_rule(self._verdict(0.05, labels), test, which, ax)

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
        return report.plots.plot_delta(self._verdict(alpha, labels), ax)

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
        return report.plots.plot_overlap(Wording(self._findings, labels), ax)

    def plot_sensitivity(
        self,
        finding: str = "quantitative",
        *,
        benchmark: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        labels: Words = None,
    ) -> "Figure":
        """Draw the contours of a finding's largest bias, against a hidden confounder's strength.

        Parameters
        ----------
        finding : str
            A row of `sensitivity`.
        benchmark, alpha
            As in `sensitivity`.
        ax : Axes, optional
        labels : dict, optional
            As in `summary`.

        Returns
        -------
        Figure
        """
        table = self.sensitivity(benchmark=benchmark, alpha=alpha)
        return report.plots.plot_sensitivity(self._verdict(alpha, labels), table, finding, ax)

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

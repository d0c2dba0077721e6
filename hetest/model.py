"""het_test and HetTest, which wire the stages together."""

from collections.abc import Iterable
from datetime import timedelta
from types import SimpleNamespace
from typing import cast

import pandas as pd
from numpy import timedelta64
from numpy.typing import ArrayLike

from ._core import (
    Estimator,
    Levels,
    RowValues,
    ScoredRows,
    Seed,
    Table,
    as_seed,
    give_warnings,
    packed,
    row_weights,
)
from ._stages import Stages, score, with_baseline_risk
from .design import Design, DesignOptions, EvalEnv, Factors, design_from_formula, design_from_scores
from .exceptions import UnavailableError
from .inference import (
    FitOptions,
    Plan,
    Policy,
    make_plan,
)
from .nuisance import NuisanceModel
from .report import describe_call
from .results import HetTestResults
from .scales import SCALES
from .scores import ScoreOptions


class HetTest:
    """Doubly robust scores and effect modifiers, ready to be tested.

    Make one with `from_formula` or `from_scores`. The scores are computed once, so each call
    of `fit` tests again without refitting anything.
    """

    def __init__(self, stages: Stages, seed: int, call: str, prefix: str = "") -> None:
        self._stages, self._seed, self._call = stages, seed, call
        self._design, self._scores = stages.design, stages.scores
        self._has_warned, self._prefix = False, prefix  # which leads each warning

    def _warn(self) -> "HetTest":
        """Give the data's warnings, once. On Dask they may wait to share the tests' pass."""
        if not self._has_warned:
            self._has_warned = True
            give_warnings([*self._design.warnings, *self._scores.checks.warnings], self._prefix)
        return self

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Table,
        *,
        covariates: str | Iterable[str | int] | None = None,
        nuisance: str | NuisanceModel | Estimator = "spline",
        propensity: float | RowValues = None,
        folds: int | str = "auto",
        treated: Levels = None,
        control: Levels = None,
        subset: RowValues = None,
        missing: str = "drop",
        missing_covariates: str = "drop",
        weights: RowValues = None,
        cluster: RowValues = None,
        strata: RowValues = None,
        horizon: float | timedelta | timedelta64 | None = None,
        cause: float | None = None,
        estimand: str | None = None,
        scale: str = "difference",
        exposure: RowValues = None,
        instrument: RowValues = None,
        baseline_risk: bool = False,
        subgroups: Factors | None = None,
        eval_env: EvalEnv = 0,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> "HetTest":
        """Read the data, fit the nuisance models and compute the scores.

        The parameters are those of `het_test`.

        Returns
        -------
        HetTest
        """
        given = {**locals(), "rng": as_seed(rng)}
        rows, models = packed(DesignOptions, given), packed(ScoreOptions, given)
        design = with_baseline_risk(design_from_formula(rows, models.needs), rows, models)
        return cls._score(design, rows, models)._warn()

    @classmethod
    def _score(
        cls, design: Design, rows: DesignOptions, models: ScoreOptions, prefix: str = ""
    ) -> "HetTest":
        call = describe_call("HetTest.from_formula", HetTest.from_formula, rows, models)
        model = cls(Stages(design, models, score(design, models)), models.rng, call, prefix)
        return model._warn() if design.source.in_memory else model

    @classmethod
    def from_scores(
        cls,
        scores: RowValues,
        modifiers: Table,
        *,
        weights: RowValues = None,
        cluster: RowValues = None,
    ) -> "HetTest":
        """Test doubly robust (AIPW) scores made elsewhere, as by grf, EconML or DoubleML.

        Parameters
        ----------
        scores : array_like
            One score a row, the paper's psi. Predicted effects will not do: they lack the noise
            that calibrates the test.
        modifiers : table, Series or array_like
            One column for each effect modifier. Text and categories are categorical. Rows
            with a missing modifier are dropped.
        weights, cluster : array_like or str, optional
            As in `het_test`. A column of `modifiers` named here is not a modifier.

        Returns
        -------
        HetTest
        """
        given = SimpleNamespace(
            scores=scores, modifiers=modifiers, weights=weights, cluster=cluster
        )
        call = describe_call("HetTest.from_scores", HetTest.from_scores, given)
        design = design_from_scores(scores, modifiers, weights, cluster)
        return cls(Stages(design, None, score(design, None)), as_seed(None), call)._warn()

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._design.totals.n_rows

    @property
    def seed(self) -> int:
        """The seed of the folds and learners, which `fit` inherits."""
        return self._seed

    @property
    def scores(self) -> pd.Series:
        """Each row's doubly robust score, the paper's psi, with the data's index.

        It estimates a difference on either scale, and is NaN where the effect is not estimable.
        """
        rows = self._rows("scores")
        scores = pd.Series(rows.scores, self._design.index, name="score", copy=True)
        return scores.where(row_weights(rows) > 0)

    def _rows(self, purpose: str) -> ScoredRows:
        if not self._scores.source.in_memory:
            raise UnavailableError(
                f"{purpose} needs every row in memory, and the rows of a Dask frame stay on "
                "its workers. Run the test on data.compute(), or on a sample of it."
            )
        return cast(ScoredRows, self._scores.source)

    def fit(
        self,
        *,
        policy: Policy = "auto",
        variance_weighting: str = "auto",
        precision_weighting: bool | str = "auto",
        recenter: bool | str = "auto",
        delta: float | None = None,
        n_boot: int = 9999,
        multipliers: ArrayLike = "auto",
        min_rule_size: int = 25,
        min_rule_clusters: int = 5,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> HetTestResults:
        """Run the tests.

        The parameters are those of `het_test`. With ``rng=None`` the model's seed is used.

        Returns
        -------
        HetTestResults
        """
        seed = self._seed if rng is None else as_seed(rng)
        tests = packed(FitOptions, {**locals(), "rng": seed, "scale": self._scores.scale})
        plan = make_plan(self._design.source, self._design.totals, tests)
        return self._run(plan, self._call + describe_call(".fit", HetTest.fit, tests))

    def _run(self, plan: Plan, call: str) -> HetTestResults:
        findings, warnings = self._stages.test(plan, call, self._warn)
        give_warnings(warnings, self._prefix)
        return HetTestResults(findings, self)

    def __repr__(self) -> str:
        return f"<{self._call} on {self.nobs:,} rows>"


def het_test(
    formula: str,
    data: Table,
    *,
    covariates: str | Iterable[str | int] | None = None,
    nuisance: str | NuisanceModel | Estimator = "spline",
    propensity: float | RowValues = None,
    folds: int | str = "auto",
    treated: Levels = None,
    control: Levels = None,
    subset: RowValues = None,
    missing: str = "drop",
    missing_covariates: str = "drop",
    weights: RowValues = None,
    cluster: RowValues = None,
    strata: RowValues = None,
    horizon: float | timedelta | timedelta64 | None = None,
    cause: float | None = None,
    estimand: str | None = None,
    scale: str = "difference",
    exposure: RowValues = None,
    instrument: RowValues = None,
    baseline_risk: bool = False,
    subgroups: Factors | None = None,
    policy: Policy = "auto",
    variance_weighting: str = "auto",
    precision_weighting: bool | str = "auto",
    recenter: bool | str = "auto",
    delta: float | None = None,
    n_boot: int = 9999,
    multipliers: ArrayLike = "auto",
    min_rule_size: int = 25,
    min_rule_clusters: int = 5,
    eval_env: EvalEnv = 0,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> HetTestResults:
    """Test whether a treatment's effect varies between people, and whether it changes sign.

    The effect compares the arms' outcomes, on the chosen `scale`, given the modifiers.
    The quantitative test's null is that it is constant. The qualitative test's null is that it
    stays on one side of `delta`, so that no personalised policy beats treating everyone or no
    one. This is ``HetTest.from_formula(...).fit(...)`` in one call.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment | modifier + modifier"``, each part in Patsy's language. The
        outcome may be ``Surv(time, event)``. A formula is code: never build one from
        untrusted text.
    data : table
        A pandas, Polars, Arrow or Dask table, or a dict of arrays. It is never changed.
    covariates : str or list of str, optional
        Further terms that the nuisance models adjust for, beside the modifiers.
    nuisance : str, NuisanceModel or estimator
        "spline", "glm", "hal", "boosting", a `hetest.nuisance.NuisanceModel`, or a
        scikit-learn estimator, which is used for the outcome only.
    propensity : float, str or array_like, optional
        The known probability of treatment, or its column. None estimates it.
    folds : "auto" or int
        "auto" predicts each row out of sample; a number cross-fits; 1 fits in sample.
    treated, control : level or list of levels, optional
        The arms to compare. Needed unless the treatment is 0/1, boolean or -1/1.
    subset : array_like or str, optional
        A boolean mask, the name of one, or index labels: the rows to use.
    missing : {"drop", "raise", "mar"}
        What to do with incomplete rows. "mar" keeps those that lack only the outcome, taking
        it to be missing at random given the arm, modifiers and covariates.
    missing_covariates : {"drop", "keep"}
        Whether a row that lacks a modifier or covariate is used. A gap in a modifier is then a
        level of its own. With an estimated propensity, "keep" assumes that a value that is
        missing played no part in who was treated.
    weights : str or array_like, optional
        Sampling weights, or weights to a target population. Their scale changes nothing.
    cluster : str or array_like, optional
        Labels of groups of rows that may be dependent. Name it as a covariate too, as in
        ``covariates="C(site)"``, to compare the arms within each.
    strata : str, list of str or array_like, optional
        The groups within which treatment was randomised, down to pairs. Each has its own
        allocation. They may be clusters, or hold several. Those with one arm are left out.
    horizon : float, optional
        For a ``Surv`` outcome, the time of interest; in days if the times are durations. For a
        hazard ratio it ends the follow-up.
    cause : int, optional
        With ``Surv(time, status)``, the code of the event of interest. 0 is censoring, and
        other codes compete.
    estimand : {"risk", "rmst", "rmtl"}, optional
        For a ``Surv`` outcome: the risk by the horizon (the default), the restricted mean
        survival time, or the restricted mean time lost. With `cause`, either of the last two
        is the time lost to that cause.
    scale : {"difference", "ratio", "odds_ratio", "hazard_ratio"}
        The treated mean less the control mean, or over it, for an outcome that is never negative;
        the odds ratio of a 0/1 outcome; or the hazard ratio of a ``Surv`` one, which needs no
        `horizon`. The last two are conditional on the modifiers and covariates.
    exposure : str or array_like, optional
        Each row's person-time, visits or trials. The effect then compares rates.
    instrument : str or array_like, optional
        A column of two values, such as the arm assigned. The formula's treatment is then the one
        taken, the effect is the difference or ratio among compliers, and `propensity` and `strata`
        are the instrument's.
    baseline_risk : bool
        Whether to add the modifier ``baseline_risk``: the outcome as predicted from the modifiers
        and covariates, out of sample and blind to treatment. It may be the only one, as in
        ``"y ~ A"`` with `covariates`.
    subgroups : list or dict, optional
        Prespecified subgroups, on any baseline columns: a list of columns, or by heading a column
        or its levels, as in ``{"Sex": "sex", "Age": {"Under 65": "age < 65", "Older": "age >=
        65"}}``. Tables, plots, reports and files carry them. They play no part in the four tests.
    policy : "auto", PolicyClass, or list or dict of PolicyClass
        The rules to search; see `hetest.policy`. A list is combined into one test. A dict gives
        each class its share of the level, in any unit.
    variance_weighting : {"auto", "none", "plugin", "pooled", "local"}
        How to scale each rule's value. "none" is the paper's test and "plugin" its appendix.
        "local" allows for how noisy the rule's own rows are. "auto" is "local" for the default
        and its families, "pooled" for other classes that can list their rules, and else "none".
    precision_weighting : "auto" or bool
        Whether, where the scores are noisier at some values of the modifiers, to give a third of
        the level to a copy of the rules that weights rows by precision. "auto" does so for the
        default.
    recenter : "auto" or bool
        Whether to drop clearly irrelevant rules from the one-sided nulls. "auto" does so
        exactly when the class is weighted.
    delta : float, optional
        The effect that the one-sided and qualitative tests compare with. The default is no
        effect: 0, or 1 for a ratio.
    n_boot : int
        The number of bootstrap draws.
    multipliers : {"auto", "rademacher", "gaussian"} or array_like
        "auto" is Rademacher. With many rows or clusters, "auto" and "gaussian" give one
        multiplier to each of some thousands of random blocks. With a skewed outcome and a thin
        arm, "auto" also redraws the treatment. An array of shape (n_boot, nobs) is used as given.
    min_rule_size, min_rule_clusters : int
        Under variance weighting, the fewest rows and clusters in a rule. Unless
        `min_rule_size` is 0, a rule must also hold both arms.
    eval_env : int or patsy.EvalEnvironment
        How many frames above the caller to look for the formula's functions.
    rng : int or numpy.random.Generator, optional
        The source of randomness. None draws a seed, which the results keep as ``seed``.
    n_jobs : int, optional
        Threads; None uses every core. They never change a result.
    progress : "auto" or bool
        "auto" shows a bar for slow runs in a terminal or notebook.

    Returns
    -------
    HetTestResults

    Examples
    --------
    >>> from hetest.simulation import SETTINGS
    >>> data = SETTINGS[4].sample(2000, rng=0)
    >>> results = het_test("y ~ A | x3", data, covariates="x1 + x2", rng=0)
    >>> bool(results.pvalues["qualitative"] < 0.01)
    True
    """
    given = {**locals(), "rng": as_seed(rng)}
    rows, models = packed(DesignOptions, given), packed(ScoreOptions, given)
    tests = packed(FitOptions, given | {"scale": SCALES[scale]})
    design = with_baseline_risk(design_from_formula(rows, models.needs), rows, models)
    # Planning comes before scoring, so that a hopeless search is refused before any fitting.
    plan = make_plan(design.source, design.totals, tests)
    model = HetTest._score(design, rows, models)
    return model._run(plan, describe_call("het_test", het_test, rows, models, tests))

"""het_test and HetTest, which wire the stages together."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ._checks import check_choice, give_warnings
from ._describe import describe_call, describe_setup
from ._details import LiveDetails
from ._parallel import count_threads, single_threaded_blas
from ._random import as_seed
from ._record import Record
from ._sample import Scored
from .design._build import Design, build_design, design_from_scores
from .design._compiler import caller_namespace
from .design._frames import as_table, is_dask
from .design._partitioned import build_partitioned_design
from .design._spec import formula_spec
from .exceptions import UnavailableError
from .inference._cautions import cautions
from .inference._engine import Engine
from .inference._options import Options, make_options
from .inference._plan import Plan, make_plan
from .inference._run import run_tests
from .nuisance._resolve import as_model, check_streamable, is_constant, make_recipe
from .nuisance._scores import Recipe, Scoring, compute_scores, given_scores
from .results import HetTestResults


class HetTest:
    """Doubly robust scores and effect modifiers, ready to be tested.

    Make one with `from_formula` or `from_scores`. The scores are computed once, so each call
    of `fit` tests again without refitting anything.
    """

    def __init__(
        self, design: Design, recipe: Recipe | None, scoring: Scoring, seed: int, call: str
    ) -> None:
        self._design, self._recipe, self._scoring = design, recipe, scoring
        self._seed, self._call = seed, call
        give_warnings([*design.notes, *scoring.notes])

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        covariates: Any = None,
        nuisance: Any = "spline",
        propensity: Any = None,
        folds: int | str = "auto",
        treated: Any = None,
        control: Any = None,
        subset: Any = None,
        missing: str = "drop",
        weights: Any = None,
        cluster: Any = None,
        horizon: float | None = None,
        estimand: str | None = None,
        eval_env: Any = 0,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> "HetTest":
        """Read the data, fit the nuisance models and compute the scores.

        The parameters are those of `het_test`.

        Returns
        -------
        HetTest
        """
        given = dict(locals(), rng=as_seed(rng))
        design, recipe = _read(given, caller_namespace(eval_env, 1))
        return cls._score(design, recipe, given)

    @classmethod
    def _score(cls, design: Design, recipe: Recipe, given: Mapping[str, Any]) -> "HetTest":
        with single_threaded_blas():
            scoring = compute_scores(design.source, design.profile, recipe)
        call = describe_call("HetTest.from_formula", HetTest.from_formula, given)
        return cls(design, recipe, scoring, recipe.seed, call)

    @classmethod
    def from_scores(
        cls, scores: Any, modifiers: Any, *, weights: Any = None, cluster: Any = None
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
        call = describe_call("HetTest.from_scores", HetTest.from_scores, locals())
        design = design_from_scores(scores, modifiers, weights, cluster)
        return cls(design, None, given_scores(design.source, design.profile), as_seed(None), call)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._design.profile.n_rows

    @property
    def seed(self) -> int:
        """The seed of the folds and learners, which `fit` inherits."""
        return self._seed

    @property
    def scores(self) -> pd.Series:
        """Each row's doubly robust score, the paper's psi, with the data's index."""
        return pd.Series(self._rows("scores").scores, self._design.index, name="score", copy=True)

    def _rows(self, purpose: str) -> Scored:
        if not isinstance(self._scoring.source, Scored):
            raise UnavailableError(
                f"{purpose} needs every row in memory, and the rows of a Dask frame stay on "
                "its workers. Run the test on data.compute(), or on a sample of it."
            )
        return self._scoring.source

    def fit(
        self,
        *,
        policy: Any = "auto",
        variance_weighting: str = "auto",
        recenter: bool | str = "auto",
        delta: float = 0.0,
        n_boot: int = 9999,
        multipliers: Any = "auto",
        min_rule_size: int = 25,
        min_rule_clusters: int = 5,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> HetTestResults:
        """Run the tests.

        The parameters are those of `het_test`. With ``rng=None`` the model's seed is used.

        Returns
        -------
        HetTestResults
        """
        given = dict(locals(), rng=self._seed if rng is None else as_seed(rng))
        plan = make_plan(self._design.source, self._design.profile, _options(given))
        return self._run(plan, self._call + describe_call(".fit", HetTest.fit, given))

    def _run(self, plan: Plan, call: str) -> HetTestResults:
        design, scoring = self._design, self._scoring
        engine = Engine(scoring.source, design.profile, scoring.resolution, plan)
        findings = run_tests(engine, design.source, design.reader)
        give_warnings(notes := cautions(engine))
        setup = describe_setup(design, self._recipe, scoring, plan, call, notes)
        return HetTestResults(Record(setup, findings, LiveDetails(engine)), self)

    def __repr__(self) -> str:
        return f"<{self._call} on {self.nobs:,} rows>"


def het_test(
    formula: str,
    data: Any,
    *,
    covariates: Any = None,
    nuisance: Any = "spline",
    propensity: Any = None,
    folds: int | str = "auto",
    treated: Any = None,
    control: Any = None,
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    cluster: Any = None,
    horizon: float | None = None,
    estimand: str | None = None,
    policy: Any = "auto",
    variance_weighting: str = "auto",
    recenter: bool | str = "auto",
    delta: float = 0.0,
    n_boot: int = 9999,
    multipliers: Any = "auto",
    min_rule_size: int = 25,
    min_rule_clusters: int = 5,
    eval_env: Any = 0,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> HetTestResults:
    """Test whether a treatment's effect varies between people, and whether it changes sign.

    The effect is the difference in mean outcome, treated minus control, given the modifiers.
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
    weights : str or array_like, optional
        Sampling weights, or weights to a target population. Their scale changes nothing.
    cluster : str or array_like, optional
        Labels of groups of rows that may be dependent.
    horizon : float, optional
        For a ``Surv`` outcome, the time of interest; in days if the times are durations.
    estimand : {"risk", "rmst"}, optional
        For a ``Surv`` outcome: the risk by the horizon (the default), or the restricted mean
        survival time.
    policy : "auto", PolicyClass or list of PolicyClass
        The rules to search; see `hetest.policy`. A list is combined into one test.
    variance_weighting : {"auto", "none", "plugin", "pooled"}
        How to scale each rule's value. "none" is the paper's test and "plugin" its appendix.
        "auto" is "pooled" for each class that can list its rules, and otherwise "none".
    recenter : "auto" or bool
        Whether to drop clearly irrelevant rules from the one-sided nulls. "auto" does so
        exactly when the class is weighted.
    delta : float
        The effect that the one-sided and qualitative tests compare with.
    n_boot : int
        The number of bootstrap draws.
    multipliers : {"auto", "rademacher", "gaussian"} or array_like
        "auto" is Rademacher up to 20,000 rows or clusters. Past that, "auto" and "gaussian"
        give one Gaussian multiplier to each of 8,192 random blocks. An array of shape
        (n_boot, nobs) is used as given.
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
    given = dict(locals(), rng=as_seed(rng))
    options = _options(given)
    design, recipe = _read(given, caller_namespace(eval_env, 1))
    # Planning comes before scoring, so that a hopeless search is refused before any fitting.
    plan = make_plan(design.source, design.profile, options)
    model = HetTest._score(design, recipe, given)
    return model._run(plan, describe_call("het_test", het_test, given))


def _read(given: Mapping[str, Any], scope: Mapping[str, Any]) -> tuple[Design, Recipe]:
    check_choice("missing", given["missing"], ("drop", "raise", "mar"))
    table, model = as_table(given["data"]), as_model(given["nuisance"])
    by_row = ["weights", "cluster"] + ["propensity"] * (not is_constant(given["propensity"]))
    spec = formula_spec(
        given["formula"],
        table,
        scope,
        n_rows=None if is_dask(table) else len(table),
        arguments={name: given[name] for name in by_row},
        predictions=model.inputs(),
        horizon=given["horizon"],
        **{name: given[name] for name in ("covariates", "treated", "control", "missing", "subset")},
    )
    recipe = make_recipe(
        model,
        horizon=None if spec.horizon is None else spec.horizon.value,
        seed=given["rng"],
        threads=count_threads(given["n_jobs"]),
        **{name: given[name] for name in ("propensity", "folds", "estimand", "progress")},
    )
    if is_dask(table):
        check_streamable(recipe)
        return build_partitioned_design(spec, table), recipe
    return build_design(spec, table), recipe


def _options(given: Mapping[str, Any]) -> Options:
    names = (
        *("policy", "variance_weighting", "recenter", "delta", "n_boot", "multipliers"),
        *("min_rule_size", "min_rule_clusters", "progress"),
    )
    threads = count_threads(given["n_jobs"])
    return make_options(seed=given["rng"], threads=threads, **{name: given[name] for name in names})

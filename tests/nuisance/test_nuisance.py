"""Nuisance models and the scores they make."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, make_trial, run
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from hetest import HetTest
from hetest.exceptions import OverlapWarning
from hetest.nuisance import Learners, NuisanceModel, Precomputed, Spline

TERMS = "age + weight + site"


def scores_of(data, formula=f"y ~ A | {TERMS}", **options):
    return HetTest.from_formula(formula, data, **{"rng": 0, **options}).scores


def aipw(data, mu0, mu1, propensity):
    treated = data.A * (data.y - mu1) / propensity
    return mu1 - mu0 + treated - (1 - data.A) * (data.y - mu0) / (1 - propensity)


@pytest.mark.parametrize("binary", [False, True])
def test_glm_agrees_with_statsmodels(trial, binary):
    data = trial.assign(y=(trial.y > 3.5).astype(int)) if binary else trial
    fit = (
        (lambda *args: smf.logit(*args).fit(disp=0))
        if binary
        else lambda *args: smf.ols(*args).fit()
    )
    means = [fit(f"y ~ {TERMS}", data[arm == data.A]).predict(data) for arm in (0, 1)]
    propensity = smf.logit(f"A ~ {TERMS}", data).fit(disp=0).predict(data)
    expected = aipw(data, *means, propensity)
    np.testing.assert_allclose(scores_of(data, nuisance="glm", folds=1), expected, atol=1e-7)
    given = Precomputed(*means, propensity)
    np.testing.assert_allclose(scores_of(data, nuisance=given), expected, atol=1e-12)


def test_leave_one_out_equals_refitting():
    data = make_trial(40).assign(w=np.linspace(1, 3, 40))
    means = np.empty((2, 40))
    for row in range(40):
        rest = data.drop(row)
        for arm in (0, 1):
            rows = rest[arm == rest.A]
            means[arm, row] = (
                smf.wls("y ~ age + weight", rows, weights=rows.w).fit().predict(data)[row]
            )
    with pytest.warns(UserWarning, match="only"):
        found = scores_of(data, "y ~ A | age + weight", nuisance="glm", propensity=0.5, weights="w")
    np.testing.assert_allclose(found, aipw(data, *means, 0.5), atol=1e-7)


class Spy(NuisanceModel):
    """Predicts means, and notes which rows it was trained on and asked about."""

    def __init__(self):
        self._calls = []

    def fit(self, problem):
        def predict(covariates):
            self._calls.append(
                (problem.role, problem.covariates["id"].values, covariates["id"].values)
            )
            return np.full(len(covariates), np.average(problem.target, weights=problem.weights))

        return predict


@pytest.mark.parametrize("clustered", [False, True])
def test_cross_fitting_holds_out_rows_and_whole_clusters(trial, clustered):
    data, spy = trial.assign(id=np.arange(300), village=np.arange(300) // 6), Spy()
    scores_of(data, "y ~ A | id", nuisance=spy, folds=5, cluster="village" if clustered else None)
    unit = data.village if clustered else data.id
    for _, training, held in spy._calls:
        assert not set(unit[training]) & set(unit[held])
    folds = [held for role, _, held in spy._calls if role == "propensity"]
    assert sorted(np.concatenate(folds)) == list(range(300))
    assert clustered or np.ptp([data.A[held].sum() for held in folds]) <= 1


def test_learners_are_cloned_seeded_and_right(trial):
    forest = RandomForestRegressor(5)
    first, second = (scores_of(trial, nuisance=forest, folds=2) for _ in range(2))
    assert (
        first.equals(second) and forest.random_state is None and not hasattr(forest, "estimators_")
    )
    exact = make_pipeline(StandardScaler(), LogisticRegression(C=1e12, tol=1e-12, max_iter=999))
    options = dict(folds=3, weights=np.linspace(1, 2, 300))
    np.testing.assert_allclose(
        scores_of(trial, nuisance=Learners(LinearRegression(), exact), **options),
        scores_of(trial, nuisance="glm", **options),
        atol=1e-4,
    )


class PredictsNaN(LinearRegression):
    def predict(self, x):
        return np.full(len(x), np.nan)


def test_bad_learners(trial):
    with pytest.raises(TypeError, match=r"propensity.*predict_proba"):
        Learners(LinearRegression(), LinearRegression())
    with pytest.raises(ValueError, match=r"outcome model.*NaN"):
        run(trial, nuisance=PredictsNaN())
    with pytest.raises(ValueError, match="classifier"):
        run(trial, nuisance=LogisticRegression())
    with pytest.raises(TypeError, match="brackets"):
        run(trial, nuisance=LinearRegression)
    with pytest.raises(ValueError, match="outside 0 to 1"):
        run(trial, nuisance=Precomputed(0, 0, 1.2))


def test_precomputed_rows_are_dropped_with_the_rest(trial):
    data = trial.assign(mu=trial.weight / 20, age=trial.age.where(trial.index != 3))
    whole = run(data, nuisance=Precomputed("mu", data.mu.to_numpy(), 0.5))
    assert_same(whole, run(data.dropna(), nuisance=Precomputed("mu", "mu"), propensity=0.5))


def test_known_propensity_is_used_unclipped(trial):
    found = scores_of(trial, nuisance=Precomputed(0, 0), propensity=0.002)
    np.testing.assert_allclose(found, aipw(trial, 0, 0, 0.002))
    for bad in (0, 1, np.r_[0, np.full(299, 0.5)]):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            run(trial, propensity=bad)


@pytest.mark.parametrize("nuisance", ["spline", "glm", "hal", "boosting"])
def test_separation_is_clipped_counted_and_warned_about(trial, nuisance):
    with pytest.warns(OverlapWarning, match=r"clipped to \[0.01, 0.99\]"):
        results = run(trial.assign(A=trial.age > 50), nuisance=nuisance, min_rule_size=0)
    assert np.isfinite(results.params).all()
    assert " 0 rows clipped" not in str(results.summary())


@pytest.mark.parametrize("n_covariates", [2, 10])
def test_spline_learns_a_square_and_a_product(n_covariates):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (2000, n_covariates))).add_prefix("x")
    mean, propensity = 3 * x.x0 * x.x1 + 3 * x.x0**2, expit(2 * x.x0 * x.x1)
    data = x.assign(A=(rng.random(2000) < propensity) * 1, y=mean + rng.normal(size=2000))
    formula, ideal = "y ~ A | " + " + ".join(x), aipw(data, mean, mean, propensity)
    assert np.var(scores_of(data, formula) - ideal) < 0.03 * ideal.var()
    assert (
        np.var(scores_of(data, formula, nuisance=Spline(interactions=False)) - ideal)
        > 0.3 * ideal.var()
    )


def test_one_rare_event_in_a_small_cell_is_not_taken_for_a_signal():
    rng = np.random.default_rng(0)
    cells = {
        f"c{j}": pd.Categorical(rng.choice(5, 1500, p=[0.5, 0.3, 0.12, 0.05, 0.03]))
        for j in range(5)
    }
    data = pd.DataFrame(cells).assign(A=np.arange(1500) % 2, y=rng.random(1500) < 0.04)
    found = scores_of(data, "y ~ A | " + " + ".join(cells), propensity=0.5)
    ideal = aipw(data, 0.04, 0.04, 0.5)
    assert np.var(found - ideal) < 0.02 * ideal.var()


@pytest.mark.parametrize("binary", [False, True])
def test_spline_is_stable_with_more_columns_than_rows(binary):
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.lognormal(size=(100, 40))).add_prefix("x")
    y = rng.integers(2, size=100) if binary else rng.normal(size=100)
    data = x.assign(A=np.arange(100) % 2, y=y, copy=x.x0, constant=1)
    found = scores_of(data, "y ~ A | x0", covariates=[*x, "copy", "constant"])
    assert 0.9 < found.std() / (2 * y.std()) < 1.3

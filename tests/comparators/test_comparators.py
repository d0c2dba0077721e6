"""The comparators, against published values and dense formulas."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import make_trial, run
from scipy import stats

from hetest import HetTest, comparators
from hetest.exceptions import CalibrationWarning, DataWarning


# Gail and Simon (1985), as tabulated in the R package QualInt.
@pytest.mark.parametrize(
    "count, critical",
    [(2, 2.71), (3, 4.23), (4, 5.43), (5, 6.5), (10, 10.99), (20, 18.57), (30, 25.5)],
)
def test_critical_values(count, critical):
    def pvalue(test, z):
        return test(np.r_[-z, np.full(count - 1, 99)], np.ones(count)).pvalue

    assert pvalue(comparators.gail_simon, np.sqrt(critical)) == pytest.approx(0.05, abs=2e-4)
    z = stats.norm.ppf(0.95 ** (1 / (count - 1)))
    assert pvalue(comparators.range_test, z) == pytest.approx(0.05)


def test_worked_examples():
    # Inputs from the R package biostatUZH.
    inputs = [0.163, -0.114, -0.047, -0.151], [0.0788, 0.0689, 0.0614, 0.0547]
    found = [
        (r.statistic, r.pvalue)
        for r in (comparators.gail_simon(*inputs), comparators.range_test(*inputs))
    ]
    np.testing.assert_allclose(found, [(4.2788, 0.0877), (2.0685, 0.0568)], atol=6e-5)
    # As printed by QualInt.
    inputs = [0.2703, 0.1690, -0.1828], [0.2180, 0.1898, 0.2092]
    assert comparators.gail_simon(*inputs).pvalue == pytest.approx(0.3618, abs=2e-4)
    assert comparators.range_test(*inputs).pvalue == pytest.approx(0.3457, abs=2e-4)


@pytest.mark.parametrize(
    "inputs", [([1], [1]), ([1, 2], [1]), ([1, 2], [1, 0]), ([1, np.nan], [1, 1]), ([1, 2],)]
)
def test_bad_subgroup_estimates(inputs):
    with pytest.raises((ValueError, TypeError), match="std_errors"):
        comparators.gail_simon(*inputs)


@pytest.mark.filterwarnings("ignore::hetest.exceptions.CalibrationWarning")
def test_binned_tests_on_a_model(trial):
    model = HetTest.from_formula("y ~ A | weight", trial, rng=0)
    groups = model.scores.groupby(pd.cut(trial.weight, 4), observed=True)
    for test in (comparators.gail_simon, comparators.range_test):
        expected = test(groups.mean(), groups.sem(), delta=0.1)
        assert test(model, bins=4, delta=0.1).pvalue == pytest.approx(expected.pvalue)
    found = comparators.unstructured(model, bins=4, n_boot=9999)
    assert found.statistic == pytest.approx((groups.mean() - model.scores.mean()).abs().sum())
    flips = pd.DataFrame(np.random.default_rng(0).choice([-1, 1], (300, 9999)))
    draws = flips.mul(model.scores - model.scores.mean(), axis=0)
    distances = (draws.groupby(groups.ngroup()).mean() - draws.mean()).abs().sum()
    assert found.pvalue == pytest.approx(np.mean(distances >= found.statistic), abs=0.025)


def test_empty_and_one_arm_bins(trial):
    data = trial.assign(
        age=np.where(trial.index < 3, 200, trial.age), A=trial.A | (trial.index < 3)
    )
    model = HetTest.from_formula("y ~ A | age", data, rng=0)
    with pytest.warns(DataWarning, match="1 of 5 subgroups, with 3 rows"):
        assert comparators.gail_simon(model, bins=10).n_subgroups == 4


def test_small_bins_warn(trial):
    model = HetTest.from_scores(trial.y, trial.age)
    with pytest.warns(CalibrationWarning, match="fewer bins"):
        comparators.range_test(model, bins=30)


def test_small_bins_in_the_tails_warn():
    scores, x = np.random.default_rng(0).normal(size=(2, 2000))
    with pytest.warns(CalibrationWarning, match="fewer than 30 rows.*quantile"):
        comparators.gail_simon(HetTest.from_scores(scores, x), bins=12)


def test_kernel_ridge_when_scikit_learn_gives_frames(trial):
    model = HetTest.from_formula("y ~ A | age", trial, rng=0)
    for test in (comparators.kernel_ridge, comparators.sample_split):
        with sklearn.config_context(transform_output="pandas"):
            found = test(model)
        assert found.pvalue == test(model).pvalue


def test_kernel_ridge_equals_the_dense_formula():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (120, 2))
    scores, z = 0.5 * x[:, 0] + rng.normal(size=120), x / x.std(axis=0)
    centre = np.eye(120) - 1 / 120
    kernel = centre @ np.exp(-((z[:, None] - z) ** 2).sum(axis=2)) @ centre
    smoother = 1 / 120 + kernel @ np.linalg.inv(kernel + 3 * np.eye(120))
    fitted = smoother @ scores
    draws = smoother @ (rng.choice([-1, 1], (120, 20_000)) * (scores - fitted)[:, None])
    found = comparators.kernel_ridge(
        HetTest.from_scores(scores, x), penalty=3, delta=0.1, n_boot=20_000, rng=0
    )
    assert found.statistic == pytest.approx(np.abs(fitted - fitted.mean()).mean(), rel=1e-5)
    for name, sign in (("positive", 1), ("negative", -1)):
        statistic = np.maximum(sign * (fitted - 0.1), 0).mean()
        expected = np.mean(np.maximum(sign * draws, 0).mean(axis=0) >= statistic)
        assert found.pvalues[name] == pytest.approx(expected, abs=0.015)


def test_sample_split_is_a_z_test_on_half_the_rows():
    # The rule is certain to be x > 0, so each z-score is near its expectation on 2,000 rows.
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 4000)
    model = HetTest.from_scores(5 + 0.5 * x + rng.normal(size=4000), x)
    assert comparators.sample_split(model, rng=0).statistic == pytest.approx(
        0.5 * np.sqrt(2000), abs=3.5
    )
    qualitative = comparators.sample_split(model, "qualitative", delta=5, rng=0)
    assert qualitative.statistic == pytest.approx(np.sqrt(2000) / 3, abs=3.5)
    assert comparators.sample_split(model, "qualitative", rng=0).pvalue == 1


def test_one_table_holds_them_all():
    results = run(make_trial(20_000), "y ~ A | age")
    table = comparators.compare(results, n_boot=99)
    assert table.loc["hetest"].equals(results.pvalues[:2].rename("hetest"))
    assert table.notna().sum().tolist() == [4, 5] and table.max().max() <= 0.01
    with pytest.raises(ValueError, match="cannot take weights="):
        comparators.kernel_ridge(run(make_trial(), weights="age"))


def toy(n, seed):
    """Li and Brunskill's design, in which the best rule gains 0.25 over treating everyone."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x1": rng.uniform(-1, 1, n), "x2": rng.uniform(-1, 1, n)})
    data["A"] = rng.integers(2, size=n)
    data["y"] = np.where(data.x1 >= 0, data.A, (1 - data.A) / 2) + rng.normal(0, 0.3, n)
    return HetTest.from_formula("y ~ A | x1 + x2", data, propensity=0.5, rng=0)


def test_kfold_matches_its_formula_when_the_rule_cannot_vary():
    class BySign(sklearn.base.BaseEstimator):
        def fit(self, x, y):
            return self

        def predict(self, x):
            return x[:, 0]

    model = toy(400, 0)
    x1 = model._rows("").modifiers["x1"].values
    gains = np.asarray(model.scores) * ((x1 > 0) - 1.0)  # treating everyone is the better arm
    found = comparators.kfold_personalisation(model, learner=BySign(), shuffles=3)
    assert found.statistic == pytest.approx(gains.mean() / gains.std() * 20)
    assert found.pvalue == pytest.approx(stats.norm.sf(found.statistic))


def test_kfold_finds_a_sign_change_and_no_other_variation():
    model = toy(400, 1)
    assert comparators.kfold_personalisation(model, shuffles=10).pvalue < 1e-4
    assert comparators.kfold_personalisation(model, delta=-0.7, shuffles=10).pvalue > 0.3
    with pytest.raises(TypeError, match="scikit-learn regressor"):
        comparators.kfold_personalisation(model, learner="forest")

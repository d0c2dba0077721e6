"""Several arms against one control."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_trial, run
from scipy.stats import norm

import hetest
from hetest import het_test_arms
from hetest.policy import FiniteClass

FORMULA, TESTS = "y ~ arm | age + site", ["quantitative", "qualitative", "positive", "negative"]


def three_arms(n=600, seed=0, slope=0.05, shares=(0.5, 0.25, 0.25)):
    data, rng = make_trial(n, seed), np.random.default_rng(seed + 1)
    arm = rng.choice(["placebo", "low", "high"], n, p=shares)
    y = (arm == "high") * slope * (data.age - 50) + rng.normal(size=n)
    return data.assign(arm=arm, y=y, clinic=rng.integers(60, size=n))


def run_arms(data, formula=FORMULA, **options):
    return het_test_arms(
        formula, data, **{"control": "placebo", "n_boot": 199, "rng": 1, **options}
    )


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "clinic"}, {"strata": "site"}, {"weights": "weight"}]
)
def test_each_arm_is_its_own_comparison(design):
    data = three_arms()
    arms = run_arms(data, **design)
    assert list(arms) == list(arms.pvalues.index) == ["high", "low"]
    for arm, results in arms.items():
        alone = run(data, FORMULA, treated=arm, control="placebo", **design)
        pd.testing.assert_series_equal(results.params, alone.params)
        np.testing.assert_array_equal(arms.pvalues.loc[arm, TESTS], results.pvalues)
    raw, adjusted = np.split(arms.pvalues.to_numpy(), 2, axis=1)
    assert np.all((raw <= adjusted) & (adjusted <= 2 * raw + 1e-12))
    assert adjusted[0, 0] <= 0.02 and adjusted[1, 0] > 0.05


@pytest.mark.parametrize(("n", "design"), [(3000, {}), (3000, {"cluster": "clinic"}), (45_000, {})])
def test_the_draws_are_as_correlated_as_the_shared_control_makes_them(n, design):
    data = three_arms(n, slope=0, shares=(0.1, 0.45, 0.45))
    arms = run_arms(data, policy=FiniteClass("age > 50"), n_boot=1999, **design)
    correlation = np.corrcoef([each.quantitative.null_distribution for each in arms.values()])[0, 1]
    # The sums share 0.82 of their variance, which for their absolute values is 0.62.
    assert correlation == pytest.approx(0.62, abs=0.2 if design else 0.08)


def test_propensities_are_given_by_arm():
    data = three_arms().assign(p=0.5, q=0.25)
    expected = run(data, FORMULA, treated="low", control="placebo", propensity=1 / 3).params
    for placebo, other in ((0.5, 0.25), (2, 1), ("p", "q"), (0.5, data.q)):
        found = run_arms(data, propensity={"placebo": placebo, "low": other, "high": other})["low"]
        pd.testing.assert_series_equal(found.params, expected)


def test_the_callers_functions_are_found():
    def decades(age):
        return age / 10

    arms = het_test_arms("y ~ arm | decades(age)", three_arms(), control="placebo", n_boot=9)
    assert list(arms["low"].by_modifier().index) == ["decades(age)"]


def test_saving_keeps_every_arm(tmp_path):
    arms = run_arms(three_arms())
    arms.save(tmp_path / "arms")
    loaded = hetest.load(tmp_path / "arms")
    pd.testing.assert_frame_equal(loaded.pvalues, arms.pvalues)
    assert str(loaded.summary()) == str(arms.summary())
    with pytest.raises(ValueError, match="several arms"):
        hetest.HetTestResults.load(tmp_path / "arms")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "Placebo"}, "control='Placebo' matches no row"),
        ({"control": None}, "control must be a level"),
        ({"control": ["placebo", "low", "high"]}, "no arm is left"),
        ({"treated": "low"}, "takes no treated="),
        ({"propensity": 0.5}, "must be a dict"),
        ({"propensity": {"low": 0.25, "high": 0.25}}, "no entry for 'placebo'"),
        ({"propensity": {"low": 0, "high": 0.5, "placebo": 0.5}}, "above 0"),
        ({"formula": "y ~ weight | age", "control": 70}, "limit is 30"),
        ({"n_draws": 9}, "n_draws"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run_arms(three_arms(), **options)


def test_a_warning_names_its_arm():
    with pytest.warns(hetest.exceptions.CalibrationWarning) as caught:
        run_arms(three_arms(shares=(0.5, 0.47, 0.03)))
    assert all(str(each.message).startswith("For the arm 'high': ") for each in caught)


def test_an_average_effect_must_allow_for_the_other_arms():
    arms = run_arms(three_arms(slope=0).assign(y=lambda d: d.y + 0.3 * (d.arm == "high")))
    ate, (low, high) = arms["high"].params["ate"], arms["high"].conf_int().loc["ate"]
    pvalue = 2 * norm.sf(abs(ate) / ((high - low) / 2 / norm.isf(0.025)))
    doubted, sure = (" ".join(str(arms.summary(x * pvalue)).split()) for x in (1.5, 2.5))
    assert "high: It seems to have an effect, but among 2 arms" in doubted
    assert "high: It has an effect." in sure

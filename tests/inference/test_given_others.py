"""Each modifier with the others held fixed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import run
from scipy.special import expit

from hetest import HetTest, load
from hetest.exceptions import DataWarning
from hetest.policy import MainEffects


def study(n=2500, seed=0):
    """The effect follows x. `proxy` and `band` only go with x."""
    rng = np.random.default_rng(seed)
    x, other, *noise = rng.normal(size=(5, n))
    treated = rng.integers(2, size=n)
    data = pd.DataFrame({"x": x, "other": other, "proxy": 0.8 * x + 0.6 * noise[0], "A": treated})
    return data.assign(
        band=np.array(["low", "middle", "high"])[np.digitize(x + noise[1] / 2, [-0.5, 0.5])],
        y=other + treated * x + noise[2],
        ill=(rng.random(n) < expit(data.proxy / 2 + treated * x)) * 1,
        time=rng.exponential(np.exp(0.6 * treated * x + other / 2)),
        event=1,
    )


@pytest.mark.filterwarnings("ignore::hetest.exceptions.CalibrationWarning")
@pytest.mark.parametrize(
    "outcome, options",
    [("y", {}), ("ill", {"scale": "odds_ratio"}), ("Surv(time, event)", {"scale": "hazard_ratio"})],
)
def test_proxies_are_flagged_alone_and_not_given_the_others(outcome, options):
    results = run(study(), f"{outcome} ~ A | x + proxy + band", covariates="other", **options)
    alone, given = results.by_modifier(), results.by_modifier(given_others=True)
    assert (alone.quantitative_adjusted < 0.05).all() and given.index.equals(alone.index)
    assert (given.quantitative_adjusted < 0.05).tolist() == [True, False, False]
    assert (given.quantitative <= given.quantitative_adjusted).all()


def test_a_level_is_tested_as_least_squares_tests_it():
    data = study(1500).assign(flag=lambda d: d.proxy > 0)
    data["score"] = 0.25 * data.flag + np.random.default_rng(1).normal(0, 2, len(data))
    results = HetTest.from_scores(data.score, data[["flag", "band"]]).fit(rng=0)
    expected = smf.ols("score ~ flag + band", data).fit(cov_type="HC2").pvalues["flag[T.True]"]
    found = results.by_modifier(given_others=True).quantitative["flag"]
    assert found == pytest.approx(expected, rel=0.15, abs=0.005)


def test_a_pure_product_is_found_in_both_of_its_factors():
    data = study().assign(y=lambda d: d.y + d.A * d.x * (d.other - 1))
    given = run(data, "y ~ A | x + other + proxy").by_modifier(given_others=True)
    assert (given.quantitative_adjusted < 0.05).tolist() == [True, True, False]


def test_near_copies_cannot_be_told_apart(tmp_path):
    results = run(study(800).eval("copy = 2.2 * x + 0.05 * proxy"), "y ~ A | x + other + copy")
    results.save(tmp_path / "fit")
    results.report(tmp_path / "report.md")
    for each in (results, load(tmp_path / "fit")):
        with pytest.warns(DataWarning, match="cannot be told apart: x from copy; copy from x"):
            given = each.by_modifier(given_others=True)
        assert given.quantitative.isna().tolist() == [True, False, True]
    text = (tmp_path / "report.md").read_text("utf-8")
    assert "Given the others" in text and "cannot be told apart" in text


def test_too_few_rows_for_products_is_said():
    rng = np.random.default_rng(0)
    results = HetTest.from_scores(rng.normal(size=150), rng.normal(size=(150, 12))).fit(n_boot=99)
    with pytest.warns(DataWarning, match="assumes that they do not interact"):
        assert results.by_modifier(given_others=True).notna().all(axis=None)


def test_a_small_level_with_no_events_is_no_finding():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=4050), "A": np.arange(4050) % 2})
    data["small"] = data.index < 50
    data["y"] = (rng.random(4050) < 0.04 - 0.02 * data.A) & ~data.small
    given = run(data, "y ~ A | x + small", propensity=0.5).by_modifier(given_others=True)
    assert given.quantitative["small"] > 0.3


def test_one_modifier_has_no_others(trial):
    results = run(trial, "y ~ A | age")
    assert results.by_modifier(given_others=True).quantitative.item() == results.pvalues.iloc[0]


def test_a_proxy_that_jumps_where_the_effect_does_is_no_finding():
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 90, 6000)
    modifiers = pd.DataFrame({"age": age, "pension": (age > 65) ^ (rng.random(6000) < 0.05)})
    scores = 3 * (age > 65) + rng.normal(size=6000)
    given = HetTest.from_scores(scores, modifiers).fit(n_boot=199, rng=0).by_modifier
    assert (given(given_others=True).quantitative <= 0.01).tolist() == [True, False]


def test_a_cut_of_another_modifier_cannot_be_told_from_it():
    results = run(study(1500).eval("high = x > 0.5"), "y ~ A | x + high")
    with pytest.warns(DataWarning, match="cannot be told apart: high from x"):
        assert results.by_modifier(given_others=True).quantitative["x"] <= 0.01


def test_a_risk_made_of_the_modifiers_does_not_hide_them():
    results = run(study(), "y ~ A | x + other", baseline_risk=True, propensity=0.5)
    with pytest.warns(DataWarning, match="neither tested given them nor held fixed"):
        given = results.by_modifier(given_others=True).quantitative
    assert given["x"] <= 0.01 < given["other"] and np.isnan(given["baseline_risk"])


def test_rows_beyond_the_pilot_are_held_fixed_too():
    """The flag's sum is least squares' only if the other modifier was fitted on every row."""
    rng = np.random.default_rng(0)
    site = rng.integers(40, size=200_000)
    data = pd.DataFrame({"site": pd.Categorical(site), "flag": rng.random(len(site)) < site / 40})
    noise = pd.Series(rng.normal(size=len(site)))
    scores = site + noise - noise.groupby([site, data.flag]).transform("mean")
    results = HetTest.from_scores(scores, data).fit(policy=MainEffects(), n_boot=199, rng=0)
    assert results.by_modifier(given_others=True).quantitative["flag"] > 0.99

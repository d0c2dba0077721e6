"""The default's families, shares of the level, local variances and weights by precision."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import make_trial, run
from scipy import stats

import hetest
from hetest import HetTest
from hetest.policy import (
    Dense,
    FiniteClass,
    LeadingModifier,
    MainEffects,
    Pairs,
    Peaks,
    Tails,
    Threshold,
    Tree,
)

FAMILIES = [MainEffects(), Tails(), Peaks(), LeadingModifier(), Pairs(), Dense()]


def scored(effect, count, n=600, seed=0, noise=lambda x: 1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, count))
    scores = effect(x.T) + 2 * noise(x.T) * rng.normal(size=n)
    return HetTest.from_scores(scores, x), scores, x


def test_main_effects_are_the_usual_tests_of_interaction():
    model, scores, x = scored(lambda x: 0.4 * x[2], 4, n=3000)
    test = model.fit(policy=MainEffects(), variance_weighting="pooled", n_boot=99).quantitative
    fit = stats.linregress(x[:, 2], scores)
    assert test.statistic == pytest.approx(fit.rvalue * np.sqrt(len(x)), rel=0.02)
    assert "x2" in str(test.test_rule)


def test_dense_is_a_sum_of_squares():
    model, scores, x = scored(lambda x: 0.15 * x.sum(axis=0), 8, n=3000)
    test = model.fit(policy=Dense(), variance_weighting="pooled", n_boot=999).quantitative
    z = np.array([stats.pearsonr(column, scores)[0] for column in x.T]) * np.sqrt(len(x))
    assert test.statistic == pytest.approx(np.linalg.norm(z), rel=0.05)
    assert stats.kstest(test.null_distribution**2, stats.chi2(8).cdf).statistic < 0.06


@pytest.mark.parametrize("pair", [(0, 1), (3, 28), (17, 49)])
def test_any_pair_of_fifty_is_within_reach(pair):
    model, _, _ = scored(lambda x: 1.2 * x[pair[0]] * x[pair[1]], 50, n=400)
    results = model.fit(n_boot=199, rng=0)
    assert results.pvalues["quantitative"] <= 0.01
    assert set(results.quantitative.test_rule._decision.uses) == {f"x{at}" for at in pair}


@pytest.mark.parametrize("policy", [*FAMILIES, "auto"], ids=repr)
def test_a_rule_has_the_value_that_it_reports(policy):
    model, scores, x = scored(lambda x: x[0] * x[1] + x[2] / 2, 4, noise=lambda x: np.exp(x[3] / 2))
    results = model.fit(policy=policy, n_boot=99, delta=0.1)
    for name, which in itertools.product(
        ("quantitative", "positive", "negative"), ("rule", "test_rule")
    ):
        rule = getattr(getattr(results, name), which)
        values = rule.predict(x)
        by_row = 2 * (scores - scores.mean()) if name == "quantitative" else scores - 0.1
        assert values.min() >= 0 and values.max() <= 1
        assert rule.share == pytest.approx(values.mean())
        assert rule.value == pytest.approx(np.mean(values * by_row))


def test_shares_of_the_level_follow_their_formula():
    model, _, _ = scored(lambda x: 0.15 * x[0], 2)
    shares = {Threshold(9): 3, Tree(1, cuts=3): 1}
    test = model.fit(policy=shares, n_boot=499, rng=0).quantitative
    pooled = np.array([np.r_[c.statistic, c.null_distribution] for c in test.components])
    smallest = np.min(stats.rankdata(-pooled, "max", axis=1) / [[0.75], [0.25]], axis=0)
    assert 0.01 < test.pvalue == np.mean(smallest <= smallest[0])


def test_a_class_with_nearly_all_the_level_decides():
    model, _, _ = scored(lambda x: 0.2 * x[0], 2)
    named = FiniteClass(["x0 > 0"])
    alone, shared = (
        model.fit(policy=each, n_boot=999, rng=0).pvalues["quantitative"]
        for each in (named, {named: 1000, Threshold(): 1})
    )
    assert shared == pytest.approx(alone, abs=0.003)


@pytest.mark.parametrize("share", [0, -1, np.nan, "half"])
def test_bad_shares_are_refused(trial, share):
    with pytest.raises((ValueError, TypeError), match="The share of Tree"):
        run(trial, policy={Tree(1): share})


def test_precision_weights_come_only_with_uneven_noise():
    def labels(noise, **options):
        model = scored(lambda x: 0, 3, n=1500, noise=noise)[0]
        return model.fit(n_boot=9, **options).quantitative.policy

    def uneven(x):
        return np.exp(x[0] / 2)

    assert "by precision" in labels(uneven)
    assert "by precision" in labels(uneven, policy=Threshold(9), precision_weighting=True)
    assert "by precision" not in labels(lambda x: 1)
    assert "by precision" not in labels(uneven, precision_weighting=False)
    assert "by precision" not in labels(uneven, policy=Threshold(9))


def test_precision_weights_sharpen_the_evidence():
    ratios = []
    for seed in range(5):
        model = scored(lambda x: 0.6 * x[1], 2, 1500, seed, lambda x: np.exp(0.7 * x[0]))[0]
        results = model.fit(policy=MainEffects(), precision_weighting=True, n_boot=9)
        plain, precise = results.quantitative.components
        ratios.append(precise.statistic / plain.statistic)
    assert np.median(ratios) > 1.5


@pytest.mark.parametrize("policy", [LeadingModifier(), Pairs(), Dense()], ids=repr)
def test_rules_that_the_data_picked_keep_the_level(policy):
    pvalues = np.array(
        [
            scored(lambda x: 0, 5, 200, seed)[0].fit(policy=policy, n_boot=49, rng=seed).pvalues
            for seed in range(100)
        ]
    )
    assert np.mean(pvalues[:, 2:] <= 0.1) <= 0.16


@pytest.mark.parametrize("seed", range(6))
def test_the_default_bounds_invert_its_tests(seed):
    model = scored(lambda x: 0.5 * x[1], 5, 400, seed, lambda x: np.exp(x[0] / 3))[0]
    results = model.fit(n_boot=199, rng=seed)
    for alpha in (0.02, 0.05, 0.2):
        facing_zero = results.conf_int(alpha, "one-sided").drop("ate").abs().min(axis=1)
        pd.testing.assert_series_equal(facing_zero > 0, results.pvalues <= alpha, check_names=False)
    bounds = results.effect_bounds()
    assert (bounds.max_effect_at_least > 0) == (results.pvalues["positive"] <= 0.05)
    assert (bounds.min_effect_at_most < 0) == (results.pvalues["negative"] <= 0.05)


def test_by_modifier_uses_the_rules_of_that_modifier_alone():
    _, scores, x = scored(lambda x: 0.2 * x[1], 3)
    table = HetTest.from_scores(scores, x).fit(n_boot=499, rng=0).by_modifier()
    alone = HetTest.from_scores(scores, x[:, 1]).fit(n_boot=499, rng=0).pvalues
    np.testing.assert_allclose(table.loc["x1", alone.index], alone, atol=0.005)


@pytest.mark.parametrize("design", [{}, {"cluster": "group"}, {"weights": "weight"}])
def test_shares_and_precision_survive_saving(tmp_path, design):
    data = make_trial(900).assign(group=np.arange(900) % 90)
    data["y"] += np.exp(data.weight / 10 - 7) * np.random.default_rng(1).normal(size=900)
    results = run(data, "y ~ A | age + weight + site", propensity=0.5, **design)
    assert "by precision" in results.positive.policy
    results.save(tmp_path / "fit.hetest")
    loaded = hetest.load(tmp_path / "fit.hetest")
    pd.testing.assert_series_equal(loaded.pvalues, results.pvalues)
    pd.testing.assert_frame_equal(loaded.conf_int(0.1), results.conf_int(0.1), atol=0.02)
    assert str(loaded.summary()) == str(results.summary())


@pytest.mark.parametrize("weighting", ["none", "plugin", "pooled", "local"])
def test_the_default_takes_any_weighting(trial, weighting):
    results = run(trial, "y ~ A | age + weight + site", variance_weighting=weighting)
    assert results.pvalues["quantitative"] <= 0.01
    assert ("unweighted" if weighting == "none" else weighting[:4]) in str(results.summary())

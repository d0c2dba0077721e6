"""Confidence bounds, effect bounds and the tests of each modifier."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_trial, run, tied_problem
from oracles import paper_test, threshold_rules

from hetest import HetTest
from hetest.policy import BasisExpansion, BoundedVariation, FiniteClass, Interval, Threshold, Tree

OPTIONS = [
    {},
    {"policy": Threshold(), "variance_weighting": "none"},
    {"policy": Threshold(), "variance_weighting": "none", "recenter": True},
    {"policy": BoundedVariation(cuts=12), "variance_weighting": "plugin"},
    {"policy": [Tree(), Interval(), BasisExpansion()]},
    {"policy": FiniteClass(["age > 50", "weight < 70"])},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("seed", range(4))
def test_a_bound_excludes_zero_exactly_when_the_test_rejects(options, seed):
    results = run(make_trial(150, seed), "y ~ A | age + weight", n_boot=99, delta=0.1, **options)
    for alpha in {0.005, 0.05, *results.pvalues, *(results.pvalues - 1e-6)} - {1.0}:
        bounds = results.conf_int(alpha, "one-sided").drop("ate")
        assert ((bounds[0] > 0) | (bounds[1] < 0)).equals((results.pvalues <= alpha).rename(None))
        assert (bounds[0] <= results.params[1:]).all() and (results.params[1:] <= bounds[1]).all()


@pytest.mark.parametrize("weighting", ["none", "pooled"])
def test_bounds_by_hand(weighting):
    model, scores, x, xi = tied_problem(0, n=200, n_boot=199)
    results = model.fit(policy=Threshold(), variance_weighting=weighting, multipliers=xi)
    rules, bounds = threshold_rules(x), results.conf_int(0.1)
    large = rules[rules.sum(axis=1) >= 25 * (weighting != "none")]
    scale = scores.std() * np.sqrt(large.mean(axis=1)) if weighting == "pooled" else 1
    critical = np.sort(results.positive.null_distribution)[-10]
    assert bounds.loc["positive", 0] == pytest.approx(
        np.max(large @ scores / 200 - critical * scale / np.sqrt(200))
    )
    opposite = paper_test(scores, rules, -xi)
    for name, end in (("quantitative", 1), ("positive", 1), ("negative", 0)):
        shortfall = np.sort(np.abs(opposite[name][1]))[-10] / np.sqrt(200)
        assert abs(bounds.loc[name, end]) == pytest.approx(abs(results.params[name]) + shortfall)
    ols = sm.OLS(scores, np.ones(200)).fit(cov_type="HC0")
    np.testing.assert_allclose(bounds.loc["ate"], ols.conf_int(0.1)[0])


@pytest.mark.parametrize("options", OPTIONS)
def test_effect_bounds_are_the_first_deltas_not_rejected(trial, options):
    results = run(trial, "y ~ A | age + weight", **options)
    bounds = results.effect_bounds(0.1)
    for name, bound, sign in (
        ("positive", bounds.max_effect_at_least, 1),
        ("negative", bounds.min_effect_at_most, -1),
    ):

        def pvalue(step):
            return results.model.fit(delta=bound + sign * step, n_boot=199, **options).pvalues[name]  # noqa: B023

        assert pvalue(1e-5) > 0.1
        assert all(pvalue(-step) <= 0.1 for step in (1e-5, 0.01, 0.05, 0.2, 1))


def test_too_few_draws_give_no_bounds(trial):
    results = run(trial, n_boot=9)
    assert results.effect_bounds().max_effect_at_least == -np.inf
    assert results.conf_int().loc["positive"].tolist() == [0, np.inf]
    assert "Raise n_boot" in " ".join(str(results.summary()).split())


def test_by_modifier_is_westfall_young(trial):
    results = run(trial, "y ~ A | age + weight + female", policy=Threshold(), delta=0.3)
    table, pvalues = results.by_modifier(), []
    for name in table.index:
        model = HetTest.from_scores(results.scores, trial[[name]])
        alone = model.fit(policy=Threshold(), delta=0.3, n_boot=199, rng=1)
        np.testing.assert_array_equal(table.loc[name, alone.pvalues.index], alone.pvalues)
        pooled = np.r_[alone.quantitative.statistic, alone.quantitative.null_distribution]
        pvalues.append([np.mean(pooled >= value - 1e-10) for value in pooled])
    pvalues, running = np.array(pvalues), 0
    order = np.argsort(pvalues[:, 0])
    for step, at in enumerate(order):
        running = max(running, np.mean(pvalues[order[step:]].min(axis=0) <= pvalues[at, 0]))
        assert table["quantitative_adjusted"].iloc[at] == pytest.approx(running)


def test_by_modifier_with_the_default_and_with_named_rules(trial):
    table = run(trial, "y ~ A | age + weight + site").by_modifier()
    assert table["quantitative_adjusted"].idxmin() == "age"
    assert (table.filter(like="_adjusted").to_numpy() >= table.iloc[:, :4].to_numpy()).all()
    named = run(trial, policy=FiniteClass(["age > 50", "site == 'east'"]))
    assert list(named.by_modifier().index) == ["age", "site"]
    with pytest.raises(ValueError, match="alone"):
        run(trial, policy=FiniteClass(["age > 50 and site == 'east'"])).by_modifier()

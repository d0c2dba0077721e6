"""Every statistic and every draw against a literal transcription of the formulas."""

import itertools

import numpy as np
import pytest
from helpers import tied_problem
from oracles import assert_matches, paper_test, threshold_rules

from hetest import HetTest
from hetest.exceptions import CalibrationWarning
from hetest.policy import BoundedVariation, FiniteClass, Interval, Ramp, Threshold, Tree


@pytest.mark.parametrize("delta", [0.0, 0.7, -3.0])
@pytest.mark.parametrize("seed, n_modifiers, n_values", [(0, 1, 9), (1, 2, 4), (2, 1, 10**6)])
def test_unweighted_is_the_papers_test(seed, n_modifiers, n_values, delta):
    _, scores, x, xi = tied_problem(seed, n_modifiers=n_modifiers, n_values=n_values)
    scores = scores / max(1, n_values / 10)
    results = HetTest.from_scores(scores, x).fit(
        policy=Threshold(), variance_weighting="none", delta=delta, multipliers=xi
    )
    assert_matches(results, paper_test(scores, threshold_rules(x), xi, delta))
    assert results.positive.statistic == pytest.approx(np.sqrt(60) * results.params["positive"])
    assert results.pvalues["qualitative"] == max(results.positive.pvalue, results.negative.pvalue)
    assert results.params["qualitative"] == min(results.params.positive, -results.params.negative)


@pytest.mark.parametrize("weighting", ["none", "plugin", "pooled"])
@pytest.mark.parametrize("recenter", [False, True])
@pytest.mark.parametrize("floor", [0, 12])
def test_weighting_and_recentring(weighting, recenter, floor):
    model, scores, x, xi = tied_problem(3, n=400, n_values=300)
    scores = np.sign(scores) + np.random.default_rng(0).normal(size=400)
    model = HetTest.from_scores(scores, x)
    options = dict(variance_weighting=weighting, recenter=recenter, min_rule_size=floor)
    results = model.fit(policy=Threshold(), delta=0.2, multipliers=xi, **options)
    floor *= weighting != "none"
    assert_matches(
        results, paper_test(scores, threshold_rules(x), xi, 0.2, weighting, recenter, floor)
    )


@pytest.mark.parametrize("weighting", ["none", "plugin", "pooled"])
def test_fractional_rules_without_their_complements(weighting):
    model, scores, x, xi = tied_problem(4)
    functions = [lambda d: d.x0 / 8, lambda d: d.x0 < 3, lambda d: (d.x0 - 4) ** 2 / 16]
    frame = type("Frame", (), {"x0": x[:, 0]})
    rules = np.array([np.zeros(60), np.ones(60), *(f(frame) for f in functions)], dtype=float)
    results = model.fit(
        policy=FiniteClass(functions), variance_weighting=weighting, multipliers=xi, min_rule_size=5
    )
    weighted = weighting != "none"
    assert_matches(results, paper_test(scores, rules, xi, 0, weighting, weighted, 5 * weighted))


def switching_rules(x, counts):
    values = np.unique(x)
    heights = [
        h
        for h in itertools.product((0, 1), repeat=len(values))
        if np.abs(np.diff(h)).sum() in counts
    ]
    return np.array(heights, dtype=float)[:, np.searchsorted(values, x[:, 0])]


@pytest.mark.parametrize(
    "policy, switches",
    [
        (BoundedVariation(2.5), (0, 1, 2)),
        (BoundedVariation(3), (0, 1, 2, 3)),
        (Interval(), (0, 2)),
        (Tree(1), (0, 1)),
        (Tree(2, cuts=8), (0, 1, 2, 3)),
    ],
)
def test_listed_rules_are_the_stated_ones(policy, switches):
    model, scores, x, xi = tied_problem(5, n_values=7)
    results = model.fit(policy=policy, multipliers=xi, min_rule_size=8)
    assert_matches(
        results, paper_test(scores, switching_rules(x, switches), xi, 0, "pooled", True, 8)
    )


def test_ramps_follow_the_rank():
    x = np.repeat(np.arange(8.0), 10)
    rng = np.random.default_rng(0)
    scores, xi = rng.normal(x / 4 - 1), rng.normal(size=(20, 80))
    rank = (x + 0.5) / 8
    ramps = [np.maximum(r - start, 0) for r in (rank, 1 - rank) for start in (0, 0.25, 0.5, 0.75)]
    ramps = [(ramp - ramp.min()) / np.ptp(ramp) for ramp in ramps]
    rules = [np.zeros(80), np.ones(80), *ramps, *(1 - ramp for ramp in ramps)]
    results = HetTest.from_scores(scores, x).fit(policy=Ramp(), multipliers=xi)
    assert_matches(results, paper_test(scores, rules, xi, 0, "pooled", True, 25))


@pytest.mark.parametrize("weighting", ["none", "plugin", "pooled"])
def test_sampling_weights(weighting):
    _, scores, x, xi = tied_problem(6)
    w = np.random.default_rng(0).uniform(0.2, 3, 60)
    results = HetTest.from_scores(scores, x, weights=w).fit(
        policy=Threshold(), variance_weighting=weighting, delta=0.3, multipliers=xi, min_rule_size=0
    )
    expected = paper_test(scores, threshold_rules(x), xi, 0.3, weighting, weighting != "none", w=w)
    assert_matches(results, expected)


@pytest.mark.parametrize("weighting", ["none", "plugin"])
def test_clusters_with_weights(weighting):
    _, scores, x, xi = tied_problem(7, n=120)
    rng = np.random.default_rng(0)
    by, w = np.r_[np.arange(40), rng.integers(40, size=80)], rng.uniform(0.2, 3, 120)
    model = HetTest.from_scores(scores, x, weights=w, cluster=by)
    options = dict(
        variance_weighting=weighting, recenter=False, min_rule_size=0, min_rule_clusters=0
    )
    expected = paper_test(scores, threshold_rules(x), xi[:, :40], 0.3, weighting, w=w, by=by)
    for multipliers in (xi[:, :40], xi[:, by]):
        results = model.fit(policy=Threshold(), delta=0.3, multipliers=multipliers, **options)
        assert_matches(results, expected)


def test_combination_calibrates_the_smallest_pvalue():
    model, _, _, xi = tied_problem(8, n=90, n_boot=199)
    policies = [Threshold(), Interval(), Ramp()]
    both = model.fit(policy=policies, multipliers=xi, delta=1.0).positive
    alone = [model.fit(policy=each, multipliers=xi, delta=1.0).positive for each in policies]
    pooled = [np.r_[test.statistic, test.null_distribution] for test in alone]
    smallest = np.min([[np.mean(values >= v - 1e-10) for v in values] for values in pooled], axis=0)
    assert both.statistic == min(test.pvalue for test in alone)
    np.testing.assert_allclose(both.null_distribution, smallest[1:])
    assert both.pvalue == np.mean(smallest <= smallest[0])
    assert [test.pvalue for test in both.components] == [test.pvalue for test in alone]
    assert both.estimate == pytest.approx(max(test.estimate for test in alone))
    twice = model.fit(policy=[Threshold(), Threshold()], multipliers=xi, delta=1.0)
    assert twice.positive.pvalue == alone[0].pvalue


def test_plugin_weighting_warns_on_skewed_scores():
    rng = np.random.default_rng(0)
    model = HetTest.from_scores(rng.lognormal(size=300), rng.normal(size=300))
    with pytest.warns(CalibrationWarning, match="skewed"):
        results = model.fit(variance_weighting="plugin", n_boot=99)
    assert "skewed" in str(results.summary())


def test_no_qualifying_rule_is_an_error():
    model = tied_problem(0, n=30)[0]
    with pytest.raises(ValueError, match=r"No rule qualifies.*min_rule_size=25"):
        model.fit(n_boot=99)
    assert (
        model.fit(n_boot=99, min_rule_size=10, policy=Threshold()).quantitative.test_rule.share
        >= 1 / 3
    )


@pytest.mark.parametrize("option", [{"variance_weighting": "pooled"}, {"recenter": True}])
def test_a_class_that_only_solves_cannot_be_weighted(option):
    with pytest.raises(ValueError, match="list its rules"):
        tied_problem(0)[0].fit(policy=Tree(2, cuts=None), **option)

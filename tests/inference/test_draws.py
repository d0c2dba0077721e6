"""The default's draws, which come many to a set of signs when they are many."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, make_trial, run
from scipy.linalg import hadamard

from hetest import HetTest, het_test_arms
from hetest.inference import ClassTest

NULLS = ("quantitative", "positive", "negative")


def model_of_scores(n, count, clustered):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, count))
    # The first cluster is large enough for its multiplier to be stretched.
    cluster = (np.arange(n) - 20).clip(0) // 2 if clustered else None
    return HetTest.from_scores(rng.normal(size=n) + 0.1 * x[:, 0], x, cluster=cluster)


@pytest.mark.parametrize(
    ("n", "count", "clustered", "n_parts"),
    [(1200, 2, False, 32), (1200, 2, True, 32), (301, 1, False, 16), (130, 3, False, 8)],
)
def test_each_draw_is_what_its_own_signs_give(n, count, clustered, n_parts, monkeypatch):
    # Given multipliers are otherwise centred, where the default's among clusters are not.
    monkeypatch.setattr("hetest.inference.Bootstrap._keeps_mean_signs", clustered)
    # Nor are they corrected for skewness, which one of these samples has by chance.
    monkeypatch.setattr("hetest.inference.statistics._skewness.variance_slope", lambda *_: 0)
    model, n_boot = model_of_scores(n, count, clustered), 8003
    results = model.fit(n_boot=n_boot, rng=1)
    bootstrap = results._findings.fit.bootstrap
    parts = bootstrap.split.units
    assert len(parts) == n_parts
    sets = bootstrap.plan.multipliers.batch(0, n_boot // len(parts) + 1)
    assert sorted(np.concatenate(parts)) == list(range(len(sets)))
    signs = np.empty((*sets.shape, len(parts)))
    for units, turns in zip(parts, hadamard(len(parts)), strict=True):
        signs[units] = sets[units, :, None] * turns
    literal = model.fit(multipliers=signs.reshape(len(sets), -1).T[:n_boot], n_boot=n_boot)
    for null in NULLS:
        pairs = zip(getattr(results, null).components, getattr(literal, null).components)
        for fast, slow in pairs:
            np.testing.assert_allclose(fast.null_distribution, slow.null_distribution, atol=1e-4)


def test_draws_of_one_set_are_all_but_independent_even_on_sorted_rows():
    x = np.linspace(0, 1, 1000)
    results = HetTest.from_scores(np.random.default_rng(0).normal(size=1000), x).fit(rng=0)
    for test in results.quantitative.components:
        correlations = np.corrcoef(test.null_distribution[:9984].reshape(-1, 32).T)
        assert abs(correlations[np.triu_indices(32, 1)].mean()) < 0.02


def test_threads_and_more_draws_leave_the_draws_as_they_were():
    data = make_trial(700)
    results = run(data, n_boot=8001, n_jobs=1)
    assert_same(results, run(data, n_boot=8001, n_jobs=2))
    few, more = (x.positive.components[0] for x in (results, run(data, n_boot=9999)))
    np.testing.assert_allclose(few.null_distribution, more.null_distribution[:8001], atol=1e-5)


def test_arms_share_the_draws_of_their_control():
    rng, n = np.random.default_rng(1), 900
    data = make_trial(n).assign(arm=rng.choice(["a", "b", "c"], n), y=rng.normal(size=n))
    arms = het_test_arms("y ~ arm | age", data, control="a", rng=0)
    draws = [arms[arm].positive.components[0].null_distribution for arm in "bc"]
    assert np.corrcoef(draws)[0, 1] > 0.15


def test_results_free_their_tables_without_waiting_for_the_garbage_collector():
    gc.disable()
    try:
        results = run(make_trial(300), n_boot=99)
        results.summary()
        tables = weakref.ref(results._findings.fit.bootstrap.tables)
        del results
        assert tables() is None
    finally:
        gc.enable()


def test_among_clusters_a_contrast_stays_in_the_variance_of_its_draws():
    rng, cluster = np.random.default_rng(0), np.arange(400) // 10
    x = pd.DataFrame({"x": cluster % 2})
    scores = 2 * x.x + rng.normal(size=400)
    results = HetTest.from_scores(scores, x, cluster=cluster).fit(n_boot=9999, rng=0)
    test = results.quantitative.components[0]
    terms = np.bincount(cluster, (scores - scores.mean()) * (x.x - 0.5))
    expected = np.sum((terms / (1 - 1 / 40)) ** 2) / terms.sum() ** 2
    assert np.mean(test.null_distribution**2) / test.statistic**2 == pytest.approx(expected, 0.05)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.chisquare(3, 3000),
        lambda rng: rng.normal(size=3000).clip(0).round(1),
        lambda rng: rng.normal(size=3000),
        lambda rng: 1 + 1e-13 * rng.random(3000) + rng.integers(5, size=3000),
    ],
    ids=["distinct", "tied", "negative", "apart by rounding"],
)
def test_counts_are_those_of_comparing_every_pair(draw):
    values = draw(np.random.default_rng(0))
    test = ClassTest(values[0], values[1:], np.empty(0), np.empty(0), None, "", False)
    np.testing.assert_array_equal(test.counts, (values >= values[:, None] - 1e-11).sum(axis=1))
    np.testing.assert_array_equal(test.sorted_draws, np.sort(values[1:]))


def test_threads_that_share_a_large_table_change_nothing():
    model = model_of_scores(1500, 20, clustered=False)
    one, two = (model.fit(n_boot=199, rng=0, n_jobs=count) for count in (1, 2))
    for null in NULLS:
        np.testing.assert_array_equal(*(getattr(x, null).null_distribution for x in (one, two)))
    pd.testing.assert_series_equal(one.out_of_sample(), two.out_of_sample(), check_exact=True)

"""What must not change a result, and what must change it in a known way."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from helpers import assert_same, make_trial, run

from hetest import HetTest, het_test
from hetest.inference import _bootstrap
from hetest.policy import BoundedVariation, Threshold, Tree


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"folds": 4}, {"nuisance": "glm", "policy": Tree()}])
def test_relabelling_the_arms_swaps_positive_and_negative(seed, options):
    data = make_trial(seed=seed)
    one, other = run(data, delta=0.1, **options), run(data, treated=0, delta=-0.1, **options)
    swapped = other.pvalues[["quantitative", "qualitative", "negative", "positive"]]
    np.testing.assert_array_equal(one.pvalues, swapped)
    np.testing.assert_allclose(one.scores, -other.scores, atol=1e-8)
    assert one.params["positive"] == pytest.approx(-other.params["negative"])


@pytest.mark.parametrize("transform", [np.exp, np.cbrt, lambda x: -x])
@pytest.mark.parametrize("policy", [Threshold(), Threshold(9), "auto"])
def test_a_monotone_transform_changes_nothing(transform, policy):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    scores = x + 3 * rng.normal(size=200)
    fits = (
        HetTest.from_scores(scores, z).fit(policy=policy, n_boot=199, rng=0)
        for z in (x, transform(x))
    )
    assert_same(*fits)


@pytest.mark.parametrize("multipliers", ["rademacher", "gaussian"])
@pytest.mark.parametrize("policy", ["auto", Tree(), Tree(2, cuts=3)])
def test_batches_and_threads_change_nothing(trial, monkeypatch, multipliers, policy):
    options = dict(multipliers=multipliers, policy=policy, n_boot=301)
    one, threaded = run(trial, n_jobs=1, **options), run(trial, n_jobs=3, **options)
    np.testing.assert_array_equal(
        one.negative.null_distribution, threaded.negative.null_distribution
    )
    monkeypatch.setattr(_bootstrap, "BATCH_ENTRIES", 1)
    small = run(trial, **options)
    assert_same(one, small)
    # The default draws in single precision, where BLAS rounds by the shape of a batch.
    np.testing.assert_allclose(
        one.negative.null_distribution,
        small.negative.null_distribution,
        rtol=1e-5 if policy == "auto" else 1e-7,
    )


@pytest.mark.parametrize("nuisance", ["spline", "glm", "hal", "boosting"])
def test_units_change_nothing(trial, nuisance):
    options = dict(
        formula="y ~ A | age + weight",
        nuisance=nuisance,
        folds=2 if nuisance == "boosting" else "auto",
    )
    expected = run(trial, **options).pvalues
    for changed in (
        dict(y=trial.y * 1e9),
        dict(y=trial.y * 1e-9),
        dict(y=trial.y + 1e6),
        dict(weight=trial.weight * 2.2046 + 5),
    ):
        np.testing.assert_array_equal(run(trial.assign(**changed), **options).pvalues, expected)


def test_row_order_leaves_the_estimates(trial):
    np.testing.assert_allclose(run(trial).params, run(trial.sample(frac=1, random_state=0)).params)


@pytest.mark.parametrize("rng", [None, np.random.default_rng(3), np.random.SeedSequence(4)])
def test_the_seed_repeats_the_run(trial, rng):
    first = run(trial, rng=rng, folds=3)
    assert_same(first, run(trial, rng=first.seed, folds=3))
    assert_same(first, first.model.fit(n_boot=199))
    assert f"seed {first.seed}" in str(first.summary())
    assert not first.scores.equals(run(trial, rng=first.seed + 1, folds=3).scores)


def test_het_test_is_from_formula_then_fit(trial):
    model = HetTest.from_formula("y ~ A | age", trial, covariates="weight", folds=3, rng=5)
    together = het_test(
        "y ~ A | age", trial, covariates="weight", folds=3, rng=5, delta=0.1, n_boot=99
    )
    assert_same(together, model.fit(delta=0.1, n_boot=99))
    assert_same(
        together, HetTest.from_scores(model.scores, trial[["age"]]).fit(delta=0.1, n_boot=99, rng=5)
    )


def test_estimates_do_not_depend_on_the_weighting(trial):
    fits = [
        run(trial, "y ~ A | age", policy=BoundedVariation(), variance_weighting=w)
        for w in ("none", "pooled")
    ]
    np.testing.assert_allclose(fits[0].params, fits[1].params)


def test_later_edits_to_the_frame_do_not_reach_the_results(trial):
    results, expected = (run(trial, "y ~ A | age + weight") for _ in range(2))
    table = expected.by_modifier()
    trial.loc[:150, "weight"] = 0.0
    assert results.by_modifier().equals(table)


def test_results_cannot_be_changed(trial):
    results = run(trial)
    before = results.pvalues.copy()
    changed = results.pvalues
    changed[:] = 0
    assert results.pvalues.equals(before)
    with pytest.raises(AttributeError):
        results.positive.pvalue = 0
    with pytest.raises(ValueError, match="read-only"):
        results.positive.null_distribution[0] = 0


def test_calls_from_several_threads_leave_blas_as_it_was(trial):
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda draws: run(trial, n_boot=draws), [99, 999, 2999] * 2))
        assert threadpoolctl.threadpool_info() == before

"""Redrawing the treatment, for a rare or skewed outcome with a thin arm."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, make_trial, run

from hetest.exceptions import CalibrationWarning
from hetest.inference import _bootstrap
from hetest.nuisance import Precomputed
from hetest.policy import FiniteClass


def rare(n=600, share=0.9, risk=0.06, seed=0):
    rng = np.random.default_rng(seed)
    data = make_trial(n, seed)
    return data.assign(A=rng.random(n) < share, y=rng.random(n) < risk)


def is_redrawn(results):
    return "treatment redrawn" in " ".join(str(results.summary()).split())


def test_when_the_treatment_is_redrawn():
    assert is_redrawn(run(rare())) and not run(rare()).warnings
    assert not is_redrawn(run(rare(share=0.5), propensity=0.5))
    assert not is_redrawn(run(rare().assign(y=np.random.default_rng(9).normal(size=600))))
    with pytest.warns(CalibrationWarning, match="multipliers='auto'"):
        assert not is_redrawn(run(rare(), multipliers="rademacher"))


@pytest.mark.parametrize("n", [600, 24_000])
def test_the_null_distribution_is_that_of_reassigning_the_arms(n):
    """With no events among the controls, only a fresh assignment shows how far down sums go."""
    data, rng = rare(n, 1 - 60 / n), np.random.default_rng(1)
    data["y"] &= data.A
    chance, risk, old = 1 - 60 / n, data.y.mean(), (data.age > 65).to_numpy()
    options = dict(nuisance=Precomputed(risk, risk), propensity=chance, variance_weighting="none")
    results = run(data, "y ~ A | age", policy=FiniteClass(["age <= 65"]), n_boot=3999, **options)
    residuals, sums = data.y.to_numpy() - risk, []
    for _ in range(3999):
        scores = np.full(n, 1 / chance)
        scores[rng.choice(n, 60, replace=False)] = -1 / (1 - chance)
        sums.append(min(0, residuals @ scores, residuals[old] @ scores[old]) / np.sqrt(n))
    quantiles = [0.01, 0.05]
    found = np.quantile(results.negative.null_distribution, quantiles)
    np.testing.assert_allclose(found, np.quantile(sums, quantiles), rtol=0.15)


@pytest.mark.filterwarnings("ignore::hetest.exceptions.CalibrationWarning")
@pytest.mark.parametrize("seed", range(3))
def test_no_class_has_a_smaller_pvalue_than_under_signs(seed):
    data = rare(seed=seed)
    # Without ties no rule is sparse, so signs get no noise beside them.
    data["y"] = data.y + np.random.default_rng(seed).normal(0, 1e-3, len(data))
    results = run(data, propensity=0.9)
    signs = results.model.fit(multipliers="rademacher", n_boot=199)
    for name in ("quantitative", "positive", "negative"):
        for ours, theirs in zip(*(getattr(each, name).components for each in (results, signs))):
            assert np.all(
                np.sort(abs(ours.null_distribution)) >= np.sort(abs(theirs.null_distribution))
            )
            assert ours.statistic == theirs.statistic and ours.pvalue >= theirs.pvalue


def test_bounds_still_invert_the_tests():
    data = rare(1500, share=0.8)
    data["y"] |= data.A & (data.age > 60) & (data.weight > 70)
    results = run(data, propensity=0.8)
    assert is_redrawn(results) and results.pvalues["positive"] < 0.05
    for alpha in {0.05, *results.pvalues, *(results.pvalues - 1e-6)} - {1.0}:
        bounds = results.conf_int(alpha, "one-sided").drop("ate")
        assert list((bounds[0] > 0) | (bounds[1] < 0)) == list(results.pvalues <= alpha)
    edge = results.effect_bounds().max_effect_at_least
    below, above = (results.model.fit(delta=edge + step, n_boot=199) for step in (-1e-4, 1e-4))
    assert below.pvalues["positive"] <= 0.05 < above.pvalues["positive"]


def test_an_arm_with_no_events_does_not_make_the_average_effect_sure():
    data = rare(500, risk=0.04).assign(y=lambda d: d.y & d.A)
    low, high = run(data, propensity=0.9).conf_int().loc["ate"]
    pooled = np.sqrt(data.y.var() * (1 / data.A.sum() + 1 / (~data.A).sum()))
    assert low < 0 and (high - low) / 2 == pytest.approx(1.96 * pooled, rel=0.15)


def test_threads_batches_and_labels_change_nothing(monkeypatch):
    data = rare().assign(village=np.arange(600) % 50)
    for options in ({}, {"cluster": "village"}):
        one = run(data, n_jobs=1, **options)
        swapped = run(data, treated=False, **options).pvalues
        assert list(swapped) == list(
            one.pvalues[["quantitative", "qualitative", "negative", "positive"]]
        )
        monkeypatch.setattr(_bootstrap, "BATCH_ENTRIES", 1)
        assert_same(one, run(data, n_jobs=3, **options))
        monkeypatch.undo()


def test_dask_redraws_alike():
    import dask.dataframe as dd

    data = rare(24_000, share=0.98, risk=0.01)
    one, other = (
        run(frame, "y ~ A | age") for frame in (data, dd.from_pandas(data, npartitions=3))
    )
    assert "redrawn" in other._findings.setup.multipliers
    pd.testing.assert_series_equal(one.pvalues, other.pvalues)


def test_missing_the_rare_outcomes_on_both_sides_is_no_heterogeneity():
    """Risks are 5% and 95%. One trial in eight has no surprise among 40 treated rows."""
    data, rng = make_trial(600), np.random.default_rng(0)
    risk, treated = np.where(data.age > 50, 0.95, 0.05), data.index < 40
    data = data.assign(A=treated, y=np.where(treated, risk > 0.5, rng.random(600) < risk))
    results = run(data, "y ~ A | age", nuisance=Precomputed(risk, risk), propensity=40 / 600)
    assert results.pvalues["quantitative"] > 0.05


def test_the_draws_of_a_noisier_thin_arm_have_its_variance():
    rng, n, share = np.random.default_rng(0), 8000, 0.05
    data = make_trial(n).assign(A=rng.random(n) < share)
    data["y"] = np.where(data.A, 3, 1) * (rng.exponential(size=n) - 1)
    results = run(data, "y ~ A | age", propensity=share)
    variance = (9 / share + 1 / (1 - share)) / n
    low, high = results.conf_int().loc["ate"]
    assert 0.7 * variance < ((high - low) / 2 / 1.96) ** 2 < 1.3 * variance
    everyone = results.model.fit(policy=FiniteClass("age > 0"), variance_weighting="none", rng=0)
    assert np.quantile(everyone.positive.null_distribution, 0.84) ** 2 / n == pytest.approx(
        variance, rel=0.3
    )

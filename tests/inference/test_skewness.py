"""The one-sided tests' allowance for skewed scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hetest import HetTest, het_test


def draws_over_signs(scores, test):
    """Return the default's draws over plain signs', for a modifier with two values."""
    model = HetTest.from_scores(scores, pd.DataFrame({"g": np.arange(len(scores)) % 2}))
    options = dict(n_boot=399, rng=0, recenter=False, variance_weighting="pooled")
    ours, signs = (
        np.abs(
            getattr(model.fit(multipliers=each, **options), test).components[0].null_distribution
        )
        for each in ("auto", "rademacher")
    )
    return ours[signs > 0.1] / signs[signs > 0.1] * (len(scores) - 1) / len(scores)


@pytest.mark.parametrize("shift", [0.1, 1.0])
def test_draws_get_the_variance_that_a_stray_sum_would_have_had(shift):
    """Both levels hold the same scores, so there are two factors: a level's, and everyone's."""
    half = stats.expon.ppf((np.arange(150) + 0.5) / 150)
    scores = np.repeat(half - half.mean() - shift, 2)
    slope = scores.std() * (stats.skew(scores) - 2 * np.sqrt(6 / 300))
    factors = []
    for terms in (scores, scores * (np.arange(300) % 2)):
        own = np.sum((terms - terms.mean()) ** 2)
        factors.append(np.sqrt(1 + slope * min(-terms.sum(), 3 * np.sqrt(own)) / own))
    ratios = draws_over_signs(scores, "negative")
    np.testing.assert_allclose([ratios.min(), ratios.max()], sorted(factors), rtol=1e-4)
    np.testing.assert_allclose(draws_over_signs(-scores, "positive"), ratios, rtol=1e-4)


def test_the_long_tail_and_symmetric_scores_need_nothing():
    ranks = (np.arange(300) + 0.5) / 300
    np.testing.assert_allclose(draws_over_signs(stats.expon.ppf(ranks), "positive"), 1, rtol=1e-4)
    symmetric = stats.t.ppf(ranks, 3) - 0.2
    np.testing.assert_allclose(draws_over_signs(symmetric, "negative"), 1, rtol=1e-4)


def test_large_gains_elsewhere_do_not_hide_a_harm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "A": rng.integers(2, size=600)})
    effect = np.where(data.x > 1, 8, -0.4) * rng.exponential(size=600)
    data["y"] = data.A * effect + rng.normal(0, 0.5, 600)
    assert het_test("y ~ A | x", data, propensity=0.5, n_boot=999, rng=0).pvalues["negative"] < 0.01

"""The bands of plot_cate."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import make_trial, run
from scipy import stats

from hetest import HetTest


def intervals(results, kind):
    lines = results.plot_cate().axes[0].collections[["simultaneous", "pointwise"].index(kind)]
    return np.array([each[:, 1] for each in lines.get_segments() if len(each)])


def test_a_noisy_level_gets_students_interval():
    rng, level = np.random.default_rng(0), np.repeat(list("abc"), [8, 200, 200])
    scores = rng.normal(size=408) * np.where(level == "a", 4, 1)
    results = HetTest.from_scores(scores, pd.Series(level)).fit(n_boot=9)
    for kind, confidence in (("pointwise", 0.95), ("simultaneous", 0.95 ** (1 / 3))):
        expected = stats.t.interval(confidence, 7, scores[:8].mean(), stats.sem(scores[:8]))
        np.testing.assert_allclose(intervals(results, kind)[0], expected, rtol=2e-3)


def test_a_level_of_few_clusters_gets_the_interval_of_their_means():
    rng, village = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    is_few = village < 5
    scores = (rng.normal(size=40)[village] + rng.normal(size=400)) * np.where(is_few, 4, 1)
    results = HetTest.from_scores(scores, pd.Series(~is_few), cluster=village).fit(n_boot=9)
    means = scores[:50].reshape(5, 10).mean(axis=1)
    expected = stats.t.interval(0.95, 4, means.mean(), stats.sem(means))
    np.testing.assert_allclose(intervals(results, "pointwise")[0], expected)


def test_the_curve_is_a_spline_of_the_scores_with_hc2_errors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.r_[[-2.0] * 9, rng.uniform(-2, 2, 382), [2.0] * 9]})
    data["score"] = data.x**2 + rng.normal(size=400) * np.exp(data.x)
    ax = HetTest.from_scores(data.score, data[["x"]]).fit(n_boot=99, rng=0).plot_cate().axes[0]
    grid, effect = ax.lines[0].get_data()
    fit = smf.ols("score ~ bs(x, df=4)", data).fit(cov_type="HC2")
    expected = fit.get_prediction(pd.DataFrame({"x": grid}))
    np.testing.assert_allclose(effect, expected.predicted_mean, atol=1e-8)
    simultaneous, pointwise = (band.get_paths()[0].vertices[:, 1] for band in ax.collections[:2])
    # The top of the band is at the noisy end, where some tens of rows carry the estimate.
    critical = (pointwise.max() - effect[-1]) / expected.se_mean[-1]
    assert stats.t.ppf(0.975, 100) < critical < stats.t.ppf(0.975, 10)
    assert simultaneous.max() > pointwise.max()


def test_levels_that_are_too_small_say_so():
    data = make_trial(300)
    data.loc[:2, "site"] = "tiny"
    data.loc[data.index[data.A == 1][10:30], "site"] = "treated only"
    with pytest.warns(UserWarning, match="only one arm"):
        results = run(data, "y ~ A | site")
    ax = results.plot_cate().axes[0]
    labels = [label.get_text() for label in ax.get_xticklabels()]
    marked = [
        labels[round(text.get_position()[0])]
        for text in ax.texts
        if "not estimable" in text.get_text()
    ]
    assert marked == ["tiny", "treated only"] and len(intervals(results, "pointwise")) == 4


def test_a_small_level_with_no_events_is_not_precise():
    data = make_trial(600).assign(y=np.random.default_rng(1).random(600) < 0.1)
    data.loc[:19, ["site", "y"]] = "a few", False
    low, high = intervals(run(data, "y ~ A | site", propensity=0.5), "pointwise")[0]
    assert high - low > 0.25  # 0 of 10 against 0 of 10


def test_a_band_for_a_risk_stays_within_one():
    data = make_trial(120).assign(y=lambda d: (d.age > 50) == d.A)
    data.loc[:9, "site"] = "a few"
    data.loc[:9, "A"] = [0, 1] * 5
    data.loc[:9, "y"] = data.A == 1
    spline, forest = run(data).plot_cate().axes
    assert np.abs(spline.collections[0].get_paths()[0].vertices[:, 1]).max() == 1
    assert np.abs(np.array(forest.collections[0].get_segments())[:, :, 1]).max() == 1

"""The ratio scale."""

import numpy as np
import pandas as pd
import pytest
from helpers import run
from scipy.special import expit
from statsmodels.stats.contingency_tables import Table2x2

import hetest
from hetest import HetTest
from hetest.comparators import gail_simon
from hetest.nuisance import Precomputed
from hetest.policy import BoundedVariation, FiniteClass, Threshold, Tree


def risks(n=4000, seed=0, ratio=lambda d: 0.6):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "A": np.arange(n) % 2})
    chance = 0.6 * expit(2 * data.x - 0.5) * np.where(data.A, ratio(data), 1)
    return data.assign(y=(rng.random(n) < chance) * 1, site=rng.integers(80, size=n))


def crossing(d):
    return np.where(d.z > 0, 1.5, 0.5)


def test_the_average_is_statsmodels_risk_ratio():
    data = risks()
    means = data.groupby("A").y.mean()
    results = run(data, "y ~ A | z", scale="ratio", nuisance=Precomputed(*means), propensity=0.5)
    table = Table2x2(pd.crosstab(data.A, data.y).to_numpy()[::-1, ::-1])
    assert results.params["ate"] == pytest.approx(table.riskratio) and results.delta == 1
    np.testing.assert_allclose(results.conf_int().loc["ate"], table.riskratio_confint())


def test_baseline_risk_alone_is_no_heterogeneity():
    data = risks(8000, ratio=lambda d: 0.4)
    on = {scale: run(data, "y ~ A | x", scale=scale).pvalues for scale in ("difference", "ratio")}
    assert on["difference"]["quantitative"] <= 0.005 < 0.05 < on["ratio"]["quantitative"]


def test_the_statistics_and_draws_follow_their_formulas():
    data, delta = risks(300, ratio=crossing), 0.8
    xi = np.random.default_rng(1).choice([-1.0, 1.0], (20, 300))
    results = run(
        data,
        "y ~ A | z",
        scale="ratio",
        nuisance=Precomputed(0.3, 0.2),
        propensity=0.5,
        policy=Threshold(),
        variance_weighting="none",
        multipliers=xi,
        n_boot=20,
        delta=delta,
    )
    y, treated, z = (data[name].to_numpy() for name in ("y", "A", "z"))
    psi1, psi0 = 0.2 + 2 * treated * (y - 0.2), 0.3 + 2 * (1 - treated) * (y - 0.3)
    below = z <= z[:, None]
    rules, e = np.r_[below, ~below] * 1.0, xi - xi.mean(axis=1, keepdims=True)
    contrasts = (rules - (rules @ psi0 / psi0.sum())[:, None]) * (
        psi1 - psi1.sum() / psi0.sum() * psi0
    )
    for test, terms in (
        (results.quantitative, 2 * contrasts),
        (results.positive, rules * (psi1 - delta * psi0)),
    ):
        assert test.estimate == pytest.approx(terms.mean(axis=1).max())
        np.testing.assert_allclose(
            test.null_distribution, (terms @ e.T).max(axis=0) / np.sqrt(300), atol=1e-12
        )
        assert test.rule.share == pytest.approx(test.rule.predict(data).mean())


@pytest.mark.parametrize(
    "policy", [Threshold(9), Tree(2, cuts=3), BoundedVariation(2, 9)], ids=repr
)
def test_at_1_the_one_sided_tests_are_those_of_a_difference(policy):
    data, sides = risks(900, ratio=crossing), ["positive", "negative"]
    ratio, difference = (
        run(data, "y ~ A | z", policy=policy, scale=x) for x in ("ratio", "difference")
    )
    np.testing.assert_allclose(ratio.params[sides], difference.params[sides])
    np.testing.assert_array_equal(ratio.pvalues[sides], difference.pvalues[sides])


@pytest.mark.parametrize("design", [{}, {"cluster": "site"}, {"weights": "w"}, {"strata": "site"}])
def test_bounds_respect_the_scale_and_survive_saving(design, tmp_path):
    data = risks(ratio=crossing).assign(w=lambda d: 1 + d.site % 2)
    results = run(data, "y ~ A | x + z", scale="ratio", **design)
    bounds = results.effect_bounds()
    assert 0.45 < bounds.min_effect_at_most < 1 < bounds.max_effect_at_least < 1.65
    for step, rejects in ((-1e-4, True), (1e-4, False)):
        again = results.model.fit(delta=bounds.max_effect_at_least + step, n_boot=199)
        assert (again.pvalues["positive"] <= 0.05) == rejects
    results.save(tmp_path / "fit")
    loaded = hetest.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.conf_int(), results.conf_int(), atol=1e-3)
    for plot in (loaded.plot_cate, loaded.plot_forest, loaded.plot_delta):
        ax = plot().axes[0]
        assert "log" in (ax.get_xscale(), ax.get_yscale())


def test_the_outcomes_unit_changes_nothing():
    data = risks(1000, ratio=crossing).assign(y=lambda d: d.y * np.exp(d.x))
    one, other = (
        run(data.assign(y=data.y * unit), "y ~ A | z", scale="ratio") for unit in (1, 1024)
    )
    pd.testing.assert_series_equal(one.pvalues, other.pvalues)
    assert one.params["ate"] == pytest.approx(other.params["ate"])
    pd.testing.assert_frame_equal(*(each.subgroups()[["effect", "lower"]] for each in (one, other)))


def test_a_subgroup_with_no_control_events_gives_no_endless_bound():
    data = risks(1000, ratio=lambda d: 1).assign(rare=lambda d: d.z > 1)
    data.loc[data.rare, "y"] = data.A * (data.x > -0.5)
    results = run(data, "y ~ A | rare", scale="ratio", policy=FiniteClass("rare"))
    assert results.pvalues["positive"] <= 0.05 and results.effect_bounds().max_effect_at_least < 100
    row = results.subgroups().loc[("rare", "True")]
    assert row.effect == row.upper == np.inf and 1 < row.lower < 100


@pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        (lambda d: d.x, {}, "never negative"),
        (lambda d: d.y * (d.A | (d.index < 10)), {}, "control arm's mean outcome.*too near zero"),
        (lambda d: d.y * (1 - d.A), {}, "treated arm's mean outcome.*too near zero"),
        (lambda d: d.y, {"delta": 0}, "delta is a ratio"),
        (lambda d: d.y, {"scale": "odds"}, "scale must be one of"),
    ],
)
def test_what_has_no_ratio_is_refused(outcome, options, message):
    with pytest.raises(ValueError, match=message):
        run(risks(600).assign(y=outcome), "y ~ A | z", **{"scale": "ratio"} | options)


def test_comparators_refuse_ratios():
    with pytest.raises(ValueError, match="scale='ratio'"):
        gail_simon(HetTest.from_formula("y ~ A | z", risks(600), scale="ratio"))

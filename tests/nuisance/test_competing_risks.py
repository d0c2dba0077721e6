"""cause=: the cumulative incidence of one cause, and the time lost to it."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, run
from statsmodels.duration.survfunc import CumIncidenceRight

from hetest.nuisance import NuisanceModel

FORMULA = "Surv(time, status) ~ A | x"


class ArmMeans(NuisanceModel):
    def fit(self, problem):
        return lambda covariates: np.full(len(covariates), 0.2)


def causes(n, seed=0, loss=lambda x, arm: 0.4):
    """The treatment leaves the first cause's hazard alone, and triples the second's."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=n), np.arange(n) % 2
    rates = np.array(np.broadcast_arrays(loss(x, arm), 0.5 * np.exp(x), 0.3 + 0.6 * arm))
    times = rng.exponential(1 / rates)
    return pd.DataFrame(
        {"x": x, "A": arm, "time": times.min(axis=0), "status": times.argmin(axis=0)}
    )


def aalen_johansen(data, estimand):
    fit = CumIncidenceRight(data.time, data.status)
    times, incidence = fit.times[fit.times <= 1], fit.cinc[0][fit.times <= 1]
    return incidence[-1] if estimand == "risk" else incidence @ np.diff(np.r_[times, 1])


@pytest.mark.parametrize("estimand", ["risk", "rmst"])
@pytest.mark.parametrize("digits", [1, 9])
def test_without_covariates_it_is_aalen_johansen(estimand, digits):
    data = causes(500).assign(
        time=lambda d: d.time.round(digits), x=lambda d: d.index % 7 + d.index / 1e4
    )
    results = run(
        data, FORMULA, horizon=1, cause=1, estimand=estimand, nuisance=ArmMeans(), propensity=0.5
    )
    control, treated = (aalen_johansen(arm, estimand) for _, arm in data.groupby("A"))
    assert results.params["ate"] == pytest.approx(treated - control, abs=1e-6)
    row, half = results.subgroups(["x < 3"]).iloc[0], data[data.x < 3]
    assert row.mean_treated == pytest.approx(aalen_johansen(half[half.A == 1], estimand))


def test_censoring_that_depends_on_risk_is_undone():
    whole = causes(400_000, loss=lambda x, arm: 1e-9)
    truth = ((whole.status == 1) & (whole.time <= 1)).groupby(whole.A).mean().diff()[1]
    data = causes(12_000, loss=lambda x, arm: 0.3 * np.exp(1.2 * x * arm + arm))
    low, high = run(data, FORMULA, horizon=1, cause=1, n_boot=9).conf_int(0.01).loc["ate"]
    naive = aalen_johansen(data[data.A == 1], "risk") - aalen_johansen(data[data.A == 0], "risk")
    assert naive < low < truth < high


def test_without_censoring_it_is_the_plain_outcome():
    data = causes(400, loss=lambda x, arm: 1e-9).assign(y=lambda d: (d.status == 2) & (d.time <= 1))
    assert_same(run(data, FORMULA, horizon=1, cause=2), run(data, "y ~ A | x"))


def test_time_lost_is_the_horizon_less_time_survived():
    data = causes(400).assign(status=lambda d: d.status > 0)
    lost, kept = (run(data, FORMULA, horizon=1, estimand=name) for name in ("rmtl", "rmst"))
    np.testing.assert_allclose(lost.scores, -kept.scores, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"horizon": 1}, "cause="),
        (FORMULA, {"horizon": 1, "cause": 0}, "0, which is censoring"),
        (FORMULA, {"horizon": 1, "cause": 3}, "status is never 3"),
        (FORMULA, {"horizon": 1, "cause": "death"}, "cause, the code"),
        ("time ~ A | x", {"cause": 1}, "needs an outcome written as Surv"),
    ],
)
def test_bad_causes_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        run(causes(200), formula, **options)

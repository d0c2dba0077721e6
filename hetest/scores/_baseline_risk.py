"""Predict each row's outcome from its covariates, blind to treatment, to serve as a modifier.

Both arms are fitted together, since a model of the controls alone fits their noise and so invents
heterogeneity (Abadie, Chingos and West 2018). Each row is predicted from the other folds. Leaving
out single rows would not do: among rows with equal covariates it ranks each by its own outcome.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core import (
    BASELINE_RISK,
    Mapped,
    RiskModel,
    RiskRows,
    Sample,
    Source,
    Totals,
    Variable,
    Variables,
    count_threads,
    fates,
    has_ended,
    product_limit,
    row_weights,
    scatter,
    stream,
)
from ..exceptions import DataWarning
from ..nuisance import DEFAULT_FOLDS, FLOOR, PoolFits, Regression, Spline
from ._options import ScoreOptions

# Under 0.6 a C statistic is usually called poor. Two classes so far apart give an R^2 of 0.03.
_LEAST_C, _LEAST_R_SQUARED = 0.6, 0.03


@dataclass(frozen=True, eq=False)
class BaselineRisk:
    source: Source[Sample]  # with the score as its last modifier
    model: RiskModel
    predict: Callable[[Variables], np.ndarray]  # from the fit to all rows

    @property
    def warnings(self) -> list[Warning]:
        if self.model.accuracy >= (_LEAST_C if self.model.is_chance else _LEAST_R_SQUARED):
            return []
        return [
            DataWarning(
                f"{BASELINE_RISK} predicts too little to be of use ({self.model}). Its tests are "
                "valid, but can hardly find an effect that follows risk. Add stronger covariates."
            )
        ]


def fit_baseline_risk(
    source: Source[Sample], totals: Totals, options: ScoreOptions
) -> BaselineRisk:
    censoring = None
    if totals.horizon is not None:
        is_fixed = options.estimand_for(totals) == "risk"
        censoring = _Censoring.of(source.pilot(), totals.horizon, is_fixed)
    source = source.map(functools.partial(_with_target, censoring=censoring))
    is_chance = totals.binary or censoring is not None
    problem = functools.partial(
        _regression, binary=is_chance, threads=count_threads(options.n_jobs)
    )
    fit = Spline()._solve(Mapped(source, problem))
    by_unit = functools.partial(
        _by_unit, problem, int(stream(options.rng, "folds", 1).integers(2**62))
    )
    folds = PoolFits.of(fit, Mapped(source, by_unit), DEFAULT_FOLDS)
    # A fold's own intercept is low just where its outcomes are high, and would drown weak slopes.
    folds.coefficients[0] = fit.coefficients[0]
    source = source.map(functools.partial(_with_score, folds, by_unit))
    horizon = None if censoring is None else censoring.horizon
    model = RiskModel(is_chance, _accuracy(source.pilot(), is_chance), horizon)
    return BaselineRisk(source, model, fit.predict)


@dataclass(frozen=True, eq=False)
class _Censoring:
    """Kaplan and Meier's chance of still being followed."""

    times: np.ndarray
    followed: np.ndarray
    horizon: float

    @classmethod
    def of(cls, rows: Sample, horizon: float, is_fixed: bool) -> "_Censoring":
        """Unless it is fixed, bring the horizon in to the median follow-up or time to an event."""
        rows = rows.take(~np.isnan(rows.outcome))
        ended, weights = has_ended(rows, np.inf), row_weights(rows)
        times, followed = product_limit(rows.outcome, ~ended, weights)
        if not is_fixed:
            free = product_limit(rows.outcome, ended, weights)[1]
            is_past = (np.minimum(followed, free) <= 0.5) & (free < 1)
            horizon = min(horizon, times[is_past].min(initial=times[-1]))
        return cls(times, followed, float(horizon))

    def target(self, rows: Sample) -> RiskRows:
        """Whether the event came by the horizon, weighted by 1 over the chance of knowing."""
        assert rows.event is not None
        seen_until = np.fmin(rows.outcome, self.horizon)
        chance = np.r_[1, self.followed][np.searchsorted(self.times, seen_until)]
        weights = row_weights(rows) * fates(rows, self.horizon)[0] / np.maximum(chance, FLOOR)
        return RiskRows(1.0 * (rows.event & has_ended(rows, self.horizon)), weights)


def _with_target(sample: Sample, censoring: _Censoring | None) -> Sample:
    if censoring is not None:
        return replace(sample, risk=censoring.target(sample))
    weights = row_weights(sample) * ~np.isnan(sample.outcome)
    return replace(sample, risk=RiskRows(np.nan_to_num(sample.outcome), weights))


def _regression(sample: Sample, binary: bool, threads: int) -> Regression:
    assert sample.risk is not None
    known = sample.covariates, sample.risk.outcome, sample.risk.weights
    return Regression("baseline risk", *known, binary, clusters=sample.clusters, threads=threads)


def _by_unit(problem: Callable[[Sample], Regression], key: int, sample: Sample) -> Regression:
    """Give each row or cluster a random label, which decides its fold."""
    units = (
        sample.first_row + np.arange(len(sample)) if sample.clusters is None else sample.clusters
    )
    return replace(problem(sample), clusters=scatter(units, key, 2**31))


def _with_score(folds: PoolFits, by_unit: Callable[[Sample], Regression], sample: Sample) -> Sample:
    score = Variable(BASELINE_RISK, folds.predict(by_unit(sample))[0], term=BASELINE_RISK)
    return replace(sample, modifiers=sample.modifiers.select([*sample.modifiers.items[:-1], score]))


def _accuracy(rows: Sample, is_chance: bool) -> float:
    """Return the weighted C statistic, with ties as halves, or R^2."""
    assert rows.risk is not None
    score, outcome, weights = rows.modifiers.items[-1].values, rows.risk.outcome, rows.risk.weights
    if not is_chance:
        spread = weights @ (outcome - np.average(outcome, weights=weights)) ** 2
        return float(1 - weights @ (outcome - score) ** 2 / spread)
    places = np.unique(score, return_inverse=True)[1]
    cases, others = (np.bincount(places, weights * each) for each in (outcome, 1 - outcome))
    return float(cases @ (others.cumsum() - others / 2) / (cases.sum() * others.sum() or 1))

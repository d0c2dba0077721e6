"""Predict each row's outcome from its covariates, blind to treatment, to serve as a modifier.

Both arms are fitted together, since a model of the controls alone fits their noise and so invents
heterogeneity (Abadie, Chingos and West 2018). Each row is predicted from the other folds. Leaving
out single rows would not do: among rows with equal covariates it ranks each by its own outcome.

The folds still rank one another. That is harmless unless a row's noise moves both its effect score
and the others' risks, which it does if one arm is the noisier. The tests' variance then grows by
about rho^2 r, where rho is that correlation and r the share of the fit that is noise. Where this
matters, the arms are weighted by their precision, which makes rho 0.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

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
    divided,
    fates,
    has_ended,
    product_limit,
    row_weights,
    scatter,
    stream,
)
from ..exceptions import DataWarning
from ..nuisance import DEFAULT_FOLDS, FLOOR, PoolFits, Regression, Spline
from ..scales import SCALES, Scale
from ._options import ScoreOptions

# Under 0.6 a C statistic is usually called poor. Two classes so far apart give an R^2 of 0.03.
_LEAST_C, _LEAST_R_SQUARED = 0.6, 0.03
_MOST_EXCESS = 0.01  # of a test's variance, which adds about 0.001 to its 5% of false alarms
_MOST_ARM_RATIO = 25  # of the weights, so that a few events cannot carry the fit
_LEVEL_STEPS = 4  # each leaves a small part of the gap

_Predict = Callable[[Variables], np.ndarray]


@dataclass(frozen=True, eq=False)
class BaselineRisk:
    source: Source[Sample]  # with the score as its last modifier
    model: RiskModel
    predict: _Predict  # from the fit to all rows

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
    scored, predict = _cross_fit(source, is_chance, options, np.ones(2))
    if (by_arm := _arm_weights(scored.pilot(), predict, SCALES[options.scale])) is not None:
        scored, predict = _cross_fit(source, is_chance, options, by_arm)
    horizon = None if censoring is None else censoring.horizon
    model = RiskModel(is_chance, _accuracy(scored.pilot(), is_chance), horizon)
    return BaselineRisk(scored, model, predict)


def _cross_fit(
    source: Source[Sample], is_chance: bool, options: ScoreOptions, by_arm: np.ndarray
) -> tuple[Source[Sample], _Predict]:
    """Return the rows with their score from the other folds, and the fit to all rows."""
    problem = functools.partial(
        _regression, binary=is_chance, by_arm=by_arm, threads=count_threads(options.n_jobs)
    )
    fit = Spline()._solve(Mapped(source, problem))
    by_unit = functools.partial(
        _by_unit, problem, int(stream(options.rng, "folds", 1).integers(2**62))
    )
    folds = PoolFits.of(fit, Mapped(source, by_unit), DEFAULT_FOLDS)
    # Weights move the level towards one arm's, so bring it back to that of both together.
    for _ in range(_LEVEL_STEPS if np.ptp(by_arm) else 0):
        shortfall = _shortfall(source.pilot(), fit.predict, is_chance)
        fit.coefficients[0] += shortfall if is_chance else shortfall / fit.scale
    # A fold's own intercept is low just where its outcomes are high, and would drown weak slopes.
    folds.coefficients[0] = fit.coefficients[0]
    return source.map(functools.partial(_with_score, folds, by_unit)), fit.predict


def _shortfall(rows: Sample, predict: _Predict, is_chance: bool) -> float:
    """Return the mean outcome less the mean prediction, in logits for a chance."""
    assert rows.risk is not None
    both = rows.risk.outcome, predict(rows.covariates)[0]
    means = np.average(both, axis=1, weights=rows.risk.weights)
    observed, predicted = logit(means) if is_chance else means
    return observed - predicted


def _arm_weights(rows: Sample, predict: _Predict, scale: Scale) -> np.ndarray | None:
    """Return a weight for the controls and one for the treated, or None if none are needed.

    Let an arm have the share p and the variance v, and let g be the slope of the scale's link at
    its mean. Then rho^2 = (g_1 v_1 - g_0 v_0)^2 / (sum of g^2 v / p) / (sum of p v), which the
    weights 1 / (g v) make 0. They cost accuracy, so they come in as the excess variance grows.
    """
    assert rows.risk is not None and rows.treatment is not None
    outcome, score = rows.risk.outcome, rows.modifiers.items[-1].values
    weights = rows.risk.weights / rows.risk.weights.sum()
    arms = weights * np.array([~rows.treatment, rows.treatment])
    # Odds and hazards have g = 1 / v already, and no weight helps an arm with one outcome.
    if not scale.is_collapsible or any(len(np.unique(outcome[x > 0])) < 2 for x in arms):
        return None
    shares, residuals = arms.sum(axis=1), outcome - score
    terms = arms * (residuals - (arms @ residuals / shares)[:, None])
    units = np.arange(len(rows)) if rows.clusters is None else rows.clusters
    variances = np.array([np.sum(np.bincount(units, x) ** 2) for x in terms]) / shares
    slopes = np.abs([scale.link_derivative(mean) for mean in arms @ outcome / shares])
    noise = slopes * variances
    rho_squared = divided(
        np.ptp(noise) ** 2, np.sum(slopes * noise / shares) * (shares @ variances)
    )
    centred = weights * (outcome - weights @ outcome)
    real_share = divided(centred @ score, centred @ predict(rows.covariates)[0]).clip(0, 1)
    if (excess := rho_squared * (1 - real_share)) <= _MOST_EXCESS:
        return None
    by_arm = (noise.max() / noise).clip(max=_MOST_ARM_RATIO) ** (1 - _MOST_EXCESS / excess)
    return by_arm / (shares @ by_arm)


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


def _regression(sample: Sample, binary: bool, by_arm: np.ndarray, threads: int) -> Regression:
    assert sample.risk is not None and sample.treatment is not None
    weights = sample.risk.weights * by_arm[sample.treatment * 1]
    known = sample.covariates, sample.risk.outcome, weights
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

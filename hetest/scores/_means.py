"""Fit what the scores need, each as one more column of the rows, and form the scores."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import (
    PILOT_ROWS,
    Sample,
    ScoredRows,
    Source,
    Totals,
    count_threads,
    divided,
    pilot_positions,
    row_weights,
    stream,
)
from ..nuisance import FLOOR, Fitter, LinearModel, Predict, ResidualLearner, Spline, own_arm
from ..scales import DIFFERENCE, SCALES, Scale
from ._calibration import Calibration
from ._known_propensity import with_known_propensity
from ._options import ScoreOptions
from ._regressions import Regressions, with_column
from ._simpler_effect import with_simpler_effect
from ._strata import Strata
from ._survival import FollowUp, plain_outcome, with_censored_outcomes, with_hazards

_FEW_STRATA, _MANY_STRATA = 30, PILOT_ROWS // 10  # to enter as a category; for a pilot to see


def aipw(sample: Sample, scale: Scale, threads: int) -> ScoredRows:
    columns = sample.new_columns(functools.partial(_aipw_columns, scale=scale), threads)
    by_arm = columns.pop("by_arm")
    return replace(
        ScoredRows.of(sample, columns.pop("numerator")),
        risk=sample.risk and replace(sample.risk, by_arm=by_arm.T),
        imputed=sample.fitted.get("outcome"),
        **columns,
    )


def _aipw_columns(sample: Sample, scale: Scale) -> dict[str, Any]:
    """Score each row from mu_a and 1(A = a) (Y - mu_a) / P(A = a), whose sum is psi_a.

    With missing outcomes, the residual is also weighted by 1 over the chance of being observed.
    With an instrument, N and D are as in `_instrument`.
    """
    fitted = sample.fitted
    means, outcome = fitted["means"].T, fitted.get("outcome", sample.outcome)
    outcome = outcome if np.isfinite(outcome).all() else np.nan_to_num(outcome)
    residuals = _residuals(sample, outcome, means) * fitted.get("observed", 1.0)
    numerator, denominator = scale.scores(means, residuals)
    expected = scale.expected_denominator(means)
    compliers = None
    if sample.taken is not None:
        take_up = fitted["take-up"].T
        compliers = DIFFERENCE.scores(take_up, _residuals(sample, sample.taken, take_up))[0]
        expected = (take_up[1] - take_up[0]) * (1 if expected is None else expected)
        numerator, denominator = DIFFERENCE.scores(means, residuals)[0], compliers
        if scale.compares_events:
            takers = fitted["takers' means"].T
            left = _residuals(sample, outcome * sample.taken, takers) * fitted.get("observed", 1.0)
            treated = DIFFERENCE.scores(takers, left)[0]
            numerator, denominator = treated, treated - numerator
    residual = None
    if "propensity" not in sample.given:
        residual = (outcome - own_arm(means, sample.treatment)) * fitted.get("observed", 1.0) ** 0.5
    return {
        "numerator": numerator,
        "denominator": denominator,
        "expected_denominator": expected,
        "compliers": compliers,
        "residual": residual,
        "baseline": means.mean(axis=0),
        "by_arm": sample.risk and means + residuals,
    }


def with_risk_by_arm(sample: Sample) -> Sample:
    """Score the risk under each arm from the baseline risk, where no model of means was fitted."""
    if sample.risk is None:
        return sample
    predicted = np.tile(sample.modifiers.items[-1].values, (2, 1))
    known = divided(sample.risk.weights, row_weights(sample))
    by_arm = predicted + known * _residuals(sample, sample.risk.outcome, predicted)
    return replace(sample, risk=replace(sample.risk, by_arm=by_arm.T))


def _residuals(sample: Sample, outcome: np.ndarray, means: np.ndarray) -> np.ndarray:
    treatment, propensity = np.asarray(sample.treatment), sample.fitted["propensity"]
    chance = np.where(treatment, propensity, 1 - propensity)
    return (outcome - means) * np.array([~treatment, treatment]) / chance


class NuisanceFits:
    def __init__(self, source: Source[Sample], totals: Totals, options: ScoreOptions) -> None:
        self.totals = totals
        self.options = options
        self.estimand = options.estimand_for(totals)
        self.fitter = Fitter(options.model, options.n_folds, options.rng, source.in_memory)
        self.source = with_known_propensity(source, options)
        grouping = totals.grouping
        count = grouping.n_strata or 0
        self.strata = Strata(count, grouping.assigned) if count else None
        is_category = (
            grouping.is_randomised and count <= _FEW_STRATA and not grouping.has_small_strata
        )
        # With many rows, a stratum's level hardly sways the slopes, and a pilot cannot tell it.
        is_seen = len(source) <= PILOT_ROWS or count <= _MANY_STRATA
        # An odds or hazard ratio would be biased by a level that is fitted to each small stratum.
        self.scale = SCALES[options.scale]
        self.backfits = is_seen and not is_category and self.scale.is_collapsible
        self.follow_up: FollowUp | None = None  # set where the scores compare hazards
        self.regressions = Regressions(
            binary=totals.binary or self.estimand == "risk",
            seed=int(stream(options.rng, "learners").integers(2**31)),
            threads=count_threads(options.n_jobs),
            progress=options.progress,
            n_strata=count * is_category,
        )
        # A very small arm must not have its ordinary propensities clipped.
        share = totals.treated_share
        self.bounds = min(FLOOR, share / 5), 1 - min(FLOOR, (1 - share) / 5)
        self.is_randomised = "propensity" in self.source.pilot().given or grouping.is_randomised
        # Treatment may change the exposure, so the treated share of that is fitted, except where
        # small strata are balanced one by one.
        fits_share = totals.has_exposure and not grouping.has_small_strata
        self.is_known = self.is_randomised and not fits_share

    def columns(self) -> Source[Sample]:
        """Return the rows with all that `aipw` reads."""
        source, follow_up, fitter = self.source, self.totals.follow_up, self.fitter
        if follow_up is not None and self.estimand is not None and self.scale.compares_means:
            plain = functools.partial(
                plain_outcome, horizon=follow_up.horizon, estimand=self.estimand
            )
            source = with_column(source, "outcome", plain)
        if self.strata is not None and not self.is_known:
            source = self.strata.with_treated_share(source)
        propensity = self._start_propensity(source)
        observed = (
            fitter.start(source, self.regressions.missingness_regression)
            if self.totals.n_unobserved
            else None
        )
        take_up = None
        if source.pilot().taken is not None:
            take_up = fitter.start(source, self.regressions.take_up_regression)
        source = with_column(self._with_means(source), "propensity", propensity())
        if take_up is not None:
            source = with_column(source, "take-up", take_up())
            if self.scale.compares_events:
                takers = fitter.start(source, self.regressions.takers_outcome_regression)
                source = with_column(source, "takers' means", takers())
        if observed is not None:
            source = with_column(source, "chance", functools.partial(_own_arm, observed()))
            source = with_column(source, "observed", _inverse_chance)
        if self.strata is not None:
            source = self._within_strata(source, self.strata)
        return with_simpler_effect(source) if self._may_simplify_effect else source

    @property
    def _may_simplify_effect(self) -> bool:
        """Whether the means are one flexible regression's, on few enough rows for it to matter."""
        follow_up = self.totals.follow_up
        return (
            self._is_flexible("outcome")
            and self.scale.is_collapsible
            and len(self.source) <= PILOT_ROWS
            and self.source.pilot().taken is None
            and not (follow_up and follow_up.n_censored)
        )

    def _is_flexible(self, role: str) -> bool:
        return self.options.n_folds != 1 and self.options.model.model_for(role)._is_flexible

    def _start_propensity(self, source: Source[Sample]) -> Callable[[], Predict]:
        if self.is_known:
            return lambda: _known_or_even
        started = self.fitter.start(source, self.regressions.propensity_regression)

        def finish() -> Predict:
            predict = started()
            calibration = Calibration()
            pilot = source.pilot()
            if self._is_flexible("propensity"):
                chance = predict(pilot)[0]
                chance = chance[pilot_positions(len(chance))]  # a fit in memory gives every row's
                calibration = Calibration.of(
                    chance, np.asarray(pilot.treatment), row_weights(pilot)
                )
            return functools.partial(_calibrated, predict, calibration, self.bounds)

        return finish

    def _with_means(self, source: Source[Sample]) -> Source[Sample]:
        model, regression_of = self.options.model, self.regressions.outcome_regression
        if (counts := self.totals.follow_up) is not None and not self.scale.compares_means:
            source, self.follow_up = with_hazards(
                source, regression_of, self.fitter, counts, as_rate=True
            )
            return source
        if counts is not None and counts.n_censored and self.estimand is not None:
            given = model.model_for("event") is not model
            means = self.fitter.start(source, regression_of) if given else None
            source, fitted = with_hazards(source, regression_of, self.fitter, counts)
            source = source.map(
                functools.partial(with_censored_outcomes, follow_up=fitted, estimand=self.estimand)
            )
            return source if means is None else with_column(source, "means", means())
        # A classifier could not take a 0/1 outcome less its stratum's level.
        takes_any_target = not self.regressions.binary or isinstance(
            model, LinearModel | ResidualLearner
        )
        if (
            self.strata is None
            or not (self.backfits and takes_any_target)
            or not self.options.needs.fits_outcome
        ):
            return with_column(source, "means", self.fitter.start(source, regression_of)())
        quick = model if isinstance(model, LinearModel) else Spline()
        within = self.strata.less_levels(source, regression_of, self.fitter, quick)
        return with_column(source, "means", self.fitter.start(source, within)())

    def _within_strata(self, source: Source[Sample], strata: Strata) -> Source[Sample]:
        is_randomised = self.totals.grouping.is_randomised
        terms = source.pilot().stratum_terms
        within = "stratum" if is_randomised else " and ".join(terms) or "cluster"
        self.fitter.models["strata"] = f"the arms are compared within each {within}", ""
        source = strata.compare_within(
            source,
            balances=is_randomised or not self.is_known,
            adds_levels=self.scale.is_collapsible,
        )
        if self.is_known:
            return source
        return with_column(source, "propensity", functools.partial(_clipped, self.bounds))


def _known_or_even(sample: Sample) -> np.ndarray:
    """Even chances become each stratum's treated share once it is balanced."""
    return sample.given.get("propensity", np.broadcast_to(0.5, len(sample)))


def _calibrated(
    predict: Predict, calibration: Calibration, bounds: tuple[float, float], sample: Sample
) -> np.ndarray:
    return np.clip(calibration(predict(sample)[0]), *bounds)


def _clipped(bounds: tuple[float, float], sample: Sample) -> np.ndarray:
    return np.clip(sample.fitted["propensity"], *bounds)


def _own_arm(predict: Predict, sample: Sample) -> np.ndarray:
    return own_arm(predict(sample), sample.treatment)


def _inverse_chance(sample: Sample) -> np.ndarray:
    return ~np.isnan(sample.outcome) / np.maximum(sample.fitted["chance"], FLOOR)

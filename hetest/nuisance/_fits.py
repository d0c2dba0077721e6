"""Pose the regressions that the scores need, fit them out of sample, and form the scores."""

import functools
from dataclasses import replace

import numpy as np

from .._core import (
    Sample,
    ScoredRows,
    Source,
    Totals,
    count_threads,
    pilot_positions,
    row_weights,
    stream,
)
from ..exceptions import OverlapWarning
from . import _strata, _survival
from ._base import Regression, own_arm
from ._calibration import Calibration
from ._corrector import Corrector
from ._folds import Folds
from ._known import known_propensity
from ._left_out import predict_left_out
from ._linear import LinearModel
from ._linear_fit import LinearFit
from ._options import NuisanceOptions
from ._spline import Spline

FLOOR = 0.01  # on any estimated probability that divides a residual


def aipw(
    sample: Sample,
    outcome: np.ndarray,
    means: np.ndarray,
    propensity: np.ndarray,
    residual_weight: np.ndarray | float = 1.0,
) -> ScoredRows:
    """Score each row as mu_1 - mu_0 + A (Y - mu_1) / pi - (1 - A) (Y - mu_0) / (1 - pi).

    `means` holds mu_0 and mu_1, shape (2, rows). With missing outcomes, `residual_weight` is 1
    over the chance of being observed, or 0.
    """
    treatment = sample.treatment
    assert treatment is not None
    residual = (outcome - own_arm(means, treatment)) * residual_weight
    scores = means[1] - means[0] + residual / np.where(treatment, propensity, propensity - 1)
    scored = ScoredRows.of(sample, scores)
    return replace(scored, propensity=propensity, baseline=means.mean(axis=0))


class NuisanceFits:
    """Poses the regressions that the scores need, and notes how each was fitted."""

    def __init__(self, totals: Totals, options: NuisanceOptions) -> None:
        self.options, self.binary = options, totals.binary
        self.horizon, self.estimand = totals.horizon, options.estimand_for(totals)
        self.seed = int(stream(options.rng, "learners").integers(2**31))
        # A very small arm must not have its ordinary propensities clipped.
        share = totals.treated_share
        self.bounds = min(FLOOR, share / 5), 1 - min(FLOOR, (1 - share) / 5)
        self.models: dict[str, str] = {}
        self.notes: list[Warning] = []
        self.n_censored: int | None = None
        self.unresolved: tuple[str, ...] = ()
        self.is_random = False  # whether another seed could give other scores

    def outcome_problem(self, sample: Sample) -> Regression:
        observed = ~np.isnan(sample.outcome)
        return Regression(
            role="outcome",
            covariates=sample.covariates,
            target=np.where(observed, sample.outcome, 0.0),
            weights=row_weights(sample) * observed,
            binary=self.binary,
            treatment=sample.treatment,
            clusters=sample.clusters,
            seed=self.seed,
            threads=count_threads(self.options.n_jobs),
            progress=self.options.progress,
            given=sample.given,
        )

    def chance_problem(self, sample: Sample, role: str = "propensity") -> Regression:
        of_treatment = role == "propensity"
        target = sample.treatment if of_treatment else ~np.isnan(sample.outcome)
        return replace(
            self.outcome_problem(sample),
            role=role,
            target=np.asarray(target, dtype=float),
            weights=row_weights(sample),
            binary=True,
            treatment=None if of_treatment else sample.treatment,
        )

    def in_memory(self, sample: Sample) -> ScoredRows:
        assert sample.treatment is not None
        folds = Folds(self.options.n_folds, self.options.rng, sample.treatment, sample.clusters)
        fitted = _strata.without_stratum_terms(sample)
        propensity = known = known_propensity(sample, self.options.constant_propensity)
        outcome, means = self._outcome_and_means(fitted, folds)
        if propensity is None:
            propensity = self._propensity(fitted, folds)
        weight = self._observation_weights(fitted, folds)
        if sample.strata is not None:
            if known is None:
                balanced = _strata.balanced_propensity(sample, propensity, weight)
                propensity = np.clip(balanced, *self.bounds)
            residuals = outcome - own_arm(means, sample.treatment)
            means = means + _strata.large_stratum_levels(
                sample.strata, residuals, row_weights(sample) * weight
            )
            within = " and ".join(sample.stratum_terms) or "cluster"
            self.models["strata"] = f"the arms are compared within each {within}"
        return aipw(sample, outcome, means, propensity, weight)

    def _propensity(self, sample: Sample, folds: Folds) -> np.ndarray:
        problem = self.chance_problem(sample)
        if sample.strata is not None:
            problem = _strata.with_treated_share(problem, sample.strata)
        chance = self._predict(problem, folds)[0]
        calibration = self._calibration(problem.pilot(), chance[pilot_positions(len(chance))])
        return np.clip(calibration(chance), *self.bounds)

    def _calibration(self, pilot: Regression, chance: np.ndarray) -> Calibration:
        if self.options.n_folds == 1 or not self.options.model.model_for("propensity")._calibrates:
            return Calibration()
        return Calibration.of(chance, pilot.target == 1, pilot.weights)

    def _observation_weights(self, sample: Sample, folds: Folds) -> np.ndarray | float:
        observed = ~np.isnan(sample.outcome)
        if observed.all():
            return 1.0
        by_arm = self._predict(self.chance_problem(sample, "missingness"), folds)
        chance = own_arm(by_arm, sample.treatment)
        self._note_clipped(int(np.sum(chance < FLOOR)), "having their outcome observed")
        return observed / np.maximum(chance, FLOOR)

    def _means(self, problem: Regression, sample: Sample, folds: Folds) -> np.ndarray:
        model = self.options.model
        # A classifier could not take a 0/1 outcome less its stratum's level.
        takes_any_target = not problem.binary or isinstance(model, LinearModel | Corrector)
        if sample.strata is not None and takes_any_target:
            quick = model if isinstance(model, LinearModel) else Spline()
            problem = _strata.less_stratum_levels(problem, sample.strata, quick, folds)
        return self._predict(problem, folds)

    def _outcome_and_means(self, sample: Sample, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
        problem, options = self.outcome_problem(sample), self.options
        if sample.event is None:
            return problem.target, self._means(problem, sample, folds)
        assert self.horizon and self.estimand and sample.treatment is not None
        _survival.check_horizon(sample.outcome, sample.event, sample.treatment, self.horizon)
        followed = _survival.follow(sample.outcome, sample.event, self.horizon, self.estimand)
        self.n_censored = int(followed.censored.sum())
        outcome = np.nan_to_num(followed.outcome)
        problem = replace(problem, target=outcome, binary=self.estimand == "risk")
        if not self.n_censored:
            return outcome, self._means(problem, sample, folds)
        outcome, means, n_clipped = _survival.augment(
            followed,
            problem,
            lambda stacked, copies: self._predict(stacked, replace(folds, repeats=copies)),
            FLOOR,
        )
        self._note_clipped(n_clipped, "being followed to the horizon")
        if options.model.model_for("event") is not options.model:
            means = self._predict(problem, folds)
        return np.nan_to_num(outcome), means

    def _predict(self, problem: Regression, folds: Folds) -> np.ndarray:
        model = self.options.model.model_for(problem.role)
        found = model._predict(problem, folds)
        predictions, method = found.values, found.method
        self.unresolved += found.unresolved
        self.models[problem.role] = f"{model!r}, {method}"
        self.is_random |= not method.endswith(("-out", "as given"))
        if count := int((~np.isfinite(predictions)).any(axis=0).sum()):
            raise ValueError(
                f"The {problem.role} model {model!r} predicted NaN or infinity for {count:,} "
                "rows. Correct its predictions, or use another model."
            )
        is_chance = problem.role in ("propensity", "censoring", "missingness")
        if is_chance and (predictions.min() < 0 or predictions.max() > 1):
            raise ValueError(
                f"The {problem.role} model {model!r} predicted values outside 0 to 1. "
                "It must give probabilities."
            )
        return predictions

    def _note_clipped(self, count: int, what: str) -> None:
        if count:
            self.notes.append(
                OverlapWarning(
                    f"For {count:,} rows the estimated chance of {what} was clipped at {FLOOR}, "
                    "so the results rest on the outcome model there."
                )
            )

    def streaming(self, source: Source[Sample]) -> Source[ScoredRows]:
        model = self.options.model
        if not isinstance(model, LinearModel):
            raise ValueError(
                f"nuisance={model!r} cannot run on a Dask frame. Use 'spline' or 'glm'."
            )
        if (count := self.options.n_folds) not in (None, 1):
            raise ValueError(f"folds={count} cannot run on a Dask frame. Use 'auto' or 1.")
        solve = model._for_folds(count)._solve
        fits = {"outcome": solve(source.map(self.outcome_problem))}
        calibration, self.unresolved = Calibration(), fits["outcome"].unresolved
        if known_propensity(source.pilot(), self.options.constant_propensity) is None:
            problems = source.map(self.chance_problem)
            fits["propensity"], pilot = solve(problems), problems.pilot()
            calibration = self._calibration(pilot, predict_left_out(fits["propensity"], pilot)[0])
        method = "in sample" if self.options.n_folds == 1 else "leave-one-out"
        self.models = dict.fromkeys(fits, f"{model!r}, {method}")
        return source.map(
            functools.partial(self._score_partition, fits=fits, calibrate=calibration)
        )

    def _score_partition(
        self, sample: Sample, fits: dict[str, LinearFit], calibrate: Calibration
    ) -> ScoredRows:
        def predict(problem: Regression) -> np.ndarray:
            fit = fits[problem.role]
            if self.options.n_folds == 1:
                return fit.predict(problem.covariates)
            return predict_left_out(fit, problem)

        propensity = known_propensity(sample, self.options.constant_propensity)
        if propensity is None:
            propensity = np.clip(calibrate(predict(self.chance_problem(sample))[0]), *self.bounds)
        return aipw(sample, sample.outcome, predict(self.outcome_problem(sample)), propensity)

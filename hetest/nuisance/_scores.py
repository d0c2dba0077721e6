"""Turn nuisance predictions into doubly robust (AIPW) scores."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from .._core import Overlap, Sample, ScoredRows, Source, Totals, count_threads, row_weights, stream
from ..exceptions import OverlapWarning
from . import _survival
from ._base import Regression
from ._folds import Folds
from ._known import contradiction_notes, known_propensity
from ._left_out import predict_left_out
from ._linear import LinearModel
from ._linear_fit import LinearFit
from ._options import NuisanceOptions

FLOOR = 0.01  # on any estimated probability that divides a residual


@dataclass(frozen=True)
class Scores:
    """Scores, with what a report should say about how they were made."""

    source: Source[ScoredRows]
    resolution: float  # differences between scores below this are rounding error
    overlap: Overlap | None = None
    models: dict[str, str] = field(default_factory=dict)
    estimand: str | None = None
    n_censored: int | None = None
    seed: int | None = None  # set when another seed could give other scores
    notes: list[Warning] = field(default_factory=list)


def given_scores(source: Source[Sample], totals: Totals) -> Scores:
    scored = source.map(lambda sample: ScoredRows.of(sample, sample.outcome))
    return Scores(scored, 1e-12 * np.abs(totals.outcome_range).max())


def compute_scores(source: Source[Sample], totals: Totals, options: NuisanceOptions) -> Scores:
    low, high = totals.outcome_range
    fits = _NuisanceFits(totals, options)
    if totals.horizon is not None:
        low, high = 0.0, totals.horizon if fits.estimand == "rmst" else 1.0
    fits.notes += contradiction_notes(source, options.constant_propensity)
    scored = fits.in_memory(source) if isinstance(source, Sample) else fits.streaming(source)
    known = "propensity" not in fits.models
    overlap = scored.total(functools.partial(_overlap, known=known, bounds=fits.bounds), 1, 2**20)
    if overlap.n_clipped:
        fits.notes.append(
            OverlapWarning(
                f"Poor overlap: {overlap.n_clipped:,} of {len(source):,} estimated propensities "
                f"were clipped to [{fits.bounds[0]:.3g}, {fits.bounds[1]:.4g}]. Such rows have "
                "almost no counterparts in the other arm, so the results rest on the outcome "
                "model there. Use subset= to keep those who could have had either treatment."
            )
        )
    resolution = 1e-7 * (high - low) + 1e-14 * max(abs(low), abs(high))
    is_fixed = all(model.endswith(("-out", "as given")) for model in fits.models.values())
    seed = None if is_fixed else options.rng
    return Scores(
        scored, resolution, overlap, fits.models, fits.estimand, fits.n_censored, seed, fits.notes
    )


def _overlap(rows: ScoredRows, known: bool, bounds: tuple[float, float]) -> Overlap:
    chance = rows.propensity
    assert chance is not None and rows.treatment is not None
    bins = np.minimum((chance * 100).astype(int), 99) + 100 * rows.treatment
    n_clipped = 0 if known else int(np.sum((chance <= bounds[0]) | (chance >= bounds[1])))
    counts = np.bincount(bins, minlength=200).reshape(2, 100)
    return Overlap(known, float(chance.min()), float(chance.max()), bounds, n_clipped, counts)


def aipw(
    outcome: np.ndarray,
    treatment: np.ndarray,
    means: np.ndarray,
    propensity: np.ndarray,
    residual_weight: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Return mu_1 - mu_0 + A (Y - mu_1) / pi - (1 - A) (Y - mu_0) / (1 - pi), shape (rows,).

    `means` holds mu_0 and mu_1, shape (2, rows). With missing outcomes, `residual_weight` is 1
    over the chance of being observed, or 0.
    """
    residual = (outcome - np.where(treatment, means[1], means[0])) * residual_weight
    return means[1] - means[0] + residual / np.where(treatment, propensity, propensity - 1)


class _NuisanceFits:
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
        propensity = known_propensity(sample, self.options.constant_propensity)
        outcome, means = self._outcome_and_means(sample, folds)
        if propensity is None:
            propensity = np.clip(self._predict(self.chance_problem(sample), folds)[0], *self.bounds)
        observed, weight = ~np.isnan(sample.outcome), 1.0
        if not observed.all():
            by_arm = self._predict(self.chance_problem(sample, "missingness"), folds)
            chance = np.where(sample.treatment, by_arm[1], by_arm[0])
            self._note_clipped(int(np.sum(chance < FLOOR)), "having their outcome observed")
            weight = observed / np.maximum(chance, FLOOR)
        scores = aipw(outcome, sample.treatment, means, propensity, weight)
        return ScoredRows.of(sample, scores, propensity)

    def _outcome_and_means(self, sample: Sample, folds: Folds) -> tuple[np.ndarray, np.ndarray]:
        problem, options = self.outcome_problem(sample), self.options
        if sample.event is None:
            return problem.target, self._predict(problem, folds)
        assert self.horizon and self.estimand and sample.treatment is not None
        _survival.check_horizon(sample.outcome, sample.event, sample.treatment, self.horizon)
        followed = _survival.follow(sample.outcome, sample.event, self.horizon, self.estimand)
        self.n_censored = int(followed.censored.sum())
        outcome = np.nan_to_num(followed.outcome)
        problem = replace(problem, target=outcome, binary=self.estimand == "risk")
        if not self.n_censored:
            return outcome, self._predict(problem, folds)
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
        predictions, method = model._predict(problem, folds)
        self.models[problem.role] = f"{model!r}, {method}"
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
        if known_propensity(source.pilot(), self.options.constant_propensity) is None:
            fits["propensity"] = solve(source.map(self.chance_problem))
        method = "in sample" if self.options.n_folds == 1 else "leave-one-out"
        self.models = dict.fromkeys(fits, f"{model!r}, {method}")
        return source.map(functools.partial(self._score_partition, fits=fits))

    def _score_partition(self, sample: Sample, fits: dict[str, LinearFit]) -> ScoredRows:
        def predict(problem: Regression) -> np.ndarray:
            fit = fits[problem.role]
            if self.options.n_folds == 1:
                return fit.predict(problem.covariates)
            return predict_left_out(fit, problem)

        assert sample.treatment is not None
        propensity = known_propensity(sample, self.options.constant_propensity)
        if propensity is None:
            propensity = np.clip(predict(self.chance_problem(sample))[0], *self.bounds)
        means = predict(self.outcome_problem(sample))
        scores = aipw(sample.outcome, sample.treatment, means, propensity)
        return ScoredRows.of(sample, scores, propensity)

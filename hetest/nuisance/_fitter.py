"""Fit a regression out of sample, whether its rows are few, many, or on Dask."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core import PILOT_ROWS, Mapped, Sample, Source, Variable, Variables, all_rows, row_weights
from ._base import NuisanceModel, Regression
from ._folds import Folds
from ._left_out import PoolFits, predict_left_out
from ._linear import LinearModel
from ._linear_fit import LinearFit
from ._options import NuisanceOptions

Pose = Callable[[Sample], Regression]
# It gives shape (arms, rows), and is for `Source.map`: it may not take a chunk of rows in memory.
Predict = Callable[[Sample], np.ndarray]


@dataclass(frozen=True)
class Poser:
    """Poses the regressions of the outcome, the treatment and being observed."""

    binary: bool
    seed: int
    threads: int
    progress: bool | str
    n_strata: int  # to enter as a category; 0 if they do not

    def _covariates(self, sample: Sample) -> Variables:
        """Drop the categories that the strata stand in for, whose dummies no fit could use."""
        items = [item for item in sample.covariates if item.name not in sample.stratum_terms]
        if self.n_strata > 1 and sample.strata is not None:
            levels = tuple(range(self.n_strata))
            items.append(
                Variable("stratum number", sample.strata.astype(float), "category", levels)
            )
        return sample.covariates.select(items or [Variable("constant", np.zeros(len(sample)))])

    def outcome(self, sample: Sample) -> Regression:
        observed = ~np.isnan(sample.outcome)
        return Regression(
            role="outcome",
            covariates=self._covariates(sample),
            target=np.where(observed, sample.fitted.get("outcome", sample.outcome), 0.0),
            weights=row_weights(sample) * observed,
            binary=self.binary,
            treatment=sample.treatment,
            clusters=sample.clusters,
            seed=self.seed,
            threads=self.threads,
            progress=self.progress,
            given=sample.given,
        )

    def _chance(self, sample: Sample, role: str, target: np.ndarray | None) -> Regression:
        target = np.asarray(target, dtype=float)
        weights = row_weights(sample)
        return replace(self.outcome(sample), role=role, target=target, weights=weights, binary=True)

    def propensity(self, sample: Sample) -> Regression:
        problem = replace(self._chance(sample, "propensity", sample.treatment), treatment=None)
        if "share" not in sample.fitted:
            return problem
        # Seeing each stratum's allocation makes the model's slopes those within strata.
        share = Variable("stratum's share", sample.fitted["share"])
        return replace(problem, covariates=problem.covariates.select([*problem.covariates, share]))

    def missingness(self, sample: Sample) -> Regression:
        return self._chance(sample, "missingness", ~np.isnan(sample.outcome))


def with_column(
    source: Source[Sample], name: str, compute: Callable[[Sample], np.ndarray]
) -> Source[Sample]:
    """Add a column to `Sample.fitted`. Its rows, last in what `compute` gives, come first there."""
    return source.map(functools.partial(_with_column, name=name, compute=compute))


def _with_column(sample: Sample, name: str, compute: Callable[[Sample], np.ndarray]) -> Sample:
    return replace(sample, fitted=sample.fitted | {name: compute(sample).T})


class Fitter:
    """Fits the regressions, and notes how each was fitted."""

    def __init__(self, options: NuisanceOptions, is_on_dask: bool) -> None:
        self.options = options
        self.models: dict[str, str] = {}
        self.unresolved: tuple[str, ...] = ()
        self.is_random = False  # whether another seed could give other scores
        if is_on_dask and not isinstance(options.model, LinearModel):
            raise ValueError(
                f"nuisance={options.model!r} cannot run on a Dask frame. Use 'spline' or 'glm'."
            )
        if is_on_dask and options.n_folds not in (None, 1):
            raise ValueError(
                f"folds={options.n_folds} cannot run on a Dask frame. Use 'auto' or 1."
            )

    def start(
        self, source: Source[Sample], pose: Pose, model: NuisanceModel | None = None
    ) -> Callable[[], Predict]:
        """Promise predictions. Regressions that are started together share a pass over the data.

        `pose` may stack several copies of the rows, which are then left out together.
        """
        problems = Mapped(source, pose)
        whole = all_rows(source)
        count = self.options.n_folds
        role = problems.pilot().role
        model = model or self.options.model.model_for(role)
        if len(source) <= PILOT_ROWS:
            return functools.partial(self._in_memory, source.pilot(), problems.pilot(), model)
        if whole is not None and not (isinstance(model, LinearModel) and count in (None, 1)):
            return functools.partial(self._in_memory, whole, pose(whole), model)
        assert isinstance(model, LinearModel)
        solved = model._for_folds(count)._begin(problems)
        return lambda: self._by_chunks(solved(), problems, pose, model)

    def _in_memory(self, sample: Sample, problem: Regression, model: NuisanceModel) -> Predict:
        copies, options = len(problem) // len(sample), self.options
        folds = Folds(options.n_folds, options.rng, sample.treatment, sample.clusters, copies)
        found = model._predict(problem, folds)
        self._note(problem.role, model, found.method, found.unresolved)
        _check(found.values, problem.role, model)
        return functools.partial(_as_found, found.values)

    def _by_chunks(
        self, fit: LinearFit, problems: Source[Regression], pose: Pose, model: NuisanceModel
    ) -> Predict:
        pilot = problems.pilot()
        if self.options.n_folds == 1:
            method = "in sample"
            predict = functools.partial(_in_sample, fit, pose)
        elif pilot.clusters is None:
            method = "leave-one-out"
            predict = functools.partial(_left_out, fit, pose)
        else:
            pools = PoolFits.of(fit, problems)
            method = "leave-clusters-out"
            predict = functools.partial(_by_pool, pools, pose)
        self._note(pilot.role, model, method, fit.unresolved)
        return predict

    def _note(self, role: str, model: NuisanceModel, method: str, missed: tuple[str, ...]) -> None:
        self.unresolved = missed if role == "outcome" else self.unresolved
        self.models[role] = f"{model!r}, {method}"
        self.is_random |= not method.endswith(("-out", "as given"))


def _as_found(values: np.ndarray, sample: Sample) -> np.ndarray:
    return values


def _in_sample(fit: LinearFit, pose: Pose, sample: Sample) -> np.ndarray:
    return fit.predict(pose(sample).covariates)


def _left_out(fit: LinearFit, pose: Pose, sample: Sample) -> np.ndarray:
    problem = pose(sample)
    people = np.arange(len(problem)) % len(sample) if len(problem) > len(sample) else None
    return predict_left_out(fit, problem, people)


def _by_pool(pools: PoolFits, pose: Pose, sample: Sample) -> np.ndarray:
    return pools.predict(pose(sample))


def _check(predictions: np.ndarray, role: str, model: NuisanceModel) -> None:
    if count := int((~np.isfinite(predictions)).any(axis=0).sum()):
        raise ValueError(
            f"The {role} model {model!r} predicted NaN or infinity for {count:,} "
            "rows. Correct its predictions, or use another model."
        )
    is_chance = role in ("propensity", "censoring", "missingness")
    if is_chance and (predictions.min() < 0 or predictions.max() > 1):
        raise ValueError(
            f"The {role} model {model!r} predicted values outside 0 to 1. "
            "It must give probabilities."
        )

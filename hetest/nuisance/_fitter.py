"""Fit a regression out of sample, whether its rows are few, many, or on Dask."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import PILOT_ROWS, Mapped, Sample, Source, all_rows
from ._base import NuisanceModel, Regression
from ._folds import Folds
from ._left_out import PoolFits, predict_left_out
from ._linear import LinearModel
from ._linear_fit import LinearFit

MakeRegression = Callable[[Sample], Regression]
# It gives shape (arms, rows), and is for `Source.map`: it may not take a chunk of rows in memory.
Predict = Callable[[Sample], np.ndarray]


class Fitter:
    """Fits the regressions, and records how each was fitted."""

    def __init__(
        self, model: NuisanceModel, n_folds: int | None, seed: int, in_memory: bool
    ) -> None:
        self.model, self.n_folds, self.seed = model, n_folds, seed
        self.models: dict[str, tuple[str, str]] = {}
        self.unresolved: tuple[str, ...] = ()
        self.is_random = False  # whether another seed could give other scores
        if not in_memory and not isinstance(model, LinearModel):
            raise ValueError(
                f"nuisance={model!r} cannot run on a Dask frame. Use 'spline' or 'glm'."
            )
        if not in_memory and n_folds not in (None, 1):
            raise ValueError(f"folds={n_folds} cannot run on a Dask frame. Use 'auto' or 1.")

    def start(
        self,
        source: Source[Sample],
        regression_of: MakeRegression,
        model: NuisanceModel | None = None,
    ) -> Callable[[], Predict]:
        """Promise predictions. Regressions that are started together share a pass over the data.

        `regression_of` may stack several copies of the rows, which are then left out together.
        """
        problems = Mapped(source, regression_of)
        whole = all_rows(source)
        count = self.n_folds
        role = problems.pilot().role
        model = model or self.model.model_for(role)
        if len(source) <= PILOT_ROWS:
            return functools.partial(self._in_memory, source.pilot(), problems.pilot(), model)
        if whole is not None and not (isinstance(model, LinearModel) and count in (None, 1)):
            return functools.partial(self._in_memory, whole, regression_of(whole), model)
        assert isinstance(model, LinearModel)
        solved = model._for_folds(count)._begin(problems)
        return lambda: self._by_chunks(solved(), problems, regression_of, model)

    def _in_memory(self, sample: Sample, problem: Regression, model: NuisanceModel) -> Predict:
        copies = len(problem) // len(sample)
        folds = Folds(self.n_folds, self.seed, sample.treatment, sample.clusters, copies)
        found = model._predict(problem, folds)
        self._record(problem.role, model, found.method, found.unresolved)
        self.is_random |= found.is_random
        _check(found.values, problem.role, model)
        return functools.partial(_as_found, found.values)

    def _by_chunks(
        self,
        fit: LinearFit,
        problems: Source[Regression],
        regression_of: MakeRegression,
        model: NuisanceModel,
    ) -> Predict:
        pilot = problems.pilot()
        if self.n_folds == 1:
            method = "in sample"
            predict = functools.partial(_in_sample, fit, regression_of)
        elif pilot.clusters is None:
            method = "leave-one-out"
            predict = functools.partial(_left_out, fit, regression_of, pilot.threads)
        else:
            pools = PoolFits.of(fit, problems)
            method = "leave-clusters-out"
            predict = functools.partial(_by_pool, pools, regression_of)
        self.is_random |= self.n_folds == 1
        self._record(pilot.role, model, method, fit.unresolved)
        return predict

    def _record(
        self, role: str, model: NuisanceModel, method: str, missed: tuple[str, ...]
    ) -> None:
        self.unresolved = missed if role == "outcome" else self.unresolved
        self.models[role] = model._in_words(), method


def _as_found(values: np.ndarray, sample: Sample) -> np.ndarray:
    return values


def _in_sample(fit: LinearFit, regression_of: MakeRegression, sample: Sample) -> np.ndarray:
    return fit.predict(regression_of(sample).covariates)


def _left_out(
    fit: LinearFit, regression_of: MakeRegression, threads: int, sample: Sample
) -> np.ndarray:
    def of_chunk(rows: Sample) -> dict[str, np.ndarray]:
        problem = replace(regression_of(rows), threads=threads if rows is sample else 1)
        people = np.arange(len(problem)) % len(rows) if len(problem) > len(rows) else None
        predicted = predict_left_out(fit, problem, people)
        return {
            "by copy": predicted.reshape(fit.n_arms, len(problem) // max(len(rows), 1), len(rows))
        }

    return sample.new_columns(of_chunk, threads)["by copy"].reshape(fit.n_arms, -1)


def _by_pool(pools: PoolFits, regression_of: MakeRegression, sample: Sample) -> np.ndarray:
    return pools.predict(regression_of(sample))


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

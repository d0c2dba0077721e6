"""Least squares and logistic regression on a basis, fitted from sums over chunks of rows.

No step needs all rows at once, so one algorithm serves a small trial and a Dask frame.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from .._parallel import map_threads
from .._rows import Source
from .._variables import Variables
from ._base import NuisanceModel, Predictor, Regression
from ._folds import Folds
from ._penalties import GroupPenalties, NoPenalty, NormalEquations, invert

_MOST_PASSES = 30
_TUNING_PASSES = 6
_CELLS_A_CHUNK = 2**18
_CLUSTER_POOLS = 256


class Basis(Protocol):
    groups: np.ndarray  # each column's penalty group; the first column is the constant
    n_by_arm: int  # so many leading columns get a coefficient that differs between arms

    def __call__(self, covariates: Variables) -> np.ndarray:
        """Return the columns, shape (columns, rows)."""


@dataclass(frozen=True, eq=False)
class LinearFit:
    basis: Basis
    binary: bool
    treated_share: float | None  # None when arms play no part
    mean: float
    scale: float
    weight_scale: float
    coefficients: np.ndarray
    inverse: np.ndarray | None = None
    converged: bool = True

    @property
    def chunk_rows(self) -> int:
        return max(2048, _CELLS_A_CHUNK // len(self.coefficients))

    def design(self, problem: Regression) -> np.ndarray:
        columns = self.basis(problem.covariates)
        if self.treated_share is None:
            return columns
        assert problem.treatment is not None
        by_arm = columns[: self.basis.n_by_arm] * (problem.treatment - self.treated_share)
        return np.concatenate([columns, by_arm])

    def working(self, problem: Regression, linear: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each row's weight, curvature and residual at the linear predictor."""
        weights = problem.weights * self.weight_scale
        if not self.binary:
            return weights, weights, (problem.target - self.mean) / self.scale - linear
        chance = expit(linear)
        return weights, weights * np.maximum(chance * (1 - chance), 1e-12), problem.target - chance

    def sums(self, problem: Regression) -> tuple:
        """Return the Gram matrix, gradient, deviance, and two views of the gradient's spread."""
        design = self.design(problem)
        linear = self.coefficients @ design
        weights, curvature, residual = self.working(problem, linear)
        if self.binary:
            loss = 2 * weights @ (np.logaddexp(0, linear) - problem.target * linear)
        else:
            loss = weights @ residual**2
        pulls = weights * residual
        gradient, by_row = design @ pulls, np.einsum("ij,ij,j->i", design, design, pulls**2)
        by_cluster = _cluster_sums(design, pulls, problem)
        design *= np.sqrt(curvature)
        return design @ design.T, gradient, loss, by_row, by_cluster

    def predict(self, covariates: Variables) -> np.ndarray:
        chunks = covariates.chunks(self.chunk_rows)
        return self._respond(np.hstack([self._by_arm(self.basis(chunk)) for chunk in chunks]))

    def predict_left_out(self, problem: Regression) -> np.ndarray:
        """Predict each row from the others: exact if linear, one Newton step if logistic."""
        chunks = problem.chunks(self.chunk_rows)
        return np.hstack(list(map_threads(self._left_out, chunks, problem.threads)))

    def _left_out(self, problem: Regression) -> np.ndarray:
        design = self.design(problem)
        columns = design[: len(self.basis.groups)]
        weights, curvature, residual = self.working(problem, self.coefficients @ design)
        pull = self.inverse @ design
        leverage = curvature * np.einsum("ij,ij->j", design, pull)
        step = weights * residual / np.maximum(1 - leverage, 1e-12)
        return self._respond(self._by_arm(columns) - self._by_arm(columns, pull) * step)

    def _by_arm(self, columns: np.ndarray, by_row: np.ndarray | None = None) -> np.ndarray:
        """Apply the fitted coefficients, or a set for each row, under each arm."""

        def apply(part: slice, used: np.ndarray) -> np.ndarray:
            if by_row is None:
                return self.coefficients[part] @ used
            return np.einsum("ij,ij->j", by_row[part], used)

        shared = apply(slice(len(columns)), columns)
        if self.treated_share is None:
            return shared[None]
        effect = apply(slice(len(columns), None), columns[: self.basis.n_by_arm])
        return shared + np.outer([-self.treated_share, 1 - self.treated_share], effect)

    def _respond(self, linear: np.ndarray) -> np.ndarray:
        return expit(linear) if self.binary else self.mean + self.scale * linear


def _cluster_sums(design: np.ndarray, residual: np.ndarray, problem: Regression) -> np.ndarray:
    """Sum the estimating function by cluster; pooling clusters keeps its variance."""
    if problem.clusters is None:
        return np.zeros((0, len(design)))
    places = problem.clusters % _CLUSTER_POOLS, np.arange(len(problem))
    return sparse.csr_array((residual, places), shape=(_CLUSTER_POOLS, len(problem))) @ design.T


def _weight_sums(problem: Regression) -> np.ndarray:
    weights = problem.weights
    treated = 0.0 if problem.treatment is None else weights @ problem.treatment
    return np.array([weights.sum(), weights @ weights, treated, weights @ problem.target])


class LinearModel(NuisanceModel):
    """A nuisance model that is linear in a basis, on the identity or the logit scale."""

    _tolerance = 0.05  # on the drop in deviance that one more Newton step would bring

    @abstractmethod
    def _basis(self, covariates: Variables, n_rows: int) -> Basis: ...

    @abstractmethod
    def _penalty(self, groups: np.ndarray, binary: bool) -> GroupPenalties | NoPenalty: ...

    def fit(self, problem: Regression) -> Predictor:
        """Fit one regression; see `NuisanceModel.fit`."""
        fit = self._solve(replace(problem, treatment=None))
        return lambda covariates: fit.predict(covariates)[0]

    def fit_arms(self, problem: Regression) -> Predictor:
        """Fit both arms in one regression; see `NuisanceModel.fit_arms`."""
        return self._solve(problem).predict

    def _predict(self, problem: Regression, folds: Folds) -> tuple[np.ndarray, str]:
        if folds.allow_leave_one_out and (fit := self._solve(problem)).converged:
            return fit.predict_left_out(problem), "leave-one-out"
        return super()._predict(problem, folds)

    def _start(self, source: Source[Regression]) -> tuple[LinearFit, np.ndarray, float]:
        pilot = source.pilot()
        weight, squared, treated, total = source.total(_weight_sums, chunk_rows=2**20)
        basis = self._basis(pilot.covariates, len(source))
        groups, share = basis.groups, None
        if pilot.treatment is not None:
            by_arm = groups[: basis.n_by_arm]
            groups = np.r_[groups, np.where(by_arm < 0, by_arm, by_arm + groups.max() + 1)]
            share = treated / weight
        coefficients = np.zeros(len(groups))
        if pilot.binary:
            coefficients[0] = logit(np.clip(total / weight, 1e-6, 1 - 1e-6))
        scale = float(pilot.target[pilot.weights > 0].std()) or 1.0
        # Weights are scaled to add up to the effective number of rows.
        fit = LinearFit(
            basis, pilot.binary, share, total / weight, scale, weight / squared, coefficients
        )
        return fit, groups, weight**2 / squared

    def _solve(self, source: Source[Regression]) -> LinearFit:
        fit, groups, n_rows = self._start(source)
        pilot = source.pilot()
        penalty = self._penalty(groups, fit.binary)
        # A design effect is measured on residuals, so with clusters even least squares iterates.
        iterates = fit.binary or pilot.clusters is not None
        last, last_loss = fit, np.inf
        for passes in pilot._steps(_MOST_PASSES, may_stop_early=True):
            sums = source.total(fit.sums, pilot.threads, fit.chunk_rows)
            gram, gradient, loss, by_row, by_cluster = sums
            now = fit.coefficients
            shrinkage = penalty.penalties @ (now**2 - last.coefficients**2)
            if fit.binary and loss + shrinkage > last_loss + 1e-6:
                fit = replace(fit, coefficients=(now + last.coefficients) / 2)
                continue
            moment = gradient + gram @ now
            if passes < _TUNING_PASSES:
                expected = gram.diagonal() * (1 if fit.binary else loss / n_rows)
                spread = np.maximum(by_row, np.sum(by_cluster**2, axis=0))
                inflation = np.maximum(spread / np.maximum(expected, 1e-300), 1)
                squares = loss + now @ (moment + gradient)
                penalty.update(NormalEquations(gram, moment, squares, n_rows), inflation)
            inverse = invert(gram, penalty.penalties)
            step = inverse @ (gradient - penalty.penalties * now)
            # One round of refinement undoes the rounding in an ill-conditioned inverse.
            step += inverse @ (gradient - gram @ step - penalty.penalties * (now + step))
            last, last_loss = fit, loss
            fit = replace(fit, coefficients=now + step, inverse=inverse)
            if not iterates or step @ gram @ step < self._tolerance:
                return fit
        return replace(fit, converged=False)

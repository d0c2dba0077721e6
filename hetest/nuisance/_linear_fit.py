"""A fitted linear or logistic regression on a basis: its sums and its predictions."""

import functools
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._core import Variables, add
from ._base import Regression

_CELLS_A_CHUNK = 2**21  # 16 MB of the design
_OPERATIONS, _FEWEST_ROWS = 2**28, 1024  # for a thread
_CLUSTER_POOLS = 256  # which fixes a design effect to about 9%


@dataclass(frozen=True, eq=False)
class Residuals:
    values: np.ndarray
    variances: np.ndarray
    design_effects: np.ndarray | None = None  # for each covariate, with clusters

    def design_effect(self, places: tuple[int, ...]) -> float:
        """A product of two probes is shared within clusters only if both are."""
        return 1.0 if self.design_effects is None else self.design_effects[list(places)].min()


class Basis(Protocol):
    groups: np.ndarray  # each column's penalty group; the first column is the constant
    n_by_arm: int  # so many leading columns get a coefficient that differs between arms

    def __call__(self, covariates: Variables, dtype: type = float) -> np.ndarray:
        """Return the columns, shape (columns, rows)."""


@dataclass(frozen=True)
class Arm:
    """In one arm the design is T C: the basis C, then its leading columns times a constant.

    So sums and products can be taken on C, which has about half the columns.
    """

    n_by_arm: int
    constant: float  # the treatment less the treated share

    def spread(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Return T times the values, with T's entries raised to a power."""
        return np.concatenate([values, self.constant**power * values[: self.n_by_arm]])

    def fold(self, values: np.ndarray) -> np.ndarray:
        """Return T' times the values."""
        folded = values[: len(values) - self.n_by_arm].copy()
        folded[: self.n_by_arm] += self.constant * values[len(folded) :]
        return folded


@dataclass(frozen=True, eq=False)
class LinearFit:
    basis: Basis
    binary: bool
    treated_share: float | None  # None when arms play no part
    mean: float
    scale: float
    weight_scale: float
    coefficients: np.ndarray
    gram: np.ndarray | None = None
    penalties: np.ndarray | None = None
    inverse: np.ndarray | None = None  # of the Gram matrix plus the penalties
    priors: np.ndarray | None = None  # each column's prior variance, if it was tuned
    unresolved: tuple[str, ...] = ()  # covariates along which the residuals keep a pattern
    converged: bool = True
    sketch: np.ndarray | None = None  # with many rows, it finds those whose leverage matters
    dtype: type = float  # of the columns, in passes over all the rows

    @property
    def n_arms(self) -> int:
        return 1 if self.treated_share is None else 2

    @property
    def chunk_rows(self) -> int:
        return max(2048, _CELLS_A_CHUNK // len(self.coefficients))

    @property
    def fewest_rows(self) -> int:
        """So many are worth a thread of their own."""
        return max(_FEWEST_ROWS, _OPERATIONS // len(self.coefficients) ** 2)

    def centred(self, treatment: np.ndarray | None) -> np.ndarray:
        assert treatment is not None and self.treated_share is not None
        return treatment - self.treated_share

    def with_arms(self, columns: np.ndarray, treatment: np.ndarray | None) -> np.ndarray:
        if self.treated_share is None:
            return columns
        return np.concatenate([columns, columns[: self.basis.n_by_arm] * self.centred(treatment)])

    def times_design(
        self, matrix: np.ndarray, columns: np.ndarray, treatment: np.ndarray | None
    ) -> np.ndarray:
        """Return the matrix times `with_arms`, without forming that."""
        matrix = matrix.astype(columns.dtype, copy=False)
        product = matrix[..., : len(columns)] @ columns
        if self.treated_share is not None:
            by_arm = matrix[..., len(columns) :] @ columns[: self.basis.n_by_arm]
            by_arm *= self.centred(treatment)
            product += by_arm
        return product

    def arms(self, problem: Regression, among: np.ndarray) -> list[tuple[Arm, np.ndarray]]:
        """Return each arm that has some of the marked rows, and their places."""
        if self.treated_share is None:
            return [(Arm(0, 0.0), np.flatnonzero(among))]
        return [
            (Arm(self.basis.n_by_arm, at - self.treated_share), places)
            for at in (0, 1)
            if len(places := np.flatnonzero(among & (problem.treatment == at))) or not len(problem)
        ]

    def working(self, problem: Regression, linear: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each row's weight, curvature and residual at the linear predictor."""
        weights = problem.weights * self.weight_scale
        if not self.binary:
            return weights, weights, (problem.target - self.mean) / self.scale - linear
        chance = expit(linear)
        return weights, weights * np.maximum(chance * (1 - chance), 1e-12), problem.target - chance

    def deviance(self, problem: Regression, linear: np.ndarray) -> float:
        if not self.binary:
            weights, _, residual = self.working(problem, linear)
            return weights @ residual**2
        # This is log(1 + exp(linear)), and several times as fast as np.logaddexp.
        softplus = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
        return 2 * self.weight_scale * (problem.weights @ (softplus - problem.target * linear))

    def sums(self, problem: Regression) -> tuple:
        """Return the Gram matrix, gradient, deviance, and two views of the gradient's spread."""
        is_used = problem.weights != 0  # half the copies of a censored outcome's rows are not
        arms = self.arms(problem, among=is_used if is_used.any() else ~is_used)
        by_arm = (self._sums(arm, problem.take(places)) for arm, places in arms)
        return functools.reduce(add, by_arm)

    def _sums(self, arm: Arm, problem: Regression) -> tuple:
        columns = self.basis(problem.covariates)
        linear = arm.fold(self.coefficients) @ columns
        weights, curvature, residual = self.working(problem, linear)
        influence = weights * residual
        gradient = arm.spread(columns @ influence)
        by_row = arm.spread(np.square(columns) @ influence**2, power=2)
        by_cluster = arm.spread(_cluster_sums(columns, influence, problem).T).T
        columns *= np.sqrt(curvature)
        gram = arm.spread(arm.spread(columns @ columns.T).T)
        return gram, gradient, self.deviance(problem, linear), by_row, by_cluster

    def residuals(self, problem: Regression) -> Residuals:
        """Return each row's weight times its residual, and the variance of that."""

        def of_chunk(rows: Regression) -> tuple[np.ndarray, ...]:
            columns = self.basis(rows.covariates)
            return self.working(rows, self.times_design(self.coefficients, columns, rows.treatment))

        parts = problem.map_chunks(of_chunk, problem.threads, self.chunk_rows)
        weights, curvature, residual = np.concatenate(list(parts), axis=1)
        squares = (weights * residual) ** 2
        # A stretch with no events has tiny residuals of one sign, which is no sure pattern.
        return Residuals(
            weights * residual, (squares + weights * curvature) / 2 if self.binary else squares
        )

    def predict(self, covariates: Variables) -> np.ndarray:
        chunks = covariates.chunks(self.chunk_rows)
        return np.hstack([self.means(self.basis(each), self.coefficients) for each in chunks])

    def means(self, columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Predict under each arm, from one set of coefficients or from a set for each row."""
        return self.on_outcomes_scale(self.linear(columns, coefficients))

    def on_outcomes_scale(self, linear: np.ndarray) -> np.ndarray:
        return expit(linear) if self.binary else self.mean + self.scale * linear

    def linear(self, columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        def apply(part: np.ndarray, used: np.ndarray) -> np.ndarray:
            if part.ndim > 1:
                return np.einsum("ij,ij->j", part, used)
            return (part.astype(used.dtype, copy=False) @ used).astype(float, copy=False)

        linear = apply(coefficients[: len(columns)], columns)[None]
        if self.treated_share is not None:
            effect = apply(coefficients[len(columns) :], columns[: self.basis.n_by_arm])
            linear = linear + np.outer([-self.treated_share, 1 - self.treated_share], effect)
        return linear


def _cluster_sums(columns: np.ndarray, residual: np.ndarray, problem: Regression) -> np.ndarray:
    """Sum the estimating function by cluster; pooling clusters keeps its variance."""
    if problem.clusters is None:
        return np.zeros((0, len(columns)))
    places = problem.clusters % _CLUSTER_POOLS, np.arange(len(problem))
    return sparse.csr_array((residual, places), shape=(_CLUSTER_POOLS, len(problem))) @ columns.T

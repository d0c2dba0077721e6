"""Choose ridge penalties by marginal likelihood, from a regression's sums alone."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

FREE = -1  # the group of columns that are not shrunk
_JITTER = 1e-9  # enough to make collinear columns solvable
_MOST_STEPS = 25  # a safeguard
# A logit that moves by more than 5 a standard deviation is separation, not information.
_WIDEST_LOGIT_PRIOR = 25.0
_FREE_LOGIT_PENALTY = 0.01  # a prior of 10 logits, against separation


@dataclass(frozen=True)
class NormalEquations:
    gram: np.ndarray
    moment: np.ndarray
    sum_of_squares: float
    n_rows: float


def invert(gram: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    matrix = gram + np.diag(penalties)
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.pinv(matrix, hermitian=True)
    half = lapack.dpotri(factor, lower=True)[0]
    return half + half.T - np.diag(half.diagonal())


def _solve(equations: NormalEquations, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ridge coefficients, and the diagonal of `invert`, at about half its cost."""
    matrix = equations.gram.copy()
    matrix[np.diag_indices_from(matrix)] += penalties
    # The transpose is the same matrix, in the order that LAPACK can overwrite.
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        inverse = invert(equations.gram, penalties)
        return inverse @ equations.moment, inverse.diagonal()
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]  # the inverse is root' root
    return root.T @ (root @ equations.moment), np.einsum("ij,ij->j", root, root)


class FixedPenalties:
    def __init__(self, penalties: np.ndarray) -> None:
        self.penalties = np.maximum(penalties, 1e-8)  # enough to make collinear columns solvable

    def update(self, equations: NormalEquations, inflation: np.ndarray) -> None:
        pass

    def priors(self) -> None:
        pass


class GroupPenalties:
    """One prior variance for each group of columns, tuned by MacKay's fixed point.

    A column with overwhelming evidence leaves its group, so that one true interaction among
    many is not shrunk along with the noise.
    """

    def __init__(self, groups: np.ndarray, binary: bool) -> None:
        self.shrunk = groups != FREE
        self.groups = np.unique(groups[self.shrunk], return_inverse=True)[1]
        self.binary = binary
        self.prior = np.full(len(self.groups), 0.01)
        self.noise = 1.0
        self.penalties = np.full(len(groups), _FREE_LOGIT_PENALTY if binary else _JITTER)

    def priors(self) -> np.ndarray:
        every = np.full(len(self.shrunk), np.inf)
        every[self.shrunk] = self.prior
        return every

    def start_from(self, priors: np.ndarray | None, columns: np.ndarray) -> None:
        """Begin at an earlier fit's priors for these columns, which saves most of the tuning."""
        every = self.priors()
        every[columns] = priors
        self.prior = every[self.shrunk]

    def update(self, equations: NormalEquations, inflation: np.ndarray) -> None:
        """Tune to the sums.

        `inflation` is how much noisier each column's gradient is than the model expects.
        Without it, clusters, or one rare event in a small cell, would pass for strong evidence.
        """
        if not self.shrunk.any():
            return
        inflation = inflation[self.shrunk]
        overwhelming = 2 * np.log(len(self.groups)) + 6
        before = np.inf
        for _ in range(_MOST_STEPS):
            self._set_penalties(inflation)
            coefficients, variances = _solve(equations, self.penalties)
            df = np.clip(1 - self.penalties * variances, 1e-12, 1)
            if not self.binary:
                explained = coefficients @ (equations.moment + self.penalties * coefficients)
                residual = equations.sum_of_squares - explained
                self.noise = max(residual / max(equations.n_rows - df.sum(), 1), 1e-14)
            squares = coefficients[self.shrunk] ** 2
            df = df[self.shrunk]
            released = squares > overwhelming * self.prior * df
            self.groups[released] = self.groups.max() + 1 + np.arange(released.sum())
            self.groups = np.unique(self.groups, return_inverse=True)[1]
            pooled = np.bincount(self.groups, squares) / np.bincount(self.groups, df)
            # The floor keeps a group able to come back when later sums call for it.
            low = 1e-3 * self.noise / equations.n_rows
            high = _WIDEST_LOGIT_PRIOR if self.binary else None
            self.prior = np.clip(pooled, low, high)[self.groups]
            if np.abs(df - before).sum() < 0.02 * (1 + df.sum()) and not released.any():
                break
            before = df
        self._set_penalties(inflation)

    def _set_penalties(self, inflation: np.ndarray) -> None:
        self.penalties[self.shrunk] = np.maximum(inflation * self.noise / self.prior, _JITTER)

"""Choose ridge penalties by marginal likelihood, from a regression's sums alone."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._core import divided

FREE = -1  # the group of columns that are not shrunk
_JITTER = 1e-9  # enough to make collinear columns solvable
_MOST_STEPS = 25  # a safeguard
_MANY_COLUMNS = 200  # from which single precision and extrapolation save time
_STEPS_AHEAD = 8  # so that two extrapolations go about as far as _MOST_STEPS
_MOST_COLLINEAR = 1e3  # a variance inflation factor, at which single precision keeps four digits
# A logit that moves by more than 5 a standard deviation is separation, not information.
_WIDEST_LOGIT_PRIOR = 25.0
_FREE_LOGIT_PENALTY = 0.01  # a prior of 10 logits, against separation


@dataclass(frozen=True)
class NormalEquations:
    gram: np.ndarray
    moment: np.ndarray
    sum_of_squares: float
    n_rows: float
    may_round: bool = False  # not where the sums' last digits depend on the partitions


def _factorise(gram: np.ndarray, penalties: np.ndarray, dtype: type = float) -> np.ndarray | None:
    """Return the lower Cholesky factor of the Gram matrix plus the penalties, if it has one."""
    matrix: np.ndarray = gram.astype(dtype)
    np.fill_diagonal(matrix, gram.diagonal() + penalties)
    # The transpose is the same matrix, in the order that LAPACK can overwrite.
    cholesky = lapack.dpotrf if dtype is float else lapack.spotrf
    factor, failed = cholesky(matrix.T, lower=True, overwrite_a=True)
    return None if failed else factor


def invert(gram: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    if (factor := _factorise(gram, penalties)) is None:
        return np.linalg.pinv(gram + np.diag(penalties), hermitian=True)
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = half + half.T
    np.fill_diagonal(inverse, half.diagonal())
    return inverse


def _solve(equations: NormalEquations, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ridge coefficients, and the diagonal of `invert`, at about half its cost."""
    if (factor := _factorise(equations.gram, penalties)) is None:
        inverse = invert(equations.gram, penalties)
        return inverse @ equations.moment, inverse.diagonal()
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]  # the inverse is root' root
    return root.T @ (root @ equations.moment), np.einsum("ij,ij->j", root, root)


def _solve_quickly(
    equations: NormalEquations, penalties: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Do as `_solve` does in single precision, unless the columns are too collinear for that."""
    gram, moment = equations.gram, equations.moment
    if (factor := _factorise(gram, penalties, np.float32)) is None:
        return None
    # A shrunk column's degrees of freedom lie in the last digits of the diagonals, so those are
    # worked out again in double precision.
    diagonal = gram.diagonal() + penalties
    pivots = diagonal - _squares_off_diagonal(factor, "i")
    root = lapack.strtri(factor, lower=True, overwrite_c=True)[0]
    variances = 1 / np.maximum(pivots, 1e-12 * diagonal) + _squares_off_diagonal(root, "j")
    coefficients = (root.T @ (root @ moment.astype(root.dtype))).astype(float)
    missed = moment - gram @ coefficients - penalties * coefficients
    coefficients += root.T @ (root @ missed.astype(root.dtype))  # which undoes the rounding
    return (coefficients, variances) if (variances * diagonal).max() < _MOST_COLLINEAR else None


def _squares_off_diagonal(matrix: np.ndarray, kept: str) -> np.ndarray:
    """Sum them in each row "i" or each column "j"."""
    diagonal = matrix.diagonal().copy()
    np.fill_diagonal(matrix, 0)
    squares = np.einsum(f"ij,ij->{kept}", matrix, matrix)
    np.fill_diagonal(matrix, diagonal)
    return squares


def _extrapolated(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Carry three successive prior variances some steps further, where they are falling.

    A group with little signal creeps towards 0. If its columns are orthogonal, each step adds to
    its precision a fixed multiple of what the last one added, as in Aitken's extrapolation.
    """
    earlier, later = 1 / second - 1 / first, 1 / third - 1 / second
    ratio = divided(later, earlier).clip(0, 1)
    return 1 / (1 / third + later * sum(ratio**step for step in range(1, 1 + _STEPS_AHEAD)))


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
        is_quick = is_wide = equations.may_round and len(self.penalties) >= _MANY_COLUMNS
        before, path = np.inf, [self.prior]
        for _ in range(_MOST_STEPS):
            self._set_penalties(inflation)
            solved = _solve_quickly(equations, self.penalties) if is_quick else None
            is_quick = solved is not None
            coefficients, variances = solved or _solve(equations, self.penalties)
            df = (1 - self.penalties * variances).clip(1e-12, 1)
            if not self.binary:
                explained = coefficients @ (equations.moment + self.penalties * coefficients)
                residual = equations.sum_of_squares - explained
                self.noise = max(residual / max(equations.n_rows - df.sum(), 1), 1e-14)
            squares = coefficients[self.shrunk] ** 2
            df = df[self.shrunk]
            released = squares > overwhelming * self.prior * df
            if releases := released.any():
                self.groups[released] = self.groups.max() + 1 + np.arange(released.sum())
                self.groups = np.unique(self.groups, return_inverse=True)[1]
            pooled = np.bincount(self.groups, squares) / np.bincount(self.groups, df)
            # The floor keeps a group able to come back when later sums call for it.
            low = 1e-3 * self.noise / equations.n_rows
            high = _WIDEST_LOGIT_PRIOR if self.binary else None
            self.prior = pooled.clip(low, high)[self.groups]
            if np.abs(df - before).sum() < 0.02 * (1 + df.sum()) and not releases:
                break
            before, path = df, [*path, self.prior]
            if is_wide and len(path) == 3:
                self.prior = _extrapolated(*path).clip(low, high)
                path = [self.prior]
        self._set_penalties(inflation)

    def _set_penalties(self, inflation: np.ndarray) -> None:
        self.penalties[self.shrunk] = np.maximum(inflation * self.noise / self.prior, _JITTER)

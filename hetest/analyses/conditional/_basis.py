"""The columns by which the other modifiers are held fixed.

A spline of all the modifiers serves every test, less the columns that read the tested one. A proxy
may follow the others in a way that it misses: by a jump, as a pension follows age, or along an
index of several. So each modifier gains the columns of those kinds that clearly help to predict it.
No outcome is read in choosing them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ..._core import ScoredRows, Variables, divided, is_continuous
from ...nuisance import SplineBasis

_MOST_LEVERAGE, _HOPELESS_LEVERAGE = 0.2, 0.5  # of the mean row or cluster
_MOST_JUMPS = 3  # for each modifier; a limit on time
_KNOTS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95])  # quantiles of an index
_CLEAR = 16  # a chi-squared's excess over its df: a z of 4, which a search seldom finds in noise


@dataclass(frozen=True)
class _Jump:
    place: int
    cut: float

    def __len__(self) -> int:
        return 1

    def __call__(self, modifiers: Variables, spline: np.ndarray) -> np.ndarray:
        return 1.0 * (modifiers.items[self.place].values > self.cut)[None]


@dataclass(frozen=True, eq=False)
class _Index:
    """A broken line along a combination of the spline's columns."""

    coefficients: np.ndarray
    knots: np.ndarray

    def __len__(self) -> int:
        return len(self.knots)

    def __call__(self, modifiers: Variables, spline: np.ndarray) -> np.ndarray:
        return np.maximum(self.coefficients @ spline - self.knots[:, None], 0)


class Basis:
    """The spline's columns, and then those that were added for one modifier's test."""

    def __init__(self, spline: SplineBasis, modifiers: Variables) -> None:
        self.spline, self.additions = spline, list[_Jump | _Index]()
        self.added_for = list[int]()  # the tested modifier's place, for each added column
        # The marks of gaps follow the modifiers themselves.
        gappy = [at for at, x in enumerate(modifiers) if x.has_gaps and not x.levels]
        self.owners = np.r_[: len(modifiers.items), np.array(gappy, dtype=int)]

    def __call__(self, rows: ScoredRows) -> np.ndarray:
        """Return shape (columns, rows)."""
        filled = rows.modifiers.without_gaps()
        spline = self.spline(filled)
        added = [each(filled, spline) for each in self.additions]
        return np.vstack([spline, *added]) if added else spline

    def extend(self, place: int, additions: list[_Jump | _Index]) -> None:
        self.additions += additions
        self.added_for += [place] * sum(map(len, additions))

    def ignoring(self, places: list[int]) -> np.ndarray:
        """Mark the spline's columns that read none of these modifiers."""
        return ~self.spline.reads(np.flatnonzero(np.isin(self.owners, places)))


class Pilot:
    """Chooses the basis: first the richest spline that the rows or clusters can bear."""

    def __init__(self, rows: ScoredRows, weights: np.ndarray, n_rows: int) -> None:
        self.filled, self.weights = rows.modifiers.without_gaps(), weights
        self.n_units = len(rows) if rows.clusters is None else len(np.unique(rows.clusters))
        most = round(len(rows) ** 0.25) + 1
        for n_curves, products in ((most, True), (2, True), (most, False), (2, False), (0, False)):
            spline = SplineBasis(self.filled, n_curves, products)
            self.columns = spline(self.filled)
            self.gram = (self.columns * weights) @ self.columns.T
            root = whitening(self.gram * n_rows / len(rows))
            leverage = len(root) / n_rows
            if rows.clusters is not None:
                leverage = leverages(root @ self.columns, weights, rows).mean()
            if leverage <= _MOST_LEVERAGE:
                break
        if leverage > _HOPELESS_LEVERAGE:
            raise ValueError(
                "given_others=True needs at least twice as many rows, or clusters, as the "
                "modifiers have terms. Use fewer modifiers, or merge levels."
            )
        self.basis = Basis(spline, rows.modifiers)
        self.orders = {
            at: np.argsort(x.values) for at, x in enumerate(self.filled) if is_continuous(x)
        }

    def _fit(self, targets: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Return the coefficients of each row of `targets` on the spline."""
        return (targets * self.weights) @ self.columns.T @ root.T @ root

    def _residuals(self, targets: np.ndarray, root: np.ndarray) -> np.ndarray:
        return targets - self._fit(targets, root) @ self.columns

    def _best_jump(self, residuals: np.ndarray, without: list[int]) -> _Jump | None:
        """Cut where the residuals' running sum is furthest from 0."""
        best, largest, weighted = None, 0.0, self.weights * residuals
        for place, order in self.orders.items():
            values = self.filled.items[place].values[order]
            sums = np.abs(weighted[order].cumsum()[:-1]) * (np.diff(values) > 0)
            if place not in without and sums.max() > largest:
                best, largest = _Jump(place, values[sums.argmax()]), sums.max()
        return best

    def additions(self, target: np.ndarray, without: list[int]) -> list[_Jump | _Index]:
        """List the jumps, and the curve along its fit, that clearly help to predict a rule."""
        root = whitening(self.gram, self.basis.ignoring(without))
        coefficients = self._fit(target, root)
        fitted = coefficients @ self.columns
        residuals, added = target - fitted, np.empty((0, len(target)))
        found = list[_Jump | _Index]()

        def try_adding(addition: _Jump | _Index) -> bool:
            nonlocal residuals, added
            own = self._residuals(addition(self.filled, self.columns), root)
            both = np.r_[added, own]
            orthonormal = whitening((both * self.weights) @ both.T) @ both
            slopes = orthonormal @ (self.weights * residuals)
            squares = self.weights @ residuals**2
            if self.n_units * (slopes @ slopes) <= (_CLEAR + len(own)) * squares:
                return False
            residuals, added = residuals - slopes @ orthonormal, both
            found.append(addition)
            return True

        for _ in range(_MOST_JUMPS):
            if (jump := self._best_jump(residuals, without)) is None or not try_adding(jump):
                break
        try_adding(_Index(coefficients, np.quantile(fitted, _KNOTS)))
        return found


def whitening(gram: np.ndarray, is_used: np.ndarray | bool = True) -> np.ndarray:
    """Return R with R gram R' = I, on the used columns that others do not determine."""
    scales = divided(np.ones(len(gram)), np.sqrt(gram.diagonal())) * is_used
    factor, order, rank, _ = linalg.lapack.dpstrf(gram * np.outer(scales, scales), 1e-9, lower=True)
    root, kept = np.zeros((rank, len(gram))), order[:rank] - 1
    root[:, kept] = linalg.solve_triangular(factor[:rank, :rank], np.diag(scales[kept]), lower=True)
    return root


def leverages(orthonormal: np.ndarray, weights: np.ndarray, rows: ScoredRows) -> np.ndarray:
    """Give each row its own leverage, or that of its cluster's mean."""
    if rows.clusters is None:
        return weights * np.einsum("ij,ij->j", orthonormal, orthonormal)
    clusters = np.unique(rows.clusters, return_inverse=True)[1]
    totals = summing(clusters, weights, clusters.max() + 1) @ orthonormal.T
    return divided(np.sum(totals**2, axis=1), np.bincount(clusters, weights))[clusters]


def summing(groups: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    """Return the matrix, of shape (groups, rows), that makes each group's weighted sum."""
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), (count, len(groups)))

"""Multiply the tables by a batch of multipliers: where most of a fit's time goes."""

import numpy as np
from scipy import sparse

from ._tables import Tables

_SPARSE_BELOW = 0.1  # the share of nonzero entries at which the two products take as long


class Drawer:
    """Gives sums over units of e_u S_u and e_u B_u, for each cell.

    e is the multiplier less its mean, weighted by `shares`. That subtracts each estimate.
    """

    def __init__(
        self, by_unit: np.ndarray | sparse.csr_array, shares: np.ndarray, like: Tables, dtype: type
    ) -> None:
        n_cells, n_sided = like.n_cells, like.n_sided
        self._sided_scores, self._other_scores, self._slopes = (
            _CentredProduct(by_unit[rows], shares, dtype)
            for rows in (slice(n_sided), slice(n_sided, n_cells), slice(n_cells, n_cells + n_sided))
        )

    def __call__(self, multipliers: np.ndarray, contrasts: bool) -> tuple[np.ndarray, np.ndarray]:
        """Take shape (units, draws). Without `contrasts`, give only the one-sided tests' cells."""
        n_sided, n_draws = self._slopes.n_rows, multipliers.shape[1]
        n_cells = n_sided + contrasts * self._other_scores.n_rows
        scores, slopes = (np.empty((n, n_draws), multipliers.dtype) for n in (n_cells, n_sided))
        self._sided_scores.fill(scores[:n_sided], multipliers)
        self._slopes.fill(slopes, multipliers)
        if contrasts:
            self._other_scores.fill(scores[n_sided:], multipliers)
        return scores, slopes


class _CentredProduct:
    """Holds the rows of narrow bins as a sparse matrix, and the others as a dense one."""

    def __init__(
        self, table: np.ndarray | sparse.csr_array, shares: np.ndarray, dtype: type
    ) -> None:
        self.n_rows, totals = table.shape[0], np.asarray(table.sum(axis=1))
        is_sparse = np.ones(self.n_rows, dtype=bool)
        if isinstance(table, np.ndarray):
            is_sparse = np.count_nonzero(table, axis=1) < _SPARSE_BELOW * table.shape[1]
        self.sparse_rows, self.dense_rows = np.flatnonzero(is_sparse), np.flatnonzero(~is_sparse)
        # Column by column, each multiplier is read once and the few sums stay in cache.
        self.sparse = sparse.csc_array(table[self.sparse_rows], dtype=dtype)
        self.sparse_totals: np.ndarray = totals[is_sparse].astype(dtype)
        self.shares: np.ndarray = shares.astype(dtype)
        self.dense: np.ndarray = np.empty((len(self.dense_rows), len(shares)), dtype)
        for first in range(0, len(self.dense), 256):
            rows = self.dense_rows[first : first + 256]
            self.dense[first : first + 256] = table[rows] - np.outer(totals[rows], shares)

    def fill(self, sums: np.ndarray, multipliers: np.ndarray) -> None:
        if not len(self.sparse_rows):
            np.matmul(self.dense, multipliers, out=sums)
            return
        means = self.shares @ multipliers
        sums[self.sparse_rows] = self.sparse @ multipliers - np.outer(self.sparse_totals, means)
        sums[self.dense_rows] = self.dense @ multipliers

"""Multiply the tables by a batch of multipliers: where most of a fit's time goes."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ._tables import CellSums, Tables

_SPARSE_BELOW = 0.1  # the share of nonzero entries at which the two products take as long


class Drawer:
    """Gives sums over units of e_u S_u and e_u B_u, for each cell.

    e is the multiplier less its mean, weighted by `shares`. That subtracts each estimate.
    """

    def __init__(
        self, by_unit: np.ndarray | sparse.csr_array, shares: np.ndarray, like: Tables, dtype: type
    ) -> None:
        self.by_unit, self.shares, self.dtype = by_unit, shares, dtype
        self.n_cells, self.n_sided = like.n_cells, like.n_sided
        self._products: dict[object, _CentredProduct] = {}

    def _product(self, start: int, stop: int, offset: float = 0.0) -> "_CentredProduct":
        """Prepare some rows of the tables, with `offset` times their slopes added."""
        if (key := (start, stop, offset)) not in self._products:
            table = self.by_unit[start:stop]
            if offset:
                table = table + offset * self.by_unit[self.n_cells + start : self.n_cells + stop]
            self._products[key] = _CentredProduct(table, self.shares, self.dtype)
        return self._products[key]

    def prepare(self, *, contrasts: bool, offset: float | None) -> Callable[[np.ndarray], CellSums]:
        """Return a function of multipliers, shape (units, draws).

        Without `contrasts` it gives only the one-sided tests' cells. Given the one `offset` that
        those will use, it may add the slopes to the scores beforehand, which halves the work.
        """
        n_sided, n_cells = self.n_sided, self.n_cells
        is_added = offset == 0 or (offset is not None and not contrasts)
        sided = self._product(0, n_sided, (offset or 0.0) * is_added)
        others = self._product(n_sided, n_cells if contrasts else n_sided)
        slopes = self._product(n_cells, n_cells + n_sided * (not is_added))

        def draw(multipliers: np.ndarray) -> CellSums:
            sums = np.empty(
                (n_sided + others.n_rows + slopes.n_rows, multipliers.shape[1]), self.dtype
            )
            parts = np.split(sums, [n_sided, n_sided + others.n_rows])
            for product, part in zip((sided, others, slopes), parts):
                product.fill(part, multipliers)
            return CellSums(sums[: n_sided + others.n_rows], parts[2])

        return draw


class _CentredProduct:
    """Holds the rows of narrow bins as a sparse matrix, and the others as a dense one."""

    def __init__(
        self, table: np.ndarray | sparse.csr_array, shares: np.ndarray, dtype: type
    ) -> None:
        self.n_rows = table.shape[0]
        totals = np.asarray(table.sum(axis=1))
        is_sparse = np.ones(self.n_rows, dtype=bool)
        if isinstance(table, np.ndarray):
            is_sparse = np.count_nonzero(table, axis=1) < _SPARSE_BELOW * table.shape[1]
        self.sparse_rows = np.flatnonzero(is_sparse)
        self.dense_rows = np.flatnonzero(~is_sparse)
        # Column by column, each multiplier is read once and the few sums stay in cache.
        self.sparse = sparse.csc_array(table[self.sparse_rows], dtype=dtype)
        self.sparse_totals: np.ndarray = totals[is_sparse].astype(dtype)
        self.shares: np.ndarray = shares.astype(dtype)
        self.dense: np.ndarray = np.empty((len(self.dense_rows), len(shares)), dtype)
        for first in range(0, len(self.dense), 256):
            rows = self.dense_rows[first : first + 256]
            self.dense[first : first + 256] = table[rows] - np.outer(totals[rows], shares)

    def fill(self, sums: np.ndarray, multipliers: np.ndarray) -> None:
        if not len(self.sparse_rows) and self.n_rows:
            np.matmul(self.dense, multipliers, out=sums)
        if not len(self.sparse_rows):
            return
        means = self.shares @ multipliers
        sums[self.sparse_rows] = self.sparse @ multipliers - np.outer(self.sparse_totals, means)
        sums[self.dense_rows] = self.dense @ multipliers

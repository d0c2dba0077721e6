"""Eight draws from each set of random signs, for little more than the work of one.

The units are dealt at random into eight parts, and a cell is summed over each part. Turning over
all the signs of some parts leaves a fair set of signs, so the sum of the parts, each times +1 or
-1, is itself an exact draw. The rows of a Hadamard matrix give eight such sums. They are
uncorrelated, and close to independent where a cell is spread over the parts.

Multiply the tables by a batch of multipliers: where much of a fit's time goes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import hadamard

from .._core import stream
from ._multipliers import GROUP
from ._plan import Plan
from ._tables import CellSums, Tables

N_PARTS = 8  # a power of two, as a Hadamard matrix needs
_FEWEST_SETS = 1000  # so that a p-value is never less sure than one from 1,000 separate draws
_FEWEST_UNITS = 128  # with fewer, combining the parts costs as much as it saves
_SPARSE_BELOW = 0.1  # the share of nonzero entries at which the two products take as long
_CHUNK_ROWS = 64  # of the table, centred at a time to save memory


@dataclass(frozen=True, eq=False)
class HadamardSplit:
    units: tuple[np.ndarray | slice, ...] = (slice(None),)  # by default, one part holds them all

    @classmethod
    def of(cls, plan: Plan) -> "HadamardSplit":
        """Only the default is dealt into parts, and only when its draws are many and costly."""
        options, multipliers = plan.options, plan.multipliers
        has_many_sets = options.n_boot >= N_PARTS * _FEWEST_SETS
        if not (
            options.method.economises_draws
            and has_many_sets
            and multipliers.n_units >= _FEWEST_UNITS
        ):
            return cls()
        order = stream(multipliers.seed, "parts").permutation(multipliers.n_units)
        return cls(tuple(np.sort(units) for units in np.array_split(order, N_PARTS)))

    def __len__(self) -> int:
        return len(self.units)

    def split(self, by_unit: np.ndarray) -> list[np.ndarray]:
        return [by_unit[units] for units in self.units]

    def sets_for(self, start: int, stop: int) -> tuple[int, int]:
        """Return the whole groups of sets of multipliers that give a range of draws."""
        return start // len(self), -(-stop // len(self) // GROUP) * GROUP

    def combine(self, by_part: np.ndarray) -> np.ndarray:
        """Turn sums of shape (parts, cells, sets) into draws of shape (cells, sets * parts)."""
        if len(self) == 1:
            return by_part[0]
        signs = hadamard(len(self), dtype=by_part.dtype)
        return (by_part.reshape(len(self), -1).T @ signs).reshape(by_part.shape[1], -1)


class DrawSums:
    """Gives sums over units of e_u S_u and e_u D_u, for each cell.

    e is the multiplier less its mean, weighted by `shares`. That subtracts each estimate.
    """

    def __init__(
        self,
        by_unit: np.ndarray | sparse.csr_array,
        shares: np.ndarray,
        like: Tables,
        parts: HadamardSplit,
        dtype: type,
    ) -> None:
        self.by_unit, self.shares, self.parts, self.dtype = by_unit, shares, parts, dtype
        self.n_cells, self.n_sided = like.n_cells, like.n_sided
        self._products: dict[object, _CentredProduct] = {}

    def _product(self, start: int, stop: int, offset: float = 0.0) -> "_CentredProduct":
        """Prepare some rows of the tables, with `offset` times their denominators added."""
        if (key := (start, stop, offset)) not in self._products:
            table = self.by_unit[start:stop]
            if offset:
                table = table + offset * self.by_unit[self.n_cells + start : self.n_cells + stop]
            self._products[key] = _CentredProduct(table, self.shares, self.parts, self.dtype)
        return self._products[key]

    def prepare(
        self, *, contrasts: bool, offset: float | None
    ) -> Callable[[list[np.ndarray], int], CellSums]:
        """Return a function of each part's multipliers, and of how many draws to keep.

        Without `contrasts` it gives only the one-sided tests' cells. Given the one `offset` that
        those will use, it may add the denominators to the scores beforehand, which halves the work.
        """
        n_sided, n_cells = self.n_sided, self.n_cells
        is_added = offset == 0 or (offset is not None and not contrasts)
        sided = self._product(0, n_sided, (offset or 0.0) * is_added)
        others = self._product(n_sided, n_cells if contrasts else n_sided)
        denominators = self._product(n_cells, n_cells + n_sided * (not is_added))
        n_scores = n_sided + others.n_rows

        def draw(multipliers: list[np.ndarray], n_draws: int) -> CellSums:
            shape = len(multipliers), n_scores + denominators.n_rows, multipliers[0].shape[1]
            by_part = np.empty(shape, self.dtype)
            spans = np.split(by_part, [n_sided, n_scores], axis=1)
            for product, span in zip((sided, others, denominators), spans):
                product.fill(span, multipliers)
            sums = self.parts.combine(by_part)[:, :n_draws]
            return CellSums(sums[:n_scores], sums[n_scores:])

        return draw


def _sparse_rows(table: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Mark the rows that are mostly zero, and return them: SciPy's own conversion is slow."""
    is_entry = table != 0
    counts = np.array([np.count_nonzero(row) for row in is_entry], dtype=int)
    is_sparse = counts < _SPARSE_BELOW * table.shape[1]
    is_entry[~is_sparse] = False
    places = np.flatnonzero(is_entry)
    parts = table.take(places), places % table.shape[1], np.r_[0, counts[is_sparse].cumsum()]
    return is_sparse, sparse.csr_array(parts, (is_sparse.sum(), table.shape[1]))


class _CentredProduct:
    """Holds the rows of narrow bins as sparse matrices, and the others as dense ones."""

    def __init__(
        self,
        table: np.ndarray | sparse.csr_array,
        shares: np.ndarray,
        parts: HadamardSplit,
        dtype: type,
    ) -> None:
        self.n_rows = table.shape[0]
        totals = np.asarray(table.sum(axis=1))
        is_sparse, narrow = np.ones(self.n_rows, dtype=bool), table
        if isinstance(table, np.ndarray):
            is_sparse, narrow = _sparse_rows(table)
        self.sparse_rows = np.flatnonzero(is_sparse)
        self.dense_rows = np.flatnonzero(~is_sparse)
        # Column by column, each multiplier is read once and the few sums stay in cache.
        narrow = sparse.csc_array(narrow, dtype=dtype)
        self.sparse = [narrow[:, units] for units in parts.units]
        self.sparse_totals: np.ndarray = totals[is_sparse].astype(dtype)
        self.shares = parts.split(shares.astype(dtype))
        self.dense: list[np.ndarray] = [
            np.empty((len(self.dense_rows), len(each)), dtype) for each in self.shares
        ]
        for first in range(0, len(self.dense_rows), _CHUNK_ROWS):
            rows = self.dense_rows[first : first + _CHUNK_ROWS]
            centred = (table[rows] - np.outer(totals[rows], shares)).astype(dtype)
            for dense, units in zip(self.dense, parts.units):
                dense[first : first + _CHUNK_ROWS] = centred[:, units]

    def fill(self, by_part: np.ndarray, multipliers: list[np.ndarray]) -> None:
        """Write each part's sums into `by_part`, shape (parts, rows, draws)."""
        for at, (sums, own) in enumerate(zip(by_part, multipliers)):
            if len(self.sparse_rows):
                centring = np.outer(self.sparse_totals, self.shares[at] @ own)
                sums[self.sparse_rows] = self.sparse[at] @ own - centring
                sums[self.dense_rows] = self.dense[at] @ own
            elif self.n_rows:
                np.matmul(self.dense[at], own, out=sums)

"""Multiply the tables by a batch of multipliers: where much of a fit's time goes.

One set of random signs can give many draws, for little more than the work of one. The units are
dealt at random into parts, and a cell is summed over each part. Turning over all the signs of some
parts leaves a fair set of signs, so the sum of the parts, each times +1 or -1, is itself an exact
draw. The rows of a Hadamard matrix give as many such sums as there are parts. They are
uncorrelated, and close to independent where a cell is spread over the parts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import hadamard

from .._core import map_threads, stream
from ._multipliers import GROUP
from ._plan import Plan
from ._tables import BLOCK_ENTRIES, CellSums, Tables

_MANY_DRAWS = 8000
_FEWEST_PARTS, _MOST_PARTS = 8, 32  # with more, combining them costs more than it saves
_FEWEST_UNITS = 16  # in a part
_CHUNK_ROWS = 128  # of a table, so that the steps on them stay in the processor's cache
_SPARSE_BELOW = 0.1  # the share of nonzero entries at which the two products take as long


@dataclass(frozen=True, eq=False)
class HadamardSplit:
    n_units: int
    units: tuple[np.ndarray, ...] = ()  # of each part; by default, one part holds them all

    @classmethod
    def of(cls, plan: Plan) -> "HadamardSplit":
        """Only the default is dealt into parts, and only when its draws are many and costly."""
        options, count = plan.options, plan.multipliers.n_units
        n_parts = min(2 ** int(np.log2(count)) // _FEWEST_UNITS, _MOST_PARTS)
        is_worthwhile = options.n_boot >= _MANY_DRAWS and n_parts >= _FEWEST_PARTS
        if not (options.method.economises_draws and is_worthwhile):
            return cls(count)
        order = stream(plan.multipliers.seed, "parts").permutation(count)
        return cls(count, tuple(np.sort(units) for units in np.array_split(order, n_parts)))

    def __len__(self) -> int:
        return len(self.units) or 1

    @cached_property
    def places(self) -> np.ndarray:
        """Each part's units in a row, which ends in one or two spare places numbered `n_units`."""
        units = self.units or (np.arange(self.n_units),)
        places = np.full((len(units), len(units[0]) + 1), self.n_units)
        for row, own in zip(places, units):
            row[: len(own)] = own
        return places

    def split(self, by_unit: np.ndarray) -> np.ndarray:
        """Turn shape (units, ...) into (parts, places, ...), with 0 in the spare places."""
        by_place = by_unit.take(self.places, axis=0, mode="clip")
        by_place[self.places == self.n_units] = 0
        return by_place

    def sets_for(self, start: int, stop: int) -> tuple[int, int]:
        """Return the whole groups of sets of multipliers that give a range of draws."""
        return start // len(self), -(-stop // len(self) // GROUP) * GROUP

    def product(self, by_part: np.ndarray, multipliers: np.ndarray, out: np.ndarray) -> None:
        """Multiply (parts, cells, places) by (parts, places, sets), into (cells, sets * parts)."""
        if len(self) == 1:
            np.matmul(by_part[0], multipliers[0], out=out)
            return
        for first in range(0, len(out), _CHUNK_ROWS):
            rows = slice(first, first + _CHUNK_ROWS)
            self.combine(by_part[:, rows] @ multipliers, out[rows])

    def combine(self, sums: np.ndarray, out: np.ndarray) -> None:
        """Turn sums of shape (parts, cells, sets) into draws of shape (cells, sets * parts)."""
        if len(self) == 1:
            out[:] = sums
            return
        signs = self._signs.astype(sums.dtype)
        np.matmul(sums.reshape(len(self), -1).T, signs, out=out.reshape(-1, len(self)))

    @cached_property
    def _signs(self) -> np.ndarray:
        return hadamard(len(self))


class DrawSums:
    """Gives sums over units of e_u S_u and e_u D_u, for each cell.

    e is the multiplier less its mean, weighted by `shares`. That subtracts each estimate. The
    product takes that mean in each part's last place, where the table holds minus its total.
    """

    def __init__(
        self,
        by_unit: np.ndarray | sparse.csr_array,
        shares: np.ndarray,
        like: Tables,
        parts: HadamardSplit,
        dtype: type,
    ) -> None:
        self.by_unit, self.parts, self.dtype, self.threads = by_unit, parts, dtype, like.threads
        self.shares = parts.split(shares.astype(dtype))[:, None]
        self.n_cells, self.n_sided, self.n_shared = like.n_cells, like.n_sided, like.n_shared
        self._products: dict[object, _Product] = {}

    def _product(self, start: int, stop: int, offset: float = 0.0) -> "_Product":
        """Prepare some rows of the tables, with `offset` times their denominators added."""
        if (key := (start, stop, offset)) not in self._products:
            table = self.by_unit[start:stop]
            if offset:
                table = table + offset * self.by_unit[self.n_cells + start : self.n_cells + stop]
            self._products[key] = _Product(table, self.parts, self.dtype, self.threads)
        return self._products[key]

    def prepare(
        self, *, contrasts: bool, offset: float | None
    ) -> Callable[[np.ndarray, int], CellSums]:
        """Return a function of each part's multipliers, and of how many draws to keep.

        Without `contrasts` it gives only the one-sided tests' cells. Given the one `offset` that
        those will use, it adds the denominators to their scores beforehand. The cells that a
        contrast also reads are then drawn twice, with that part and without.
        """
        n_sided, n_cells = self.n_sided, self.n_cells
        n_apart = n_sided if offset is None else self.n_shared if offset and contrasts else 0
        apart = (0, n_apart, offset) if offset else (n_cells, n_cells + n_apart, 0.0)
        products = (
            self._product(0, n_apart),
            self._product(n_apart, n_sided, offset or 0.0),
            self._product(n_sided, n_cells if contrasts else n_sided),
            self._product(*apart),
        )
        ends = np.cumsum([product.n_rows for product in products])

        def draw(multipliers: np.ndarray, n_draws: int) -> CellSums:
            multipliers[:, -1:] = self.shares @ multipliers
            sums = np.empty((ends[-1], multipliers[:, 0].size), self.dtype)
            for product, span in zip(products, np.split(sums, ends[:-1])):
                product.fill(span, multipliers)
            means = np.empty_like(sums[:1])
            self.parts.combine(multipliers[:, -1:], means)
            scores, rest = np.split(sums[:, :n_draws], ends[-2:-1])
            if offset:
                return CellSums(scores, rest[:0], less_delta=rest, mean_signs=means[0, :n_draws])
            return CellSums(scores, rest, mean_signs=means[0, :n_draws])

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


class _Product:
    """Some rows of a table, with minus their totals in the spare places, laid out by part.

    The rows of narrow bins are held as a sparse matrix, unless small parts make that slower.
    """

    def __init__(
        self, table: np.ndarray | sparse.csr_array, parts: HadamardSplit, dtype: type, threads: int
    ) -> None:
        self.n_rows, self.parts = table.shape[0], parts
        self.is_sparse = np.full(self.n_rows, sparse.issparse(table))
        if isinstance(table, np.ndarray):
            self.dense = _dense_by_part(table, parts, dtype, threads)
            if len(parts) == 1 and self.n_rows:
                self.is_sparse, narrow = _sparse_rows(self.dense[0])
                self.dense, self.sparse = self.dense[:, ~self.is_sparse], narrow.tocsc()
        elif self.n_rows:
            self.sparse = _sparse_by_part(table, parts, dtype)

    def fill(self, out: np.ndarray, multipliers: np.ndarray) -> None:
        """Write the draws into `out`, shape (rows, draws)."""
        if self.is_sparse.all() and self.n_rows:
            self.parts.combine(self.sparse @ multipliers.reshape(-1, multipliers.shape[2]), out)
        elif self.is_sparse.any():
            out[self.is_sparse] = self.sparse @ multipliers[0]
            out[~self.is_sparse] = self.dense[0] @ multipliers[0]
        elif self.n_rows:
            self.parts.product(self.dense, multipliers, out)


def _dense_by_part(
    table: np.ndarray, parts: HadamardSplit, dtype: type, threads: int
) -> np.ndarray:
    """Return shape (parts, rows, places)."""
    by_place: np.ndarray = np.empty((len(table), *parts.places.shape), dtype)

    def fill(first: int) -> None:
        rows = slice(first, first + _CHUNK_ROWS)
        totals = table[rows].sum(axis=1, keepdims=True)
        padded: np.ndarray = np.hstack([table[rows], -totals], dtype=dtype)
        padded.take(parts.places, axis=1, out=by_place[rows], mode="clip")

    firsts = range(0, len(table), _CHUNK_ROWS)
    list(map_threads(fill, firsts, threads if table.size > BLOCK_ENTRIES else 1))
    return by_place.swapaxes(0, 1)


def _sparse_by_part(table: sparse.csr_array, parts: HadamardSplit, dtype: type) -> sparse.csc_array:
    """Return a block for each part down the diagonal, shape (parts * rows, parts * places).

    Column by column, each multiplier is read once and the few sums stay in cache.
    """
    totals = sparse.csc_array(-table.sum(axis=1)[:, None])
    padded = sparse.hstack([table.tocsc(), totals], dtype=dtype)[:, parts.places.ravel()]
    n_entries = np.diff(padded.indptr[:: parts.places.shape[1]])
    rows = padded.indices + table.shape[0] * np.repeat(np.arange(len(parts)), n_entries)
    shape = len(parts) * table.shape[0], parts.places.size
    return sparse.csc_array((padded.data, rows, padded.indptr), shape)

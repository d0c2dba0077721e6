"""Reduce the rows to sums over cells, after which no step needs the rows.

With weights w and centred scores c, two tables hold the sums of w c and of w for each cell and
unit. Their first row is the total over all cells.
"""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._core import ScoredRows, Source, Variables, row_weights
from ..policy import Cells, RuleCells
from ._multipliers import Multipliers
from ._plan import Plan, PlannedClass
from ._precision import arm_free

# Columns of Tables.moments: sums over rows of 1, A, w w, (w c) w and (w c) (w c).
# The last three come again with each row's term times `arm_free`.
ROWS, TREATED, WEIGHT_BY_WEIGHT, SCORE_BY_WEIGHT, SCORE_BY_SCORE = range(5)
ARM_FREE = 3  # how many columns further on
_CHUNK_ROWS = 2**19


class _Everyone(Cells):
    n_cells = 1

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, None]:
        return np.zeros((1, len(modifiers)), dtype=np.intp), None


@dataclass(frozen=True, eq=False)
class CellSums:
    """Sums of w c and of w over each cell: the observed ones, or a column for each draw."""

    scores: np.ndarray
    weights: np.ndarray
    contrast_scale: float = 1.0  # a factor for the quantitative test alone

    def negated(self) -> "CellSums":
        return CellSums(-self.scores, -self.weights, self.contrast_scale)


@dataclass(frozen=True, eq=False)
class Tables:
    mean: float
    by_unit: np.ndarray | sparse.csr_array  # both tables, stacked: (2 * cells, units)
    observed: CellSums
    moments: np.ndarray  # over rows, whatever the units are
    squared_moments: np.ndarray  # the same, but with the square of a cell that is a rule
    spans: dict[Hashable, range]
    n_sided: int  # the one-sided tests read only this many of the cells, which come first

    @property
    def n_rows(self) -> float:
        return float(self.moments[0, ROWS])

    @property
    def n_cells(self) -> int:
        return len(self.moments)

    @property
    def is_constant(self) -> bool:
        return bool(self.moments[0, SCORE_BY_SCORE] == 0)

    def places(self, planned: PlannedClass) -> slice | np.ndarray:
        """Say where a search's cells are in the tables."""
        places = np.concatenate([np.asarray(self.spans[cells.key]) for cells in planned.cells])
        return slice(places[0], places[-1] + 1) if np.all(np.diff(places) == 1) else places

    def unit_batches(self, n_rules: int = 0) -> Iterator[CellSums]:
        """Yield the tables a few units at a time, so that sums over `n_rules` rules stay small."""
        step = max(1, 2**20 // max(n_rules, self.n_cells))
        for first in range(0, self.by_unit.shape[1], step):
            block = as_dense(self.by_unit[:, first : first + step])
            yield CellSums(block[: self.n_cells], block[self.n_cells :])

    @functools.cached_property
    def unit_totals(self) -> CellSums:
        return CellSums(*as_dense(self.by_unit[[0, self.n_cells]]))

    def contrast_sums(self, multipliers: np.ndarray) -> CellSums:
        """Return sums over units of the multipliers times S_u, with no centring."""
        return CellSums(self.by_unit[: self.n_cells] @ multipliers, np.empty(0))


def as_dense(table: np.ndarray | sparse.csr_array) -> np.ndarray:
    return table if isinstance(table, np.ndarray) else table.toarray()


def sum_by_unit(
    source: Source[ScoredRows], plan: Plan, centre: float
) -> tuple[np.ndarray | sparse.csr_array, np.ndarray]:
    """Return the stacked tables of cells by units, and each cell's two kinds of moments."""
    cells = [_Everyone(), *plan.cells]
    tally = functools.partial(_tally, cells=cells, centre=centre, multipliers=plan.multipliers)
    if isinstance(source, ScoredRows) and not plan.is_dense(len(source)):
        return tally(source, dense=False)
    return source.total(tally, plan.options.threads, _CHUNK_ROWS)


def build_tables(source: Source[ScoredRows], plan: Plan, resolution: float) -> Tables:
    cells = [_Everyone(), *plan.cells]
    known = source if isinstance(source, ScoredRows) else source.pilot()
    centre = float(np.average(known.scores, weights=known.weights))
    by_unit, both = sum_by_unit(source, plan, centre)
    moments = both[0]
    n_cells, n_rows = len(moments), moments[0, ROWS]
    scores, weights = np.split(np.asarray(by_unit.sum(axis=1)), 2)
    shift = scores[0] / n_rows
    # The columns w w, (w c) w and (w c) (w c), each beside its arm-free twin.
    squared_weights, mixed, squares = (
        both[..., column::ARM_FREE]
        for column in (WEIGHT_BY_WEIGHT, SCORE_BY_WEIGHT, SCORE_BY_SCORE)
    )
    if known is not source:  # the centre was only the pilot's mean
        by_unit[:n_cells] -= shift * by_unit[n_cells:]
        # With c - shift in place of c, expand the products.
        squares += shift * (shift * squared_weights - 2 * mixed)
        mixed -= shift * squared_weights
    scores = scores - shift * weights
    # Rounding error is no evidence.
    if moments[0, SCORE_BY_SCORE] <= resolution**2 * moments[0, WEIGHT_BY_WEIGHT]:
        keep = np.repeat([0.0, 1.0], n_cells)
        by_unit = sparse.diags_array(keep, format="csr") @ by_unit
        scores[:], mixed[:], squares[:] = 0, 0, 0
    ends = np.cumsum([each.n_cells for each in cells])
    spans = {each.key: range(end - each.n_cells, end) for each, end in zip(cells, ends)}
    n_sided = 1 + sum(each.n_cells for each in plan.sided_cells)
    observed = CellSums(scores, weights)
    return Tables(float(centre + shift), by_unit, observed, moments, both[1], spans, n_sided)


def _tally(
    rows: ScoredRows,
    cells: list[Cells],
    centre: float,
    multipliers: Multipliers,
    dense: bool = True,
) -> tuple[np.ndarray | sparse.csr_array, np.ndarray]:
    weights, centred = row_weights(rows), rows.scores - centre
    scores, units, n_units = weights * centred, multipliers.units(rows), multipliers.n_units
    treated = np.zeros(len(rows)) if rows.treatment is None else rows.treatment.astype(float)
    products = np.array([weights**2, weights * scores, scores**2])
    by_row = np.vstack([np.ones(len(rows)), treated, products, products * arm_free(rows)])
    n_cells = sum(each.n_cells for each in cells)
    by_unit = np.empty((2, n_cells, n_units if dense else 0))
    moments, entries, first = np.empty((2, n_cells, len(by_row))), [], 0
    for each in cells:
        span = slice(first, first + each.n_cells)
        first += each.n_cells
        if dense and isinstance(each, RuleCells):
            to_units = _unit_matrix(np.array([scores, weights]), units, n_units)
            _tally_rules(
                each.blocks(rows.modifiers), by_row, to_units, moments[:, span], by_unit[:, span]
            )
            continue
        codes, loadings = each.assign(rows.modifiers)

        def spread(values: np.ndarray, loadings: np.ndarray | None = loadings) -> np.ndarray:
            return values if loadings is None else (loadings * values).ravel()

        for column, values in enumerate(by_row):
            moments[:, span, column] = np.bincount(codes.ravel(), spread(values), each.n_cells)
        if isinstance(each, RuleCells) and loadings is not None:
            moments[1, span] = loadings**2 @ by_row.T
        if dense:
            places, size = (codes * n_units + units).ravel(), each.n_cells * n_units
            for table, values in zip(by_unit, (scores, weights)):
                table[span] = np.bincount(places, spread(values), size).reshape(-1, n_units)
        else:
            columns = np.tile(units, len(codes))
            entries.append((spread(scores), span.start + codes.ravel(), columns))
            entries.append((spread(weights), n_cells + span.start + codes.ravel(), columns))
    if dense:
        return by_unit.reshape(2 * n_cells, n_units), moments
    values, table_rows, columns = map(np.concatenate, zip(*entries))
    return sparse.csr_array((values, (table_rows, columns)), (2 * n_cells, n_units)), moments


def _unit_matrix(values: np.ndarray, units: np.ndarray, n_units: int) -> sparse.csc_array:
    """Return the matrix that sums each of two rows of `values` by unit: (2 * units, rows)."""
    places = np.column_stack([units, n_units + units]).ravel()
    starts = np.arange(0, len(places) + 1, 2)
    return sparse.csc_array((values.T.ravel(), places, starts), (2 * n_units, len(units)))


def _tally_rules(
    blocks: Iterator[np.ndarray],
    by_row: np.ndarray,
    to_units: sparse.csc_array,
    moments: np.ndarray,
    by_unit: np.ndarray,
) -> None:
    """Fill `moments` and `by_unit` from the rules' values, which come in blocks of columns."""
    first = 0
    for values in blocks:
        span = slice(first, first := first + values.shape[1])
        moments[:, span] = (by_row @ values).T, (by_row @ values**2).T
        by_unit[:, span] = (to_units @ values).reshape(2, -1, values.shape[1]).swapaxes(1, 2)

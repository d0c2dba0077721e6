"""One pass over the rows, which adds their terms into the cells of `_tables`."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from .._core import ScoredRows, Source, row_weights
from ..policy import Cells, Everyone, RuleBlock, RuleCells, side_by_side
from ..support import arm_terms
from ._multipliers import Multipliers
from ._plan import Plan
from ._precision import arm_free

# Columns of the moments: sums over rows of 1, A, and products of two of w d, w c and w.
ROWS, TREATED, D_BY_D, SCORE_BY_D, SCORE_BY_SCORE = range(5)
ARM_FREE = slice(5, 8)  # those three products again, with each row's term times `arm_free`
WEIGHT_BY_WEIGHT, SCORE_BY_WEIGHT, D_BY_WEIGHT = range(8, 11)
_CHUNK_ROWS = 2**17  # each chunk makes whole tables, so chunks are large
_JOINED_ENTRIES = 2**15  # rows times sets of cells in one step, within the processor's cache

Tallied = tuple[np.ndarray | sparse.csr_array, np.ndarray]


def start_sums(source: Source[ScoredRows], plan: Plan, centre: float) -> Callable[[], Tallied]:
    """Promise the stacked tables of cells by units, and each cell's two kinds of moments."""
    cells = [Everyone(), *plan.cells]
    tally = functools.partial(_tally, cells=cells, centre=centre, multipliers=plan.multipliers)
    if isinstance(source, ScoredRows) and not plan.is_dense(len(source)):
        return functools.partial(tally, source, dense=False)
    return source.later(tally, plan.options.threads, _CHUNK_ROWS)


def counts_arms(rows: ScoredRows) -> bool:
    return rows.outcome_range is not None and rows.outcome_range.may_be_sparse


class _RowTerms:
    """What each row of a chunk adds to a cell that holds it."""

    def __init__(self, rows: ScoredRows, centre: float, multipliers: Multipliers) -> None:
        self.units, self.n_units = multipliers.units(rows), multipliers.n_units
        self.by_table, self.moments = _terms(rows, centre)
        self._ones, self._starts = np.ones(len(rows)), np.arange(len(rows) + 1)

    def summing(
        self, places: np.ndarray, count: int, values: np.ndarray | None = None
    ) -> sparse.csc_array:
        """Return the matrix that adds each row, times its `values`, into each of its `places`.

        Those two have shape (places a row, rows), and the matrix has shape (count, rows).
        """
        if len(places) == 1:
            parts = self._ones if values is None else values[0], places[0], self._starts
        else:
            entries = np.ones(places.size) if values is None else values.T.ravel()
            parts = entries, places.T.ravel(), self._starts * len(places)
        return sparse.csc_array(parts, (count, len(self.units)))

    @functools.cached_property
    def to_units(self) -> list[sparse.csc_array]:
        """For each table, the matrix that adds the rows' entries into their units."""
        return [self.summing(self.units[None], self.n_units, x[None]) for x in self.by_table]

    @functools.cached_property
    def has_own_units(self) -> bool:
        return len(self.units) <= self.n_units and np.bincount(self.units).max(initial=0) == 1


def _terms(rows: ScoredRows, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' entries in the tables, (tables, rows), and the moments, (rows, columns)."""
    weights = row_weights(rows)
    scores = weights * rows.moment(centre)
    denominators = weights * rows.denominator
    is_used = weights != 0
    treated = np.zeros(len(rows)) if rows.treatment is None else rows.treatment & is_used
    products, factor = [denominators**2, denominators * scores, scores**2], arm_free(rows)
    tables = [scores, denominators]
    moments = [is_used, treated, *products, *(each * factor for each in products)]
    if rows.has_denominators:
        tables.append(weights)
        moments += [weights * each for each in (weights, scores, denominators)]
    moments += [*arm_terms(rows)] if counts_arms(rows) else []
    return np.array(tables), np.array(moments).T.copy()


def _tally(
    rows: ScoredRows,
    cells: list[Cells],
    centre: float,
    multipliers: Multipliers,
    dense: bool = True,
) -> Tallied:
    """Return the tables, shape (tables * cells, units), and the moments, (2, cells, columns)."""
    terms = _RowTerms(rows, centre, multipliers)
    n_tables, n_units = len(terms.by_table), terms.n_units
    n_cells = sum(each.n_cells for each in cells)
    by_unit = np.zeros((n_tables, n_cells, n_units if dense else 0))
    moments = np.zeros((2, n_cells, terms.moments.shape[1]))
    entries = []
    first = 0
    for each in side_by_side(cells, _JOINED_ENTRIES // max(len(rows), 1)):
        span = slice(first, first := first + each.n_cells)
        if dense and isinstance(each, RuleCells):
            # Its first cell is everyone, as the tables' first is.
            moments[:, span.start], by_unit[:, span.start] = moments[:, 0], by_unit[:, 0]
            rules = slice(span.start + 1, span.stop)
            _tally_rules(each.evaluate(rows.modifiers), terms, moments[:, rules], by_unit[:, rules])
            continue
        codes, loadings = each.assign(rows.modifiers)
        moments[:, span] = terms.summing(codes, each.n_cells, loadings) @ terms.moments
        if isinstance(each, RuleCells) and loadings is not None:
            moments[1, span] = loadings**2 @ terms.moments
        if dense and not terms.has_own_units:
            summing = terms.summing(codes * n_units + terms.units, each.n_cells * n_units, loadings)
            for table, values in zip(by_unit, terms.by_table):
                table[span] = (summing @ values).reshape(-1, n_units)
            continue
        for at, values in enumerate(terms.by_table):
            spread = np.broadcast_to(values, codes.shape) if loadings is None else loadings * values
            if dense:
                by_unit[at, span].reshape(-1)[codes * n_units + terms.units] = spread
            else:
                table_rows = at * n_cells + span.start + codes.ravel()
                entries.append((spread.ravel(), table_rows, np.tile(terms.units, len(codes))))
    shape = n_tables * n_cells, n_units
    if dense:
        return by_unit.reshape(shape), moments
    values, table_rows, columns = map(np.concatenate, zip(*entries))
    return sparse.csr_array((values, (table_rows, columns)), shape), moments


def _tally_rules(
    blocks: Iterator[RuleBlock], terms: _RowTerms, moments: np.ndarray, by_unit: np.ndarray
) -> None:
    """Fill `moments` and `by_unit` from the rules' values, which come in blocks of columns."""
    first, n_units = 0, terms.n_units
    rows_are_units = np.array_equal(terms.units, np.arange(n_units))
    for values, codes in blocks:
        span = slice(first, first := first + values.shape[1])
        if rows_are_units:
            by_row = values.T if codes is None else values.T.take(codes, axis=1)
            moments[0, span], moments[1, span] = by_row @ terms.moments, by_row**2 @ terms.moments
            np.multiply(by_row, terms.by_table[:, None], out=by_unit[:, span])
            continue
        n_places, n_rules = values.shape
        by_place = terms.moments
        if codes is not None:
            by_place = terms.summing(codes[None], n_places) @ by_place
        # Unlike @, np.dot lets other threads run even when its result is small.
        moments[:, span] = np.dot(values.T, by_place), np.dot((values**2).T, by_place)
        if codes is not None and len(codes) * n_rules > 4 * n_places * n_units:
            # With so many rows, summing them first at each place in the table costs less.
            places = terms.units + codes.astype(np.intp) * n_units
            for table, x in zip(by_unit, terms.by_table):
                sums = np.bincount(places, x, n_places * n_units)
                table[span] = values.T @ sums.reshape(n_places, -1)
        else:
            by_row = values if codes is None else values.take(codes, axis=0)
            by_row = np.ascontiguousarray(by_row)
            for table, summing in zip(by_unit, terms.to_units):
                table[span] = (summing @ by_row).T

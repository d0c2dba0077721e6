"""Reduce the rows to sums over cells, after which no step needs the rows.

A row has weight w, a score c that is centred at the average effect, and a denominator d, by which c
falls as that effect rises: 1 for a difference and psi_0 for a ratio. Two tables hold the sums of
w c and of w d for each cell and unit, and for a ratio a third holds those of w. Their first row is
the total over all cells.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._core import ScoredRows, Source, all_rows, row_weights
from ..policy import Cells, Everyone, RuleBlock, RuleCells
from ..scales import Scale
from ..support import N_TERMS, ArmCounts, Support, VarianceModel, arm_terms
from ._multipliers import Multipliers
from ._plan import Plan, PlannedClass
from ._precision import arm_free

# Columns of Tables.moments: sums over rows of 1, A, and products of two of w d, w c and w.
ROWS, TREATED, D_BY_D, SCORE_BY_D, SCORE_BY_SCORE = range(5)
ARM_FREE = slice(5, 8)  # those three products again, with each row's term times `arm_free`
WEIGHT_BY_WEIGHT, SCORE_BY_WEIGHT, D_BY_WEIGHT = range(8, 11)
_CHUNK_ROWS = 2**17  # each chunk makes whole tables, so chunks are large


@dataclass(frozen=True, eq=False)
class CellSums:
    """Sums of w c and of w d over each cell, with a column for each draw or unit, if any."""

    scores: np.ndarray
    denominators: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))  # draws need none
    contrast_scale: float = 1.0  # a factor for the quantitative test alone
    normal: np.ndarray | None = None  # a standard normal number a draw, for sparse rules

    @classmethod
    def of(cls, stacked: np.ndarray, n_cells: int) -> "CellSums":
        scores, denominators, *weights = np.split(stacked, len(stacked) // n_cells)
        return cls(scores, denominators, weights[0] if weights else denominators)

    def negated(self) -> "CellSums":
        return replace(self, scores=-self.scores, denominators=-self.denominators)


@dataclass(frozen=True, eq=False)
class Tables:
    mean: float
    n_rows: int
    has_denominators: bool
    by_unit: np.ndarray | sparse.csr_array  # the tables, stacked: (tables * cells, units)
    observed: CellSums
    moments: np.ndarray  # over rows, whatever the units are
    squared_moments: np.ndarray  # the same, but with the square of a cell that is a rule
    spans: dict[Hashable, range]
    n_sided: int  # the one-sided tests read only this many of the cells, which come first
    n_shared: int  # and of those, the quantitative test reads only this many
    arm_sums: np.ndarray | None  # of `arm_terms`, times each cell and its square: (2, cells, terms)
    variance_model: VarianceModel | None  # None without the arms' outcomes

    @property
    def n_without_weight(self) -> int:
        return self.n_rows - round(self.moments[0, ROWS])

    @property
    def n_cells(self) -> int:
        return len(self.moments)

    @property
    def mean_denominator(self) -> float:
        return self.total_denominator / self.n_rows

    @property
    def total_denominator(self) -> float:
        return float(self.observed.denominators[0])

    @property
    def sum_of_squares(self) -> float:
        return float(self.moments[0, SCORE_BY_SCORE])

    @property
    def is_constant(self) -> bool:
        return self.sum_of_squares == 0

    def places(self, planned: PlannedClass) -> slice | np.ndarray:
        """Say where a search's cells are in the tables."""
        spans = [self.spans[cells.key] for cells in planned.cells]
        if all(one.stop == other.start for one, other in itertools.pairwise(spans)):
            return slice(spans[0].start, spans[-1].stop)
        return np.concatenate(spans)

    def holds(self, plan: Plan) -> bool:
        return all(cells.key in self.spans for cells in plan.cells)

    def narrowed(self, plan: Plan) -> "Tables":
        """Keep the cells of another plan, with the same multipliers, that these tables hold."""
        at = np.concatenate([[0], *(self.spans[cells.key] for cells in plan.cells)])
        in_each_table = np.add.outer(range(0, self.by_unit.shape[0], self.n_cells), at).ravel()
        sums = self.observed
        return replace(
            self,
            by_unit=self.by_unit[in_each_table],
            observed=CellSums(sums.scores[at], sums.denominators[at], sums.weights[at]),
            moments=self.moments[at],
            squared_moments=self.squared_moments[at],
            arm_sums=None if self.arm_sums is None else self.arm_sums[:, at],
            **_layout(plan),
        )

    def unit_batches(self, n_rules: int = 0) -> Iterator[CellSums]:
        """Yield the tables a few units at a time, so that sums over `n_rules` rules stay small."""
        step = max(1, 2**20 // max(n_rules, self.n_cells))
        for first in range(0, self.by_unit.shape[1], step):
            yield CellSums.of(as_dense(self.by_unit[:, first : first + step]), self.n_cells)

    @functools.cached_property
    def unit_totals(self) -> CellSums:
        scores, denominators, *weights = as_dense(self.by_unit[:: self.n_cells])
        return CellSums(scores, denominators, weights[0] if weights else denominators)

    @functools.cached_property
    def variance_components(self) -> tuple[float, float]:
        """Return the variance of a score, and the part of it that rows of one unit share.

        That part is (sum of w c w' c') / (sum of w w') over such pairs, and may be negative.
        """
        squares, squared_weights = self.moments[0, [SCORE_BY_SCORE, WEIGHT_BY_WEIGHT]]
        total, units = squares / squared_weights, self.unit_totals
        pairs = np.sum(units.weights**2) - squared_weights
        if pairs <= 1e-9 * squared_weights:
            return total, 0.0
        return total, min((np.sum(units.scores**2) - squares) / pairs, total)


def as_dense(table: np.ndarray | sparse.csr_array) -> np.ndarray:
    return table if isinstance(table, np.ndarray) else table.toarray()


Tallied = tuple[np.ndarray | sparse.csr_array, np.ndarray]


def start_sums(source: Source[ScoredRows], plan: Plan, centre: float) -> Callable[[], Tallied]:
    """Promise the stacked tables of cells by units, and each cell's two kinds of moments."""
    cells = [Everyone(), *plan.cells]
    tally = functools.partial(_tally, cells=cells, centre=centre, multipliers=plan.multipliers)
    if isinstance(source, ScoredRows) and not plan.is_dense(len(source)):
        return functools.partial(tally, source, dense=False)
    return source.later(tally, plan.options.threads, _CHUNK_ROWS)


def start_tables(source: Source[ScoredRows], plan: Plan, resolution: float) -> Callable[[], Tables]:
    whole, pilot = all_rows(source), source.pilot()
    centre = (pilot if whole is None else whole).average_effect()
    promised = start_sums(source, plan, centre)
    return functools.partial(
        _tables,
        promised,
        plan,
        centre,
        resolution,
        pilot,
        len(source),
        is_centred=whole is not None,
    )


def _tables(
    promised: Callable[[], Tallied],
    plan: Plan,
    centre: float,
    resolution: float,
    pilot: ScoredRows,
    n_rows: int,
    is_centred: bool,
) -> Tables:
    """Centre the sums at the average effect of all rows, which on Dask is only now known."""
    by_unit, both = promised()
    arm_sums = None
    if _counts_arms(pilot):
        both, arm_sums = np.split(both, [-N_TERMS], axis=-1)
    if not pilot.has_denominators:  # then d is 1
        both = np.concatenate([both, both[..., [D_BY_D, SCORE_BY_D, D_BY_D]]], -1)
    moments, n_cells = both[0], both.shape[1]
    observed = CellSums.of(np.asarray(by_unit.sum(axis=1)), n_cells)
    shift = observed.scores[0] / observed.denominators[0]
    observed.scores[:] -= shift * observed.denominators
    # Each product of the scores, beside its arm-free twin.
    denominators, mixed, squares = (
        both[..., first : ARM_FREE.stop : 3] for first in (D_BY_D, SCORE_BY_D, SCORE_BY_SCORE)
    )
    if not is_centred:  # the centre was only the pilot's mean
        by_unit[:n_cells] -= shift * by_unit[n_cells : 2 * n_cells]
        # With c - shift d in place of c, expand the products.
        squares += shift * (shift * denominators - 2 * mixed)
        mixed -= shift * denominators
        both[..., SCORE_BY_WEIGHT] -= shift * both[..., D_BY_WEIGHT]
    # Rounding error is no evidence.
    if moments[0, SCORE_BY_SCORE] <= resolution**2 * moments[0, WEIGHT_BY_WEIGHT]:
        keep = np.arange(by_unit.shape[0]) >= n_cells
        by_unit = sparse.diags_array(keep * 1.0, format="csr") @ by_unit
        observed.scores[:], mixed[:], squares[:], both[..., SCORE_BY_WEIGHT] = 0, 0, 0, 0
    tables = Tables(
        mean=float(centre + shift),
        n_rows=n_rows,
        has_denominators=pilot.has_denominators,
        by_unit=by_unit,
        observed=observed,
        moments=moments,
        squared_moments=both[1],
        arm_sums=arm_sums,
        variance_model=None,
        **_layout(plan),
    )
    return replace(tables, variance_model=_variance_model(tables, pilot, plan.options.scale))


def _layout(plan: Plan) -> dict[str, Any]:
    """Say where the tables hold a plan's cells."""
    cells = [Everyone(), *plan.cells]
    ends = np.cumsum([each.n_cells for each in cells])
    return {
        "spans": {each.key: range(end - each.n_cells, end) for each, end in zip(cells, ends)},
        "n_sided": 1 + sum(each.n_cells for each in plan.sided_cells),
        "n_shared": 1 + sum(each.n_cells for each in plan.shared_cells),
    }


def _variance_model(tables: Tables, pilot: ScoredRows, scale: Scale) -> VarianceModel | None:
    if pilot.outcome_range is None:
        return None
    model = VarianceModel(pilot.outcome_range, scale, pilot.taken is not None)
    if tables.arm_sums is None or tables.is_constant:
        return model
    by_row = tables.sum_of_squares
    by_unit = by_row if pilot.clusters is None else np.sum(tables.unit_totals.scores**2)
    variance = by_unit / tables.observed.weights[0] ** 2
    everyone = Support.of(ArmCounts.of(tables.arm_sums[0, 0]), model, tables.mean_denominator)
    return model.fitted(everyone, tables.mean, variance, design_effect=by_unit / by_row)


def _counts_arms(rows: ScoredRows) -> bool:
    return rows.outcome_range is not None and rows.outcome_range.may_be_sparse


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
    moments += [*arm_terms(rows)] if _counts_arms(rows) else []
    return np.array(tables), np.array(moments).T.copy()


def _tally(
    rows: ScoredRows,
    cells: list[Cells],
    centre: float,
    multipliers: Multipliers,
    dense: bool = True,
) -> Tallied:
    """Return the tables, shape (tables * cells, units), and the moments, (2, cells, columns)."""
    by_table, terms = _terms(rows, centre)
    units = multipliers.units(rows)
    n_units = multipliers.n_units
    n_cells = sum(each.n_cells for each in cells)
    by_unit = np.zeros((len(by_table), n_cells, n_units if dense else 0))
    moments = np.zeros((2, n_cells, terms.shape[1]))
    has_own_units = len(units) <= n_units and np.bincount(units).max(initial=0) == 1
    entries = []
    first = 0
    for each in cells:
        span = slice(first, first + each.n_cells)
        first += each.n_cells
        if dense and isinstance(each, RuleCells):
            # Its first cell is everyone, as the tables' first is.
            moments[:, span.start], by_unit[:, span.start] = moments[:, 0], by_unit[:, 0]
            rules = slice(span.start + 1, span.stop)
            blocks = each.evaluate(rows.modifiers)
            _tally_rules(blocks, by_table, terms, units, moments[:, rules], by_unit[:, rules])
            continue
        codes, loadings = each.assign(rows.modifiers)
        moments[:, span] = _summing(codes, each.n_cells, loadings) @ terms
        if isinstance(each, RuleCells) and loadings is not None:
            moments[1, span] = loadings**2 @ terms
        spread = by_table if loadings is None else [(loadings * x).ravel() for x in by_table]
        if not dense:
            columns = np.tile(units, len(codes))
            for at, values in enumerate(spread):
                entries.append((values, at * n_cells + span.start + codes.ravel(), columns))
            continue
        places = (codes * n_units + units).ravel()
        for table, values in zip(by_unit, spread):
            flat = table[span].reshape(-1)
            if has_own_units:
                flat[places] = values
            else:
                flat[:] = np.bincount(places, values, len(flat))
    shape = len(by_table) * n_cells, n_units
    if dense:
        return by_unit.reshape(shape), moments
    values, table_rows, columns = map(np.concatenate, zip(*entries))
    return sparse.csr_array((values, (table_rows, columns)), shape), moments


def _summing(places: np.ndarray, count: int, values: np.ndarray | None = None) -> sparse.csc_array:
    """Return the matrix that adds each row, times its `values`, into each of its `places`.

    Those two have shape (places a row, rows), and the matrix has shape (count, rows).
    """
    entries = np.ones(places.size) if values is None else values.T.ravel()
    starts = np.arange(0, places.size + 1, len(places))
    return sparse.csc_array((entries, places.T.ravel(), starts), (count, places.shape[1]))


def _tally_rules(
    blocks: Iterator[RuleBlock],
    by_table: np.ndarray,
    terms: np.ndarray,
    units: np.ndarray,
    moments: np.ndarray,
    by_unit: np.ndarray,
) -> None:
    """Fill `moments` and `by_unit` from the rules' values, which come in blocks of columns."""
    first, n_units = 0, by_unit.shape[2]
    rows_are_units = np.array_equal(units, np.arange(n_units))
    to_units = [] if rows_are_units else [_summing(units[None], n_units, x[None]) for x in by_table]
    for values, codes in blocks:
        span = slice(first, first := first + values.shape[1])
        if rows_are_units:
            by_row = values.T if codes is None else values.T.take(codes, axis=1)
            moments[0, span], moments[1, span] = by_row @ terms, by_row**2 @ terms
            np.multiply(by_row, by_table[:, None], out=by_unit[:, span])
            continue
        n_places, n_rules = values.shape
        by_place = terms if codes is None else _summing(codes[None], n_places) @ terms
        moments[:, span] = values.T @ by_place, (values**2).T @ by_place
        if codes is not None and len(codes) * n_rules > 4 * n_places * n_units:
            # With so many rows, summing them first at each place in the table costs less.
            places = units + codes.astype(np.intp) * n_units
            for table, x in zip(by_unit, by_table):
                sums = np.bincount(places, x, n_places * n_units)
                table[span] = values.T @ sums.reshape(n_places, -1)
        else:
            by_row = values if codes is None else values.take(codes, axis=0)
            by_row = np.ascontiguousarray(by_row)
            for table, summing in zip(by_unit, to_units):
                table[span] = (summing @ by_row).T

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

from .._core import ScoredRows, Source, all_rows, map_threads
from ..policy import Everyone
from ..scales import Scale
from ..support import N_TERMS, ArmCounts, Support, VarianceModel
from ._plan import Plan, PlannedClass
from ._tally import (
    ARM_FREE,
    D_BY_D,
    D_BY_WEIGHT,
    ROWS,
    SCORE_BY_D,
    SCORE_BY_SCORE,
    SCORE_BY_WEIGHT,
    WEIGHT_BY_WEIGHT,
    Tallied,
    counts_arms,
    start_sums,
)

BLOCK_ENTRIES = 2**20  # of a table, in one step or on one thread


@dataclass(frozen=True, eq=False)
class CellSums:
    """Sums of w c and of w d over each cell, with a column for each draw or unit, if any."""

    scores: np.ndarray
    denominators: np.ndarray
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))  # draws need none
    # In draws for one delta: the sums of w (score - delta) in the cells that both tests read.
    less_delta: np.ndarray = field(default_factory=lambda: np.empty(0))
    contrast_scale: float = 1.0  # a factor for the quantitative test alone
    normal: np.ndarray | None = None  # a standard normal number a draw, for sparse rules
    mean_signs: np.ndarray | None = None  # which the quantitative test adds back, if given
    last_centred: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)  # by place

    @classmethod
    def of(cls, stacked: np.ndarray, n_cells: int) -> "CellSums":
        scores, denominators, *weights = np.split(stacked, len(stacked) // n_cells)
        return cls(scores, denominators, weights[0] if weights else denominators)

    def negated(self) -> "CellSums":
        """Return the draws of the estimates' errors, with the opposite sign."""
        sums = {name: -getattr(self, name) for name in ("scores", "denominators", "less_delta")}
        return replace(self, **sums, mean_signs=None)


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
    threads: int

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

    def times(self, by_unit: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Multiply some rows of the stacked tables by a matrix of shape (units, columns)."""
        table = self.by_unit[rows]
        if sparse.issparse(table):
            return table @ by_unit
        blocks = np.array_split(table, 1 + table.size // BLOCK_ENTRIES)
        return np.concatenate([*map_threads(lambda block: block @ by_unit, blocks, self.threads)])

    def unit_batches(self, n_rules: int = 0) -> Iterator[CellSums]:
        """Yield the tables a few units at a time, so that sums over `n_rules` rules stay small."""
        step = max(1, BLOCK_ENTRIES // max(n_rules, self.n_cells))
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
    if counts_arms(pilot):
        both, arm_sums = np.split(both, [-N_TERMS], axis=-1)
    if not pilot.has_denominators:  # then d is 1
        both = np.concatenate([both, both[..., [D_BY_D, SCORE_BY_D, D_BY_D]]], -1)
    moments, n_cells = both[0], both.shape[1]
    observed = CellSums.of(by_unit @ np.ones(by_unit.shape[1]), n_cells)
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
        threads=plan.options.threads,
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

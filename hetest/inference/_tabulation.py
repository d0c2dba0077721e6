"""The tables that a group of classes share: those of one weighting of the rows."""

import functools
from dataclasses import replace

from .._core import ScoredRows, Source, Totals, row_weights
from ._plan import Plan, PlannedClass
from ._precision import Precision
from ._tables import Tables, start_tables
from .statistics._plain import PlainStatistic


class Tabulation:
    """Tabulations that are made before any of them is read share one pass over the rows."""

    def __init__(
        self,
        source: Source[ScoredRows],
        totals: Totals,
        resolution: float,
        plan: Plan,
        known: Tables | None = None,
    ) -> None:
        """`known` are tables of the same rows and multipliers, which may spare the pass."""
        self.source, self.totals, self.resolution, self.plan = source, totals, resolution, plan
        if known is not None and known.holds(plan):
            self.tables = known.narrowed(plan)
        else:
            self._promised = start_tables(source, plan, resolution)

    @functools.cached_property
    def tables(self) -> Tables:
        return vars(self).pop("_promised")()

    def for_classes(
        self, classes: tuple[PlannedClass, ...], precision: Precision | None = None
    ) -> "Tabulation":
        """Tally other classes on the same rows, which `precision` weights further."""
        source = self.source
        if precision is not None:
            source = source.map(functools.partial(_weighted, precision=precision))
        return Tabulation(source, self.totals, self.resolution, replace(self.plan, classes=classes))

    def offset(self, delta: float) -> float:
        """Return mean - delta, which turns centred scores into scores less delta."""
        offset = self.tables.mean - delta
        shift = offset * self.tables.total_denominator / self.tables.n_rows
        return 0.0 if self.tables.is_constant and abs(shift) <= self.resolution else offset

    def plain(self, planned: PlannedClass) -> PlainStatistic:
        return PlainStatistic(planned.search, self.tables.places(planned), self.tables)


def _weighted(rows: ScoredRows, precision: Precision) -> ScoredRows:
    """A rule times its precision is itself a rule, so these weights need not average 1."""
    return replace(rows, weights=row_weights(rows) * precision(rows.modifiers))

"""The tables that a group of classes share: those of one weighting of the rows."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from .._core import ScoredRows, Source, Totals, row_weights
from ._plain import PlainStatistic
from ._plan import Plan, PlannedClass
from ._precision import Precision
from ._tables import Tables, build_tables


@dataclass(frozen=True, eq=False)
class Layer:
    source: Source[ScoredRows]
    totals: Totals
    resolution: float
    plan: Plan
    tables: Tables
    heaviest: float = 1.0  # the largest factor by which precision has raised a row's weight

    def for_classes(
        self, classes: tuple[PlannedClass, ...], precision: Precision | None = None
    ) -> "Layer":
        """Tally other classes on the same rows, which `precision` weights further."""
        source, heaviest = self.source, self.heaviest
        if precision is not None:
            mass = functools.partial(_mass, precision=precision)
            heaviest = len(source) / float(source.total(mass, self.plan.options.threads, 2**18)[0])
            source = source.map(functools.partial(_weighted, precision=precision, factor=heaviest))
        plan = replace(self.plan, classes=classes)
        tables = build_tables(source, plan, self.resolution)
        return Layer(source, self.totals, self.resolution, plan, tables, heaviest)

    def offset(self, delta: float) -> float:
        """Return mean - delta, which turns centred scores into scores less delta."""
        offset = self.tables.mean - delta
        return 0.0 if self.tables.is_constant and abs(offset) <= self.resolution else offset

    def plain(self, planned: PlannedClass) -> PlainStatistic:
        return PlainStatistic(planned.search, self.tables.places(planned), self.tables)


def _mass(rows: ScoredRows, precision: Precision) -> np.ndarray:
    return np.array([row_weights(rows) @ precision(rows.modifiers)])


def _weighted(rows: ScoredRows, precision: Precision, factor: float) -> ScoredRows:
    return replace(rows, weights=row_weights(rows) * precision(rows.modifiers) * factor)

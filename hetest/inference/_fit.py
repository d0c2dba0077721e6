"""What an analysis is given, and what it provides."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np

from .._core import RowValues, ScoredRows, Source, all_rows
from ..design import Factors, ModifierReader
from ..exceptions import UnavailableError
from ..scales import Scale
from ._bootstrap import Bootstrap

if TYPE_CHECKING:
    from ._findings import Findings

Result = TypeVar("Result")


class Refits(Protocol):
    """Scores for the same rows, made again from the data."""

    @property
    def declares_factors(self) -> bool:
        """Whether there are prespecified subgroups."""

    def with_columns(self, columns: Mapping[str, RowValues]) -> Source[ScoredRows]:
        """Add columns of numbers to `ScoredRows.given`."""

    def without(self, covariate: str) -> Source[ScoredRows]:
        """Leave one modifier or covariate out of the nuisance models."""

    def by_factors(self, factors: Factors | None) -> Source[ScoredRows]:
        """Make factors the modifiers; by default, those that were declared."""

    def level_labels(self, column: str) -> Mapping[str, str]:
        """Return the data's labels for a column's values."""


class Fit:
    """The rows' scores, and what is known of their noise."""

    def __init__(self, bootstrap: Bootstrap, reader: ModifierReader, refits: Refits) -> None:
        tables, plan = bootstrap.tables, bootstrap.plan
        self.bootstrap = bootstrap  # only for the analyses that repeat the tests
        self.source, self.totals, self.reader = bootstrap.source, bootstrap.totals, reader
        self.modifiers, self.options, self.scale = plan.modifiers, plan.options, plan.options.scale
        self.multipliers, self.split, self.refits = plan.multipliers, bootstrap.split, refits
        self.rows = all_rows(self.source) or self.source.pilot()  # on Dask, only some
        self.mean, self.mean_denominator = tables.mean, tables.mean_denominator
        self.variance_model, self.may_be_sparse = tables.variance_model, tables.arm_sums is not None
        self.is_constant, self.is_redrawn = tables.is_constant, bootstrap.redraw is not None
        self.mean_square = tables.sum_of_squares / tables.n_rows
        self._shared: dict[Callable, Any] = {}

    def variance_components(self) -> tuple[float, float]:
        """Return the variance of a score, as a row's own part and one that its cluster shares."""
        tables = self.bootstrap.tables
        total, between = tables.variance_components
        if self.totals.n_clusters is None:
            return total, 0.0
        if between < 0:  # scores that cancel, as in pairs, are less noisy in any sum of clusters
            return total * np.sum(tables.unit_totals.scores**2) / tables.sum_of_squares, 0.0
        return total - between, between

    def of_other_scores(self, source: Source[ScoredRows], scale: Scale) -> "Fit":
        """Return a fit, with no tests, of other scores for the same rows."""
        options = replace(self.options, scale=scale, delta=scale.null_value)
        modifiers = replace(
            (all_rows(source) or source.pilot()).modifiers, complete=source.in_memory
        )
        plan = replace(self.bootstrap.plan, classes=(), options=options, modifiers=modifiers)
        bootstrap = Bootstrap(source, self.totals, self.bootstrap.resolution, plan)
        return Fit(bootstrap, self.reader, self.refits)

    def shared(self, make: Callable[["Fit"], Result]) -> Result:
        """Make once what several results are worked out from."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]


class Analysis(Generic[Result]):
    """A question asked of a fit. `Findings.get` computes it once, and a file holds its results.

    `gate` is a `disclosure.Gate`. A result that holds no small cell needs none of the last three.
    """

    key: str  # its name in a file
    result_type: Any  # an array, or a dataclass or container of plain values
    may_fail = False  # with a ValueError, for some fits, whose files then lack it

    compute: Callable[..., Result]  # takes the findings, which have their fit, and any arguments

    def saved_arguments(self, findings: "Findings") -> Iterable[tuple]:
        """List the arguments, such as levels, for which a file holds a result."""
        return [()]

    def from_saved(self, findings: "Findings", *arguments: Any) -> Result:
        """Answer from the results that a file does hold."""
        raise UnavailableError(
            f"These results were saved without {self.key}(), since it had failed or the file is "
            "of format 1. Fit again from the data."
        )

    def disclose(self, result: Result, gate: Any, *arguments: Any) -> Result:
        """Withhold its small cells."""
        return result

    def row_sets(self, result: Result, fit: Fit) -> list[np.ndarray]:
        """List the weights, in blocks of shape (sums, pilot rows), of the sums that it shows."""
        return []

    def coarsen(self, result: Result, gate: Any, marked: np.ndarray) -> Result:
        """Round the figures of the marked sums, which could be subtracted to leave one person."""
        return result

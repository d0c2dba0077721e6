"""Run the multiplier bootstrap for a plan, in batches of bounded memory."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._core import ScoredRows, Source, Totals, map_threads, single_threaded_blas, with_progress
from ._class_test import ClassTest
from ._multipliers import GROUP
from ._plain import NULLS, PlainStatistic
from ._plan import Plan
from ._redraw import larger_quantiles, plan_redraw
from ._tables import SCORE_BY_SCORE, CellSums, build_tables
from ._weighted import WeightedStatistic

BATCH_ENTRIES = 2**21  # in one array of a batch
_WIDEST_BATCH = 512
_BATCH_OPERATIONS = 3e8  # so that the bar moves and Ctrl-C is heard
_KEPT_ENTRIES = 2**25


class Bootstrap:
    """A plan laid over the scores: each class's statistic, and the draws that calibrate it."""

    def __init__(
        self, source: Source[ScoredRows], totals: Totals, resolution: float, plan: Plan
    ) -> None:
        self.source, self.totals, self.resolution, self.plan = source, totals, resolution, plan
        with single_threaded_blas():
            self.tables = tables = build_tables(source, plan, resolution)
            self.plain = [PlainStatistic(p.search, tables.places(p), tables) for p in plan.classes]
            self.statistics: list[PlainStatistic | WeightedStatistic] = [
                WeightedStatistic(planned, plain, plan.options, totals) if planned.lists else plain
                for planned, plain in zip(plan.classes, self.plain)
            ]
            self.redraw = plan_redraw(source, totals, plan, tables)
        self._has_run = False
        self._kept: dict[int, list[CellSums]] | None = None

    @property
    def standard_error(self) -> float:
        """Of the mean score: sqrt(sum of S_u^2) / n, times sqrt(G / (G - 1)) for G clusters."""
        n_clusters, tables = self.totals.n_clusters, self.tables
        squares = tables.moments[0, SCORE_BY_SCORE]
        if n_clusters is not None:
            squares = np.sum(tables.unit_totals.scores**2) * n_clusters / (n_clusters - 1)
        if self.redraw is not None:  # a thin arm may have missed the outcomes that vary most
            squares = max(squares, self.redraw.variance)
        return float(np.sqrt(squares) / tables.n_rows)

    @property
    def _n_schemes(self) -> int:
        return 1 if self.redraw is None else 2

    @property
    def _can_keep_draws(self) -> bool:
        return 2 * self._n_schemes * self.tables.n_cells * self.plan.options.n_boot <= _KEPT_ENTRIES

    @property
    def repeat_cost(self) -> float:
        """Rough operations to test again at another delta."""
        sums = 0 if self._can_keep_draws else self.plan.table_cost(self.totals.n_rows)
        each_draw = sums + sum(p.cost for p in self.plan.classes) / 2
        return each_draw * self._n_schemes * self.plan.options.n_boot

    def offset(self, delta: float) -> float:
        """Return mean - delta, which turns centred scores into scores less delta."""
        offset = self.tables.mean - delta
        return 0.0 if self.tables.is_constant and abs(offset) <= self.resolution else offset

    @contextlib.contextmanager
    def keeping_draws(self) -> Iterator[None]:
        """Keep the draws' cell sums between runs, if they are small enough."""
        outermost = self._kept is None
        if outermost and self._can_keep_draws:
            self._kept = {}
        try:
            yield
        finally:
            if outermost:
                self._kept = None

    def _batch_size(self) -> int:
        longest = max(self.tables.n_cells, self.plan.multipliers.n_units)
        longest = longest if self.redraw is None else max(longest, len(self.redraw.chances))
        costliest = int(_BATCH_OPERATIONS / sum(planned.cost for planned in self.plan.classes))
        size = min(BATCH_ENTRIES // longest, _WIDEST_BATCH, costliest)
        return max(size // GROUP, 1) * GROUP

    def run(self, compute: Callable[[CellSums], Sequence], label: str) -> np.ndarray:
        """Apply `compute` to every batch of draws; the draws end up on the last axis."""
        options, size, kept = self.plan.options, self._batch_size(), self._kept

        def one_batch(start: int) -> np.ndarray:
            sums = None if kept is None else kept.get(start)
            if sums is None:
                stop = min(start + size, options.n_boot)
                sums = [self.tables.draw(self.plan.multipliers.batch(start, stop))]
                if self.redraw is not None:
                    sums.append(self.redraw.draw(start, stop))
                if kept is not None:
                    kept[start] = sums
            return np.array([compute(each) for each in sums])

        starts = range(0, options.n_boot, size)
        # Bounds repeat the draws many times, and a forced bar for each would flood the screen.
        progress = "auto" if self._has_run and options.progress else options.progress
        self._has_run = True
        with single_threaded_blas():
            batches = map_threads(one_batch, starts, options.threads)
            shown = with_progress(batches, len(starts), label, progress)
            flipped, *redrawn = np.concatenate(list(shown), axis=-1)
        return larger_quantiles(redrawn[0], flipped) if redrawn else flipped

    def class_tests(self, delta: float, nulls: Sequence[str] = NULLS) -> dict[str, list[ClassTest]]:
        """Return, for each null, the test of each class."""
        offset = self.offset(delta)
        rule_values = [[s.rule_values(null, offset) for null in nulls] for s in self.statistics]
        draws = self.run(
            lambda sums: [s.draws(sums, offset, nulls) for s in self.statistics], "Draws"
        )
        return {
            null: [
                ClassTest.of(of_class[at], drawn[at], self.tables.n_rows)
                for of_class, drawn in zip(rule_values, draws)
            ]
            for at, null in enumerate(nulls)
        }

    def shortfalls(self) -> np.ndarray:
        """Draw, for each null, the most by which any rule's estimate falls short of its value."""
        offset = self.offset(self.plan.options.delta)

        def opposite(sums: CellSums) -> np.ndarray:
            negated = CellSums(-sums.scores, -sums.weights, sums.contrast_scale)
            return np.max([s.extremes(negated, offset, NULLS) for s in self.plain], axis=0)

        return self.run(opposite, "Bounds") / self.tables.n_rows  # type: ignore[arg-type]

"""Run the multiplier bootstrap for a plan, in batches of bounded memory."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._parallel import map_threads, single_threaded_blas, with_progress
from .._rows import Source
from .._sample import Profile, Scored
from ._evidence import Evidence
from ._listed import Lister
from ._multipliers import GROUP
from ._plan import Plan
from ._solved import KINDS, Solver
from ._tables import W2C2, CellSums, build_tables

BATCH_ENTRIES = 2**21  # in one array of a batch
_WIDEST_BATCH = 512
_BATCH_OPERATIONS = 3e8  # so that the bar moves and Ctrl-C is heard
_KEPT_ENTRIES = 2**25


class Engine:
    def __init__(
        self, source: Source[Scored], profile: Profile, resolution: float, plan: Plan
    ) -> None:
        self.source, self.profile, self.resolution, self.plan = source, profile, resolution, plan
        with single_threaded_blas():
            self.tables = tables = build_tables(source, plan, resolution)
            self.solvers = [Solver(p.search, tables.places(p), tables) for p in plan.classes]
            self.statistics: list[Solver | Lister] = [
                Lister(planned, solver, plan.options, profile) if planned.lists else solver
                for planned, solver in zip(plan.classes, self.solvers)
            ]
        self._has_run = False
        self._kept: dict[int, CellSums] | None = None

    @property
    def standard_error(self) -> float:
        """Of the mean score."""
        n_clusters, tables = self.profile.n_clusters, self.tables
        squares = tables.moments[0, W2C2]
        if n_clusters is not None:
            squares = np.sum(tables.unit_totals.scores**2) * n_clusters / (n_clusters - 1)
        return float(np.sqrt(squares) / tables.n_rows)

    @property
    def _can_keep_draws(self) -> bool:
        return 2 * self.tables.n_cells * self.plan.options.n_boot <= _KEPT_ENTRIES

    @property
    def repeat_cost(self) -> float:
        """Rough operations to test again at another delta."""
        sums = 0 if self._can_keep_draws else self.plan.table_cost(self.profile.n_rows)
        return (sums + sum(p.cost for p in self.plan.classes) / 2) * self.plan.options.n_boot

    def offset(self, delta: float) -> float:
        offset = self.tables.mean - delta
        is_constant = self.tables.moments[0, W2C2] == 0
        return 0.0 if is_constant and abs(offset) <= self.resolution else offset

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
                sums = self.tables.draw(self.plan.multipliers.batch(start, stop))
                if kept is not None:
                    kept[start] = sums
            return np.array(compute(sums))

        starts = range(0, options.n_boot, size)
        # Bounds repeat the draws many times, and a forced bar for each would flood the screen.
        progress = options.progress and "auto" if self._has_run else options.progress
        self._has_run = True
        with single_threaded_blas():
            batches = map_threads(one_batch, starts, options.threads)
            shown = with_progress(batches, len(starts), label, progress)
            return np.concatenate(list(shown), axis=-1)

    def evidence(self, delta: float, kinds: tuple[str, ...] = KINDS) -> dict[str, list[Evidence]]:
        """Return, for each kind of test, the evidence of each class."""
        offset = self.offset(delta)
        candidates = [[s.candidates(kind, offset) for kind in kinds] for s in self.statistics]
        draws = self.run(
            lambda sums: [s.draws(sums, offset, kinds) for s in self.statistics], "Draws"
        )
        return {
            kind: [
                Evidence.of(of_class[at], drawn[at], self.tables.n_rows)
                for of_class, drawn in zip(candidates, draws)
            ]
            for at, kind in enumerate(kinds)
        }

    def shortfalls(self) -> np.ndarray:
        """Draw, for each kind, the most by which any rule's estimate falls short of its value."""
        offset = self.offset(self.plan.options.delta)

        def opposite(sums: CellSums) -> np.ndarray:
            negated = CellSums(-sums.scores, -sums.weights)
            return np.max([s.extremes(negated, offset, KINDS) for s in self.solvers], axis=0)

        return self.run(opposite, "Bounds") / self.tables.n_rows  # type: ignore[arg-type]

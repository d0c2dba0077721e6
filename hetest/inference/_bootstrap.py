"""Run the multiplier bootstrap for a plan, in batches of bounded memory."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._core import (
    ScoredRows,
    Source,
    Totals,
    map_threads,
    single_threaded_blas,
    stream,
    with_progress,
)
from ._class_test import ClassTest
from ._components import Component, make_components
from ._draws import DrawSums, HadamardSplit
from ._multipliers import GROUP, Multipliers
from ._plan import Plan
from ._redraw import Redraw, larger_quantiles, needs_redraw, plan_redraw
from ._tables import CellSums, Tables, as_dense
from ._tabulation import Tabulation
from .statistics._plain import NULLS, QUANTITATIVE

BATCH_ENTRIES = 2**22  # in one array of a batch
_WIDEST_BATCH = 5120  # draws, so that two threads have a batch each
_BATCH_OPERATIONS = 5e8  # so that the bar moves and Ctrl-C is heard
_BUFFER_ENTRIES = 512
_KEPT_ENTRIES = 2**25  # 256 MB

Drawn = dict[Tabulation, CellSums]


def _dtype_of_draws(plan: Plan, tables: Tables) -> type:
    """The default draws in single precision, twice as fast, unless the units are extreme."""
    spread = np.sqrt(tables.sum_of_squares / tables.n_rows)
    in_range = 1e-12 < spread < 1e12 and abs(tables.mean - plan.options.delta) < 1e12
    return np.float32 if plan.options.method.single_precision and in_range else np.float64


@contextlib.contextmanager
def _short_buffers() -> Iterator[None]:
    """NumPy copies rows that are shorter than its buffer, which doubles the cost of scaling."""
    before = np.setbufsize(_BUFFER_ENTRIES)  # for this thread alone
    try:
        yield
    finally:
        np.setbufsize(before)


class Bootstrap:
    """A plan laid over the scores: each class's statistic, and the draws that calibrate it."""

    def __init__(
        self,
        source: Source[ScoredRows],
        totals: Totals,
        resolution: float,
        plan: Plan,
        known: Tables | None = None,
    ) -> None:
        self.source, self.totals, self.resolution, self.plan = source, totals, resolution, plan
        plain = replace(plan, classes=tuple(p for p in plan.classes if p.precision is None))
        with single_threaded_blas():
            base = Tabulation(source, totals, resolution, plain, known)
            self.components = make_components(base, plan.classes)
            self.tables = tables = base.tables
            self._tabulations = [*dict.fromkeys(each.tabulation for each in self.components)]
            self._dtype = _dtype_of_draws(plan, tables)
            self.split = HadamardSplit.of(plan)
            self._normal = stream(plan.options.rng, "sparse").standard_normal(plan.options.n_boot)
            self._draw_sums = {
                tabulation: [self._sums_of_signs(tabulation)] for tabulation in self._tabulations
            }
            self.redraw: Redraw | None = None
            self._redrawn_variance = 0.0
            if needs_redraw(source.pilot(), totals, plan.options, tables):
                self.redraw = plan_redraw(source, totals, plan, tables)
                self._add_draw_sums_for(self.redraw, base)
        self._has_run = False
        self._kept: dict[int, list[Drawn]] | None = None

    def _sums_of_signs(self, tabulation: Tabulation) -> DrawSums:
        tables = tabulation.tables
        shares = tables.unit_totals.weights / tables.unit_totals.weights.sum()
        return DrawSums(tables.by_unit, shares, tables, self.split, self._dtype)

    def _add_draw_sums_for(self, redraw: Redraw, base: Tabulation) -> None:
        promised = {
            tabulation: redraw.start_tables(tabulation)
            for tabulation in dict.fromkeys([base, *self._tabulations])
        }
        for tabulation, sums in promised.items():
            by_unit = sums()[0]
            if tabulation is base:
                self._redrawn_variance = float(np.sum(as_dense(by_unit[[0]]) ** 2))
            if tabulation in self._draw_sums:
                tables = tabulation.tables
                drawer = DrawSums(by_unit, redraw.shares, tables, redraw.split, self._dtype)
                self._draw_sums[tabulation].append(drawer)

    def components_of(self, null: str) -> list[Component]:
        return [component for component in self.components if null in component.nulls]

    @property
    def has_a_contrast(self) -> bool:
        return any(
            component.statistic.has_a_contrast for component in self.components_of(QUANTITATIVE)
        )

    @property
    def standard_error(self) -> float:
        """Of the average: sqrt(sum of S_u^2) / D(1), times sqrt(G / (G - 1)) for G clusters."""
        n_clusters, tables = self.totals.n_clusters, self.tables
        squares = tables.sum_of_squares
        if n_clusters is not None:
            squares = np.sum(tables.unit_totals.scores**2) * n_clusters / (n_clusters - 1)
        # A thin arm may have missed the outcomes that vary most.
        squares = max(squares * self.totals.grouping.df_correction**2, self._redrawn_variance)
        return float(np.sqrt(squares) / tables.total_denominator)

    @property
    def first_stage(self) -> tuple[float, float]:
        """Return D^2 / var(D), and cov(S, D) / D^2, of the sums over all rows."""
        tables, count = self.tables, self.totals.n_clusters or self.totals.n_rows
        units, square = tables.unit_totals, tables.total_denominator**2
        centred = units.denominators - tables.mean_denominator * units.weights
        factor = count / (count - 1) * self.totals.grouping.df_correction**2 / square
        return 1 / max(factor * centred @ centred, 1e-12), factor * centred @ units.scores

    @property
    def _keeps_mean_signs(self) -> bool:
        """Whether the quantitative test's signs are left uncentred, as in a score test.

        Centring takes a contrast out of its own variance, which among G clusters falls by about
        z^2 / G just when z is large. Among rows that is too little to matter.
        """
        method = self.plan.options.method
        return self.totals.n_clusters is not None and not method.centres_among_clusters

    @property
    def _n_schemes(self) -> int:
        return 1 if self.redraw is None else 2

    @property
    def _can_keep_draws(self) -> bool:
        n_cells = sum(tabulation.tables.n_sided for tabulation in self._tabulations)
        return 2 * self._n_schemes * n_cells * self.plan.options.n_boot <= _KEPT_ENTRIES

    @property
    def repeat_cost(self) -> float:
        """Rough operations to test again at another delta."""
        sums = sum(
            tabulation.plan.table_cost(self.totals.n_rows) for tabulation in self._tabulations
        )
        scans = sum(
            p.cost
            for tabulation in self._tabulations
            for p in tabulation.plan.classes
            if p.has_sides
        )
        each_draw = (0 if self._can_keep_draws else sums) + scans / 2
        return each_draw * self._n_schemes * self.plan.options.n_boot

    @contextlib.contextmanager
    def keeping_draws(self) -> Iterator[None]:
        """Keep the one-sided draws' cell sums between runs, if they are small enough."""
        outermost = self._kept is None
        if outermost and self._can_keep_draws:
            self._kept = {}
        try:
            yield
        finally:
            if outermost:
                self._kept = None

    def _batch_size(self, n_draws: int) -> int:
        n_multipliers = self.plan.multipliers.n_units // len(self.split)
        longest = max(self.tables.n_cells // 4, self.tables.n_sided, n_multipliers)
        longest = longest if self.redraw is None else max(longest, len(self.redraw.chances))
        costliest = int(_BATCH_OPERATIONS / sum(planned.cost for planned in self.plan.classes))
        size = min(BATCH_ENTRIES // longest, _WIDEST_BATCH, costliest)
        step = GROUP * len(self.split)
        n_steps = -(-n_draws // step)
        n_batches = -(-n_steps // max(size // step, 1))
        n_batches += n_batches % 2 if n_batches > 1 else 0  # which threads share evenly
        return -(-n_steps // n_batches) * step

    def _drawing(self, nulls: Sequence[str], delta: float) -> Callable[[int, int], list[Drawn]]:
        """Return a function that gives each tabulation's cell sums, under signs and redrawn."""
        has_contrasts = {
            m.tabulation for m in self.components_of(QUANTITATIVE) if QUANTITATIVE in nulls
        }

        def offset(tabulation: Tabulation) -> float | None:
            if QUANTITATIVE not in nulls:  # such draws serve any delta
                return None
            return tabulation.offset(delta) if len(nulls) > 1 else 0.0

        schemes: list[tuple[Multipliers | Redraw, HadamardSplit, float]]
        schemes = [(self.plan.multipliers, self.split, 1.0)]
        if self.redraw is not None:
            schemes.append((self.redraw, self.redraw.split, self.redraw.contrast_scale))
        products = {
            tabulation: [
                x.prepare(contrasts=tabulation in has_contrasts, offset=offset(tabulation))
                for x in draw_sums
            ]
            for tabulation, draw_sums in self._draw_sums.items()
        }

        def under_scheme(at: int, start: int, stop: int) -> Drawn:
            source, parts, scale = schemes[at]
            multipliers = parts.split(source.batch(*parts.sets_for(start, stop), self._dtype))
            # Redrawing already takes each variance from both arms.
            normal: np.ndarray | None = None if at else self._normal[start:stop].astype(self._dtype)
            drawn = {x: own[at](multipliers, stop - start) for x, own in products.items()}
            return {
                tabulation: replace(
                    sums,
                    contrast_scale=scale,
                    normal=normal,
                    mean_signs=sums.mean_signs if self._keeps_mean_signs and not at else None,
                )
                for tabulation, sums in drawn.items()
            }

        return lambda start, stop: [under_scheme(at, start, stop) for at in range(len(schemes))]

    def run(
        self,
        compute: Callable[[Drawn], Sequence],
        label: str,
        nulls: Sequence[str],
        delta: float,
        first: int | None = None,
    ) -> np.ndarray:
        """Apply `compute` to every batch of draws; the draws end up on the last axis.

        The sums that none of the `nulls` needs are left out, and so are any draws past the `first`.
        """
        options = self.plan.options
        n_draws = first or options.n_boot
        size = self._batch_size(n_draws)
        kept = None if QUANTITATIVE in nulls or first else self._kept
        draw = self._drawing(nulls, delta)

        def one_batch(start: int) -> np.ndarray:
            schemes = None if kept is None else kept.get(start)
            if schemes is None:
                schemes = draw(start, min(start + size, n_draws))
                if kept is not None:
                    kept[start] = schemes
            with _short_buffers():
                return np.array([compute(drawn) for drawn in schemes], dtype=float)

        starts = range(0, n_draws, size)
        # Bounds repeat the draws many times, and a forced bar for each would flood the screen.
        progress = "auto" if self._has_run and options.progress else options.progress
        self._has_run = True
        with single_threaded_blas():
            batches = map_threads(one_batch, starts, options.threads)
            shown = with_progress(batches, len(starts), label, progress)
            flipped, *redrawn = np.concatenate(list(shown), axis=-1)
        return larger_quantiles(redrawn[0], flipped) if redrawn else flipped

    def class_tests(
        self, delta: float, nulls: Sequence[str] = NULLS, first: int | None = None
    ) -> dict[str, list[ClassTest]]:
        """Return, for each null, the test of each of its components, on all draws or the first."""
        asked = [(m, own) for m in self.components if (own := [n for n in nulls if n in m.nulls])]
        observed = [(m, null, m.rule_values(null, delta)) for m, own in asked for null in own]

        def statistics(drawn: Drawn) -> list[np.ndarray]:
            by_component = (
                m.statistic.draws(drawn[m.tabulation], m.tabulation.offset(delta), own)
                for m, own in asked
            )
            return [draws for of_component in by_component for draws in of_component]

        found: dict[str, list[ClassTest]] = {null: [] for null in nulls}
        all_draws = self.run(statistics, "Draws", nulls, delta, first)
        for (component, null, rules), draws in zip(observed, all_draws):
            found[null].append(component.class_test(null, rules, draws))
        return found

    def error_draws(self) -> np.ndarray:
        """Draw, for each null, the most by which any rule's estimate falls short of its value."""
        components = [
            component for component in self.components if component.planned.precision is None
        ]

        def opposite(drawn: Drawn) -> list[np.ndarray]:
            largest = dict.fromkeys(NULLS, np.zeros(1))
            negated = {
                tabulation: drawn[tabulation].negated()
                for tabulation in {m.tabulation for m in components}
            }
            for m in components:
                offset = m.tabulation.offset(self.plan.options.delta)
                for null, values in zip(
                    m.nulls, m.plain.extremes(negated[m.tabulation], offset, m.nulls)
                ):
                    largest[null] = np.maximum(largest[null], values)
            return list(largest.values())

        drawn = self.run(opposite, "Bounds", NULLS, self.plan.options.delta)
        if (
            one_event := max(m.one_event for m in components)
            * self.plan.options.method.adapts_draws
        ):
            # With no events seen, the score limit allows z^2 of them.
            z = np.sort(self._normal).clip(0)
            least = np.outer([2 if null == QUANTITATIVE else 1 for null in NULLS], one_event * z**2)
            drawn = np.maximum(np.sort(drawn), least)
        return drawn / self.tables.n_rows

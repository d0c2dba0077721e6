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
from ._drawer import Drawer
from ._layer import Layer
from ._members import Member, make_members
from ._multipliers import GROUP, Multipliers
from ._parts import Parts
from ._plain import NULLS, QUANTITATIVE
from ._plan import Plan
from ._redraw import Redraw, larger_quantiles, needs_redraw, plan_redraw
from ._tables import SCORE_BY_SCORE, CellSums, Tables, as_dense

BATCH_ENTRIES = 2**21  # in one array of a batch
_WIDEST_BATCH = 1024
_BATCH_OPERATIONS = 3e8  # so that the bar moves and Ctrl-C is heard
_KEPT_ENTRIES = 2**25

Drawn = dict[Layer, CellSums]


def _dtype_of_draws(plan: Plan, tables: Tables) -> type:
    """The default draws in single precision, twice as fast, unless the units are extreme."""
    spread = np.sqrt(tables.moments[0, SCORE_BY_SCORE] / tables.n_rows)
    in_range = 1e-12 < spread < 1e12 and abs(tables.mean - plan.options.delta) < 1e12
    return np.float32 if plan.options.method.single_precision and in_range else np.float64


class Bootstrap:
    """A plan laid over the scores: each class's statistic, and the draws that calibrate it."""

    def __init__(
        self, source: Source[ScoredRows], totals: Totals, resolution: float, plan: Plan
    ) -> None:
        self.source, self.totals, self.resolution, self.plan = source, totals, resolution, plan
        plain = replace(plan, classes=tuple(p for p in plan.classes if p.precision is None))
        with single_threaded_blas():
            base = Layer(source, totals, resolution, plain)
            self.members = make_members(base, plan.classes)
            self.tables = tables = base.tables
            self._layers = list(dict.fromkeys(member.layer for member in self.members))
            self._dtype = _dtype_of_draws(plan, tables)
            self._parts = Parts.of(plan)
            self._normal = stream(plan.options.rng, "sparse").standard_normal(plan.options.n_boot)
            self._drawers = {layer: [self._drawer_of_signs(layer)] for layer in self._layers}
            self.redraw: Redraw | None = None
            self._redrawn_variance = 0.0
            if needs_redraw(source.pilot(), totals, plan.options, tables):
                self.redraw = plan_redraw(source, totals, plan, tables)
                self._add_drawers_for(self.redraw, base)
        self._has_run = False
        self._kept: dict[int, list[Drawn]] | None = None

    def _drawer_of_signs(self, layer: Layer) -> Drawer:
        tables = layer.tables
        shares = tables.unit_totals.weights / tables.unit_totals.weights.sum()
        return Drawer(tables.by_unit, shares, tables, self._parts, self._dtype)

    def _add_drawers_for(self, redraw: Redraw, base: Layer) -> None:
        promised = {
            layer: redraw.start_tables(layer) for layer in dict.fromkeys([base, *self._layers])
        }
        for layer, sums in promised.items():
            by_unit = sums()[0]
            if layer is base:
                self._redrawn_variance = float(np.sum(as_dense(by_unit[[0]]) ** 2))
            if layer in self._drawers:
                # Skewed multipliers cannot be turned over, so they stay in one part.
                drawer = Drawer(by_unit, redraw.shares, layer.tables, Parts(), self._dtype)
                self._drawers[layer].append(drawer)

    def members_of(self, null: str) -> list[Member]:
        return [member for member in self.members if null in member.nulls]

    @property
    def has_a_contrast(self) -> bool:
        return any(member.statistic.has_a_contrast for member in self.members_of(QUANTITATIVE))

    @property
    def standard_error(self) -> float:
        """Of the average: sqrt(sum of S_u^2) / B(1), times sqrt(G / (G - 1)) for G clusters."""
        n_clusters, tables = self.totals.n_clusters, self.tables
        squares = tables.moments[0, SCORE_BY_SCORE]
        if n_clusters is not None:
            squares = np.sum(tables.unit_totals.scores**2) * n_clusters / (n_clusters - 1)
        # A thin arm may have missed the outcomes that vary most.
        squares = max(squares * self.totals.grouping.stretch**2, self._redrawn_variance)
        return float(np.sqrt(squares) / tables.total_slope)

    @property
    def _n_schemes(self) -> int:
        return 1 if self.redraw is None else 2

    @property
    def _can_keep_draws(self) -> bool:
        n_cells = sum(layer.tables.n_sided for layer in self._layers)
        return 2 * self._n_schemes * n_cells * self.plan.options.n_boot <= _KEPT_ENTRIES

    @property
    def repeat_cost(self) -> float:
        """Rough operations to test again at another delta."""
        sums = sum(layer.plan.table_cost(self.totals.n_rows) for layer in self._layers)
        scans = sum(p.cost for layer in self._layers for p in layer.plan.classes if p.has_sides)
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

    def _batch_size(self) -> int:
        n_multipliers = self.plan.multipliers.n_units // len(self._parts)
        longest = max(self.tables.n_cells // 4, self.tables.n_sided, n_multipliers)
        longest = longest if self.redraw is None else max(longest, len(self.redraw.chances))
        costliest = int(_BATCH_OPERATIONS / sum(planned.cost for planned in self.plan.classes))
        size = min(BATCH_ENTRIES // longest, _WIDEST_BATCH, costliest)
        step = GROUP * len(self._parts)
        return max(size // step, 1) * step

    def _drawing(self, nulls: Sequence[str], delta: float) -> Callable[[int, int], list[Drawn]]:
        """Return a function that gives each layer's cell sums: under signs, and then redrawn."""
        has_contrasts = {m.layer for m in self.members_of(QUANTITATIVE) if QUANTITATIVE in nulls}

        def offset(layer: Layer) -> float | None:
            if QUANTITATIVE not in nulls:  # such draws serve any delta
                return None
            return layer.offset(delta) if len(nulls) > 1 else 0.0

        schemes: list[tuple[Multipliers | Redraw, Parts, float]]
        schemes = [(self.plan.multipliers, self._parts, 1.0)]
        if self.redraw is not None:
            schemes.append((self.redraw, Parts(), self.redraw.contrast_scale))
        products = {
            layer: [
                x.prepare(contrasts=layer in has_contrasts, offset=offset(layer)) for x in drawers
            ]
            for layer, drawers in self._drawers.items()
        }

        def under_scheme(at: int, start: int, stop: int) -> Drawn:
            source, parts, scale = schemes[at]
            multipliers = parts.split(source.batch(*parts.sets_for(start, stop), self._dtype))
            # Redrawing already takes each variance from both arms.
            normal: np.ndarray | None = None if at else self._normal[start:stop].astype(self._dtype)
            return {
                layer: replace(
                    own[at](multipliers, stop - start), contrast_scale=scale, normal=normal
                )
                for layer, own in products.items()
            }

        return lambda start, stop: [under_scheme(at, start, stop) for at in range(len(schemes))]

    def run(
        self, compute: Callable[[Drawn], Sequence], label: str, nulls: Sequence[str], delta: float
    ) -> np.ndarray:
        """Apply `compute` to every batch of draws; the draws end up on the last axis.

        The sums that none of the `nulls` needs are left out.
        """
        options, size = self.plan.options, self._batch_size()
        kept = None if QUANTITATIVE in nulls else self._kept
        draw = self._drawing(nulls, delta)

        def one_batch(start: int) -> np.ndarray:
            schemes = None if kept is None else kept.get(start)
            if schemes is None:
                schemes = draw(start, min(start + size, options.n_boot))
                if kept is not None:
                    kept[start] = schemes
            return np.array([compute(drawn) for drawn in schemes], dtype=float)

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
        """Return, for each null, the test of each of its members."""
        asked = [(m, own) for m in self.members if (own := [n for n in nulls if n in m.nulls])]
        observed = [(m, null, m.rule_values(null, delta)) for m, own in asked for null in own]

        def statistics(drawn: Drawn) -> list[np.ndarray]:
            by_member = (
                m.statistic.draws(drawn[m.layer], m.layer.offset(delta), own) for m, own in asked
            )
            return [draws for of_member in by_member for draws in of_member]

        found: dict[str, list[ClassTest]] = {null: [] for null in nulls}
        all_draws = self.run(statistics, "Draws", nulls, delta)
        for (member, null, rules), draws in zip(observed, all_draws):
            rules = rules if member.planned.precision is None else replace(rules, weights=None)
            share, is_unweighted = member.share(null), member.planned.weighting == "none"
            found[null].append(ClassTest.of(rules, draws, self.tables.n_rows, share, is_unweighted))
        return found

    def shortfalls(self) -> np.ndarray:
        """Draw, for each null, the most by which any rule's estimate falls short of its value."""
        members = [member for member in self.members if member.planned.precision is None]

        def opposite(drawn: Drawn) -> list[np.ndarray]:
            largest = dict.fromkeys(NULLS, np.zeros(1))
            negated = {layer: drawn[layer].negated() for layer in {m.layer for m in members}}
            for m in members:
                offset = m.layer.offset(self.plan.options.delta)
                for null, values in zip(
                    m.nulls, m.plain.extremes(negated[m.layer], offset, m.nulls)
                ):
                    largest[null] = np.maximum(largest[null], values)
            return list(largest.values())

        drawn = self.run(opposite, "Bounds", NULLS, self.plan.options.delta)
        if one_event := max(m.one_event for m in members) * self.plan.options.method.adapts_draws:
            # With no events seen, the score limit allows z^2 of them.
            z = np.sort(self._normal).clip(0)
            least = np.outer([2 if null == QUANTITATIVE else 1 for null in NULLS], one_event * z**2)
            drawn = np.maximum(np.sort(drawn), least)
        return drawn / self.tables.n_rows

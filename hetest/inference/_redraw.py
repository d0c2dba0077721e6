"""Draws that assign the treatment afresh, for a skewed outcome with a thin arm.

A score less its null value is (A - pi) / (pi (1 - pi)) times a residual. Random signs make its
sums symmetric, but with unequal arms they are not: a subgroup in which the thin arm happened to
miss the rare large outcomes looks like an effect. Let q = min(pi, 1 - pi), and write the score as

    z (T - q) / sqrt(q (1 - q)),    T = 1 in the row's thin arm,

so that z does not depend on the arm. A fresh T ~ Bernoulli(q) lets every row's residual fall in
the thin arm, and copies the skewness. That is wrong when the thin arm is the noisier one, where
signs are right. So both run, and each quantile of the null distribution is the larger of the two.
Where the arms clearly differ in noise, z is scaled towards the thin arm's.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core import ScoredRows, Source, Totals, row_weights, stream, sum_later, sum_now, tuning
from ._draws import HadamardSplit
from ._multipliers import Multipliers, units_for
from ._options import FitOptions
from ._plan import Plan
from ._tables import Tables
from ._tabulation import Tabulation
from ._tally import Tallied, start_sums
from .statistics._skewness import clear_skewness


@dataclass(frozen=True, eq=False)
class Redraw:
    units: Multipliers
    by_cluster: bool
    chances: np.ndarray  # q, for each unit
    scales: tuple[float, float]  # on z, in the thick arm and the thin one
    contrast_scale: float  # a further factor for the quantitative test
    shares: np.ndarray  # each unit's, of the weight
    arm: tuple[int, ...]  # fresh treatments must not be shared between the comparisons of several

    @functools.cached_property
    def split(self) -> HadamardSplit:
        """Skewed multipliers cannot be turned over, so they stay in one part."""
        return HadamardSplit(len(self.shares))

    def batch(self, start: int, stop: int, dtype: type) -> np.ndarray:
        """Return (T - q) / sqrt(q (1 - q)) for fresh T, shape (units, draws)."""
        # Each draw has its own stretch of the stream, so batches change nothing.
        words = -(-len(self.chances) // 2)
        bits = stream(self.units.seed, "redraws", *self.arm).bit_generator
        bits.advance(start * words)  # type: ignore[attr-defined]
        raw = np.asarray(bits.random_raw((stop - start) * words), dtype="<u8").view("<u4")
        limits = (self.chances * 2**32).astype(np.uint32)
        is_thin = raw.reshape(stop - start, -1)[:, : len(limits)] < limits
        chances: np.ndarray = self.chances.astype(dtype)[:, None]
        multipliers = np.subtract(np.ascontiguousarray(is_thin.T), chances)
        multipliers /= np.sqrt(chances * (1 - chances))
        return multipliers

    def start_tables(self, tabulation: Tabulation) -> Callable[[], Tallied]:
        """Promise a tabulation's stacked tables with z in place of the score."""
        turn = functools.partial(_without_arms, scales=self.scales, by_cluster=self.by_cluster)
        plan = replace(tabulation.plan, multipliers=self.units)
        return start_sums(tabulation.source.map(turn), plan, tabulation.tables.mean)


def larger_quantiles(redrawn: np.ndarray, flipped: np.ndarray) -> np.ndarray:
    """Raise each redrawn statistic to the sign-flipped one of the same rank, along the last axis.

    A class's p-value is then the larger of the two, and classes still move together draw by draw.
    """
    ranks = np.argsort(np.argsort(redrawn, kind="stable"), kind="stable")
    return np.maximum(redrawn, np.take_along_axis(np.sort(flipped), ranks, axis=-1))


def _split(rows: ScoredRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return q, T, and the factor sqrt(q (1 - q)) / (T - q) that turns a score into z."""
    assert rows.propensity is not None and rows.treatment is not None
    chance = np.minimum(rows.propensity, 1 - rows.propensity)
    is_thin = rows.treatment == (rows.propensity <= 0.5)
    return chance, is_thin, np.sqrt(chance * (1 - chance)) / (is_thin - chance)


def _residuals(rows: ScoredRows, mean: float) -> np.ndarray:
    """Return z sqrt(q (1 - q)): the outcome's residual, turned over where controls are thin."""
    chance, _, factor = _split(rows)
    return rows.moment(mean) * factor * np.sqrt(chance * (1 - chance))


def _skewness(chance: np.ndarray) -> np.ndarray:
    return (1 - 2 * chance) / np.sqrt(chance * (1 - chance))


def subgroup_skewness(rows: ScoredRows, mean: float, n_rows: int, min_rule_size: int) -> float:
    """Return the skewness that redrawing gives the sum over the smallest subgroup.

    It is the residuals' own skewness, beyond what chance would give normal ones, times a factor
    for the arms' sizes, over the root of the subgroup's rows.
    """
    if rows.propensity is None or rows.baseline is None:
        return 0.0
    chance, _, _ = _split(rows)
    residuals = np.where(rows.propensity <= 0.5, 1, -1) * _residuals(rows, mean)
    # Risks near 0 and near 1 are skewed in opposite ways, which must not cancel.
    halves = np.array_split(residuals[np.argsort(rows.baseline, kind="stable")], 2)
    of_residuals = np.mean([abs(clear_skewness(half)) for half in halves])
    sizes = row_weights(rows) / np.sqrt(chance * (1 - chance))
    of_arms = np.mean(sizes**3 * _skewness(chance)) / np.mean(sizes**2) ** 1.5
    return float(
        of_residuals * of_arms / np.sqrt(max(min_rule_size, 25, tuning.SMALLEST_SHARE * n_rows))
    )


def _noise_sums(rows: ScoredRows, mean: float) -> tuple[np.ndarray, np.ndarray]:
    """Sum the residuals' powers 0, 2 and 4 by arm, the thick one first; and their cubes by sign."""
    _, is_thin, _ = _split(rows)
    residuals = _residuals(rows, mean)
    by_arm = np.array([np.bincount(is_thin, (residuals**2) ** power, 2) for power in range(3)])
    return by_arm, np.bincount(residuals > 0, np.abs(residuals) ** 3, 2)


def _thin_over_thick(sums: np.ndarray, errors: float) -> float:
    """Return the ratio of the arms' spreads, with some standard errors on the thin's variance."""
    if not sums[0].all() or not sums[1, 0]:
        return 1.0
    thick, thin = sums[1] / sums[0]
    _, square, fourth = sums.sum(axis=1) / sums[0].sum()
    limit = thin + errors * np.sqrt(max(fourth - square**2, 0) / sums[0, 1])
    return float(np.sqrt(max(limit / thick, 1e-12)))


def _scales(sums: np.ndarray, tails: np.ndarray) -> tuple[tuple[float, float], float]:
    """Return each arm's factor on z, and a further one for contrasts.

    A thin arm that missed the rare outcomes shifts every subgroup alike, which no contrast sees,
    so contrasts need no margin of doubt. That fails if the rare outcomes lie on both sides.
    """
    shrinkage = min(_thin_over_thick(sums, tuning.NOISE_MARGIN), 1)
    # With this on the thick arm, the draws have the variance thin / q + thick / (1 - q).
    excess = max(_thin_over_thick(sums, -tuning.NOISE_MARGIN) ** 2 - 1, 0)
    growth = float(np.sqrt(1 + excess * max(1 - sums[0, 1] / max(sums[0, 0], 1), 0)))
    is_two_tailed = tails.min() > tuning.TWO_TAILED * tails.max()
    for_contrasts = shrinkage if is_two_tailed else min(_thin_over_thick(sums, 0), 1)
    return (shrinkage * growth, shrinkage), for_contrasts / shrinkage


def _without_arms(rows: ScoredRows, scales: tuple[float, float], by_cluster: bool) -> ScoredRows:
    _, is_thin, factor = _split(rows)
    weights = row_weights(rows) * factor * np.where(is_thin, scales[1], scales[0])
    clusters = rows.clusters if by_cluster else None
    return replace(rows, weights=weights, clusters=clusters, outcome_range=None)


def _unit_sums(rows: ScoredRows, mean: float, units: Multipliers, by_cluster: bool) -> np.ndarray:
    chance, _, factor = _split(rows)
    cubes = np.abs(row_weights(rows) * rows.moment(mean) * factor) ** 3 + 1e-300
    places = units.units(rows if by_cluster else replace(rows, clusters=None))
    by_row = row_weights(rows), cubes, cubes * _skewness(chance)
    return np.array([np.bincount(places, values, units.n_units) for values in by_row])


def needs_redraw(pilot: ScoredRows, totals: Totals, options: FitOptions, tables: Tables) -> bool:
    """Say whether random signs will not do, unless they were asked for."""
    if not options.method.adapts_draws:
        return False
    skewness = subgroup_skewness(pilot, tables.mean, totals.n_rows, options.min_rule_size)
    return skewness > tuning.REDRAW_SKEWNESS and not tables.is_constant


def plan_redraw(source: Source[ScoredRows], totals: Totals, plan: Plan, tables: Tables) -> Redraw:
    options = plan.options
    by_cluster = totals.grouping.has_whole_arms
    n_units = totals.n_clusters if by_cluster and totals.n_clusters else totals.n_rows
    units = units_for(
        n_units, options.rng, plan.most_units, any_count=plan.modifiers.complete or by_cluster
    )
    noise = sum_later(source, _noise_sums, mean=tables.mean)
    weights, cubes, skewed = sum_now(
        source, _unit_sums, mean=tables.mean, units=units, by_cluster=by_cluster
    )
    scales, contrast_scale = _scales(*noise())
    # A unit of several rows gets the q whose skewness is theirs, weighted by their cubes.
    skew = skewed / np.maximum(cubes, 1e-300)
    chances = (1 - skew / np.sqrt(4 + skew**2)) / 2
    shares = weights / weights.sum()
    arm = () if plan.arm is None else (plan.arm,)
    return Redraw(units, by_cluster, chances, scales, contrast_scale, shares, arm)

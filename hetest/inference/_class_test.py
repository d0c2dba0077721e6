"""P-values, their combination over classes, and the confidence bounds that invert them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

_TIE = 1e-10  # relative, and well above rounding error
_SINGLE_TIE = 1e-5  # the default, whose classes have shares, draws in single precision
_BISECTIONS = 30  # which fix a bound to nine digits
_SMALLEST_COUNT = 1e-3  # so that no statistic counts for nothing


@dataclass(frozen=True, eq=False)
class ClassTest:
    """One class's statistic and null draws, with the rules that could set a lower bound."""

    statistic: float
    draws: np.ndarray
    values: np.ndarray
    scales: np.ndarray
    level_share: float | None  # None where the classes are combined as equals
    kind: str  # the name of the policy class
    is_unweighted: bool  # so that the draws are sums of scores, and not z-scores
    shares: np.ndarray | None = None  # of the rows; a file does not hold them
    is_averaged: bool = False  # whether the classes are combined by their harmonic mean p-value
    has_adjacent_rules: bool = False  # a row apart, in an older file, which lacks their shares

    @property
    def counts(self) -> np.ndarray:
        """For the statistic and then each draw, how many of them all are at least as large."""
        return self._ranking[0]

    @cached_property
    def _ranking(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts, and the statistic and draws in rising order."""
        pooled = np.concatenate([[self.statistic], self.draws], dtype=float)
        order, ordered = _sorted(pooled)
        tie = _TIE if self.level_share is None else _SINGLE_TIE
        tolerance = tie * np.maximum(ordered, np.abs(ordered).mean())
        counts = np.empty_like(order)
        counts[order] = len(order) - _first_at_least(ordered, ordered - tolerance)
        return counts, ordered

    @cached_property
    def sorted_draws(self) -> np.ndarray:
        ordered = self._ranking[1]
        return np.delete(ordered, int(ordered.searchsorted(self.statistic)))

    @cached_property
    def shared_counts(self) -> np.ndarray:
        """The counts over the class's share of the level.

        The largest value, be it the data or a draw, counts for less than 1 the further it is from
        the next, as in an exponential tail. Otherwise a class with a small share could never
        outrank the top draws of the others.
        """
        if self.level_share is None:
            return self.counts
        ordered = self._ranking[1]
        counts = self.counts.astype(float)
        counts[counts == 1] = self._past_the_top(ordered[-1] - ordered[-2])
        return counts / self.level_share

    def _past_the_top(self, distance: float) -> float:
        ordered = self._ranking[1]
        quartile, near_top = ordered[[int(0.75 * len(ordered)), int(0.95 * len(ordered))]]
        tail = max((near_top - quartile) / math.log(5), _TIE * ordered[-1], 1e-300)
        return max(math.exp(-distance / tail), _SMALLEST_COUNT)

    def count_at(self, statistic: float) -> float:
        """Return the count that another statistic would have among these draws."""
        draws = self.sorted_draws
        above = len(draws) - int(draws.searchsorted(statistic))
        return 1.0 + above if above else self._past_the_top(statistic - draws[-1])

    @property
    def pvalue(self) -> float:
        return float(self.counts[0] / len(self.counts))


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order that sorts some floats, and the floats in it.

    Positive floats sort as their bits do. So with each one's place written over its last bits, a
    plain sort gives the order, three times as fast as argsort. Argsort is left for floats that
    are negative, or that differ only in those bits.
    """
    mask = 2 ** len(values).bit_length() - 1
    order = np.sort(values.view(np.int64) & ~mask | np.arange(len(values))) & mask
    ordered = values.take(order)
    if not (ordered[:-1] <= ordered[1:]).all():
        order = np.argsort(values)
        ordered = values.take(order)
    return order, ordered


def _first_at_least(ordered: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Do as searchsorted, given that few limits reach more than one value below their own."""
    places = np.arange(len(ordered))
    places[1:] -= ordered[:-1] >= limits[1:]
    further = 2 + np.flatnonzero(ordered[:-2] >= limits[2:])
    places[further] = ordered.searchsorted(limits[further])
    return places


def upper_hull(scales: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Find the rules that maximise value - c * scale for some c >= 0."""
    order = np.flatnonzero(values > 0)
    order = order[np.lexsort((-values[order], scales[order]))]
    record = np.maximum.accumulate(np.append(0, values[order]))[:-1]
    rising = order[values[order] > record]
    x, y = scales[rising].tolist(), values[rising].tolist()
    hull: list[int] = []
    for new in range(len(rising)):
        while len(hull) > 1:
            old, middle = hull[-2:]
            if (y[middle] - y[old]) * (x[new] - x[old]) > (y[new] - y[old]) * (x[middle] - x[old]):
                break
            hull.pop()
        hull.append(new)
    return rising[hull]


def combined_counts(classes: Sequence[ClassTest]) -> np.ndarray:
    """Return the least of count / share over classes, or 1 / sum of share / count.

    The second is Good's harmonic mean p-value, in which classes that see one effect add up.
    """
    if classes[0].is_averaged:
        return 1 / reduce(np.add, (1 / each.shared_counts for each in classes))
    return reduce(np.minimum, (each.shared_counts for each in classes))


def calibrated_counts(classes: Sequence[ClassTest]) -> np.ndarray:
    """Return the counts of the test whose statistic is the combined p-value.

    The statistic is ranked among the draws as one of them, so the combination is as well
    calibrated as its parts whatever the number of draws.
    """
    order, ordered = _sorted(combined_counts(classes).astype(float))
    counts, evidence = np.empty_like(order), -ordered[::-1]
    counts[order[::-1]] = len(order) - _first_at_least(evidence, evidence * (1 + _TIE))
    return counts


def combined_pvalue(classes: Sequence[ClassTest]) -> float:
    """Return the share of the data and the draws whose combined p-value is as small."""
    combined = combined_counts(classes)
    return float(np.mean(combined <= combined[0] * (1 + _TIE)))


def allowed_draws(alpha: float, n_boot: int) -> int:
    """Return how many draws may be as extreme as the statistic with p still at most alpha."""
    allowed = math.floor(alpha * (n_boot + 1) + 1e-9)
    if allowed / (n_boot + 1) > alpha:  # the nudge overshot
        allowed -= 1
    return allowed - 1  # the data count as one


def critical_values(classes: Sequence[ClassTest], alpha: float) -> list[float]:
    """Return each class's critical value at the level that gives the combination size alpha.

    Every class allows the same number k of its draws above its critical value. k is the largest
    for which no more draws than `allowed_draws` exceed the critical value in some class.
    """
    allowed = allowed_draws(alpha, len(classes[0].draws))
    if allowed < 0:
        return [np.inf] * len(classes)
    ranks = _ranks(classes)
    if classes[0].level_share is not None:
        return _critical_values_by_share(classes, ranks, allowed, combined_pvalue(classes) <= alpha)
    best_ranks = np.sort(np.min(ranks, axis=0))
    n_above = int(best_ranks[allowed]) - 1
    # The data rank among the draws, which can leave k undecided by one; the p-value settles it.
    above_statistic = int(combined_counts(classes)[0]) - 1
    if combined_pvalue(classes) <= alpha:
        n_above = max(n_above, above_statistic)
    else:
        n_above = min(n_above, above_statistic - 1)
    if n_above < 0:
        return [np.inf] * len(classes)
    return [float(each.sorted_draws[-1 - n_above]) for each in classes]


def _ranks(classes: Sequence[ClassTest]) -> list[np.ndarray]:
    """Rank each draw among the draws alone, 1 for the largest: the statistic is taken back out."""
    return [each.counts[1:] - (each.counts[1:] >= each.counts[0]) for each in classes]


def _critical_values_by_share(
    classes: Sequence[ClassTest], ranks: list[np.ndarray], allowed: int, rejects: bool
) -> list[float]:
    """Let each class have draws at or above its critical value in proportion to its share."""
    shares = np.array([each.level_share for each in classes])
    limit = np.partition(np.min(np.array(ranks) / shares[:, None], axis=0), allowed)[allowed]
    places = np.floor(limit * shares + 1e-9).astype(int)
    if rejects:  # as above, the p-value settles a close call
        best = int(np.argmin([each.shared_counts[0] for each in classes]))
        places[best] = max(places[best], classes[best].counts[0])
    return [
        float(each.sorted_draws[-min(place, len(each.draws))]) if place else np.inf
        for each, place in zip(classes, places)
    ]


def lower_bound(
    classes: Sequence[ClassTest], alpha: float, units: Sequence[float] | None = None
) -> float:
    """Return the most that can be taken off every rule's value with the test still rejecting.

    Where the least p-value decides, that is the largest value - critical * scale, or 0. It is
    measured in `units`, one for each class.
    """
    if combined_pvalue(classes) > alpha:
        return 0.0
    units = [1.0] * len(classes) if units is None else units
    if classes[0].is_averaged:
        return _averaged_bound(classes, alpha, units)
    return max(
        float(np.max(each.values - critical * each.scales, initial=0)) / unit
        for each, critical, unit in zip(classes, critical_values(classes, alpha), units)
    )


def _averaged_bound(classes: Sequence[ClassTest], alpha: float, units: Sequence[float]) -> float:
    """Find by bisection where the sum of share / count falls to its critical value."""
    shares = np.array([each.level_share for each in classes])
    drawn = np.sort(shares @ (1 / np.array(_ranks(classes))))
    critical = drawn[-1 - allowed_draws(alpha, len(drawn))]
    low, high = 0.0, max(x.values.max(initial=0) / unit for x, unit in zip(classes, units))
    for _ in range(_BISECTIONS):
        shift = (low + high) / 2
        counts = [
            each.count_at(((each.values - shift * unit) / each.scales).max(initial=0))
            for each, unit in zip(classes, units)
        ]
        low, high = (shift, high) if np.sum(shares / counts) > critical else (low, shift)
    return float(high)


def upper_bound(estimate: float, error_draws: np.ndarray, alpha: float) -> float:
    """Add a high quantile of how far any rule's estimate may fall short of its value."""
    allowed = allowed_draws(alpha, len(error_draws))
    return np.inf if allowed < 0 else estimate + float(np.sort(error_draws)[-1 - allowed])


def step_down(counts: np.ndarray) -> np.ndarray:
    """Adjust p-values by Westfall and Young's step-down; `counts` has a row a hypothesis."""
    order = np.argsort(counts[:, 0], kind="stable")
    remaining = itertools.accumulate((counts[at] for at in order[::-1]), np.minimum)
    shares = [np.count_nonzero(least <= least[0]) / len(least) for least in remaining]
    adjusted = np.empty(len(counts))
    adjusted[order] = np.maximum.accumulate(shares[::-1])
    return adjusted


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Adjust p-values by Holm's step-down. NaN is no test."""
    order = np.argsort(pvalues, kind="stable")
    factors = np.sum(~np.isnan(pvalues)) - np.arange(len(pvalues))
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.minimum(np.maximum.accumulate(factors * pvalues[order]), 1)
    return adjusted

"""Rules that combine the trends of all modifiers, for many small effects."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core import Variables, check_choice, counted, tuning
from .._base import PolicyClass, Search, SecondStage
from .._cells import Bins, RuleBlock, RuleCells
from .._decisions import Curved, Steps
from .._searches import RuleSearch
from ..classes._shapes import from_0_to_1, normal_scores
from ..classes._subgroups import subsets
from ._families import Family, OneAtATime, Weighted, has_shape


class Dense(OneAtATime):
    """Every weighted average of the modifiers' trends and levels.

    The quantitative statistic is the largest z-score among them, under a ridge penalty: a sum of
    squares, which adds up effects that are each too small to see. The one-sided tests take ramps
    along the best combination, less the bias that comes of fitting it.

    Parameters
    ----------
    directed : bool
        Whether each one-sided test searches only the three ramps at its own end.
    """

    _is_contrast = True

    def __init__(self, *, directed: bool = False) -> None:
        check_choice("directed", directed, (True, False))
        self.directed = directed

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        family = Family(self._parts(modifiers))
        rows = modifiers.pilot()
        family.follow_up = Combinations(family.bins, family.matrices, rows, self.directed)
        return family

    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        if has_shape(bins):
            scores = normal_scores(ranks)
            return [(from_0_to_1(scores[None] - scores.min()), 1.0)]
        # So weighted, a category adds no more noise to the sum of squares than a trend does.
        levels = subsets(bins.n_cells, 2)
        return [(levels, 1 / max(len(levels), 1) ** 0.5)]


@dataclass(frozen=True, eq=False)
class Combinations(SecondStage):
    """Weighted sums of listed rules, and the ramps along one of them."""

    bins: list[Bins]
    matrices: list[np.ndarray]
    rows: Variables
    directed: bool

    def rule_values(self, modifiers: Variables) -> np.ndarray:
        """Return each listed rule's value on each row, shape (rules, rows)."""
        by_modifier = zip(self.bins, self.matrices)
        return np.concatenate([matrix[:, bins.codes(modifiers)] for bins, matrix in by_modifier])

    def without_rows(self) -> "Combinations":
        return replace(self, rows=self.rows.take(slice(0, 0)))

    def _scores(self, coefficients: np.ndarray) -> tuple[Steps, ...]:
        parts = np.split(coefficients, np.cumsum([len(matrix) for matrix in self.matrices])[:-1])
        by_modifier = zip(self.bins, parts, self.matrices)
        return tuple(Steps(bins, part @ matrix) for bins, part, matrix in by_modifier if part.any())

    def combination(self, coefficients: np.ndarray) -> Curved:
        """Average the rules, or their complements where the coefficient is negative."""
        ends = np.array([coefficients.clip(max=0).sum(), coefficients.clip(min=0).sum()])
        scores = self._scores(coefficients)
        return Curved(scores, False, ends, np.array([0.0, 1.0]), _in_words(scores))

    def ramps(self, coefficients: np.ndarray, ends: np.ndarray) -> list[Curved]:
        """Rise along the combination between each row of `ends`, in its standard deviations."""
        scores = self._scores(coefficients)
        combination = np.sum([each(self.rows) for each in scores], axis=0)
        middle = np.average(combination, weights=self.rows.weights)
        spread = np.sqrt(np.average((combination - middle) ** 2, weights=self.rows.weights))
        heights, words = np.array([0.0, 1.0]), _in_words(scores)
        return [Curved(scores, False, middle + spread * each, heights, words) for each in ends]

    def second_stage(self, coefficients: np.ndarray) -> tuple[list[Curved], Search]:
        """Rise from the middle of the combination upwards, or from below up to its middle."""
        starts = np.array(tuning.DIRECTED_RAMP_STARTS if self.directed else tuning.RAMP_STARTS)
        upper = np.c_[starts, starts + tuning.RAMP_WIDTH]
        ramps = self.ramps(coefficients, np.r_[upper, -upper[:, ::-1]])
        if not self.directed:
            return ramps, _search_of(ramps, with_complements=False)
        search = _search_of(ramps[: len(upper)] + [x.complement() for x in ramps[len(upper) :]])
        search.signs = np.repeat([1, -1], len(upper))
        return ramps, search


class PredictedOutcome(PolicyClass):
    """A trend along one given combination, and a ramp towards each of its ends."""

    def __init__(self, combinations: Combinations, coefficients: np.ndarray) -> None:
        self._ramps = combinations.ramps(coefficients, np.array([[-3, 3], [0.3, 3], [-3, -0.3]]))

    def search(self, modifiers: Variables) -> Search:
        search = _search_of(self._ramps)
        search.rule_weights = np.array([1, 0.5, 0.5])
        return search


def _search_of(ramps: Sequence[Curved], *, with_complements: bool = True) -> Search:
    cells = RuleCells(functools.partial(_ramp_values, ramps=ramps), len(ramps))
    return RuleSearch(cells, ramps.__getitem__, with_complements=with_complements)


def _ramp_values(modifiers: Variables, ramps: Sequence[Curved]) -> Iterator[RuleBlock]:
    (low, high), (start, end) = (
        np.array([getattr(each, name) for each in ramps]).T[:, :, None]
        for name in ("knots", "heights")
    )
    values = ramps[0].combined(modifiers) - low
    values *= (end - start) / np.maximum(high - low, 1e-300)
    values += start
    yield np.clip(values, 0, 1, out=values).T, None


def _in_words(scores: Sequence[Steps]) -> str:
    """Name the three modifiers that move the combination most."""
    leading = sorted(scores, key=lambda each: -np.ptp(each.heights))[:3]
    names = [_highest(each) for each in leading]
    others = len(scores) - len(leading)
    return " and ".join(names) + (f" (with {counted(others, 'other')})" if others else "")


def _highest(score: Steps) -> str:
    if not has_shape(score.bins):
        return score.bins.describe(score.heights == score.heights.max())
    first, *_, last = score.heights[int(score.bins.has_gap_cell) :]
    return f"{score.uses[0]} is {'high' if last > first else 'low'}"

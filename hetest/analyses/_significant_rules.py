"""The readable rules that are significant, allowing for the search among them.

The draws of a maximum over rules, centred at the average effect, give a critical value at which
every rule's bound holds at once. Rules on one modifier and on two split the level.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..inference import (
    POSITIVE,
    QUANTITATIVE,
    Bootstrap,
    ClassTest,
    WeightedStatistic,
    allowed_draws,
)
from ..policy import Cells, Constant, Corners, Decision, Union

_FIRST_DRAWS = 20  # for each one allowed past the critical value: they rule out a p over 5%


@dataclass(frozen=True, eq=False)
class Significant:
    """A rule that is past the critical value."""

    statistic: WeightedStatistic
    place: tuple[int, int]  # the side, and the index in a list that f = 1 leads
    critical: float
    cells: Cells
    level: float

    @property
    def decision(self) -> Decision:
        side, index = self.place
        decision = self.statistic.search.rule(index - 1) if index else Constant(1.0)
        return decision.complement() if side else decision

    def is_sparse(self, null: str) -> bool:
        side, index = self.place
        sides = self.statistic.moments.is_sparse[:, index]
        return bool(sides.any() if null == QUANTITATIVE else sides[side])

    def z(self, null: str, offset: float) -> float:
        moments = self.statistic.moments
        scale = self.statistic.listing(null)[0][self.place]
        total = moments.scores[self.place] + offset * moments.denominators[self.place]
        return float(
            total
            * (2 if null == QUANTITATIVE else 1)
            / scale
            * self.statistic.rule_penalty[self.place[1]]
        )


class ReadableRules:
    """Those on one modifier, or those on two, with their share of the level."""

    def __init__(self, bootstrap: Bootstrap, share: float) -> None:
        statistic = bootstrap.components[0].statistic
        assert isinstance(statistic, WeightedStatistic)
        self.bootstrap, self.share, self.statistic = bootstrap, share, statistic
        self.has_pairs = isinstance(statistic.search, Corners)
        self._tests: dict[str, list[ClassTest]] = {}

    def significant(self, null: str, alpha: float) -> Iterator[tuple[int, Significant]]:
        """Yield them, the clearest first, each with the number of its modifier or pair."""
        statistic, search, level = self.statistic, self.statistic.search, alpha * self.share
        assert isinstance(search, Union)
        z = self._z_scores(null)
        if isinstance(search, Corners):
            z[:, 0] = 0
            z[:, 1:] *= _second_adds(statistic, search, null, alpha)
        critical = self._critical_value(null, level, z.max())
        owners = np.r_[-1, search.owners]
        sides, indices = np.nonzero(z > critical)
        for at in np.argsort(-z[sides, indices], kind="stable"):
            owner, place = owners[indices[at]], (sides[at], indices[at])
            cells = search.parts[owner].cells[0]
            yield owner, Significant(statistic, place, critical, cells, level)

    def _critical_value(self, null: str, level: float, largest_z: float) -> float:
        """Return infinity instead, where it is plain without all the draws that no rule passes."""
        n_boot, mean = self.bootstrap.plan.options.n_boot, self.bootstrap.tables.mean
        if (allowed := allowed_draws(level, n_boot)) < 0 or largest_z <= -ndtri(level):
            return np.inf
        if not self._tests and (first := _FIRST_DRAWS * (allowed + 1)) < n_boot / 2:
            (test,) = self.bootstrap.class_tests(mean, [null], first)[null]
            if np.sum(test.draws >= largest_z) > allowed:
                return np.inf
        self._tests = self._tests or self.bootstrap.class_tests(mean)
        return float(np.sort(self._tests[null][0].draws)[-1 - allowed])

    def _z_scores(self, null: str) -> np.ndarray:
        statistic, moments = self.statistic, self.statistic.moments
        mean = self.bootstrap.tables.mean
        scales, eligible = statistic.listing(null)
        if moments.has_denominators:
            has_controls = moments.has_outcomes(mean, treated=False) | moments.is_sparse
            eligible = eligible & (
                has_controls.all(axis=0) if null == QUANTITATIVE else has_controls
            )
        if null == QUANTITATIVE:  # a contrast is told from its smaller side
            is_smaller = np.arange(2)[:, None] == (moments.weights[0] > moments.weights[1])
            return np.where(eligible & is_smaller, 2 * np.abs(moments.scores) / scales, 0)
        offset = mean - self.bootstrap.plan.options.delta
        sums = (1 if null == POSITIVE else -1) * (moments.scores + offset * moments.denominators)
        is_clear = sums > self.bootstrap.resolution * moments.weights
        return np.where(eligible & is_clear, sums / scales / np.sqrt(moments.growth(offset)), 0)


def _second_adds(
    statistic: WeightedStatistic, corners: Corners, null: str, alpha: float
) -> np.ndarray:
    """Mark the rules "A and B" where the effect differs with B given A, and with A given B.

    The level allows for the number of conditions that each could have been joined to.
    """
    moments = statistic.moments
    denominators = statistic.moments.denominators[0, 1:].clip(1e-100)
    effects = moments.scores[0, 1:] / denominators
    errors = statistic.listing(POSITIVE)[0][0, 1:] / denominators
    z = (effects - effects[corners.siblings]) / np.hypot(errors, errors[corners.siblings])
    z *= statistic.listing(POSITIVE)[1][0, 1:][corners.siblings]
    least = -ndtri(alpha / np.sqrt(2 * corners.n_rules))
    is_higher = z.min(axis=0) > least
    is_lower = z.max(axis=0) < -least
    if null == QUANTITATIVE:
        return is_higher | is_lower
    return np.array([is_higher, is_lower] if null == POSITIVE else [is_lower, is_higher])

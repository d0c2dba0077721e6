"""Variance-weighted and recentred statistics, which need a class's list of rules.

With S(f) and D(f) as in `_rule_moments`, and offset = mean - delta, a rule's sum is

    quantitative: 2 S(f)      positive: S(f) + offset D(f)      negative: minus that.

The statistic is the largest sum / scale over the eligible rules and their complements, and at
least 0. A draw is the same maximum over the drawn sums / scale + shift.

A rule with a share r of the largest weight has its scale multiplied by sqrt(1 - 2 log(r) / z^2).
At the class's typical z that adds 2 log(r) to z^2, which gives it r times as much of the level.

Signs give a rule's sum its own variance, which collapses where events are few. So the draws of a
sparse rule also get normal noise, to bring that up to the variance under the null. With
denominators, other rules' one-sided draws are scaled up to it.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..._core import FEWEST_SHOWN, Totals
from ...policy import Constant
from .._options import FitOptions
from .._plan import PlannedClass
from .._tables import CellSums
from ._plain import POSITIVE, QUANTITATIVE, SIDES, PlainStatistic, RuleValues, Subgroup
from ._rule_moments import RuleMoments
from ._scaling import OneSidedScaling, Scaling, largest_contrasts, largest_one_sided
from ._skewness import SkewnessCorrection

# For rules that the data picked: (null, sums, their standard errors) -> (sums, factors on scales).
Adjustment = Callable[[str, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class WeightedStatistic:
    def __init__(
        self,
        planned: PlannedClass,
        plain: PlainStatistic,
        options: FitOptions,
        totals: Totals,
        adjustment: Adjustment | None = None,
    ) -> None:
        self.planned, self.plain, self.search = planned, plain, planned.search
        self.adjustment, self.scale = adjustment, options.scale
        self.moments = RuleMoments(plain, totals.n_clusters is not None)
        self.rule_penalty = np.ones(1 + self.search.n_rules)
        if (weights := self.search.rule_weights) is not None and planned.weighting != "none":
            self.rule_penalty[1:] = np.sqrt(
                1 - 2 * np.log(weights / weights.max()) / planned.typical_z**2
            )
        self.large = np.ones(self.moments.scores.shape, dtype=bool)
        if planned.weighting != "none":
            self.large = self.moments.large_enough(
                options.min_rule_size, options.min_rule_clusters, totals.n_treated is not None
            )
        self.informative = self.large
        if self.moments.support is not None and planned.weighting != "none":
            self.informative = self.large & self.moments.support.has_information
        self.method = options.method
        self.skewness: SkewnessCorrection | None = None
        # An event's variance follows from its chance, which the redraw and the noise allow for.
        if self.method.corrects_for_skewness and not totals.binary and totals.follow_up is None:
            self.skewness = SkewnessCorrection(plain, self.moments, planned.typical_z)
        rows = self.moments.rows.rule_all
        is_tiny = ((rows > 1e-7) & (rows < FEWEST_SHOWN - 1e-7)).any(axis=0)
        self.allowed = ~is_tiny | options.method.allows_tiny_rules
        self.irrelevant = -np.sqrt(2 * np.log(np.log(max(totals.n_clusters or totals.n_rows, 3))))
        self._scalings: dict[tuple[str, float], OneSidedScaling] = {}

    @property
    def has_a_contrast(self) -> bool:
        return bool(self._contrast_scaling.eligible.any())

    @property
    def has_large_rules(self) -> bool:
        """Whether any has enough rows on both sides, however little they tell."""
        return bool((self.large[0] & self.large[1] & self.allowed).any())

    @property
    def contrast_noise(self) -> np.ndarray:
        """The spread of the noise that each listed rule's quantitative sum gets in a draw."""
        scaling = self._contrast_scaling
        return (scaling.noise * scaling.scales)[0, 1:]

    def contrasts(self, *, penalised: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return each listed rule's quantitative sum, and the factor that makes it a z-score."""
        scaling = self._contrast_scaling
        factors = scaling.factors[0, 1:] / 2
        return scaling.sums[0, 1:], factors if penalised else factors * self.rule_penalty[1:]

    def listing(self, null: str) -> tuple[np.ndarray, np.ndarray]:
        """Return every rule's scale when delta is the average effect, and whether it counts."""
        scaling = self._scaling(null, 0.0)
        return scaling.scales, scaling.eligible

    def _members(self, null: str) -> np.ndarray:
        """Mark the subgroups that a test looks at: f, or 1 - f for the negative test."""
        members = np.array([self.allowed, self.allowed])
        if null != QUANTITATIVE and not self.search.with_complements:
            members[int(null == POSITIVE), 1:] = False
        return members

    def _scaling(self, null: str, offset: float) -> Scaling:
        return self._contrast_scaling if null == QUANTITATIVE else self._one_sided(null, offset)

    def _one_sided(self, null: str, offset: float) -> OneSidedScaling:
        if (key := (null, offset)) not in self._scalings:
            if len(self._scalings) > 100:
                self._scalings.clear()
            self._scalings[key] = self._one_sided_scaling(null, offset)
        return self._scalings[key]

    @functools.cached_property
    def _contrast_scaling(self) -> Scaling:
        moments = self.moments
        missing = 4 * np.sum(self._missing_variance(0.0) * moments.shares[::-1] ** 2, axis=0)
        pooled = 4 * moments.pooled_variance(centred=True)
        variance = self._variance(pooled, lambda: 4 * moments.own_centred_variance() + missing)
        # A contrast needs both of its sides.
        eligible = self._eligible(QUANTITATIVE, self.informative[0] & self.informative[1], variance)
        scales = np.sqrt(np.where(eligible, variance, 1)) * self.rule_penalty
        noise = eligible * np.sqrt(missing) / scales
        if self.plain.tables.mean < self.scale.null_value:
            noise = -noise  # so that swapping the arms turns over each draw whole
        factors = np.where(eligible, 2 / scales, 0)
        return Scaling(2 * moments.scores, scales, eligible, factors, noise)

    def _one_sided_scaling(self, null: str, offset: float) -> OneSidedScaling:
        moments, mean, sign = self.moments, self.plain.tables.mean, 1 if null == POSITIVE else -1
        sums = sign * (moments.scores + offset * moments.denominators)
        missing = self._missing_variance(offset)
        pooled = moments.pooled_variance(centred=False) * moments.growth(offset)
        own = moments.own_variance(offset) + missing
        variance = self._variance(pooled, lambda: own, offset)
        eligible = self._eligible(null, self.informative, variance)
        # Without events in one arm, a subgroup's ratio would seem to be past any delta.
        is_past_null = sign * (mean - offset - self.scale.null_value) > 1e-9
        if self.scale.compares_events and self.planned.weighting != "none" and is_past_null:
            eligible &= moments.has_outcomes(mean, treated=null != POSITIVE)
        if (signs := self.search.signs) is not None:
            eligible[0, 1:] &= signs == sign
            eligible[1, 1:] = False
        scales = np.sqrt(np.where(eligible, variance, 1)) * self.rule_penalty
        shifts = np.zeros(sums.shape)
        if self.planned.recenter:
            # Hansen's recentring: a rule with z < -sqrt(2 log log n) is drawn about its estimate.
            far_below = sums < self.irrelevant * np.sqrt(np.maximum(pooled, own))
            shifts = np.where(eligible & far_below, sums / scales, 0)
        factors = np.where(eligible, sign / scales, 0)
        spreads = np.sqrt(np.maximum(own, 1e-12 * pooled.max()))
        noise = eligible * np.sqrt(missing) / scales
        inflation = np.ones(sums.shape)
        if self.method.inflates_ratios:
            inflation *= np.sqrt(moments.variance_inflation(mean - offset))
        if self.skewness is not None:
            for_skewness = self.skewness.inflation(sign, offset, sums, spreads)
            inflation = np.maximum(inflation, np.where(missing > 0, 1, for_skewness))
        return OneSidedScaling(sums, scales, eligible, factors, noise, shifts, spreads, inflation)

    def _missing_variance(self, offset: float) -> np.ndarray:
        if not self.method.adapts_draws:
            return np.zeros(self.moments.scores.shape)
        return self.moments.missing_variance(self.plain.tables.mean, offset)

    def _variance(
        self, pooled: np.ndarray, own: Callable[[], np.ndarray], offset: float | None = None
    ) -> np.ndarray:
        """Return what the weighting divides by. A contrast has no `offset`."""
        weighting = self.planned.weighting
        if weighting == "none":
            return np.full(pooled.shape, self.moments.n_rows)
        if weighting == "local":
            return pooled * self.moments.local_factor(offset)
        # Constant scores have no variance of their own to divide by.
        return own() if weighting == "plugin" and not self.plain.tables.is_constant else pooled

    def _eligible(self, null: str, is_large: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._members(null) & is_large & (variance > 1e-12 * variance.max())

    def _evidence(self, null: str, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums and scales that count, after allowing for how the rules were picked."""
        scaling = self._scaling(null, offset)
        if self.adjustment is None:
            return scaling.sums, scaling.scales
        sums, factors = self.adjustment(null, scaling.sums, self._one_sided(null, offset).spreads)
        return sums, scaling.scales * factors

    def _is_plain(self, null: str) -> bool:
        return null == QUANTITATIVE and self.planned.weighting == "none"

    def rule_values(self, null: str, offset: float) -> RuleValues:
        if self._is_plain(null):
            return self.plain.rule_values(null, offset)
        sums, scales = self._evidence(null, offset)
        pick = self._scaling(null, offset).eligible
        weights, denominators = self.moments.weights, self.moments.denominators
        least = np.maximum(
            0.05 * weights * denominators[0, 0] / weights[0, 0], 1e-9 * denominators[0, 0]
        )
        return RuleValues(
            sums[pick], scales[pick], np.maximum(denominators, least)[pick], weights[pick]
        )

    def draws(self, sums: CellSums, offset: float, nulls: Sequence[str]) -> list[np.ndarray]:
        found = {}
        if QUANTITATIVE in nulls:
            found[QUANTITATIVE] = self._quantitative_draws(sums)
        if sides := [null for null in SIDES if null in nulls]:
            cells, total = self.plain.one_sided(sums, offset)
            scalings = [self._one_sided(null, offset) for null in sides]
            largest = largest_one_sided(self.search.rule_sums(cells), total, scalings, sums)
            found |= zip(sides, largest)
        return [found[null] for null in nulls]

    def _quantitative_draws(self, sums: CellSums) -> np.ndarray:
        if self._is_plain(QUANTITATIVE):
            return self.plain.draws(sums, 0.0, (QUANTITATIVE,))[0]
        return largest_contrasts(self.plain.centred_by_rule(sums), self._contrast_scaling, sums)

    def best(self, null: str, offset: float) -> Subgroup:
        """Find the rule with the largest value, whatever its size."""
        if not self.search.lists_all:
            return self.plain.best(null, offset)
        sums = self._scaling(null, offset).sums
        return self._pick(sums, np.where(self._members(null), sums, -np.inf))

    def most_significant(self, null: str, offset: float) -> Subgroup:
        if self._is_plain(null):
            return self.best(null, offset)
        scaling = self._scaling(null, offset)
        sums, scales = self._evidence(null, offset)
        return self._pick(scaling.sums, scaling.eligible * sums / scales)

    def _pick(self, sums: np.ndarray, criterion: np.ndarray) -> Subgroup:
        if criterion.max() <= 1e-12 * np.abs(criterion[np.isfinite(criterion)]).max():
            return Subgroup(Constant(0.0), 0.0, 0.0)
        # Of rules that tie, the first listed is the simplest.
        index, side = divmod(int(np.argmax(criterion.max() * (1 - 1e-12) <= criterion.T)), 2)
        decision = self.search.rule(index - 1) if index else Constant(1.0)
        value, share = np.array([sums, self.moments.weights])[:, side, index] / self.moments.n_rows
        return Subgroup(decision.complement() if side else decision, float(value), float(share))

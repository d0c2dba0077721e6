"""Mask the rules whose estimates would give away one person's score.

Every estimate is a sum of scores over a subgroup. A subgroup of one row shows that row's score,
and so do two subgroups that differ by one row, counting "everyone" and "no one". Such a rule is
replaced by its neighbour, which moves its estimate by a few rows' worth. P-values stay.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from .._core import FEWEST_SHOWN, PILOT_ROWS, ScoredRows, row_weights
from ..inference import NEGATIVE, QUANTITATIVE, SIDES, ClassTest, Findings, Rule, SupremumTest
from ..policy import Constant, Decision, Described, Split, Steps


@dataclass(frozen=True)
class _Shown:
    """A subgroup's share of the rows, and the mean over all rows of its scores."""

    share: float
    total: float
    decision: Decision | None


Tests = dict[str, SupremumTest]
ClassTests = dict[str, list[ClassTest]]
FewSide = Callable[[Decision], int | None]  # 0 if a rule holds few people, 1 if it leaves out few


def mask_rules(
    findings: Findings, others: Sequence[np.ndarray], few_side: FewSide
) -> tuple[Tests, ClassTests]:
    """`others` mark the rows of further subgroups that are shown, such as quartiles."""
    tests, class_tests, ate = findings.tests, findings.class_tests, findings.ate
    setup, rows = findings.setup, None if findings.fit is None else findings.fit.rows
    if setup.mean_denominator is None:
        masker = _Masker(ate, setup.delta, setup.nobs, rows, few_side)
        return masker.mask(tests, class_tests, others)
    # With denominators, the quantitative and one-sided tests add up different scores.
    masked: Tests = {}
    by_class: ClassTests = {}
    for nulls, centre in (((QUANTITATIVE,), ate), (SIDES, setup.delta)):
        centred = None if rows is None else replace(rows, numerator=rows.moment(centre))
        masker = _Masker(
            setup.mean_denominator * (ate - centre), 0.0, setup.nobs, centred, few_side
        )
        some, theirs = masker.mask({null: tests[null] for null in nulls}, class_tests, others)
        masked, by_class = masked | some, by_class | theirs
    return masked, by_class


class _Masker:
    def __init__(
        self, ate: float, delta: float, n_rows: int, rows: ScoredRows | None, few_side: FewSide
    ) -> None:
        self.ate, self.delta, self.n_rows = ate, delta, n_rows
        self.rows, self.few_side = rows, few_side
        self._sides: dict[int, tuple[Decision, int | None]] = {}
        self.weights, self.scores = _people(rows)
        self.heaviest, self.spread = self.weights.max(), self.scores[:PILOT_ROWS].std()
        self.shown = [_Shown(0.0, 0.0, Constant(0.0)), _Shown(1.0, ate, Constant(1.0))]
        self.others: list[_Shown] = []

    def mask(
        self, tests: Tests, class_tests: ClassTests, others: Sequence[np.ndarray]
    ) -> tuple[Tests, ClassTests]:
        for null, test in tests.items():  # the rules behind params have the first claim
            self.rule(null, test.rule)
        masked = {null: self.test(null, test) for null, test in tests.items()}
        for inside in others if self.rows is not None else ():
            assert self.rows is not None
            weights = row_weights(self.rows) * inside / self.n_rows
            share, total = weights.sum(), weights @ self.rows.numerator
            self.others += [_Shown(share, total, None), _Shown(1 - share, self.ate - total, None)]
        by_class = {}
        for (null, was), now in zip(tests.items(), masked.values()):
            parts = zip(class_tests[null], was.components or [was], now.components or [now])
            by_class[null] = [self.class_test(null, *each) for each in parts]
        return masked, by_class

    def _scaling(self, null: str) -> tuple[float, float]:
        return (2, self.ate) if null == QUANTITATIVE else (1, self.delta)

    def _as_shown(self, null: str, value: float, share: float, decision: Decision | None) -> _Shown:
        factor, centre = self._scaling(null)
        return _Shown(float(share), value / factor + centre * share, decision)

    def stand_in(
        self, null: str, value: float, share: float, decision: Decision | None = None
    ) -> tuple[float, _Shown] | None:
        """Return the value and the subgroup to show in place of these, if they must not be."""
        factor, centre = self._scaling(null)
        new = self._as_shown(null, value, share, decision)
        if decision is not None and (side := self._few_side(decision)) is not None:
            near: _Shown | None = self.shown[side]
        elif 1e-6 < min(share, 1 - share) * self.n_rows < FEWEST_SHOWN - 1e-6:
            near = self.shown[round(share)]
        else:
            near = self._neighbour(self.shown, new)
        if near is None:
            opposite = None if decision is None else decision.complement()
            self.shown += [new, _Shown(1 - share, self.ate - new.total, opposite)]
            return None
        return factor * (near.total - centre * near.share) + 0.0, near

    def _few_side(self, decision: Decision) -> int | None:
        if id(decision) not in self._sides:  # holding the rule keeps its id from being used again
            self._sides[id(decision)] = decision, self.few_side(decision)
        return self._sides[id(decision)][1]

    def _neighbour(self, among: list[_Shown], new: _Shown) -> _Shown | None:
        """Find a subgroup that differs from the new one by a single row."""
        low = 1e-6 / self.n_rows
        high = (self.heaviest + 1e-6) / self.n_rows
        share = float(new.share)
        near = [old for old in among if low < abs(share - old.share) < high]
        return next((old for old in near if self._one_row_apart(old, new)), None)

    def _one_row_apart(self, old: _Shown, new: _Shown) -> bool:
        weight = (new.share - old.share) * self.n_rows
        if self.rows is None:  # loaded from a file, so judge by the rules alone
            assert old.decision is not None and new.decision is not None
            return abs(weight) > 1 - 1e-6 and _cuts_moved(old.decision, new.decision) == 1
        score = (new.total - old.total) * self.n_rows / weight
        is_that_row = np.abs(self.scores - score) <= 1e-7 * (abs(score) + self.spread)
        return any(math.isclose(x, abs(weight), rel_tol=1e-5) for x in self.weights[is_that_row])

    def rule(self, null: str, rule: Rule) -> Rule:
        found = self.stand_in(null, rule.value, rule.share, rule._decision)
        if found is None:
            return rule
        value, near = found
        return Rule(value, near.share, near.decision or rule._decision, rule._reader)

    def test(self, null: str, test: SupremumTest) -> SupremumTest:
        rule = self.rule(null, test.rule)
        test_rule = self.rule(null, test.test_rule)
        components = tuple(self.test(null, each) for each in test.components)
        statistic = test.statistic
        if test_rule is not test.test_rule and not components:
            sign = -1 if null == NEGATIVE else 1
            statistic = sign * _among_draws(sign * statistic, sign * test.null_distribution)
        test = replace(test, rule=rule, test_rule=test_rule, components=components)
        return replace(test, estimate=rule.value, statistic=statistic)

    def class_test(
        self, null: str, old: ClassTest, was: SupremumTest, now: SupremumTest
    ) -> ClassTest:
        """Mask the rules that could set a lower bound. A file does not hold their shares."""
        sign = -1 if null == NEGATIVE else 1
        values = sign * old.values
        for before, after in ((was.rule, now.rule), (was.test_rule, now.test_rule)):
            values[_is_same(sign * old.values, before.value)] = after.value
        for at, share in enumerate(() if old.shares is None else old.shares):
            if values[at] != sign * old.values[at]:
                continue
            new = self._as_shown(null, values[at], share, None)
            is_own = _is_same(values[at], now.test_rule.value)
            if not is_own and self._neighbour(self.others, new):
                values[at] = 0
            elif found := self.stand_in(null, values[at], share):
                values[at] = found[0]
        kept = np.arange(len(values))
        if old.has_adjacent_rules:
            shown = [now.rule.value, now.test_rule.value]
            kept = np.flatnonzero(_is_same(values[:, None], np.array(shown)).any(axis=1))
        values, scales = sign * values[kept], old.scales[kept]
        if sign * now.statistic == old.statistic and np.array_equal(values, old.values):
            return old  # whose draws are already ranked
        return replace(old, statistic=sign * now.statistic, values=values, scales=scales)


def _is_same(values: np.ndarray, other: np.ndarray | float) -> np.ndarray:
    return np.abs(values - other) <= 1e-9 * np.abs(other)


def _people(rows: ScoredRows | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the weight and the mean score of each row, and then of each cluster."""
    if rows is None:
        return np.ones(1), np.zeros(1)
    weights = np.broadcast_to(1.0, len(rows)) if rows.weights is None else rows.weights
    if rows.clusters is None:
        return weights, rows.numerator
    totals, sums = (
        np.bincount(rows.clusters, each) for each in (weights, weights * rows.numerator)
    )
    return np.r_[weights, totals], np.r_[rows.numerator, sums / totals.clip(1e-300)]


def _cuts_moved(one: Decision, other: Decision) -> float:
    """Count the cuts in which two rules differ; infinity if they differ in another way."""
    if isinstance(one, Split) and isinstance(other, Split):
        return sum(map(_cuts_moved, vars(one).values(), vars(other).values()))
    if isinstance(one, Steps) and isinstance(other, Steps):
        axes = {(x.uses, getattr(x.bins.axis, "coefficients", None)) for x in (one, other)}
        if len(axes) == 1 and np.array_equal(one.heights, other.heights):
            return int(np.sum(one.bins.cuts != other.bins.cuts))
    if isinstance(one, Described) and isinstance(other, Described):  # the analyst's own code
        return sum(a != b for a, b in zip_longest(*(x.description.split() for x in (one, other))))
    return 0 if one == other else np.inf


def _among_draws(statistic: float, draws: np.ndarray) -> float:
    """Return a value with the statistic's rank among the draws, made from the draws alone."""
    is_below = draws < statistic * (1 - 1e-10)
    if is_below.all():
        return float(np.ceil(statistic / draws.std() + 0.5) * draws.std()) if draws.std() else 1.0
    return float(draws[is_below].max(initial=0) + draws[~is_below].min()) / 2

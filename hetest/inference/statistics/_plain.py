"""The paper's statistics, which need only the best rule's value for given weights.

With c the centred scores, each is 1 / sqrt(n) times the largest, over rules f, of

    quantitative: |2 sum of w c f|
    positive:     sum of w (score - delta) f
    negative:     sum of w (delta - score) (1 - f).

A draw puts e c and e (score - delta) in their place, with e the centred multipliers. For a ratio,
score - delta is psi_1 - delta psi_0, and c is that at the average ratio.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...policy import Constant, Decision, RuleSearch, Search
from .._tables import CellSums, Tables

NULLS = QUANTITATIVE, POSITIVE, NEGATIVE = "quantitative", "positive", "negative"
SIDES = POSITIVE, NEGATIVE


@dataclass(frozen=True)
class Subgroup:
    """A subgroup, with its value and its share where known. A larger value is more extreme."""

    decision: Decision
    value: float | None
    share: float | None = None


@dataclass(frozen=True, eq=False)
class RuleValues:
    """The rules behind a statistic, which is the largest of sum / scale, and at least 0."""

    sums: np.ndarray
    scales: np.ndarray
    masses: np.ndarray  # how fast each sum falls as delta moves towards it
    weights: np.ndarray | None = None  # each rule's sum of them, if the rules are listed

    @property
    def statistic(self) -> float:
        return float(np.max(self.sums / self.scales, initial=0))

    def reach(self, critical: float) -> float:
        """Return how far delta can move before every rule is under the critical value."""
        return float(np.max((self.sums - critical * self.scales) / self.masses, initial=-np.inf))


class PlainStatistic:
    has_a_contrast = has_large_rules = True

    def __init__(self, search: Search, places: slice | np.ndarray, tables: Tables) -> None:
        self.search, self.places, self.tables = search, places, tables
        self.root_n = np.sqrt(tables.n_rows)

    def listed(self, table: np.ndarray, *, squared: bool = False) -> np.ndarray:
        """Turn a table with a row for every cell into one for f = 1 and then each listed rule."""
        rule_sums = self.search.squared_rule_sums if squared else self.search.rule_sums
        return np.concatenate([table[:1], *rule_sums(table[self.places])])

    def one_sided(self, sums: CellSums, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """Return cell sums of the weights times (score - delta), and their total."""
        if len(sums.denominators):
            cells = float(offset) * sums.denominators[self.places]
            cells += sums.scores[self.places]
            return cells, sums.scores[0] + float(offset) * sums.denominators[0]
        if not len(sums.less_delta):  # the scores already hold the denominators' part
            return sums.scores[self.places], sums.scores[0]
        cells = sums.less_delta[self.places]  # none, if no contrast reads this class's cells
        return cells if len(cells) else sums.scores[self.places], sums.less_delta[0]

    def centred(self, sums: CellSums, places: np.ndarray | None = None) -> np.ndarray:
        """Return cell sums of the quantitative test's weights, before their factor of 2.

        They are S(cell) - share(cell) S(1), shape (cells, draws), so that they add up to 0.
        """
        at = self.places if places is None else places
        shares = self.tables.observed.denominators[at] / self.tables.total_denominator
        cells = np.multiply.outer(-shares.astype(sums.scores.dtype), sums.scores[0])
        cells += sums.scores[at]
        if sums.mean_signs is not None:
            observed = self.tables.observed.scores[at].astype(cells.dtype)
            cells += np.multiply.outer(observed, sums.mean_signs)
        return cells if sums.contrast_scale == 1 else cells * sums.contrast_scale

    def centred_by_rule(self, sums: CellSums) -> Iterator[np.ndarray]:
        """Yield the listed rules' sums of `centred`, in chunks."""
        cells = np.arange(self.tables.n_cells)[self.places]
        if isinstance(self.search, RuleSearch):
            # Its cells are its rules, and may be thousands. A chunk of them stays in the cache.
            return (self.centred(sums, places) for places in self.search.rule_sums(cells))
        if (key := cells.tobytes()) not in sums.last_centred:  # classes in a row share their cells
            sums.last_centred.clear()
            sums.last_centred[key] = self.centred(sums)
        return self.search.rule_sums(sums.last_centred[key])

    def contrast_sums(self, multipliers: np.ndarray) -> np.ndarray:
        """Do as `centred`, for the sums over units of some multipliers times S_u."""
        tables = self.tables
        shares = tables.observed.denominators[self.places] / tables.total_denominator
        totals = tables.unit_totals.scores @ multipliers
        return tables.times(multipliers, self.places) - np.outer(shares, totals)

    def _maximize(self, cells: np.ndarray, total: np.ndarray | float) -> np.ndarray:
        best = np.asarray(self.search.maximize(cells.reshape(len(cells), -1)), dtype=float)
        if best.shape != (cells[0].size,) or not np.isfinite(best).all():
            raise ValueError(
                f"{type(self.search).__name__}.maximize must return one finite number for each "
                "column of its argument."
            )
        return np.maximum(best, np.maximum(total, 0))

    def extremes(self, sums: CellSums, offset: float, nulls: Sequence[str]) -> list[np.ndarray]:
        """Return the largest sum over the class for each null."""
        found = {}
        if QUANTITATIVE in nulls:
            cells = self.centred(sums)
            best = self._maximize(cells, 0.0)
            if not self.search.with_complements:
                best = np.maximum(best, self._maximize(-cells, 0.0))
            found[QUANTITATIVE] = 2 * best
        if POSITIVE in nulls or NEGATIVE in nulls:
            cells, total = self.one_sided(sums, offset)
            found[POSITIVE] = self._maximize(cells, total)
            # The best f for the positive test leaves the best 1 - f for the negative one.
            found[NEGATIVE] = found[POSITIVE] - total
        return [found[null] for null in nulls]

    def draws(self, sums: CellSums, offset: float, nulls: Sequence[str]) -> list[np.ndarray]:
        return [values / self.root_n for values in self.extremes(sums, offset, nulls)]

    def rule_values(self, null: str, offset: float) -> RuleValues:
        observed, most = self.tables.observed, self.tables.total_denominator
        (best,) = self.extremes(observed, offset, (null,))
        mass = np.array([most])
        if null != QUANTITATIVE and best[0] > 0:
            nudge = 1e-6 * best[0] / most * (1 if null == POSITIVE else -1)
            (further,) = self.extremes(observed, offset + nudge, (null,))
            mass = np.clip((further - best) / abs(nudge), 1e-3 * most, most)
        return RuleValues(best, np.array([self.root_n]), mass)

    def best_rule(self, null: str, offset: float) -> Decision:
        observed = self.tables.observed
        if null == QUANTITATIVE:
            cells, total = self.centred(observed), 0.0
            flip = not self.search.with_complements and bool(
                self._maximize(cells, 0.0)[0] < self._maximize(-cells, 0.0)[0]
            )
            cells = -cells if flip else cells
        else:
            cells, sum_of_all = self.one_sided(observed, offset)
            total, flip = float(sum_of_all), null == NEGATIVE
        if self._maximize(cells, total)[0] - max(total, 0) <= 1e-12 * np.abs(cells).sum():
            decision: Decision = Constant(float(total > 0))
        else:
            decision = self.search.best_rule(cells)
        return decision.complement() if flip else decision

    def best(self, null: str, offset: float) -> Subgroup:
        decision = self.best_rule(null, offset)
        value = float(self.extremes(self.tables.observed, offset, (null,))[0][0])
        return Subgroup(decision, 0.0 if decision == Constant(0.0) else value / self.tables.n_rows)

    most_significant = best

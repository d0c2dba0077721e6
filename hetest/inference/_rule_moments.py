"""The size and variance of every listed rule, from the tables.

A row has weight w and centred score c. A unit u is a row, or a cluster. For a rule f,

    S_u(f) = sum of w c f over the rows of u,    W_u(f) = sum of w f over the rows of u,

and S(f), W(f) are their totals. Every array has shape (2, rules): the listed rules, led by f = 1,
and then their complements 1 - f.
"""

from dataclasses import dataclass

import numpy as np

from ._plain import PlainStatistic
from ._tables import ARM_FREE, ROWS, SCORE_BY_SCORE, SCORE_BY_WEIGHT, TREATED, WEIGHT_BY_WEIGHT


@dataclass(frozen=True, eq=False)
class Products:
    """Sums over units of X_u Y_u, where X and Y are each S or W, at the rule f or at 1."""

    rule_rule: np.ndarray  # X_u(f) Y_u(f)
    rule_all: np.ndarray  # X_u(f) Y_u(1)
    all_rule: np.ndarray  # X_u(1) Y_u(f)

    @classmethod
    def of(cls, rule_rule: np.ndarray, rule_all: np.ndarray, all_rule: np.ndarray) -> "Products":
        """Add the complements to arrays of shape (rules,), since X(1 - f) = X(1) - X(f)."""
        total = rule_all[0]
        return cls(
            np.array([rule_rule, total - (rule_all + all_rule) + rule_rule]),
            np.array([rule_all, total - rule_all]),
            np.array([all_rule, total - all_rule]),
        )

    @property
    def total(self) -> float:
        return float(self.rule_all[0, 0])

    def about(self, share: np.ndarray) -> np.ndarray:
        """Return the sum of X_u(f - share) Y_u(f - share)."""
        return self.rule_rule - share * (self.rule_all + self.all_rule) + share**2 * self.total


_BORROWED_ROWS = 25  # the weight of the pooled variance in a rule's local one


class RuleMoments:
    def __init__(self, plain: PlainStatistic, clustered: bool) -> None:
        tables, observed = plain.tables, plain.tables.observed
        self.n_rows = tables.n_rows
        times_f = plain.listed(np.c_[tables.moments, observed.scores, observed.weights]).T
        squares = np.c_[tables.squared_moments, observed.scores, observed.weights]
        times_f_squared = plain.listed(squares, squared=True).T
        by_row = [Products.of(both, one, one) for one, both in zip(times_f, times_f_squared)]
        self.rows, self.treated = by_row[ROWS], by_row[TREATED].rule_all
        self.scores, self.weights = by_row[-2].rule_all, by_row[-1].rule_all  # S(f) and W(f)
        self.score_by_score, self.score_by_weight = by_row[SCORE_BY_SCORE], by_row[SCORE_BY_WEIGHT]
        self.weight_by_weight = self.squared_weights = by_row[WEIGHT_BY_WEIGHT]
        self.arm_free = by_row[WEIGHT_BY_WEIGHT + ARM_FREE : SCORE_BY_SCORE + ARM_FREE + 1]
        self.clusters: np.ndarray | None = None  # how many hold a row of the rule
        # The variance of a score, split into a row's own part and a part that its cluster shares.
        self.within, self.between = self.score_by_score.total / self.squared_weights.total, 0.0
        if clustered:
            self._sum_over_clusters(plain)

    def _sum_over_clusters(self, plain: PlainStatistic) -> None:
        n_rules = plain.search.n_rules
        products, counts = np.zeros((3, 3, 1 + n_rules)), np.zeros((2, 1 + n_rules))
        for units in plain.tables.unit_batches(n_rules):
            # S_u(f) and W_u(f), shape (rules, units).
            scores, weights = plain.listed(units.scores), plain.listed(units.weights)
            for sums, (x, y) in zip(
                products, [(scores, scores), (scores, weights), (weights, weights)]
            ):
                sums += [(x * y).sum(axis=1), (x * y[0]).sum(axis=1), (y * x[0]).sum(axis=1)]
            counts += (np.array([weights, weights[0] - weights]) > 1e-9 * weights[0]).sum(axis=2)
        by_row, self.clusters = self.score_by_score.total, counts
        self.score_by_score, self.score_by_weight, self.weight_by_weight = (
            Products.of(*sums) for sums in products
        )
        # between = (sum of w c w' c') / (sum of w w'), over pairs of rows that share a cluster.
        pairs = self.weight_by_weight.total - self.squared_weights.total
        if pairs > 1e-9 * self.squared_weights.total:
            self.between = np.clip((self.score_by_score.total - by_row) / pairs, 0, self.within)
            self.within -= self.between

    def large_enough(self, fewest_rows: int, fewest_clusters: int, has_arms: bool) -> np.ndarray:
        """Mark the rules with (sum f)^2 / sum f^2 >= fewest_rows, the count for a 0/1 rule."""
        rows = self.rows.rule_all
        enough = (rows > 1e-7) & (rows**2 >= (fewest_rows - 1e-6) * self.rows.rule_rule)
        if has_arms and fewest_rows:
            enough &= (self.treated > 1e-7) & (rows - self.treated > 1e-7)
        if self.clusters is not None:
            enough &= self.clusters >= fewest_clusters
        return enough

    def pooled_variance(self, *, centred: bool) -> np.ndarray:
        """Return within * sum of w^2 g^2 + between * sum of W_u(g)^2.

        That is the variance of S(g) if scores were equally noisy everywhere. g is f, or if
        `centred`, f less its share W(f) / n.
        """
        share = self.weights / self.n_rows if centred else np.zeros(self.weights.shape)
        within = self.within if self.within or self.between else 1.0
        own, shared = self.squared_weights.about(share), self.weight_by_weight.about(share)
        return np.maximum(within * own + self.between * shared, 0)

    def local_factor(self, offset: float | None) -> np.ndarray:
        """Return how much noisier than the rest a rule's rows are, shrunk towards 1.

        It is the mean of their arm-free squares of score - delta, weighted by w^2 g^2, over that
        of all rows. With no `offset` it is for the quantitative test: the scores are centred,
        and g is f less its share.
        """
        rows = self.rows.rule_all
        size = rows**2 / np.maximum(self.rows.rule_rule, 1e-300)
        share, powers = np.zeros(rows.shape), [(offset or 0) ** 2, 2 * (offset or 0), 1]
        if offset is None:
            share, size = self.weights / self.n_rows, size.min(axis=0)
        own = sum(power * sums.about(share) for power, sums in zip(powers, self.arm_free))
        overall = sum(power * sums.total for power, sums in zip(powers, self.arm_free))
        even = self.squared_weights.about(share) * overall / self.squared_weights.total
        factor = np.divide(own, even, out=np.ones(rows.shape), where=even > 0).clip(0)
        factor = (size * factor + _BORROWED_ROWS) / (size + _BORROWED_ROWS)
        # Ignore two standard errors of it, or a real effect would pass for noise and hide itself.
        slack = 2 * np.sqrt(2 / np.maximum(size, 1))
        return np.clip(1, factor * np.exp(-slack), factor * np.exp(slack))

    def own_variance(self, offset: float) -> np.ndarray:
        """Return the sum of (T_u - value W_u(1))^2, the one-sided tests' influence function.

        T_u = S_u(f) + offset W_u(f) sums w (score - delta) f, since offset = mean - delta, and
        value = T / n.
        """
        mixed, weights = self.score_by_weight, self.weight_by_weight
        value = (self.scores + offset * self.weights) / self.n_rows
        squares = self.score_by_score.rule_rule + offset * (
            2 * mixed.rule_rule + offset * weights.rule_rule
        )
        cross = mixed.rule_all + offset * weights.rule_all
        return np.maximum(squares - 2 * value * cross + value**2 * weights.total, 0)

    def own_centred_variance(self) -> np.ndarray:
        """Return the sum of (S_u(f - share) - value W_u(1))^2, where value = S(f) / n.

        That is the quantitative test's influence function, before its factor of 2.
        """
        share, value = self.weights / self.n_rows, self.scores / self.n_rows
        cross = self.score_by_weight.rule_all - share * self.score_by_weight.total
        squares = self.score_by_score.about(share)
        return np.maximum(squares - 2 * value * cross + value**2 * self.weight_by_weight.total, 0)

"""The size and variance of every listed rule, from the tables.

A row has weight w, centred score c and denominator d. A unit u is a row or a cluster. For a rule f,

    S_u(f), D_u(f), W_u(f) = sums of w c f, w d f and w f over the rows of u,

and S(f), D(f), W(f) are their totals. For a difference, D is W. Every array has shape (2, rules):
the listed rules, led by f = 1, and then their complements 1 - f.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..._core import divided, tuning
from ...support import ArmCounts, Support
from .._tally import (
    ARM_FREE,
    D_BY_D,
    D_BY_WEIGHT,
    ROWS,
    SCORE_BY_D,
    SCORE_BY_SCORE,
    SCORE_BY_WEIGHT,
    TREATED,
    WEIGHT_BY_WEIGHT,
)
from ._plain import PlainStatistic


@dataclass(frozen=True, eq=False)
class Products:
    """Sums over units of X_u Y_u, where X and Y are each S, D or W, at the rule f or at 1."""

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

    def by_column(self) -> list["Products"]:
        """Split arrays of shape (2, rules, columns)."""
        arrays = (np.ascontiguousarray(x.transpose(2, 0, 1)) for x in vars(self).values())
        return list(map(Products, *arrays))

    @property
    def total(self) -> float:
        return float(self.rule_all[0, 0])

    def about(self, share: np.ndarray) -> np.ndarray:
        """Return the sum of X_u(f - share) Y_u(f - share)."""
        return self.rule_rule - share * (self.rule_all + self.all_rule) + share**2 * self.total


_S, _D, _W = range(3)
_PRODUCTS = {
    SCORE_BY_SCORE: (_S, _S),
    SCORE_BY_D: (_S, _D),
    D_BY_D: (_D, _D),
    SCORE_BY_WEIGHT: (_S, _W),
    D_BY_WEIGHT: (_D, _W),
    WEIGHT_BY_WEIGHT: (_W, _W),
}


def _support(plain: PlainStatistic, mean_denominators: np.ndarray) -> Support | None:
    """Return what each rule and its complement can support, unless rows alone tell that."""
    tables = plain.tables
    if tables.arm_sums is None or tables.variance_model is None:
        return None
    sums, squares = plain.listed(tables.arm_sums[0]), plain.listed(tables.arm_sums[1], squared=True)
    both = Products.of(squares, sums, sums)  # shape (2, rules, terms)
    counts = ArmCounts.of(np.moveaxis(both.rule_all, -1, 0), np.moveaxis(both.rule_rule, -1, 0))
    return Support.of(counts, tables.variance_model, mean_denominators)


class RuleMoments:
    def __init__(self, plain: PlainStatistic, clustered: bool) -> None:
        tables, observed = plain.tables, plain.tables.observed
        self.n_rows, self.has_denominators = tables.n_rows, tables.has_denominators
        totals = observed.scores, observed.denominators, observed.weights
        times_f = plain.listed(np.column_stack([tables.moments, *totals])).T
        times_f_squared = plain.listed(tables.squared_moments, squared=True).T
        by_row = Products.of(times_f_squared.T, times_f[:-3].T, times_f[:-3].T).by_column()
        self.rows, self.treated = by_row[ROWS], by_row[TREATED].rule_all
        self.scores, self.denominators, self.weights = (
            np.array([x, x[0] - x]) for x in times_f[-3:]
        )
        self.shares = (
            self.denominators / self.denominators[0, 0]
        )  # about which a contrast centres a rule
        self.squared_weights = by_row[WEIGHT_BY_WEIGHT]
        self.arm_free = by_row[ARM_FREE]
        self.by_unit = {column: by_row[column] for column in _PRODUCTS}
        self.clusters: np.ndarray | None = None  # how many hold a row of the rule
        # The variance of a score, split into a row's own part and a part that its cluster shares.
        self.within = by_row[SCORE_BY_SCORE].total / self.squared_weights.total
        self.between = 0.0
        self.support = _support(plain, divided(self.denominators, self.weights))
        if clustered:
            self._sum_over_clusters(plain)

    def _sum_over_clusters(self, plain: PlainStatistic) -> None:
        n_rules = plain.search.n_rules
        last = _W if self.has_denominators else _D
        pairs = {column: (min(x, last), min(y, last)) for column, (x, y) in _PRODUCTS.items()}
        products = {pair: np.zeros((3, 1 + n_rules)) for pair in pairs.values()}
        counts = np.zeros((2, 1 + n_rules))
        for units in plain.tables.unit_batches(n_rules):
            # S_u(f), D_u(f) and W_u(f), shape (rules, units).
            listed = [
                plain.listed(x)
                for x in (units.scores, units.denominators, units.weights)[: last + 1]
            ]
            for (one, other), sums in products.items():
                x, y = listed[one], listed[other]
                sums += [(x * y).sum(axis=1), (x * y[0]).sum(axis=1), (y * x[0]).sum(axis=1)]
            weights = listed[last]
            counts += (np.array([weights, weights[0] - weights]) > 1e-9 * weights[0]).sum(axis=2)
        self.clusters = counts
        self.by_unit = {column: Products.of(*products[pair]) for column, pair in pairs.items()}
        self.between = max(plain.tables.variance_components[1], 0)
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
        `centred`, f less its share D(f) / D(1).
        """
        share = self.shares if centred else np.zeros(self.weights.shape)
        within = self.within if self.within or self.between else 1.0
        own = self.squared_weights.about(share)
        shared = self.by_unit[WEIGHT_BY_WEIGHT].about(share) if self.between else 0
        return np.maximum(within * own + self.between * shared, 0)

    def growth(self, offset: float) -> float:
        """Return the variance of psi_1 - delta psi_0 over that of c. For a difference it is 1."""
        if not self.has_denominators or not self.by_unit[SCORE_BY_SCORE].total:
            return 1.0
        return max(self.own_variance(offset)[0, 0] / self.by_unit[SCORE_BY_SCORE].total, 1e-6)

    def _squares(self, offset: float) -> np.ndarray:
        """Return the sum of T_u^2, where T_u = S_u(f) + offset D_u(f)."""
        scores, mixed, denominators = (
            self.by_unit[each].rule_rule for each in (SCORE_BY_SCORE, SCORE_BY_D, D_BY_D)
        )
        return scores + offset * (2 * mixed + offset * denominators)

    def has_outcomes(self, mean: float, *, treated: bool) -> np.ndarray:
        """For a ratio, mark the rules whose sum of one arm's scores is worth four events."""
        if treated:  # psi_1 is c + mean d
            return self.scores + mean * self.denominators >= 2 * np.sqrt(
                self._squares(mean).clip(0)
            )
        return self.denominators >= 2 * np.sqrt(self.by_unit[D_BY_D].rule_rule.clip(0))

    def local_factor(self, offset: float | None) -> np.ndarray:
        """Return how much noisier than the rest a rule's rows are, shrunk towards 1.

        It is the mean of their arm-free squares of score - delta, weighted by w^2 g^2, over that
        of all rows. With no `offset` it is for the quantitative test: the scores are centred,
        and g is f less its share.
        """
        rows = self.rows.rule_all
        size = rows**2 / np.maximum(self.rows.rule_rule, 1e-300)
        share = np.zeros(rows.shape)
        powers = [(offset or 0) ** 2, 2 * (offset or 0), 1]
        if offset is None:
            share, size = self.shares, size.min(axis=0)
        terms = [(power, sums) for power, sums in zip(powers, self.arm_free) if power]
        own = sum(power * sums.about(share) for power, sums in terms)
        overall = sum(power * sums.total for power, sums in terms)
        even = self.squared_weights.about(share) * overall / self.squared_weights.total
        factor = np.divide(own, even, out=np.ones(rows.shape), where=even > 0).clip(0)
        factor = (size * factor + tuning.POOLED_ROWS) / (size + tuning.POOLED_ROWS)
        # Ignore two standard errors of it, or a real effect would pass for noise and hide itself.
        slack = 2 * np.sqrt(2 / np.maximum(size, 1))
        return np.clip(1, factor * np.exp(-slack), factor * np.exp(slack))

    @functools.cached_property
    def is_sparse(self) -> np.ndarray:
        return np.zeros(self.scores.shape, bool) if self.support is None else self.support.is_sparse

    def missing_variance(self, mean: float, offset: float) -> np.ndarray:
        """Return how far a sparse rule's own variance is below that at the effect mean - offset."""
        missing = np.zeros(self.scores.shape)
        if self.support is not None and (sparse := self.is_sparse).any():
            at_null = self.support.take(sparse).null_variance(mean - offset)
            missing[sparse] = (
                at_null * self.weights[sparse] ** 2 - self.own_variance(offset)[sparse]
            )
        return missing.clip(0)

    def variance_inflation(self, effect: float, rules: tuple = ()) -> np.ndarray | float:
        """Return the score test's factor on the variance of all rules, or of some."""
        if self.support is None or not self.support.model.scale.compares_events:
            return 1.0
        return self.support.take(rules).variance_inflation(effect)

    def own_variance(self, offset: float) -> np.ndarray:
        """Return the sum of (T_u - value W_u(1))^2, the one-sided tests' influence function.

        T_u sums w (score - delta) f, since offset = mean - delta, and value = T / W(1).
        """
        sums = self.by_unit
        value = (self.scores + offset * self.denominators) / self.weights[0, 0]
        cross = sums[SCORE_BY_WEIGHT].rule_all + offset * sums[D_BY_WEIGHT].rule_all
        squares = self._squares(offset) - 2 * value * cross
        return np.maximum(squares + value**2 * sums[WEIGHT_BY_WEIGHT].total, 0)

    def own_centred_variance(self) -> np.ndarray:
        """Return the sum of (S_u(f - share) - value W_u(1))^2, where value = S(f) / W(1).

        That is the quantitative test's influence function, before its factor of 2.
        """
        sums, value = self.by_unit, self.scores / self.weights[0, 0]
        cross = sums[SCORE_BY_WEIGHT].rule_all - self.shares * sums[SCORE_BY_WEIGHT].total
        squares = sums[SCORE_BY_SCORE].about(self.shares) - 2 * value * cross
        return np.maximum(squares + value**2 * sums[WEIGHT_BY_WEIGHT].total, 0)

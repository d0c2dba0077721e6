"""The size and variance of every listed rule, from the tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..policy import Search
from ._tables import ROWS, TREATED, W2, W2C, W2C2, Tables


@dataclass(frozen=True, eq=False)
class Sums:
    """Sums of row values times f and times f squared, for each rule and its complement.

    Arrays have shape (2, rules): the listed rules, led by f = 1, and then their complements.
    """

    linear: np.ndarray
    squared: np.ndarray

    @classmethod
    def of(cls, linear: np.ndarray, squared: np.ndarray) -> "Sums":
        total = linear[0]
        return cls(
            np.array([linear, total - linear]), np.array([squared, total - 2 * linear + squared])
        )

    @property
    def total(self) -> float:
        return float(self.linear[0, 0])

    def about(self, share: np.ndarray) -> np.ndarray:
        """Return the sum times (f - share) squared."""
        return self.squared - 2 * share * self.linear + share**2 * self.total


def _listed(chunks: Iterator[np.ndarray], total: np.ndarray) -> np.ndarray:
    return np.concatenate([total[None], *chunks])


class RuleMoments:
    """With P and Q a unit's sums of w c f and w f, holds their totals and cross-products."""

    def __init__(
        self, search: Search, places: slice | np.ndarray, tables: Tables, clustered: bool
    ) -> None:
        self.n_rows = tables.n_rows
        columns = np.c_[tables.moments, tables.observed.scores, tables.observed.weights]
        linear = _listed(search.rule_sums(columns[places]), columns[0]).T
        squared = _listed(search.squared_rule_sums(columns[places]), columns[0]).T
        sums = [Sums.of(*pair) for pair in zip(linear, squared)]
        self.rows, self.treated, self.w2 = sums[ROWS], sums[TREATED].linear, sums[W2]
        self.scores, self.weights = sums[-2].linear, sums[-1].linear
        self.pp, self.pq, self.qq = sums[W2C2], sums[W2C], sums[W2]
        self.p_by_total_q = self.pq.linear
        self.clusters: np.ndarray | None = None
        self.within, self.between = self.pp.total / self.w2.total, 0.0
        if clustered:
            self._sum_over_clusters(search, places, tables)

    def _sum_over_clusters(
        self, search: Search, places: slice | np.ndarray, tables: Tables
    ) -> None:
        products, n_units = np.zeros((9, 1 + search.n_rules)), tables.by_unit.shape[1]
        step = max(1, 2**20 // max(search.n_rules, tables.n_cells))
        for first in range(0, n_units, step):
            units = tables.units(slice(first, first + step))
            p, q = (
                _listed(search.rule_sums(table[places]), table[0])
                for table in (units.scores, units.weights)
            )
            present = np.array([q, q[0] - q]) > 1e-9 * q[0]
            pairs = (p, p), (p, p[0]), (p, q), (p, q[0]), (q, p[0]), (q, q), (q, q[0])
            products += np.array([*((a * b).sum(axis=1) for a, b in pairs), *present.sum(axis=2)])
        pp, p_total, pq, p_q_total, q_p_total, qq, q_total, *counts = products
        by_row = self.pp.total
        self.pp, self.qq = Sums.of(p_total, pp), Sums.of(q_total, qq)
        self.pq = Sums.of((p_q_total + q_p_total) / 2, pq)
        self.p_by_total_q = np.array([p_q_total, p_q_total[0] - p_q_total])
        self.clusters = np.array(counts)
        if (pairs_in_clusters := self.qq.total - self.w2.total) > 1e-9 * self.w2.total:
            self.between = np.clip((self.pp.total - by_row) / pairs_in_clusters, 0, self.within)
            self.within -= self.between

    def large_enough(self, fewest_rows: int, fewest_clusters: int, has_arms: bool) -> np.ndarray:
        rows = self.rows.linear
        # For a 0/1 rule this effective size is its count of rows.
        enough = (rows > 1e-7) & (rows**2 >= (fewest_rows - 1e-6) * self.rows.squared)
        if has_arms and fewest_rows:
            enough &= (self.treated > 1e-7) & (rows - self.treated > 1e-7)
        if self.clusters is not None:
            enough &= self.clusters >= fewest_clusters
        return enough

    def pooled_variance(self, *, centred: bool) -> np.ndarray:
        """Return the variance of a rule's sum if scores were equally noisy everywhere."""
        share = centred * self.weights / self.n_rows
        within = self.within if self.within or self.between else 1.0
        return np.maximum(within * self.w2.about(share) + self.between * self.qq.about(share), 0)

    def own_variance(self, offset: float) -> np.ndarray:
        """Return the sum of squares of the one-sided influence function, for mean - delta."""
        value = (self.scores + offset * self.weights) / self.n_rows
        squares = self.pp.squared + offset * (2 * self.pq.squared + offset * self.qq.squared)
        cross = self.p_by_total_q + offset * self.qq.linear
        return np.maximum(squares - 2 * value * cross + value**2 * self.qq.total, 0)

    def own_centred_variance(self) -> np.ndarray:
        """Return the same for the quantitative test, before its factor of 2."""
        share, value = self.weights / self.n_rows, self.scores / self.n_rows
        cross = self.p_by_total_q - share * self.pq.total
        return np.maximum(self.pp.about(share) - 2 * value * cross + value**2 * self.qq.total, 0)

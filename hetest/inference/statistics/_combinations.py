"""The largest z-score over linear combinations of a class's rules, and the bias of the best one.

With z the rules' z-scores, R their correlations and W their weights, the statistic is

    sqrt(2 z' (R + 1 / W)^-1 z),

the largest of a'z / sqrt(a' (R + 1 / W) a / 2) over coefficients a. Write it as sqrt(s' A s), with
s the rules' sums. Then the best combination has coefficients A s.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._core import ScoredRows, row_weights
from ...policy import Combinations, Constant, Curved
from .._multipliers import Multipliers
from .._tables import CellSums
from .._tabulation import Tabulation
from ._plain import RuleValues, Subgroup
from ._scaling import add_noise
from ._weighted import WeightedStatistic


class DenseStatistic:
    """For the quantitative test. A combination's value is never above that of its best rule."""

    def __init__(self, listed: WeightedStatistic, combinations: Combinations) -> None:
        self.listed, self.combinations, self.has_a_contrast = (
            listed,
            combinations,
            listed.has_a_contrast,
        )
        self.has_large_rules = listed.has_large_rules
        plain, weights = listed.plain, listed.search.rule_weights
        assert weights is not None
        sums, factors = listed.contrasts(penalised=False)  # the weights enter through the ridge
        # U_u, shape (rules, units): each unit's part in s.
        self.by_unit = 2 * np.hstack([self._sums(each) for each in plain.tables.unit_batches()])
        products = self.by_unit @ self.by_unit.T
        spreads = np.sqrt(np.diag(products))
        inverses = np.divide(factors > 0, spreads, out=np.zeros(len(sums)), where=spreads > 0)
        ridged = products * np.outer(inverses, inverses) + np.diag(1 / weights)
        lower = linalg.cholesky(ridged / 2, lower=True)
        self.root = linalg.solve_triangular(lower, np.diag(factors), lower=True)
        self.statistic = float(np.linalg.norm(self.root @ sums))
        self.coefficients = self.root.T @ (self.root @ sums)
        self.ramps, self.second_stage = combinations.second_stage(
            self.coefficients if self.statistic else np.eye(len(sums))[0]
        )

    def _sums(self, sums: CellSums) -> np.ndarray:
        return np.concatenate([*self.listed.plain.centred_by_rule(sums)])

    def draws(self, sums: CellSums, offset: float, nulls: Sequence[str]) -> list[np.ndarray]:
        drawn = add_noise(2 * self._sums(sums), self.listed.contrast_noise, sums)
        return [np.linalg.norm(self.root.astype(drawn.dtype) @ drawn, axis=0)]

    def rule_values(self, null: str, offset: float) -> RuleValues:
        """Scale the best combination to lie between 0 and 1."""
        if not self.statistic:
            return RuleValues(np.zeros(1), np.ones(1), np.ones(1))
        scale = np.array([self.statistic / np.abs(self.coefficients).sum()])
        return RuleValues(self.statistic * scale, scale, np.ones(1))

    def best(self, null: str, offset: float) -> Subgroup:
        return self.listed.best(null, offset)

    def most_significant(self, null: str, offset: float) -> Subgroup:
        if not self.statistic:
            return Subgroup(Constant(0.0), 0.0, 0.0)
        moments = self.listed.moments
        parts = np.abs(self.coefficients) / np.abs(self.coefficients).sum()
        value, share = (
            float(parts @ np.where(self.coefficients > 0, *sums[:, 1:]) / moments.n_rows)
            for sums in (2 * moments.scores, moments.weights)
        )
        return Subgroup(self.combinations.combination(self.coefficients), value, share)


@dataclass(frozen=True, eq=False)
class FittingBias:
    """What a ramp's sum gains because its combination was fitted to the same scores.

    Let V_u be the derivative of unit u's sum in the coefficients, and J = A sum of U_u V_u'. Each
    unit's influence on the fit adds trace(J) to the sum, and trace(J J) to its variance, as in
    Stein's unbiased risk estimate. Both have one entry a rule, led by f = 1.
    """

    biases: np.ndarray
    variances: np.ndarray

    @classmethod
    def start(cls, dense: DenseStatistic, tabulation: Tabulation) -> Callable[[], "FittingBias"]:
        shares = dense.listed.moments.shares[0, 1:]
        tally = functools.partial(
            _derivatives,
            combinations=dense.combinations.without_rows(),
            ramps=dense.ramps,
            shares=shares,
            mean=tabulation.tables.mean,
            multipliers=tabulation.plan.multipliers,
            influence=dense.root.T @ (dense.root @ dense.by_unit),
        )
        jacobians = tabulation.source.later(
            tally, tabulation.plan.options.threads, 2**17 // len(shares) + 1
        )
        return lambda: cls.of(jacobians())

    @classmethod
    def of(cls, jacobians: np.ndarray) -> "FittingBias":
        variances = np.einsum("rjk,rkj->r", jacobians, jacobians).clip(0)
        return cls(np.r_[0, np.trace(jacobians, axis1=1, axis2=2)], np.r_[0, variances])

    def __call__(
        self, null: str, sums: np.ndarray, spreads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return sums - self.biases, np.sqrt(1 + self.variances / spreads**2)


def _derivatives(
    rows: ScoredRows,
    combinations: Combinations,
    ramps: list[Curved],
    shares: np.ndarray,
    mean: float,
    multipliers: Multipliers,
    influence: np.ndarray,
) -> np.ndarray:
    """Return J for each ramp, given A U_u as `influence`."""
    centred = combinations.rule_values(rows.modifiers) - shares[:, None]
    centred *= row_weights(rows) * rows.moment(mean)
    combination = ramps[0].combined(rows.modifiers)
    by_row = influence.take(multipliers.units(rows), axis=1)
    low, high = np.array([ramp.knots for ramp in ramps]).T[:, :, None]
    is_rising = (combination > low) & (combination < high)
    jacobians = np.dot(
        (is_rising[:, None] * by_row).reshape(len(ramps) * len(shares), -1), centred.T
    )
    return jacobians.reshape(len(ramps), len(shares), -1) / (high - low)[:, None]

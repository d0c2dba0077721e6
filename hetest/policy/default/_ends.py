"""The few rules that lie towards either end of an index, once the data have picked the index.

An effect that changes sign is above delta at one end and below it at the other. The contrast tells
which end is which, so each one-sided test need search only its own.
"""

from dataclasses import dataclass

import numpy as np

from ..._core import tuning
from ..classes._shapes import from_0_to_1


@dataclass(frozen=True, eq=False)
class Ends:
    """Rules as functions of an index."""

    values: np.ndarray  # the index's distinct values, rising
    heights: np.ndarray  # (rules, values)
    weights: np.ndarray
    signs: np.ndarray  # 1 for a rule at the top of the index, and -1 for one at the bottom

    @classmethod
    def of(cls, index: np.ndarray, shares: np.ndarray, *, is_peak: bool = False) -> "Ends":
        """`index` has a value in each cell, and `shares` are the cells' shares of the rows."""
        values, places = np.unique(index.round(9), return_inverse=True)
        mass = np.bincount(places.ravel(), shares.ravel())
        ranks = (mass.cumsum() - mass / 2) / (mass.sum() or 1)
        listed: list[tuple] = [(sign, *ramp) for sign in (1, -1) for ramp in tuning.END_RAMPS]
        if is_peak:  # a wave has its trough short of the ends
            listed.append((-1, *tuning.TROUGH))
        rules: dict[tuple[int, bytes], tuple[np.ndarray, float, int]] = {}
        for sign, knots, weight in listed:
            shape = np.interp(0.5 + sign * (ranks - 0.5), knots, [0, 1, 0][: len(knots)])
            # With few values, several shapes are one rule. The heaviest comes first.
            for heights in from_0_to_1(shape[None]):
                rules.setdefault((sign, heights.tobytes()), (heights, weight, sign))
        if not rules:
            return cls(values, np.ones((1, len(values))), np.ones(1), np.ones(1))
        return cls(values, *map(np.array, zip(*rules.values())))

    def at(self, index: np.ndarray) -> np.ndarray:
        """Return each rule's height at some of the index's values, shape (rules, values)."""
        return self.heights[:, np.searchsorted(self.values, index.round(9))]

"""Eight draws from each set of random signs, for little more than the work of one.

The units are dealt at random into eight parts, and a cell is summed over each part. Turning over
all the signs of some parts leaves a fair set of signs, so the sum of the parts, each times +1 or
-1, is itself an exact draw. The rows of a Hadamard matrix give eight such sums. They are
uncorrelated, and close to independent where a cell is spread over the parts.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from .._core import stream
from ._plan import Plan

N_PARTS = 8
_FEWEST_SETS = 1000  # so that a p-value is never less sure than one from 1,000 separate draws
_FEWEST_UNITS = 128  # with fewer, combining the parts costs as much as it saves


@dataclass(frozen=True, eq=False)
class Parts:
    units: tuple[np.ndarray | slice, ...] = (slice(None),)  # by default, one part holds them all

    @classmethod
    def of(cls, plan: Plan) -> "Parts":
        """Only the default is dealt into parts, and only when its draws are many and costly."""
        options, multipliers = plan.options, plan.multipliers
        has_many_sets = options.n_boot >= N_PARTS * _FEWEST_SETS
        if not (
            options.method.economises_draws
            and has_many_sets
            and multipliers.n_units >= _FEWEST_UNITS
        ):
            return cls()
        order = stream(multipliers.seed, "parts").permutation(multipliers.n_units)
        return cls(tuple(np.sort(units) for units in np.array_split(order, N_PARTS)))

    def __len__(self) -> int:
        return len(self.units)

    def split(self, by_unit: np.ndarray) -> list[np.ndarray]:
        return [by_unit[units] for units in self.units]

    def sets_for(self, start: int, stop: int) -> tuple[int, int]:
        """Return the range of the sets of multipliers that give a range of draws."""
        return start // len(self), -(-stop // len(self))

    def combine(self, by_part: np.ndarray) -> np.ndarray:
        """Turn sums of shape (parts, cells, sets) into draws of shape (cells, sets * parts)."""
        if len(self) == 1:
            return by_part[0]
        signs = hadamard(len(self), dtype=by_part.dtype)
        return (by_part.reshape(len(self), -1).T @ signs).reshape(by_part.shape[1], -1)

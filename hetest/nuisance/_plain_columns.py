"""A covariate's plain columns: its standardised value, or centred dummies."""

from dataclasses import dataclass

import numpy as np

from .._core import Variable, Variables
from ..exceptions import CostLimitError

MOST_PLAIN_COLUMNS = 2000  # a limit on time


@dataclass(frozen=True, eq=False)
class PlainColumns:
    place: int
    codes: np.ndarray | None  # the levels that get a dummy
    mean: np.ndarray
    scale: float

    @classmethod
    def of(cls, place: int, variable: Variable, drop_commonest: bool) -> "PlainColumns":
        values = variable.values
        if len(variable.levels) <= 2:
            scale = float(values.std()) if np.ptp(values) else 1.0
            return cls(place, None, np.array([values.mean()]), scale)
        shares = np.bincount(values.astype(int), minlength=len(variable.levels)) / len(values)
        codes = np.delete(np.arange(len(shares)), [shares.argmax()] if drop_commonest else [])
        return cls(place, codes, shares[codes], 0.5)

    def rare_steps(self, variable: Variable, fewest: int) -> np.ndarray:
        """Return the step in each column that marks under `fewest` rows, and 0 for the others."""
        if self.codes is not None:
            return (self.mean * len(variable) < fewest) / self.scale
        n_high = np.sum(variable.values > variable.values.min())
        is_rare = variable.is_binary and min(n_high, len(variable) - n_high) < fewest
        return np.array([is_rare * np.ptp(variable.values) / self.scale])

    def __len__(self) -> int:
        return len(self.mean)

    def __call__(self, covariates: Variables) -> np.ndarray:
        values = covariates.items[self.place].values
        raw = values[None] if self.codes is None else values == self.codes[:, None]
        return (raw - self.mean[:, None]) / self.scale


def plain_columns(covariates: Variables, *, drop_commonest: bool) -> list[PlainColumns]:
    blocks = [PlainColumns.of(at, item, drop_commonest) for at, item in enumerate(covariates)]
    if (count := sum(map(len, blocks))) > MOST_PLAIN_COLUMNS:
        raise CostLimitError(
            f"The modifiers and covariates make {count:,} columns, and this nuisance model takes "
            f"at most {MOST_PLAIN_COLUMNS:,}. Merge rare levels, or use nuisance='boosting'."
        )
    return blocks

"""The parts that the spline adds where it must: products of curves, dummies and steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core import Variable, Variables, is_continuous
from ._smooth import Smooth

Places = tuple[int, ...]  # of one covariate, or of two

_MOST_LEVELS = 12


@dataclass(frozen=True, eq=False)
class Margin:
    """One covariate's part in a surface: curves of falling size, or dummies."""

    place: int
    smooth: Smooth | None
    values: np.ndarray  # the values that get a dummy
    shares: np.ndarray

    @classmethod
    def of(cls, place: int, item: Variable, n_curves: int) -> "Margin":
        if is_continuous(item):
            smooth = Smooth.of(place, item.values, n_curves, with_line=True, decay=1.0)
            return cls(place, smooth, np.empty(0), np.empty(0))
        values, counts = np.unique(item.values, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[1:_MOST_LEVELS]
        return cls(place, None, values[commonest], counts[commonest] / len(item))

    def __len__(self) -> int:
        return len(self.values if self.smooth is None else self.smooth)

    def __call__(self, covariates: Variables) -> np.ndarray:
        values = covariates.items[self.place].values
        if self.smooth is not None:
            return self.smooth(values)
        return 2 * ((values == self.values[:, None]) - self.shares[:, None])


@dataclass(frozen=True)
class Step:
    """A margin with one column, which marks the values above a cut."""

    place: int
    cut: float

    def __len__(self) -> int:
        return 1

    def __call__(self, covariates: Variables) -> np.ndarray:
        return np.where(covariates.items[self.place].values > self.cut, 1.0, -1.0)[None]


Surface = Sequence[Margin | Step]  # its columns are all the products of its margins'

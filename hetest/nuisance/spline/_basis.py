"""The columns of the spline model: those that every fit has, and the surfaces that it may add."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core import Variable, Variables, is_continuous, once_per_variable
from .._penalties import FREE
from .._plain_columns import PlainColumns, plain_columns
from ._smooth import Smooth

Places = tuple[int, ...]  # of one covariate, or of two

_MOST_LEVELS = 12  # of a category in a surface; a limit on time, like the budgets
CURVE_BUDGET = 200  # columns
PRODUCT_BUDGET = 300  # every pair of 25 covariates
SURFACE_BUDGET = 50, 600  # columns; between these, a quarter of the rows
FEW_PAIRS = 10  # those of 5 covariates, which also get curved products
_LINES, _CURVES, _PRODUCTS, _CURVED_PRODUCTS, _FIRST_CATEGORY = range(5)


@once_per_variable
def _smooth(item: Variable, place: int, n_curves: int) -> Smooth:
    return Smooth.of(place, item.values, n_curves)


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


class SplineBasis:
    """A constant, lines and dummies, curves, and products of pairs of these."""

    def __init__(self, covariates: Variables, n_curves: int, interactions: bool) -> None:
        self.plain = plain_columns(covariates, drop_commonest=False)
        bendable = [(at, x) for at, x in enumerate(covariates) if is_continuous(x) and n_curves]
        n_curves = min(n_curves, CURVE_BUDGET // max(len(bendable), 1))
        self.smooths = [_smooth(item, at, n_curves) for at, item in bendable]
        groups, lines, bends = [FREE], {}, {}
        for block in self.plain:
            lines[block.place] = range(len(groups), len(groups) + len(block))
            groups += [_LINES if len(block) == 1 else _FIRST_CATEGORY + block.place] * len(block)
        for smooth in self.smooths:
            bends[smooth.place] = range(len(groups), len(groups) + min(len(smooth), 1))
            groups += [_CURVES] * len(smooth)
        products, curved = _pairs(lines, bends) if interactions else ([], [])
        self.n_by_arm = len(groups) + len(products) * (len(products) <= FEW_PAIRS)
        self.groups = np.array(
            groups + [_PRODUCTS] * len(products) + [_CURVED_PRODUCTS] * len(curved)
        )
        self.pairs = products + curved
        widths = [len(block) for block in self.plain]
        self.has_every_pair = 2 * len(products) == sum(widths) ** 2 - sum(x * x for x in widths)
        self.surfaces: list[Surface] = []
        self.detail: dict[Places, int] = {}  # the curves in each margin of the finest surface

    @property
    def is_plain(self) -> np.ndarray:
        """Mark the constant, the lines and the dummies."""
        return np.arange(len(self.groups)) <= sum(map(len, self.plain))

    @property
    def _owners(self) -> list[int]:
        """The covariate of each column before the products; -1 for the constant."""
        parts: list[PlainColumns | Smooth] = [*self.plain, *self.smooths]
        return [-1, *(part.place for part in parts for _ in range(len(part)))]

    def reads(self, places: np.ndarray) -> np.ndarray:
        """Mark the columns, before any surface, that read one of these covariates."""
        single = np.isin(self._owners, places)
        return np.array([*single, *(single[left] | single[right] for left, right in self.pairs)])

    def pairs_of(self, is_marked: np.ndarray) -> list[Places]:
        """Return the two covariates of each product among the marked columns."""
        owners = self._owners
        marked = itertools.compress(self.pairs, is_marked[len(owners) :])
        return [(owners[left], owners[right]) for left, right in marked]

    def add(self, surface: Surface, n_rows: int) -> bool:
        """Add a surface, with a penalty of its own, if the rows can bear it."""
        width = sum(map(_width, [*self.surfaces, surface]))
        if not _width(surface) or width > np.clip(n_rows / 4, *SURFACE_BUDGET):
            return False
        self.surfaces = [*self.surfaces, surface]
        self.groups = np.r_[self.groups, np.full(_width(surface), self.groups.max() + 1)]
        return True

    def __call__(self, covariates: Variables, dtype: type = float) -> np.ndarray:
        columns: np.ndarray = np.empty((len(self.groups), len(covariates)), dtype)
        columns[0], at = 1, 1
        for block in self.plain:
            columns[at : at + len(block)] = block(covariates)
            at += len(block)
        for smooth in self.smooths:
            smooth(covariates.items[smooth.place].values, out=columns[at : at + len(smooth)])
            at += len(smooth)
        for row, (left, right) in enumerate(self.pairs, at):
            np.multiply(columns[left], columns[right], out=columns[row])
        at += len(self.pairs)
        for margins in self.surfaces:
            part, *other = (margin(covariates) for margin in margins)
            part = (part[:, None] * other[0]).reshape(-1, len(covariates)) if other else part
            columns[at : at + len(part)] = part
            at += len(part)
        return columns


def _width(margins: Surface) -> int:
    return math.prod(map(len, margins))


Pairs = list[tuple[int, int]]


def _pairs(lines: dict[int, range], bends: dict[int, range]) -> tuple[Pairs, Pairs]:
    """Pick the column pairs to multiply: narrow covariates first, then in the formula's order."""
    couples = sorted(
        itertools.combinations(lines, 2),
        key=lambda couple: (len(lines[couple[0]]) * len(lines[couple[1]]), couple[1]),
    )
    products: Pairs = []
    for one, other in couples:
        if len(products) + len(lines[one]) * len(lines[other]) > PRODUCT_BUDGET:
            break
        products += itertools.product(lines[one], lines[other])
    curved: Pairs = []
    for one, other in couples if len(products) <= FEW_PAIRS else []:
        curved += itertools.product(bends.get(one, ()), [*lines[other], *bends.get(other, ())])
        curved += itertools.product(lines[one], bends.get(other, ()))
    return products, curved

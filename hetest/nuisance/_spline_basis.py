"""The columns of the spline model."""

import itertools
import math

import numpy as np

from .._core import Variables, is_continuous
from ._columns import plain_columns
from ._penalties import FREE
from ._smooth import Smooth
from ._surfaces import Places, Surface

CURVE_BUDGET = 200
PRODUCT_BUDGET = 300
SURFACE_BUDGET = 50, 600  # columns; between these, a quarter of the rows
FEW_PAIRS = 10
_LINES, _CURVES, _PRODUCTS, _CURVED_PRODUCTS, _FIRST_CATEGORY = range(5)


class SplineBasis:
    """A constant, lines and dummies, curves, and products of pairs of these."""

    def __init__(self, covariates: Variables, n_curves: int, interactions: bool) -> None:
        self.plain = plain_columns(covariates, drop_commonest=False)
        bendable = [(at, x) for at, x in enumerate(covariates) if is_continuous(x)]
        n_curves = min(n_curves, CURVE_BUDGET // max(len(bendable), 1))
        self.smooths = [Smooth.of(at, item.values, n_curves) for at, item in bendable]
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
        self.surfaces: list[Surface] = []
        self.detail: dict[Places, int] = {}  # the curves in each margin of the finest surface

    def add(self, surface: Surface, n_rows: int) -> bool:
        """Add a surface, with a penalty of its own, if the rows can bear it."""
        width = sum(map(_width, [*self.surfaces, surface]))
        if not _width(surface) or width > np.clip(n_rows / 4, *SURFACE_BUDGET):
            return False
        self.surfaces = [*self.surfaces, surface]
        self.groups = np.r_[self.groups, np.full(_width(surface), self.groups.max() + 1)]
        return True

    def __call__(self, covariates: Variables) -> np.ndarray:
        columns = np.empty((len(self.groups), len(covariates)))
        columns[0], at = 1, 1
        parts = itertools.chain(
            (block(covariates) for block in self.plain),
            (smooth(covariates.items[smooth.place].values) for smooth in self.smooths),
        )
        for part in parts:
            columns[at : at + len(part)] = part
            at += len(part)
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

"""A cubic spline basis for one covariate, ordered from smooth to rough.

The parts that the spline adds where it must: products of curves, dummies and steps.

The columns of the spline model.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core import Variable, Variables, is_continuous, once_per_variable
from ._linear_fit import PlainColumns, plain_columns
from ._penalties import FREE

_HEAVY_TAIL = 5.0  # robust standard deviations
Places = tuple[int, ...]  # of one covariate, or of two

_MOST_LEVELS = 12  # of a category in a surface; a limit on time, like the budgets
CURVE_BUDGET = 200  # columns
PRODUCT_BUDGET = 300  # every pair of 25 covariates
SURFACE_BUDGET = 50, 600  # columns; between these, a quarter of the rows
FEW_PAIRS = 10  # those of 5 covariates, which also get curved products
_LINES, _CURVES, _PRODUCTS, _CURVED_PRODUCTS, _FIRST_CATEGORY = range(5)


@dataclass(frozen=True, eq=False)
class Smooth:
    """Curves orthogonal to a straight line, shrinking in size as they get rougher."""

    place: int
    centre: float
    scale: float
    heavy_tailed: bool
    limits: tuple[float, float]
    knots: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(
        cls,
        place: int,
        values: np.ndarray,
        n_curves: int,
        *,
        with_line: bool = False,
        decay: float = 1.5,
    ) -> "Smooth":
        values = np.sort(values)
        low, centre, high = _quantiles(values, np.array([0.16, 0.5, 0.84]))
        scale = (high - low) / 2 or float(values.std())
        heavy_tailed = bool(np.abs(values - centre).max() > _HEAVY_TAIL * scale)
        warped = _warp((values - centre) / scale, heavy_tailed)
        limits = float(warped.min()), float(warped.max())
        knots = np.unique(_quantiles(warped, np.linspace(0, 1, max(n_curves, 2))[1:-1]))
        knots = knots[(knots > limits[0]) & (knots < limits[1])]
        loadings = _order_by_roughness(warped, knots, limits)
        if heavy_tailed or with_line:
            # A warped line is no longer the covariate's own, so it is the smoothest curve.
            line = np.zeros((1, loadings.shape[1]))
            line[0, :2] = np.array([-warped.mean(), 1]) / warped.std()
            loadings = np.concatenate([line, loadings])
        loadings = loadings / np.arange(1, len(loadings) + 1)[:, None] ** decay
        return cls(place, centre, scale, heavy_tailed, limits, knots, loadings)

    def __len__(self) -> int:
        return len(self.loadings)

    def __call__(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        dtype = float if out is None else out.dtype
        warped = _warp((values - self.centre) / self.scale, self.heavy_tailed).clip(*self.limits)
        powers = _powers(warped.astype(dtype, copy=False), self.knots.astype(dtype))
        return np.matmul(self.loadings.astype(dtype), powers, out=out)


@once_per_variable
def _smooth(item: Variable, place: int, n_curves: int) -> Smooth:
    return Smooth.of(place, item.values, n_curves)


def _quantiles(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.interp(shares * (len(ordered) - 1), np.arange(len(ordered)), ordered)


def _warp(standard: np.ndarray, heavy_tailed: bool) -> np.ndarray:
    return 2 * np.arcsinh(standard / 2) if heavy_tailed else standard


def _powers(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Truncated powers, each facing its nearer end so that they stay far from collinear."""
    powers = np.empty((4 + len(knots), len(values)), values.dtype)
    powers[0], powers[1], powers[2] = 1, values, values * values
    powers[3] = values
    n_left = np.count_nonzero(knots < 0)
    np.subtract(knots[:n_left, None], values, out=powers[4 : 4 + n_left])
    np.subtract(values, knots[n_left:, None], out=powers[4 + n_left :])
    np.maximum(powers[4:], np.zeros_like(values), out=powers[4:])  # faster than with a scalar
    powers[3:] *= np.square(powers[3:])
    return powers


def _order_by_roughness(
    values: np.ndarray, knots: np.ndarray, limits: tuple[float, float]
) -> np.ndarray:
    """Return loadings on the powers of an orthonormal basis, by rising curvature."""
    distinct, counts = np.unique(values, return_counts=True)
    powers = _powers(distinct, knots) * np.sqrt(counts / len(values))  # so that sums are means
    line, curves = powers[:2], powers[2:]
    slopes = np.linalg.solve(line @ line.T, line @ curves.T).T
    loadings = np.hstack([-slopes, np.eye(len(curves))])
    loadings /= np.linalg.norm(curves, axis=1, keepdims=True)
    curves = loadings @ powers
    sizes, axes = np.linalg.eigh(curves @ curves.T)
    kept = sizes > 1e-9
    loadings = (axes[:, kept] / np.sqrt(sizes[kept])).T @ loadings
    bends = np.diff(loadings @ _powers(np.linspace(*limits, 101), knots), 2)
    return np.linalg.eigh(bends @ bends.T)[1].T @ loadings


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

    def reads(self, places: np.ndarray) -> np.ndarray:
        """Mark the columns, before any surface, that read one of these covariates."""
        parts: list[PlainColumns | Smooth] = [*self.plain, *self.smooths]
        single = np.isin([-1, *(part.place for part in parts for _ in range(len(part)))], places)
        return np.array([*single, *(single[left] | single[right] for left, right in self.pairs)])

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

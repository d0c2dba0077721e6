"""Describe the effect along each modifier: a spline of the scores, or a mean for each level."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._core import FEWEST_SHOWN, ScoredRows, Variable, row_weights, shown_range, stream
from ._bootstrap import Bootstrap

_GRID_POINTS = 101
_FEW_VALUES = 6
_BAND_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Curve:
    modifier: Variable
    discrete: bool
    grid: np.ndarray
    effect: np.ndarray
    standard_error: np.ndarray
    largest_z: np.ndarray  # sorted draws of the largest |z| along the curve

    def band(self, critical: float) -> tuple[np.ndarray, np.ndarray]:
        margin = critical * self.standard_error
        return self.effect - margin, self.effect + margin


@dataclass(frozen=True, eq=False)
class _Basis:
    name: str
    grid: np.ndarray
    knots: np.ndarray | None  # None gives each grid point its own mean

    @classmethod
    def of(cls, modifier: Variable, n_units: int) -> "_Basis":
        distinct = (
            np.arange(len(modifier.levels)) if modifier.levels else np.unique(modifier.values)
        )
        if modifier.levels or len(distinct) <= _FEW_VALUES:
            return cls(modifier.name, distinct.astype(float), None)
        low, high = shown_range(modifier.values, 0.01)
        n_inner = min(int(np.clip(n_units**0.2 - 2, 1, 8)), len(distinct) - _FEW_VALUES)
        inner = np.unique(np.quantile(modifier.values, np.linspace(0, 1, n_inner + 2)[1:-1]))
        knots = np.r_[[low] * 4, inner[(inner > low) & (inner < high)], [high] * 4]
        return cls(modifier.name, np.linspace(low, high, _GRID_POINTS), knots)

    def __call__(self, values: np.ndarray) -> sparse.csr_array:
        if self.knots is not None:
            return BSpline.design_matrix(np.clip(values, *self.grid[[0, -1]]), self.knots, 3)
        codes = np.searchsorted((self.grid[:-1] + self.grid[1:]) / 2, values)
        rows = np.arange(len(values))
        return sparse.csr_array((np.ones(len(rows)), (rows, codes)), (len(rows), len(self.grid)))


def _normal_equations(rows: ScoredRows, bases: list[_Basis], centre: float) -> tuple:
    sums = []
    for basis in bases:
        design = basis(rows.modifiers[basis.name].values)
        weighted = (sparse.diags_array(row_weights(rows)) @ design).T
        sums.append(
            ((weighted @ design).toarray(), weighted @ (rows.scores - centre), design.sum(0))
        )
    return tuple(sums)


def _score_products(
    rows: ScoredRows, bases: list[_Basis], centre: float, coefficients: list[np.ndarray]
) -> tuple:
    products = []
    positions = np.arange(len(rows))
    units = positions if rows.clusters is None else rows.clusters
    for basis, fitted in zip(bases, coefficients):
        design = basis(rows.modifiers[basis.name].values)
        residuals = row_weights(rows) * (rows.scores - centre - design @ fitted)
        by_unit = sparse.csr_array((residuals, (units, positions))) @ design
        products.append((by_unit.T @ by_unit).toarray())
    return tuple(products)


def effect_curves(bootstrap: Bootstrap) -> list[Curve]:
    source, totals, centre = bootstrap.source, bootstrap.totals, bootstrap.tables.mean
    n_units = totals.n_clusters or totals.n_rows
    modifiers = list(bootstrap.plan.modifiers.pilot())
    bases = [_Basis.of(modifier, n_units) for modifier in modifiers]
    # A cluster's rows must meet in one chunk for its total to be squared.
    chunk_rows = totals.n_rows if totals.n_clusters else 2**18
    sums = source.total(functools.partial(_normal_equations, bases=bases, centre=centre), 1, 2**18)
    inverses = [np.linalg.pinv(gram, hermitian=True) for gram, *_ in sums]
    coefficients = [inverse @ moment for inverse, (_, moment, _) in zip(inverses, sums)]
    meat = functools.partial(_score_products, bases=bases, centre=centre, coefficients=coefficients)
    products = source.total(meat, 1, chunk_rows)
    rng, curves = stream(bootstrap.plan.options.rng, "bands"), []
    for modifier, basis, inverse, fitted, middle, (*_, counts) in zip(
        modifiers, bases, inverses, coefficients, products, sums
    ):
        on_grid = basis(basis.grid).toarray()
        freedom = n_units / max(n_units - (1 if totals.n_clusters else len(fitted)), 1)
        sizes, axes = np.linalg.eigh(freedom * inverse @ middle @ inverse)
        loadings = on_grid @ (axes * np.sqrt(sizes.clip(0)))
        errors = np.linalg.norm(loadings, axis=1)
        noise = loadings @ rng.standard_normal((len(sizes), _BAND_DRAWS))
        largest = np.sort(np.max(np.abs(noise) / np.maximum(errors, 1e-300)[:, None], axis=0))
        effect = centre + on_grid @ fitted
        if basis.knots is None:  # the mean of a level with one unit is that unit's own score
            alone = (errors < 1e-6 * bootstrap.standard_error) | (counts < FEWEST_SHOWN)
            effect, errors = np.where(alone, np.nan, effect), np.where(alone, np.nan, errors)
        curves.append(
            Curve(modifier.without_rows(), basis.knots is None, basis.grid, effect, errors, largest)
        )
    return curves

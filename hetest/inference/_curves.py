"""Describe the effect along each modifier: a spline of the scores, or a mean for each level.

At each point the estimate is a sum over units u (rows or clusters) of a_u' scores. Its variance is
the sum of squared residual totals, each raised for its leverage (Bell and McCaffrey's CR2). With
v_u the variance of a unit's term if scores were equally noisy everywhere, the degrees of freedom
are (sum of v)^2 / sum of v^2, less those spent on the fit.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.special import ndtr, ndtri, stdtrit

from .._core import FEWEST_SHOWN, ScoredRows, Variable, row_weights, shown_range, stream
from ._bootstrap import Bootstrap
from ._tables import SCORE_BY_SCORE, WEIGHT_BY_WEIGHT

_GRID_POINTS = 101
_FEW_VALUES = 6
_BAND_DRAWS = 4000
_MANY_UNITS = 10_000  # past this a spline's leverages are negligible
_FEWEST_IN_ARM, _FEWEST_UNITS = 2, 3
_PRIOR_FREEDOM = 10  # what the pooled variance counts for, where a point's own is smaller


@dataclass(frozen=True, eq=False)
class Curve:
    modifier: Variable
    discrete: bool
    grid: np.ndarray
    effect: np.ndarray  # NaN for a level that is too small
    standard_error: np.ndarray
    freedom: np.ndarray
    largest_z: np.ndarray  # sorted draws of the largest |z| along the curve

    def band(self, alpha: float, *, simultaneous: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give each point Student's t at the tail area of the normal critical value."""
        tail = alpha / 2
        if simultaneous:
            tail = min(tail, float(ndtr(-np.quantile(self.largest_z, 1 - alpha))))
        margin = -stdtrit(self.freedom, tail) * self.standard_error
        return self.effect - margin, self.effect + margin


@dataclass(frozen=True)
class _Noise:
    """The variance of a score, as a row's own part and a part that its cluster shares."""

    within: float
    between: float

    @classmethod
    def of(cls, bootstrap: Bootstrap) -> "_Noise":
        tables = bootstrap.tables
        squares, squared_weights = tables.moments[0, [SCORE_BY_SCORE, WEIGHT_BY_WEIGHT]]
        total, units = squares / squared_weights, tables.unit_totals
        pairs = np.sum(units.weights**2) - squared_weights
        if bootstrap.totals.n_clusters is None or pairs <= 1e-9 * squared_weights:
            return cls(total, 0.0)
        between = min((np.sum(units.scores**2) - squares) / pairs, total)
        # Scores that cancel within a cluster, as in pairs, are less noisy in any sum of clusters.
        if between < 0:
            return cls(np.sum(units.scores**2) / squared_weights, 0.0)
        return cls(total - between, between)


def _freedom(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return (sum of v)^2 / sum of v^2 - 1, and at least 1."""
    return np.maximum(total**2 / squares.clip(1e-300) - 1, 1)


def _errors(
    own: np.ndarray, pooled: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return standard errors and their degrees of freedom, given two variances for each point.

    A few units that miss a rare outcome must not pass for precise. So a point's own variance is
    shrunk towards the pooled one wherever that makes its interval wider.
    """
    more = freedom + _PRIOR_FREEDOM
    shrunk = (freedom * own + _PRIOR_FREEDOM * pooled) / more
    is_wider = stdtrit(more, 0.995) ** 2 * shrunk > stdtrit(freedom, 0.995) ** 2 * own
    return np.sqrt(np.where(is_wider, shrunk, own)), np.where(is_wider, more, freedom)


def _units(rows: ScoredRows) -> np.ndarray:
    return np.arange(len(rows)) if rows.clusters is None else rows.clusters


@dataclass(frozen=True, eq=False)
class _Levels:
    modifier: Variable
    grid: np.ndarray

    def _codes(self, rows: ScoredRows) -> np.ndarray:
        middles = (self.grid[:-1] + self.grid[1:]) / 2
        return np.searchsorted(middles, self.modifier.read(rows.modifiers))

    def first_pass(self, rows: ScoredRows) -> np.ndarray:
        weights, ones = row_weights(rows), np.ones(len(rows))
        arms = (ones, ones) if rows.treatment is None else (rows.treatment, ~rows.treatment)
        by_row = weights, weights * rows.scores, ones, *arms
        codes = self._codes(rows)
        return np.array([np.bincount(codes, values, len(self.grid)) for values in by_row])

    def second_pass(self, rows: ScoredRows, sums: np.ndarray, noise: _Noise) -> np.ndarray:
        codes, weights, totals = self._codes(rows), row_weights(rows), sums[0].clip(1e-300)
        shares = weights / totals[codes]
        residuals = shares * (rows.scores - (sums[1] / totals)[codes])
        # A part is the rows of one unit at one level, and its leverage is its share of the level.
        parts, places = np.unique(_units(rows) * len(self.grid) + codes, return_inverse=True)
        leverage, own, residual = (np.bincount(places, x) for x in (shares, shares**2, residuals))
        expected = noise.within * own + noise.between * leverage**2
        by_part = (
            residual**2 / (1 - leverage).clip(1e-9),
            expected,
            expected**2,
            np.ones(len(parts)),
        )
        return np.array([np.bincount(parts % len(self.grid), x, len(self.grid)) for x in by_part])

    def curve(self, first: np.ndarray, second: np.ndarray, rng: np.random.Generator) -> Curve:
        weights, totals, n_rows, *arms = first
        own, pooled, squares, n_units = second
        freedom = _freedom(pooled, squares)
        shown = (n_rows >= FEWEST_SHOWN) & (n_units >= _FEWEST_UNITS)
        shown &= np.min(arms, axis=0) >= _FEWEST_IN_ARM
        effect = np.where(shown, totals / weights.clip(1e-300), np.nan)
        errors, freedom = np.where(shown, _errors(own, pooled, freedom), np.nan)
        # Sidak's bound, which holds however the levels are correlated.
        chances = (np.arange(_BAND_DRAWS) + 0.5) / _BAND_DRAWS
        largest = ndtri((1 + chances ** (1 / max(shown.sum(), 1))) / 2)
        return Curve(self.modifier, True, self.grid, effect, errors, freedom, largest)


@dataclass(frozen=True, eq=False)
class _Spline:
    modifier: Variable
    grid: np.ndarray
    knots: np.ndarray
    n_units: int

    def _design(self, values: np.ndarray) -> sparse.csr_array:
        return BSpline.design_matrix(np.clip(values, *self.grid[[0, -1]]), self.knots, 3)

    def first_pass(self, rows: ScoredRows) -> np.ndarray:
        """Return the Gram matrix, with the right-hand side as a last column."""
        design = self._design(self.modifier.read(rows.modifiers))
        weighted = (sparse.diags_array(row_weights(rows)) @ design).T
        return np.c_[(weighted @ design).toarray(), weighted @ rows.scores]

    def second_pass(self, rows: ScoredRows, sums: np.ndarray, noise: _Noise) -> tuple:
        """Return the covariance along the grid, and each point's sums of v and of v squared."""
        sizes, axes = np.linalg.eigh(sums[:, :-1])
        whiten = axes[:, sizes > 1e-12 * sizes[-1]] / np.sqrt(sizes[sizes > 1e-12 * sizes[-1]])
        # In these coordinates the Gram matrix is the identity.
        design = self._design(self.modifier.read(rows.modifiers)) @ whiten
        on_grid, weights = self._design(self.grid) @ whiten, row_weights(rows)
        residuals = rows.scores - design @ (whiten.T @ sums[:, -1])
        by_unit = sparse.csr_array((weights, (_units(rows), np.arange(len(rows)))))
        pulls = by_unit @ (residuals[:, None] * design)
        if self.n_units > _MANY_UNITS:
            return on_grid @ (pulls.T @ pulls) @ on_grid.T, np.zeros((2, len(self.grid)))
        leverage, axes = np.linalg.eigh(_outer_sums(by_unit, design))
        raised = np.einsum("uij,ui->uj", axes, pulls) / np.sqrt((1 - leverage).clip(1e-9))
        pulls = np.einsum("uij,uj->ui", axes, raised)
        own = np.einsum(
            "gi,uij,gj->ug", on_grid, _outer_sums(by_unit.power(2), design), on_grid, optimize=True
        )
        expected = noise.within * own + noise.between * (by_unit @ design @ on_grid.T) ** 2
        moments = np.array([expected.sum(axis=0), np.sum(expected**2, axis=0)])
        return on_grid @ (pulls.T @ pulls) @ on_grid.T, moments

    def curve(self, first: np.ndarray, second: tuple, rng: np.random.Generator) -> Curve:
        covariance, (pooled, squares) = second
        coefficients = np.linalg.pinv(first[:, :-1], hermitian=True) @ first[:, -1]
        freedom = np.full(len(self.grid), self.n_units - 1.0)
        if squares.any():
            freedom = _freedom(pooled, squares)
        sizes, axes = np.linalg.eigh(covariance)
        loadings = (axes * np.sqrt(sizes.clip(0)))[:, -len(coefficients) :]
        own = np.sum(loadings**2, axis=1)
        noise = loadings @ rng.standard_normal((len(coefficients), _BAND_DRAWS))
        largest = np.sort(np.max(np.abs(noise) / np.sqrt(own).clip(1e-300)[:, None], axis=0))
        effect = self._design(self.grid) @ coefficients
        errors, freedom = _errors(own, pooled, freedom)
        return Curve(self.modifier, False, self.grid, effect, errors, freedom, largest)


def _outer_sums(by_unit: sparse.csr_array, design: np.ndarray) -> np.ndarray:
    """Return each unit's weighted Gram matrix, shape (units, columns, columns)."""
    return np.stack([by_unit @ (column[:, None] * design) for column in design.T], axis=1)


def _smoother(modifier: Variable, n_units: int) -> _Levels | _Spline:
    distinct = np.arange(len(modifier.levels)) if modifier.levels else np.unique(modifier.values)
    if modifier.levels or len(distinct) <= _FEW_VALUES:
        return _Levels(modifier.without_rows(), distinct.astype(float))
    low, high = shown_range(modifier.values, 0.01)
    n_inner = min(int(np.clip(n_units**0.2 - 2, 1, 8)), len(distinct) - _FEW_VALUES)
    inner = np.unique(np.quantile(modifier.values, np.linspace(0, 1, n_inner + 2)[1:-1]))
    knots = np.r_[[low] * 4, inner[(inner > low) & (inner < high)], [high] * 4]
    return _Spline(modifier.without_rows(), np.linspace(low, high, _GRID_POINTS), knots, n_units)


def _first_passes(rows: ScoredRows, smoothers: list) -> tuple:
    return tuple(each.first_pass(rows) for each in smoothers)


def _second_passes(rows: ScoredRows, smoothers: list, sums: tuple, noise: _Noise) -> tuple:
    return tuple(each.second_pass(rows, first, noise) for each, first in zip(smoothers, sums))


def effect_curves(bootstrap: Bootstrap) -> list[Curve]:
    source, totals = bootstrap.source, bootstrap.totals
    n_units = totals.n_clusters or totals.n_rows
    smoothers = [_smoother(modifier, n_units) for modifier in bootstrap.plan.modifiers.pilot()]
    sums = source.total(functools.partial(_first_passes, smoothers=smoothers), 1, 2**18)
    again = functools.partial(
        _second_passes, smoothers=smoothers, sums=sums, noise=_Noise.of(bootstrap)
    )
    # A cluster's rows must meet in one chunk for its total to be squared.
    squares = source.total(again, 1, totals.n_rows if totals.n_clusters else 2**18)
    rng = stream(bootstrap.plan.options.rng, "bands")
    return [each.curve(one, two, rng) for each, one, two in zip(smoothers, sums, squares)]

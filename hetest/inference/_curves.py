"""Describe the effect along each modifier: a spline of the scores, or a mean for each level.

The spline's standard errors and degrees of freedom are made as in `_group_effects`. On the ratio
scale the curve is the ratio of the two arms' splines.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtrit

from .._core import (
    FEW_VALUES,
    PILOT_ROWS,
    ScoredRows,
    Variable,
    few_values,
    row_weights,
    shown_range,
    stream,
)
from ..policy import Bins
from ..scales import Scale
from ..support import ArmCounts, Support, VarianceModel, arm_terms
from ._bootstrap import Bootstrap
from ._group_effects import (
    Noise,
    cautious_errors,
    degrees_of_freedom,
    pooled_clusters,
    start_group_effects,
    widened,
)

_GRID_POINTS, _HISTOGRAM_BINS = 101, 20
_BAND_DRAWS = 4000
_MANY_UNITS = 10_000  # past this a spline's leverages are negligible
_POOLS = 1024  # of clusters, when their rows may lie in several chunks
_LEAST_CONTROL_MEAN = 0.05  # of its average


@dataclass(frozen=True, eq=False)
class Curve:
    modifier: Variable
    discrete: bool
    grid: np.ndarray
    effect: np.ndarray  # NaN where it is not estimable
    standard_error: np.ndarray
    freedom: np.ndarray
    largest_z: np.ndarray  # sorted draws of the largest |z| along the curve
    counts: np.ndarray | None  # of rows: at each level, or in equal bins over the grid

    def band(
        self, alpha: float, *, simultaneous: bool, scale: Scale
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each point Student's t at the tail area of the normal critical value."""
        tail = alpha / 2
        if simultaneous:
            tail = min(tail, float(ndtr(-np.quantile(self.largest_z, 1 - alpha))))
        margin = -stdtrit(self.freedom, tail) * self.standard_error
        return scale.interval(self.effect, margin)


def effect_curves(bootstrap: Bootstrap) -> list[Curve]:
    rng = stream(bootstrap.plan.options.rng, "bands")
    pilot = bootstrap.plan.modifiers.pilot()
    started = [
        _start_spline(bootstrap, item, rng)
        if (values := few_values(item)) is None
        else _start_levels(bootstrap, item, values)
        for item in pilot
    ]
    return [finish() for finish in [next_pass() for next_pass in started]]


Started = Callable[[], Callable[[], Curve]]  # each call waits for one pass over the rows


def _start_levels(bootstrap: Bootstrap, modifier: Variable, values: np.ndarray) -> Started:
    bins = Bins.of_values(modifier, values)
    promised = start_group_effects(bootstrap, bins)

    def finish() -> Curve:
        found = promised()
        # Sidak's bound, which holds however the levels are correlated.
        chances = (np.arange(_BAND_DRAWS) + 0.5) / _BAND_DRAWS
        largest = ndtri((1 + chances ** (1 / max(np.sum(~np.isnan(found.effect)), 1))) / 2)
        estimates = found.effect, found.standard_error, found.freedom
        counts = found.counts[0]
        return Curve(modifier.without_rows(), True, values, *estimates, largest, counts)

    return lambda: finish


def _start_spline(bootstrap: Bootstrap, modifier: Variable, rng: np.random.Generator) -> Started:
    source = bootstrap.source
    spline = _Spline.of(bootstrap, modifier)
    threads = bootstrap.plan.options.threads
    first = source.later(spline.first_pass, threads, 2**18)

    def second_pass() -> Callable[[], Curve]:
        sums, counts, by_arm = first()
        second = source.later(functools.partial(spline.second_pass, sums=sums), threads, 2**18)
        return lambda: spline.curve(sums, second(), counts, by_arm, rng)

    return second_pass


@dataclass(frozen=True, eq=False)
class _Spline:
    modifier: Variable
    grid: np.ndarray
    knots: np.ndarray
    n_units: int
    is_pooled: bool
    mean: float
    least_slope: float
    noise: Noise
    has_denominators: bool
    lowest: float
    variance_model: VarianceModel | None  # set where events may be few

    @classmethod
    def of(cls, bootstrap: Bootstrap, modifier: Variable) -> "_Spline":
        totals = bootstrap.totals
        tables = bootstrap.tables
        rows = bootstrap.source.pilot()
        values = rows.modifiers[modifier.name].take(row_weights(rows) > 0).known_values()
        n_units = totals.n_clusters or totals.n_rows
        low, high = shown_range(values, 0.01)
        n_inner = min(int(np.clip(n_units**0.2 - 2, 1, 8)), len(np.unique(values)) - FEW_VALUES)
        inner = np.unique(np.quantile(values, np.linspace(0, 1, n_inner + 2)[1:-1]))
        return cls(
            modifier=modifier.without_rows(),
            grid=np.linspace(low, high, _GRID_POINTS),
            knots=np.r_[[low] * 4, inner[(inner > low) & (inner < high)], [high] * 4],
            n_units=n_units,
            is_pooled=totals.n_clusters is not None and totals.n_rows > PILOT_ROWS,
            mean=tables.mean,
            least_slope=_LEAST_CONTROL_MEAN * tables.total_slope / tables.n_rows,
            noise=Noise.of(bootstrap),
            has_denominators=tables.has_denominators,
            lowest=bootstrap.plan.options.scale.lowest,
            variance_model=None if tables.arm_sums is None else tables.variance_model,
        )

    def _design(self, values: np.ndarray) -> sparse.csr_array:
        from scipy.interpolate import BSpline

        return BSpline.design_matrix(np.clip(values, *self.grid[[0, -1]]), self.knots, 3)

    def _columns(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the modifier, the weights, and c and b as two columns."""
        values = self.modifier.read(rows.modifiers)
        targets = np.column_stack(np.broadcast_arrays(rows.moment(self.mean), rows.denominator))
        return values, row_weights(rows) * ~self.modifier.is_gap(values), targets

    def first_pass(self, rows: ScoredRows) -> tuple[np.ndarray, ...]:
        """Return the Gram matrix, two histograms, and each basis function's sums of `arm_terms`.

        The right-hand sides are the matrix's last two columns. The histograms count the rows in
        use, and the others.
        """
        values, weights, targets = self._columns(rows)
        design = self._design(values)
        weighted = (sparse.diags_array(weights) @ design).T
        ends = self.grid[0], self.grid[-1]
        counts = [
            np.histogram(values[x], _HISTOGRAM_BINS, ends)[0] for x in (weights > 0, weights == 0)
        ]
        by_arm = np.zeros(0)
        if self.variance_model is not None:
            by_arm = (arm_terms(rows) * (weights > 0)) @ design
        return np.c_[(weighted @ design).toarray(), weighted @ targets], np.array(counts), by_arm

    def _support(self, sums: np.ndarray, by_arm: np.ndarray, model: VarianceModel) -> Support:
        """Count the rows near each point, scaled to the number that its estimate is worth."""
        on_grid = self._design(self.grid)
        worth = 1 / np.sum((on_grid @ self._whitening(sums)) ** 2, axis=1).clip(1e-300)
        near = on_grid @ sums[:, :-2].sum(axis=1)
        return Support(ArmCounts.of(by_arm @ on_grid.T * worth / near.clip(1e-9)), model)

    def _whitening(self, sums: np.ndarray) -> np.ndarray:
        """Return coordinates in which the Gram matrix is the identity."""
        sizes, axes = np.linalg.eigh(sums[:, :-2])
        return axes[:, sizes > 1e-12 * sizes[-1]] / np.sqrt(sizes[sizes > 1e-12 * sizes[-1]])

    def second_pass(self, rows: ScoredRows, sums: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what `_variances` makes of the sums by unit; or if pooled, those sums."""
        values, weights, targets = self._columns(rows)
        whiten = self._whitening(sums)
        design = self._design(values) @ whiten
        fitted = design @ (whiten.T @ sums[:, -2:])
        scores, slopes = (targets - fitted).T
        residuals = scores - fitted[:, 0] / np.maximum(fitted[:, 1], self.least_slope) * slopes
        units = np.arange(len(rows)) if rows.clusters is None else rows.clusters
        count = min(self.n_units, _POOLS) if self.is_pooled else units.max() + 1
        units = pooled_clusters(rows, self.n_units, count) if self.is_pooled else units
        by_unit = sparse.csr_array((weights, (units, np.arange(len(rows)))), (count, len(rows)))
        found = [by_unit @ (residuals[:, None] * design)]
        if self.n_units <= _MANY_UNITS:
            found += [
                _outer_sums(by_unit, design),
                _outer_sums(by_unit.power(2), design),
                by_unit @ design,
            ]
        return tuple(found) if self.is_pooled else self._variances(whiten, *found)

    def _variances(
        self, whiten: np.ndarray, pulls: np.ndarray, *more: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the covariance along the grid, and each point's sums of v and of v squared."""
        on_grid = self._design(self.grid) @ whiten
        if not more:
            return on_grid @ (pulls.T @ pulls) @ on_grid.T, np.zeros((2, len(self.grid)))
        grams, squared_grams, totals = more
        if _is_rank_one(grams):
            pulls = pulls / np.sqrt((1 - np.einsum("uii->u", grams)).clip(1e-9))[:, None]
        else:
            leverage, axes = np.linalg.eigh(grams)
            raised = np.einsum("uij,ui->uj", axes, pulls) / np.sqrt((1 - leverage).clip(1e-9))
            pulls = np.einsum("uij,uj->ui", axes, raised)
        squares = np.einsum("gi,gj->ijg", on_grid, on_grid).reshape(-1, len(on_grid))
        expected = self.noise.within * squared_grams.reshape(len(pulls), -1) @ squares
        expected += self.noise.between * (totals @ on_grid.T) ** 2
        moments = np.array([expected.sum(axis=0), np.sum(expected**2, axis=0)])
        return on_grid @ (pulls.T @ pulls) @ on_grid.T, moments

    def curve(
        self,
        sums: np.ndarray,
        second: tuple,
        counts: np.ndarray,
        by_arm: np.ndarray,
        rng: np.random.Generator,
    ) -> Curve:
        whiten = self._whitening(sums)
        covariance, (pooled, squares) = (
            self._variances(whiten, *second) if self.is_pooled else second
        )
        freedom = np.full(len(self.grid), self.n_units - 1.0)
        if squares.any():
            freedom = degrees_of_freedom(pooled, squares)
        sizes, axes = np.linalg.eigh(covariance)
        loadings = (axes * np.sqrt(sizes.clip(0)))[:, -len(sums) :]
        own = np.sum(loadings**2, axis=1)
        noise = loadings @ rng.standard_normal((len(sums), _BAND_DRAWS))
        largest = np.sort(np.max(np.abs(noise) / np.sqrt(own).clip(1e-300)[:, None], axis=0))
        scores, slopes = (self._design(self.grid) @ whiten @ whiten.T @ sums[:, -2:]).T
        errors, freedom = cautious_errors(own, pooled, freedom)
        slopes = (
            np.where(slopes > self.least_slope, slopes, np.nan) if self.has_denominators else 1.0
        )
        effect, errors = self.mean + scores / slopes, errors / slopes
        used, left_out = counts
        bins = (np.arange(_GRID_POINTS) * _HISTOGRAM_BINS) // _GRID_POINTS
        is_estimable = (used >= left_out)[bins] & (effect - errors > self.lowest)
        if self.variance_model is not None:
            support = self._support(sums, by_arm, self.variance_model)
            raised, errors = widened(effect, errors, freedom, support)
            is_estimable &= support.has_information & (raised == effect)
        effect = np.where(is_estimable, effect, np.nan)
        return Curve(self.modifier, False, self.grid, effect, errors, freedom, largest, used)


def _is_rank_one(grams: np.ndarray) -> bool:
    """Say whether each unit is a single row, whose leverage is then its trace."""
    return np.allclose(
        np.einsum("uii->u", grams) ** 2, np.einsum("uij,uij->u", grams, grams), 1e-9, 0
    )


def _outer_sums(by_unit: sparse.csr_array, design: np.ndarray) -> np.ndarray:
    """Return each unit's weighted Gram matrix, shape (units, columns, columns)."""
    return np.stack([by_unit @ (column[:, None] * design) for column in design.T], axis=1)

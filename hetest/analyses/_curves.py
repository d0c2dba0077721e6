"""Describe the effect along each modifier: a spline of the scores, or a mean for each level.

The spline's standard errors and degrees of freedom are made as in `_group_effects`. On the ratio
scale the curve is the ratio of the two arms' splines.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, stdtrit

from .._core import (
    FEW_VALUES,
    PILOT_ROWS,
    ScoredRows,
    Variable,
    coarse,
    few_values,
    in_one_pass,
    row_weights,
    shown_range,
    stream,
)
from ..disclosure import Gate, round_grid
from ..inference import Analysis, Findings, Fit
from ..policy import Bins
from ..scales import Scale, effect_interval
from ..support import ArmCounts, Support, VarianceModel, arm_terms
from ._group_effects import (
    GroupSums,
    degrees_of_freedom,
    pooled_clusters,
    shrunk_standard_errors,
    widened,
)

_GRID_POINTS, _HISTOGRAM_BINS = 101, 20  # for the eye
_BAND_DRAWS = 4000  # which fixes a band's level to about 0.003
_MANY_UNITS = 10_000  # past this a spline's leverages are negligible
_POOLS = 1024  # of clusters, when their rows may lie in several chunks
_LEAST_DENOMINATOR = 0.05  # of its average; below it a ratio of splines is mostly noise


@dataclass(frozen=True, eq=False)
class Curve:
    modifier: Variable
    discrete: bool
    grid: np.ndarray
    effect: np.ndarray  # NaN where it is not estimable
    standard_error: np.ndarray
    df: np.ndarray
    largest_z: np.ndarray  # sorted draws of the largest |z| along the curve
    counts: np.ndarray | None  # of rows: at each level, or in equal bins over the grid
    first_stage: np.ndarray | None = None  # with an instrument: as `effect_interval` takes it

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "Curve":
        """Apply a function to each array that has a value for each point."""
        first_stage = (
            None if self.first_stage is None else np.array([*map(change, self.first_stage)])
        )
        effect, error, df = map(change, (self.effect, self.standard_error, self.df))
        return replace(self, effect=effect, standard_error=error, df=df, first_stage=first_stage)

    def band(
        self, alpha: float, *, simultaneous: bool, scale: Scale
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each point Student's t at the tail area of the normal critical value."""
        tail = alpha / 2
        if simultaneous:
            tail = min(tail, float(ndtr(-np.quantile(self.largest_z, 1 - alpha))))
        critical = -stdtrit(self.df, tail)
        return effect_interval(scale, self.effect, self.standard_error, critical, self.first_stage)


class _Curves(Analysis[list[Curve]]):
    key, result_type = "curves", list[Curve]

    def compute(self, findings: Findings) -> list[Curve]:
        fit, rng = findings.live, stream(findings.setup.seed, "bands")
        values = {item: few_values(item) for item in fit.modifiers.pilot()}
        tasks: list = [
            _Spline(fit, item, rng) if own is None else _Levels(fit, item, own)
            for item, own in values.items()
        ]
        found = in_one_pass(fit.source, tasks, fit.options.threads)
        # A spline's standard errors need its residuals, and so a second pass.
        fitted = [each for each in found if isinstance(each, _FittedSpline)]
        splines = iter(in_one_pass(fit.source, fitted, fit.options.threads))
        return [each if isinstance(each, Curve) else next(splines) for each in found]

    def disclose(self, result: list[Curve], gate: Gate, *arguments: Any) -> list[Curve]:
        return [(_shown_levels if x.discrete else _shown_spline)(x, gate) for x in result]


CURVES = _Curves()


def _shown_spline(curve: Curve, gate: Gate) -> Curve:
    grid = round_grid(curve.grid)
    counts = None if curve.counts is None else gate.histogram(curve.counts)
    return replace(
        curve.changed(lambda x: np.interp(grid, curve.grid, x)), grid=grid, counts=counts
    )


def _shown_levels(curve: Curve, gate: Gate) -> Curve:
    """A hidden level's sum is the total less the others', unless theirs are rounded."""
    people = gate.levels[curve.modifier.name]
    is_small = people.is_small(~np.isnan(curve.effect))
    # A number that few people have is itself their value.
    kept = ~people.is_rare | bool(curve.modifier.levels)

    def hidden(values: np.ndarray) -> np.ndarray:
        return np.where(is_small, np.nan, values)[kept]

    errors = hidden(curve.standard_error) * (is_small | np.isnan(curve.effect)).any()
    shown, counts = curve.changed(hidden), None if curve.counts is None else hidden(curve.counts)
    effect, error = coarse(shown.effect, errors), coarse(shown.standard_error, errors / 16)
    return replace(shown, grid=curve.grid[kept], effect=effect, standard_error=error, counts=counts)


class _Levels:
    def __init__(self, fit: Fit, modifier: Variable, values: np.ndarray) -> None:
        self.modifier, self.values = modifier.without_rows(), values
        self.groups = GroupSums(fit, Bins.of_values(modifier, values))
        self.sums = self.groups.sums

    def result(self, sums: tuple) -> Curve:
        found = self.groups.result(sums)
        # Sidak's bound, which holds however the levels are correlated.
        chances = (np.arange(_BAND_DRAWS) + 0.5) / _BAND_DRAWS
        largest = ndtri((1 + chances ** (1 / max(np.sum(~np.isnan(found.effect)), 1))) / 2)
        estimates = found.effect, found.standard_error, found.df
        return Curve(
            self.modifier,
            True,
            self.values,
            *estimates,
            largest,
            found.counts[0],
            found.first_stage,
        )


class _Spline:
    """A cubic spline along one modifier, and the pass that fits it."""

    def __init__(self, fit: Fit, modifier: Variable, rng: np.random.Generator) -> None:
        totals, rows = fit.totals, fit.source.pilot()
        values = rows.modifiers[modifier.name].take(row_weights(rows) > 0).known_values()
        self.n_units = totals.n_clusters or totals.n_rows
        low, high = shown_range(values, 0.01)
        n_inner = min(
            int(np.clip(self.n_units**0.2 - 2, 1, 8)), len(np.unique(values)) - FEW_VALUES
        )
        inner = np.unique(np.quantile(values, np.linspace(0, 1, n_inner + 2)[1:-1]))
        self.modifier, self.grid = modifier.without_rows(), np.linspace(low, high, _GRID_POINTS)
        self.knots = np.r_[[low] * 4, inner[(inner > low) & (inner < high)], [high] * 4]
        self.is_pooled = totals.n_clusters is not None and totals.n_rows > PILOT_ROWS
        self.mean, self.lowest, self.rng = fit.mean, fit.scale.lowest, rng
        self.has_denominators = rows.has_denominators
        self.least_denominator = _LEAST_DENOMINATOR * fit.mean_denominator
        self.overall_first_stage = None
        if rows.taken is not None:  # with the variance of the average effect's numerator
            self.overall_first_stage = *fit.bootstrap.first_stage, fit.bootstrap.standard_error**2
        self.within, self.between = fit.variance_components()
        self.variance_model = fit.variance_model if fit.may_be_sparse else None

    def _design(self, values: np.ndarray) -> sparse.csr_array:
        from scipy.interpolate import BSpline

        return BSpline.design_matrix(np.clip(values, *self.grid[[0, -1]]), self.knots, 3)

    def _columns(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the modifier, the weights, and c and d as two columns."""
        values = self.modifier.read(rows.modifiers)
        targets = np.column_stack(np.broadcast_arrays(rows.moment(self.mean), rows.denominator))
        return values, row_weights(rows) * ~self.modifier.is_gap(values), targets

    def sums(self, rows: ScoredRows) -> tuple[np.ndarray, ...]:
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

    def result(self, sums: tuple[np.ndarray, ...]) -> "_FittedSpline":
        return _FittedSpline(self, *sums)

    def _support(self, sums: np.ndarray, by_arm: np.ndarray, model: VarianceModel) -> Support:
        """Count the rows near each point, scaled to the number that its estimate is worth."""
        on_grid = self._design(self.grid)
        worth = 1 / np.sum((on_grid @ self._whitening(sums)) ** 2, axis=1).clip(1e-300)
        near = on_grid @ sums[:, :-2].sum(axis=1)
        return Support.of(
            ArmCounts.of(by_arm @ on_grid.T * worth / near.clip(1e-9)),
            model,
            on_grid @ sums[:, -1] / near.clip(1e-9),
        )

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
        scores, denominators = (targets - fitted).T
        residuals = (
            scores - fitted[:, 0] / np.maximum(fitted[:, 1], self.least_denominator) * denominators
        )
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
        self, whiten: np.ndarray, influence: np.ndarray, *more: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the covariance along the grid, and each point's sums of v and of v squared."""
        on_grid = self._design(self.grid) @ whiten
        if not more:
            return on_grid @ (influence.T @ influence) @ on_grid.T, np.zeros((2, len(self.grid)))
        grams, squared_grams, totals = more
        if _is_rank_one(grams):
            influence = influence / np.sqrt((1 - np.einsum("uii->u", grams)).clip(1e-9))[:, None]
        else:
            leverage, axes = np.linalg.eigh(grams)
            raised = np.einsum("uij,ui->uj", axes, influence) / np.sqrt((1 - leverage).clip(1e-9))
            influence = np.einsum("uij,uj->ui", axes, raised)
        squares = np.einsum("gi,gj->ijg", on_grid, on_grid).reshape(-1, len(on_grid))
        expected = self.within * squared_grams.reshape(len(influence), -1) @ squares
        expected += self.between * (totals @ on_grid.T) ** 2
        moments = np.array([expected.sum(axis=0), np.sum(expected**2, axis=0)])
        return on_grid @ (influence.T @ influence) @ on_grid.T, moments

    def curve(
        self,
        sums: np.ndarray,
        second: tuple,
        counts: np.ndarray,
        by_arm: np.ndarray,
    ) -> Curve:
        """Put the fitted spline on the grid, with its errors and draws of its largest |z|."""
        whiten = self._whitening(sums)
        covariance, (pooled, squares) = (
            self._variances(whiten, *second) if self.is_pooled else second
        )
        df = np.full(len(self.grid), self.n_units - 1.0)
        if squares.any():
            df = degrees_of_freedom(pooled, squares)
        sizes, axes = np.linalg.eigh(covariance)
        loadings = (axes * np.sqrt(sizes.clip(0)))[:, -len(sums) :]
        own = np.sum(loadings**2, axis=1)
        noise = loadings @ self.rng.standard_normal((len(sums), _BAND_DRAWS))
        largest = np.sort(np.max(np.abs(noise) / np.sqrt(own).clip(1e-300)[:, None], axis=0))
        scores, denominators = (self._design(self.grid) @ whiten @ whiten.T @ sums[:, -2:]).T
        errors, df = shrunk_standard_errors(own, pooled, df)
        denominators = (
            np.where(denominators > self.least_denominator, denominators, np.nan)
            if self.has_denominators
            else 1.0
        )
        effect, errors = self.mean + scores / denominators, errors / denominators
        used, left_out = counts
        bins = (np.arange(_GRID_POINTS) * _HISTOGRAM_BINS) // _GRID_POINTS
        is_estimable = (used >= left_out)[bins] & (effect - errors > self.lowest)
        if self.variance_model is not None:
            support = self._support(sums, by_arm, self.variance_model)
            raised, errors = widened(effect, errors, df, support)
            is_estimable &= support.has_information & (raised == effect)
        first_stage = None
        if self.overall_first_stage is not None:  # N and D are taken to covary alike everywhere
            strength, covariance, variance = self.overall_first_stage
            growth = (errors**2 / max(variance, 1e-300)).clip(1e-300)
            first_stage = np.array(
                [strength / growth, (covariance - (effect - self.mean) / strength) * growth]
            )
            is_estimable &= first_stage[0] > ndtri(0.975) ** 2
        effect = np.where(is_estimable, effect, np.nan)
        return Curve(
            self.modifier, False, self.grid, effect, errors, df, largest, used, first_stage
        )


@dataclass(frozen=True, eq=False)
class _FittedSpline:
    spline: _Spline
    gram: np.ndarray
    counts: np.ndarray
    by_arm: np.ndarray

    def sums(self, rows: ScoredRows) -> tuple[np.ndarray, ...]:
        return self.spline.second_pass(rows, self.gram)

    def result(self, sums: tuple) -> Curve:
        return self.spline.curve(self.gram, sums, self.counts, self.by_arm)


def _is_rank_one(grams: np.ndarray) -> bool:
    """Say whether each unit is a single row, whose leverage is then its trace."""
    return np.allclose(
        np.einsum("uii->u", grams) ** 2, np.einsum("uij,uij->u", grams, grams), 1e-9, 0
    )


def _outer_sums(by_unit: sparse.csr_array, design: np.ndarray) -> np.ndarray:
    """Return each unit's weighted Gram matrix, shape (units, columns, columns)."""
    return np.stack([by_unit @ (column[:, None] * design) for column in design.T], axis=1)

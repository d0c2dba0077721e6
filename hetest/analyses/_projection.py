"""The best linear projection of the effect on the modifiers together.

For a difference it is least squares of the scores on x. For a ratio it is the beta that solves

    sum of w x (psi_1 (1 - p) - psi_0 p) = 0,    p = expit(x' beta),

so that exp(x' beta) follows the ratio. Errors are HC3, or with clusters the usual sandwich. A
level with few events adds to the sandwich what its own variance lacks of its score interval's.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from .._core import ScoredRows, Variable, coarse, row_weights
from ..disclosure import Gate
from ..exceptions import CostLimitError, UnavailableError
from ..inference import Analysis, Findings, Fit
from ..policy import Bins
from ..scales import Scale
from ._group_effects import MOST_POOLS, GroupEffects, discrete_levels, pooled_clusters

_MOST_TERMS = 1000  # a limit on time and memory


@dataclass(frozen=True, eq=False)
class Projection:
    terms: tuple[str, ...]
    estimates: np.ndarray  # NaN for a term that the others determine
    standard_errors: np.ndarray
    df: float

    def frame(self, alpha: float) -> pd.DataFrame:
        estimates, errors = self.estimates, self.standard_errors
        margin = -stdtrit(self.df, alpha / 2) * errors
        columns = {
            "estimate": estimates,
            "std_error": errors,
            "lower": estimates - margin,
            "upper": estimates + margin,
            "pvalue": 2 * stdtr(self.df, -np.abs(estimates) / errors.clip(1e-100)),
        }
        return pd.DataFrame(columns, pd.Index(self.terms, name="term"), copy=True)


def projection_terms(modifiers: Iterable[Variable]) -> tuple[str, ...]:
    """Name the intercept, and then the columns of `Variables.matrix`."""
    terms = ["Intercept"]
    for item in modifiers:
        terms += [f"{item.name}[{level}]" for level in item.levels[1:]] or [item.name]
        terms += [f"{item.name}[missing]"] * (item.has_gaps and not item.levels)
    return tuple(terms)


@dataclass(frozen=True, eq=False)
class _Columns:
    """The terms, centred and scaled so that the sums are well conditioned."""

    centres: np.ndarray
    scales: np.ndarray
    scale: Scale

    def terms(self, rows: ScoredRows, linear: np.ndarray) -> list[np.ndarray]:
        return [row_weights(rows) * each for each in self.scale.regression_terms(rows, linear)]

    def __call__(self, rows: ScoredRows) -> np.ndarray:
        return np.c_[np.ones(len(rows)), (rows.modifiers.matrix() - self.centres) / self.scales]

    def undoing(self) -> np.ndarray:
        """Return the matrix that turns their coefficients into those of the terms themselves."""
        matrix = np.diag(np.r_[1, 1 / self.scales])
        matrix[0, 1:] = -self.centres / self.scales
        return matrix


def _normal_equations(
    rows: ScoredRows, columns: _Columns, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    design = columns(rows)
    residuals, curvature = columns.terms(rows, design @ beta)
    return design.T @ (curvature[:, None] * design), design.T @ residuals


def _meat(
    rows: ScoredRows,
    columns: _Columns,
    beta: np.ndarray,
    bread: np.ndarray,
    n_clusters: int,
    typical: float,
) -> np.ndarray:
    """Return the sum of the rows' outer products; or with clusters, each one's sum."""
    design = columns(rows)
    residuals, curvature = columns.terms(rows, design @ beta)
    if n_clusters:
        count = min(n_clusters, MOST_POOLS)
        pools = pooled_clusters(rows, n_clusters, count)
        return np.transpose([np.bincount(pools, residuals * column, count) for column in design.T])
    left = 1 - np.maximum(curvature * np.einsum("ij,ij->i", design @ bread, design), 0)
    # A row that is alone at its level has no residual to show how noisy it is.
    influence = design * np.where(left > 1e-8, residuals / left.clip(1e-8), typical)[:, None]
    return influence.T @ influence


def _independent(gram: np.ndarray) -> np.ndarray:
    """Mark the columns that those before them do not determine."""
    left, is_kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for at in range(len(gram)):
        is_kept[at] = left[at, at] > 1e-9 * abs(gram[at, at])
        if is_kept[at]:
            left[at:, at:] -= np.outer(left[at:, at], left[at, at:] / left[at, at])
    return is_kept


def _sparse_meat(
    levels: list[tuple[Bins, GroupEffects]], rows: ScoredRows, columns: _Columns, n_rows: int
) -> np.ndarray | float:
    meat: np.ndarray | float = 0.0
    z = ndtri(0.975)
    for bins, found in levels:
        support = found.support
        assert support is not None
        least = (support.limit(z) - support.limit(-z)) / (2 * z)
        lacking = (least**2 - found.own_error**2).clip(0)
        thin = np.flatnonzero(support.is_sparse | ~support.has_information)
        inside = (bins.codes(rows.modifiers) == thin[:, None]) * row_weights(rows)
        totals = inside @ columns(rows) * n_rows / len(rows)
        meat = meat + totals.T @ (lacking[thin, None] * totals)
    return meat


def _lacks_reference(rows: ScoredRows) -> np.ndarray:
    """Mark the terms that are measured from a first level which took no part in the fit."""
    by_modifier = [
        [bool(item.levels) and not row_weights(rows)[item.values == 0].any() and 0 in item.values]
        * (len(projection_terms([item])) - 1)
        for item in rows.modifiers
    ]
    terms = np.concatenate(by_modifier)
    return np.r_[terms.any(), terms]


def _no_finite_projection() -> UnavailableError:
    return UnavailableError(
        "The log ratio has no finite projection on these modifiers, since some level or "
        "range has hardly any outcomes in one arm. Merge levels, or use scale='difference'."
    )


def _project(fit: Fit) -> Projection:
    """Solve by Newton's method on sums over the rows, and form the sandwich."""
    source, totals, scale, threads = fit.source, fit.totals, fit.scale, fit.options.threads
    terms, is_linear = projection_terms(fit.modifiers), scale.newton_steps == 1
    if len(terms) > _MOST_TERMS:
        raise CostLimitError(
            f"projection() would have {len(terms):,} terms, and the limit is {_MOST_TERMS:,}. "
            "Merge rare levels."
        )
    matrix = source.pilot().modifiers.matrix()
    columns = _Columns(
        matrix.mean(axis=0), np.where(np.ptp(matrix, axis=0), matrix.std(axis=0), 1), scale
    )
    beta = np.zeros(len(terms))
    bread = np.zeros((len(terms), len(terms)))
    beta[0] = scale.link(fit.mean)
    chunk_rows = 2**21 // len(terms)
    for _ in range(scale.newton_steps):
        tally = functools.partial(_normal_equations, columns=columns, beta=beta)
        gram, gradient = source.total(tally, threads, chunk_rows)
        is_kept, bread[:] = _independent(gram), 0
        bread[np.ix_(is_kept, is_kept)] = np.linalg.inv(gram[np.ix_(is_kept, is_kept)])
        step = bread @ gradient * (not fit.is_constant)  # rounding error is no slope
        beta = beta + (step if is_linear else step / max(np.abs(step).max(), 1))
        if np.abs(step).max() < 1e-6:
            break
    else:
        if not is_linear:
            raise _no_finite_projection()
    levels = discrete_levels(fit)
    if any(np.isinf(scale.link(x.effect)).any() for _, x in levels):
        raise _no_finite_projection()
    count = totals.n_clusters or 0
    typical = np.sqrt(fit.mean_square)
    squares = functools.partial(
        _meat, columns=columns, beta=beta, bread=bread, n_clusters=count, typical=typical
    )
    meat = source.total(squares, threads, chunk_rows)
    df = max(totals.n_rows - is_kept.sum(), 1)
    if count:
        meat = meat.T @ meat * count / (count - 1) * (totals.n_rows - 1) / df
        df = count - 1
    if not fit.rows.has_denominators:
        meat = meat + _sparse_meat(levels, source.pilot(), columns, totals.n_rows)
    is_kept &= ~_lacks_reference(source.pilot())
    undo = columns.undoing()
    errors = (
        np.sqrt(np.diag(undo @ bread @ meat @ bread @ undo.T).clip(0))
        * totals.grouping.df_correction
    )
    estimates, errors = np.where(is_kept, [undo @ beta, errors], np.nan)
    return Projection(terms, estimates, errors, float(df))


class _Projection(Analysis[Projection]):
    key, result_type, may_fail = "projection", Projection, True

    def compute(self, findings: Findings) -> Projection:
        return _project(findings.live)

    def disclose(self, result: Projection, gate: Gate, *arguments: Any) -> Projection:
        """Withhold the terms of small levels, and all that are measured from one."""
        withheld, is_telling = [False], False
        for item in gate.modifiers:
            is_small = np.zeros(len(projection_terms([item])), bool)
            if item.name in gate.levels:
                few = gate.levels[item.name].has_few_outcomes
                is_small = few if len(few) == len(is_small) else is_small
                is_telling |= bool(few.any())
            withheld = [withheld[0] or is_small[0], *withheld[1:], *(is_small[1:] | is_small[0])]
        estimates, errors = np.where(withheld, np.nan, [result.estimates, result.standard_errors])
        result = Projection(projection_terms(gate.modifiers), estimates, errors, result.df)
        return self.coarsen(result, gate, np.array(is_telling))

    def row_sets(self, result: Projection, fit: Fit) -> list[np.ndarray]:
        columns = fit.source.pilot().modifiers.matrix().T
        return [columns - columns.mean(axis=1, keepdims=True)]

    def coarsen(self, result: Projection, gate: Gate, marked: np.ndarray) -> Projection:
        errors = result.standard_errors * marked.any()
        estimates = coarse(result.estimates, errors)
        return Projection(
            result.terms, estimates, coarse(result.standard_errors, errors / 16), result.df
        )


PROJECTION = _Projection()

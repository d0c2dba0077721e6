"""With many rows, spend p^2 operations only on those whose leverage is high.

Row i, with columns x and curvature w, has leverage w x' G^-1 x. For a few standard normal vectors
z, the mean of w (z' G^-1/2 x)^2 estimates that in p operations, whatever makes the row unusual.

Newton's method needs the gradient of all rows, but only roughly their Gram matrix G. So the rows of
high leverage are summed exactly, and the pilot's other rows stand for the rest.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._core import Source
from ._base import Regression
from ._linear_fit import LinearFit

_N_SKETCHES = 3  # a leverage is put under a hundredth of itself once in 700 times
_HIGH_LEVERAGE = 0.02  # in the pilot, where 50 such rows fix a curvature to 14%
_FEWEST_PILOTS = 4  # with fewer rows than so many pilots, little would be saved


def can_sample(pilot_fit: LinearFit, source: Source[Regression]) -> bool:
    """Say whether there are many rows, and the pilot's mean leverage is well below high."""
    pilot = source.pilot()
    return (
        pilot_fit.converged
        and pilot.clusters is None
        and len(source) >= _FEWEST_PILOTS * len(pilot)
        and len(pilot_fit.coefficients) < _HIGH_LEVERAGE * len(pilot) / 2
    )


def sketch_of(gram: np.ndarray, leverage: float) -> np.ndarray:
    """Return S such that w |S x|^2 estimates a row's leverage, as a multiple of the given one."""
    sizes, axes = np.linalg.eigh(gram)
    root = axes / np.sqrt(np.maximum(sizes, 1e-12 * sizes[-1])) @ axes.T
    normal = np.random.default_rng(0).standard_normal((_N_SKETCHES, len(gram)))
    return normal @ root / np.sqrt(_N_SKETCHES * leverage)


def sampled_sums(
    pilot_fit: LinearFit, fit: LinearFit, source: Source[Regression]
) -> Callable[[], tuple]:
    """Promise what `LinearFit.sums` adds up to, of which the gradient and deviance are exact."""
    assert pilot_fit.gram is not None
    # Without the penalties, since more rows may relax them.
    sums = functools.partial(_sums, fit, sketch_of(pilot_fit.gram, _HIGH_LEVERAGE))
    pilot = source.pilot()
    promised = source.later(functools.partial(sums, True), pilot.threads, fit.chunk_rows)

    def finish() -> tuple:
        gram, gradient, loss, by_row = promised()
        low = pilot.total(functools.partial(sums, False), pilot.threads, fit.chunk_rows)
        times, no_clusters = len(source) / len(pilot), np.zeros((0, len(gram)))
        return gram + times * low[0], gradient, loss, by_row + times * low[3], no_clusters

    return finish


def _sums(fit: LinearFit, sketch: np.ndarray, high: bool, problem: Regression) -> tuple:
    """Take the Gram matrix and the gradient's spread on the rows of high leverage, or of low."""
    columns = fit.basis(problem.covariates, fit.dtype)
    own = fit.times_design(np.vstack([fit.coefficients, sketch]), columns, problem.treatment)
    linear = own[0].astype(float)
    weights, curvature, residual = fit.working(problem, linear)
    influence = weights * residual
    gradient = np.dot(columns, influence.astype(fit.dtype))
    if fit.treated_share is not None:
        by_arm = (influence * fit.centred(problem.treatment)).astype(fit.dtype)
        gradient = np.concatenate([gradient, np.dot(columns[: fit.basis.n_by_arm], by_arm)])
    # A rare event or a wild outcome can be much of the gradient's spread.
    sizes = np.maximum(curvature, influence**2) * np.einsum("ij,ij->j", own[1:], own[1:])
    rows = np.flatnonzero((sizes > 1) == high)
    treatment = None if problem.treatment is None else problem.treatment[rows]
    design = fit.with_arms(columns.take(rows, axis=1).astype(float), treatment)
    by_row = np.square(design) @ influence[rows] ** 2
    design *= np.sqrt(curvature[rows])
    return design @ design.T, gradient.astype(float), fit.deviance(problem, linear), by_row

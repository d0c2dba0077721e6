"""Predict each row, person or cluster from all the others, without fitting again.

With design D (columns by rows), curvatures W, terms g = weight * residual and M the inverse of the
penalised Gram matrix, leaving out the rows R moves the coefficients by

    - M D_R (I - W_R D_R' M D_R)^-1 g_R.

That is exact for least squares, and one Newton step for a logistic regression.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core import Source, map_threads, scatter
from ._base import Regression, own_arm
from ._linear_fit import LinearFit
from ._penalties import invert

# Past this leverage, some coefficient rests on the rows R alone, and the formula is 0 / 0.
_MOST_LEVERAGE = 1 - 1e-4
_POOLS = 16  # of clusters; each fit then sees 94% of the rows


def predict_left_out(
    fit: LinearFit, problem: Regression, groups: np.ndarray | None = None
) -> np.ndarray:
    """Return shape (arms, rows). Rows with one label in `groups` are left out together."""
    batches = list(_batches(groups, len(problem), fit))
    found = map_threads(functools.partial(_predict, fit, problem), batches, problem.threads)
    predictions = np.empty((fit.n_arms, len(problem)))
    for (rows, _), predicted in zip(batches, found):
        predictions[:, rows] = predicted
    return predictions


Batch = tuple[slice | np.ndarray, np.ndarray]  # rows, group after group, and each one's group size


def _batches(groups: np.ndarray | None, n_rows: int, fit: LinearFit) -> Iterator[Batch]:
    step = min(fit.chunk_rows, fit.fewest_rows)
    if groups is None:
        for at in range(0, n_rows, step):
            yield slice(at, at + step), np.ones(min(step, n_rows - at), dtype=int)
        return
    sizes = np.bincount(groups)[groups]
    order = np.lexsort((groups, sizes))
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    # A batch ends with a group, and a large group is a batch of its own.
    is_new = np.diff(starts // step, prepend=-1) > 0
    is_new |= sizes[order[starts]] > _largest_small_group(fit)
    yield from ((rows, sizes[rows]) for rows in np.split(order, starts[is_new][1:]))


def _largest_small_group(fit: LinearFit) -> int:
    """Past this many rows, solving for the coefficients costs less than solving for the rows."""
    return max(len(fit.coefficients), 100)


def _predict(fit: LinearFit, problem: Regression, batch: Batch) -> np.ndarray:
    rows, sizes = problem.take(batch[0]), batch[1]
    if sizes[0] > _largest_small_group(fit):
        return _refitted(fit, rows)
    return _predict_groups(fit, rows, sizes) if sizes[-1] > 1 else _predict_single_rows(fit, rows)


def _predict_single_rows(fit: LinearFit, rows: Regression) -> np.ndarray:
    """For one row the matrix to invert is a number: 1 less the row's leverage.

    A fit with a sketch does not take out the rows whose leverage is negligible.
    """
    assert fit.inverse is not None
    columns = fit.basis(rows.covariates, fit.dtype)
    linear = fit.linear(columns, fit.coefficients)
    weights, curvature, residual = fit.working(rows, own_arm(linear, rows.treatment))
    matters = np.ones(len(rows), dtype=bool)
    if fit.sketch is not None:
        sketched = fit.times_design(fit.sketch, columns, rows.treatment)
        # A rare event moves a logistic fit far more than its curvature says.
        sizes = np.maximum(curvature, weights * np.abs(residual) * fit.binary / 2)
        matters = sizes * np.einsum("ij,ij->j", sketched, sketched) > 1
    moves = np.zeros_like(linear)
    for arm, places in fit.arms(rows, among=matters):
        own = columns.take(places, axis=1).astype(float, copy=False)
        moves[:, places] = fit.linear(own, arm.fold(fit.inverse.T).T @ own)
    leverage = curvature * own_arm(moves, rows.treatment)
    alone = leverage > _MOST_LEVERAGE
    factors = weights * residual / np.where(alone, 1, 1 - leverage)
    predicted = fit.on_outcomes_scale(linear - factors * moves)
    for row in np.flatnonzero(alone):
        predicted[:, row : row + 1] = _refitted(fit, rows.take(slice(row, row + 1)))
    return predicted


def _predict_groups(fit: LinearFit, rows: Regression, sizes: np.ndarray) -> np.ndarray:
    assert fit.inverse is not None
    columns = fit.basis(rows.covariates)
    linear = fit.linear(columns, fit.coefficients)
    weights, curvature, residual = fit.working(rows, own_arm(linear, rows.treatment))
    moves = np.zeros((len(rows), len(fit.inverse)))  # D' M, which rows of no weight do not need
    for arm, places in fit.arms(rows, among=weights != 0):
        moves[places] = columns.take(places, axis=1).T @ arm.fold(fit.inverse)
    alone = []
    for start, stop in itertools.pairwise([0, *np.flatnonzero(np.diff(sizes)) + 1, len(sizes)]):
        span, size = slice(start, stop), int(sizes[start])
        hats = _hats(fit, columns[:, span], moves[span], size)
        treated = None if rows.treatment is None else rows.treatment[span].reshape(-1, size, 1)
        influence = weights[span] * residual[span]
        factors, firsts = _solved(own_arm(hats, treated), curvature[span], influence)
        linear[:, span] -= (hats @ factors).reshape(len(hats), -1)
        alone += [slice(start + first, start + first + size) for first in firsts]
    predicted = fit.on_outcomes_scale(linear)
    for span in alone:
        predicted[:, span] = _refitted(fit, rows.take(span))
    return predicted


def _hats(fit: LinearFit, columns: np.ndarray, moves: np.ndarray, size: int) -> np.ndarray:
    """Return D_R' M D_R with the first D under each arm, shape (arms, groups, rows, rows)."""
    basis = columns.T.reshape(-1, size, len(columns))
    moves = moves.reshape(len(basis), size, -1).swapaxes(1, 2)
    shared = basis @ moves[:, : len(columns)]
    if fit.treated_share is None:
        return shared[None]
    by_arm = basis[..., : fit.basis.n_by_arm] @ moves[:, len(columns) :]
    return shared + np.multiply.outer([-fit.treated_share, 1 - fit.treated_share], by_arm)


def _solved(
    hat: np.ndarray, curvature: np.ndarray, influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (I - W_R hat)^-1 g_R for groups of one size, and the first row of each that fails."""
    size = hat.shape[1]
    root = np.sqrt(curvature).reshape(-1, size, 1)
    leverage = root * hat * root.swapaxes(1, 2)  # (group, row, row)
    # The trace is quick, and bounds the largest eigenvalue.
    alone = np.einsum("gii->g", leverage) > _MOST_LEVERAGE
    alone[alone] = np.linalg.eigvalsh(leverage[alone])[:, -1] > _MOST_LEVERAGE
    system = np.eye(size) - np.where(alone[:, None, None], 0, root**2 * hat)
    return np.linalg.solve(system, influence.reshape(-1, size, 1)), size * np.flatnonzero(alone)


def _refitted(fit: LinearFit, rows: Regression) -> np.ndarray:
    """Predict rows from the normal equations of all the others, solved afresh."""
    assert fit.gram is not None and fit.penalties is not None
    own_gram, own_gradient = rows.total(fit.sums, 1, fit.chunk_rows)[:2]
    gram = fit.gram - own_gram
    moment = gram @ fit.coefficients + fit.penalties * fit.coefficients - own_gradient
    # The ridge must outweigh the rounding error in that difference.
    penalties = np.maximum(fit.penalties, 1e-10 * fit.gram.diagonal().max())
    coefficients = invert(gram, penalties) @ moment
    chunks = rows.covariates.chunks(fit.chunk_rows)
    return np.hstack([fit.means(fit.basis(each), coefficients) for each in chunks])


@dataclass(frozen=True, eq=False)
class PoolFits:
    """With many rows, a cluster's may lie in any chunk. So a pool of clusters is left out."""

    fit: LinearFit
    coefficients: np.ndarray  # (columns, pools)

    @classmethod
    def of(cls, fit: LinearFit, source: Source[Regression], count: int = _POOLS) -> "PoolFits":
        assert fit.penalties is not None
        tally = functools.partial(_sums_by_pool, fit, count)
        grams, gradients = source.total(tally, source.pilot().threads, count * fit.chunk_rows)
        penalties = np.maximum(fit.penalties, 1e-10 * grams.sum(axis=0).diagonal().max())
        by_pool = [
            invert(gram, penalties) @ (gram @ fit.coefficients + gradient)
            for gram, gradient in zip(grams.sum(axis=0) - grams, gradients.sum(axis=0) - gradients)
        ]
        return cls(fit, np.transpose(by_pool))

    def predict(self, problem: Regression) -> np.ndarray:
        def predict(rows: Regression) -> np.ndarray:
            own = self.coefficients[:, _pools(rows, self.coefficients.shape[1])]
            return self.fit.means(self.fit.basis(rows.covariates), own)

        return np.hstack(
            [*map_threads(predict, problem.chunks(self.fit.chunk_rows), problem.threads)]
        )


def _pools(problem: Regression, n_pools: int) -> np.ndarray:
    assert problem.clusters is not None
    return scatter(problem.clusters, 0, n_pools)


def _sums_by_pool(
    fit: LinearFit, n_pools: int, problem: Regression
) -> tuple[np.ndarray, np.ndarray]:
    count, pools = len(fit.coefficients), _pools(problem, n_pools)
    grams = np.zeros((n_pools, count, count))
    gradients = np.zeros((n_pools, count))
    for pool in np.unique(pools):
        rows = replace(problem, clusters=None).take(pools == pool)
        grams[pool], gradients[pool] = rows.total(fit.sums, 1, fit.chunk_rows)[:2]
    return grams, gradients

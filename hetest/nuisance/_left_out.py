"""Predict each row, person or cluster from all the others, without fitting again.

With design D (columns by rows), curvatures W, pulls g = weight * residual and M the inverse of the
penalised Gram matrix, leaving out the rows R moves the coefficients by

    - M D_R (I - W_R D_R' M D_R)^-1 g_R.

That is exact for least squares, and one Newton step for a logistic regression.
"""

import functools
from collections.abc import Iterator

import numpy as np

from .._core import map_threads
from ._base import Regression
from ._linear_fit import LinearFit
from ._penalties import invert

# Past this leverage, some coefficient rests on the rows R alone, and the formula is 0 / 0.
_MOST_LEVERAGE = 1 - 1e-4


def predict_left_out(
    fit: LinearFit, problem: Regression, groups: np.ndarray | None = None
) -> np.ndarray:
    """Return shape (arms, rows). Rows with one label in `groups` are left out together."""
    batches = list(_batches(groups, len(problem), fit))
    found = map_threads(functools.partial(_predict, fit, problem), batches, problem.threads)
    predictions = np.empty((1 if fit.treated_share is None else 2, len(problem)))
    for (rows, _), predicted in zip(batches, found):
        predictions[:, rows] = predicted
    return predictions


Batch = tuple[slice | np.ndarray, int]  # rows, group after group, and the size of each group


def _largest_small_group(fit: LinearFit) -> int:
    """Past this many rows, solving for the coefficients costs less than solving for the rows."""
    return max(len(fit.coefficients), 100)


def _batches(groups: np.ndarray | None, n_rows: int, fit: LinearFit) -> Iterator[Batch]:
    if groups is None:
        yield from ((slice(at, at + fit.chunk_rows), 1) for at in range(0, n_rows, fit.chunk_rows))
        return
    sizes = np.bincount(groups)[groups]
    order = np.lexsort((groups, sizes))
    for rows in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        size = int(sizes[rows[0]])
        step = size * (1 if size > _largest_small_group(fit) else max(fit.chunk_rows // size, 1))
        yield from ((rows[at : at + step], size) for at in range(0, len(rows), step))


def _predict(fit: LinearFit, problem: Regression, batch: Batch) -> np.ndarray:
    rows, size = problem.take(batch[0]), batch[1]
    if size > _largest_small_group(fit):
        return _refitted(fit, rows)
    design = fit.design(rows)
    weights, curvature, residual = fit.working(rows, fit.coefficients @ design)
    moves = fit.inverse @ design
    # Axes from here: column, group, row of the group.
    by_group = len(design), -1, size
    root = np.sqrt(curvature).reshape(-1, size)
    if size == 1:
        hat = np.einsum("ij,ij->j", design, moves)[:, None, None]
    else:
        hat = design.reshape(by_group).transpose(1, 2, 0) @ moves.reshape(by_group).swapaxes(0, 1)
    leverage = root[:, :, None] * hat * root[:, None, :]
    alone = np.einsum("gii->g", leverage) > _MOST_LEVERAGE
    if size > 1:  # the trace only bounds the largest eigenvalue
        alone[alone] = np.linalg.eigvalsh(leverage[alone])[:, -1] > _MOST_LEVERAGE
    system = np.eye(size) - np.where(alone[:, None, None], 0, root[:, :, None] ** 2 * hat)
    pulls = (weights * residual).reshape(-1, size, 1)
    steps = pulls / system if size == 1 else np.linalg.solve(system, pulls)
    changes = np.einsum("cgr,gr->cg", moves.reshape(by_group), steps[:, :, 0])
    coefficients = fit.coefficients[:, None] - (changes if size == 1 else changes.repeat(size, 1))
    predicted = fit.means(design[: len(fit.basis.groups)], coefficients)
    for group in np.flatnonzero(alone):
        span = slice(group * size, (group + 1) * size)
        predicted[:, span] = _refitted(fit, rows.take(span))
    return predicted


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

"""Weights for rows by how precise their scores are, from a sparse model of the variance.

The model is log E[v | x] = a sum of a few terms in the modifiers, where v is a row's squared
score with its arm taken out. The weights depend on the modifiers alone, so every null stays true
under them, and on the scores only through v, which a change of sign leaves alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from .._core import ScoredRows, Variables, row_weights, tuning
from ..policy import Bins, Steps, has_shape, normal_scores, ranked_bins, subsets

_MOST_STEPS = 50  # a safeguard


@dataclass(frozen=True, eq=False)
class Precision:
    terms: tuple[Steps, ...]  # they add up to the log variance
    power: float = 1.0  # on the inverse of the variance

    @property
    def uses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.uses[0] for term in self.terms))

    def __call__(self, modifiers: Variables) -> np.ndarray:
        """Return weights between 0 and 1."""
        lowest = max(np.exp(sum(term.heights.min() for term in self.terms)), tuning.VARIANCE_FLOOR)
        variance = np.exp(sum(term(modifiers) for term in self.terms))
        return np.minimum(lowest / variance, 1) ** self.power


def arm_free(rows: ScoredRows) -> np.ndarray | float:
    """Return pi (1 - pi) / (A - pi)^2.

    A squared score times this is the squared residual over pi (1 - pi), whichever arm the row
    fell in. So it does not collapse where a thin arm happens to be absent.
    """
    if rows.propensity is None or rows.treatment is None:
        return 1.0
    return rows.propensity * (1 - rows.propensity) / (rows.treatment - rows.propensity) ** 2


def fit_precision(rows: ScoredRows, modifiers: Variables) -> Precision | None:
    """Return the weights, or None if the variance seems even along these modifiers."""
    weights = row_weights(rows)
    squares = weights * arm_free(rows) * rows.moment(rows.average_effect()) ** 2
    if (expected := rows.expected_denominator) is not None:
        # A change in the effect moves a score in step with its denominator.
        squares /= np.maximum(expected / np.abs(expected).mean(), tuning.VARIANCE_FLOOR)
    if not squares.any():
        return None
    squares = squares / np.average(squares, weights=weights) + tuning.VARIANCE_FLOOR
    grids = [ranked_bins(item, modifiers, 19)[0] for item in modifiers]
    codes = [bins.codes(rows.modifiers) for bins in grids]
    shapes = [_shapes(bins, each) for bins, each in zip(grids, codes)]
    threshold = -ndtri(tuning.VARIANCE_LEVEL / 2 / max(sum(map(len, shapes)), 1))
    chosen: list[tuple[int, np.ndarray]] = []
    columns = np.ones((1, len(rows)))
    variance = np.full(len(rows), 1 + tuning.VARIANCE_FLOOR)
    while len(chosen) < tuning.VARIANCE_TERMS:
        residuals = weights * (squares / variance - 1)
        z = [_score_tests(of, each, residuals) for of, each in zip(shapes, codes)]
        best = int(np.argmax([each.max(initial=0) for each in z]))
        if z[best].max(initial=0) < threshold:
            break
        chosen.append((best, shapes[best][z[best].argmax()]))
        columns = np.r_[columns, chosen[-1][1][None, codes[best]]]
        slopes = _gamma_regression(columns, squares, weights)
        variance = np.exp(slopes @ columns)
    if not chosen or (
        np.average(variance, weights=weights) * np.average(1 / variance, weights=weights)
        < tuning.LEAST_EFFICIENCY_GAIN
    ):
        return None
    heights: dict[int, np.ndarray] = {chosen[0][0]: slopes[:1]}
    for (at, shape), slope in zip(chosen, slopes[1:]):
        heights[at] = heights.get(at, 0) + slope * shape
    return Precision(tuple(Steps(grids[at], each) for at, each in heights.items()))


def _shapes(bins: Bins, codes: np.ndarray) -> np.ndarray:
    """List a modifier's standardised terms by bin: a slope and a bend, or each level."""
    shares = np.bincount(codes, minlength=bins.n_cells) / len(codes)
    shapes = subsets(bins.n_cells, 2)
    if has_shape(bins):
        scores = normal_scores(shares.cumsum() - shares / 2)
        shapes = np.array([scores, scores**2])
    shapes = shapes - (shapes @ shares)[:, None]
    return shapes / np.maximum(np.sqrt(shapes**2 @ shares), 1e-12)[:, None]


def _score_tests(shapes: np.ndarray, codes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return |sum of shape * residual| over the larger of its own and its pooled standard error."""
    sums, squares = (np.bincount(codes, r, shapes.shape[1]) for r in (residuals, residuals**2))
    return np.abs(shapes @ sums) / np.sqrt(np.maximum(shapes**2 @ squares, squares.sum() + 1e-12))


def _gamma_regression(columns: np.ndarray, squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Minimise the weighted mean of eta + squares / exp(eta), where eta = slopes @ columns."""
    slopes, ratios = np.zeros(len(columns)), squares
    for _ in range(_MOST_STEPS):  # Newton's, each held to a factor of e in any row's variance
        hessian = (columns * (weights * ratios)) @ columns.T
        step = np.linalg.lstsq(hessian, columns @ (weights * (ratios - 1)), rcond=None)[0]
        size = np.abs(step @ columns).max()
        slopes += step / max(size, 1)
        ratios = squares * np.exp(-(slopes @ columns).clip(-30, 30))
        if size < 1e-5:
            break
    return slopes

"""Learn the effect from the scores, by penalised splines, on each set of folds that is needed.

The basis is fixed before the scores are seen, so one pass of sums by fold serves every fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._core import ScoredRows, Variables, divided, row_weights, stream
from ...inference import Fit, Multipliers
from ...nuisance import GroupPenalties, NormalEquations, SplineBasis, invert

FOLDS = 20  # the first is never valued, so they should be small
_LEVEL = 0.05  # the chance of adding any curve or product that is only noise
_PRIOR_DF, _PRIOR_STEPS = 2, 3  # fewer df would help a few strong terms, and hurt many weak ones
_CURVES = 8  # for each modifier, which can follow two or three waves


@dataclass(frozen=True, eq=False)
class Learned:
    """Each set of coefficients has shape (columns, folds): those by which a fold is ranked."""

    basis: SplineBasis
    multipliers: Multipliers
    fold_of_unit: np.ndarray
    from_earlier: np.ndarray  # folds; the first has none
    from_others: np.ndarray
    from_all: np.ndarray  # one column

    def folds(self, rows: ScoredRows) -> np.ndarray:
        return self.fold_of_unit[self.multipliers.units(rows)]

    def effects(self, modifiers: Variables, coefficients: np.ndarray) -> np.ndarray:
        """Return shape (sets of coefficients, rows)."""
        parts = (coefficients.T @ self.basis(x.without_gaps()) for x in modifiers.chunks())
        # Equal rows must tie, however a matrix product rounds them.
        return np.hstack([*parts]).astype(np.float32).astype(float)


@dataclass(frozen=True, eq=False)
class _FoldSums:
    basis: SplineBasis
    multipliers: Multipliers
    fold_of_unit: np.ndarray
    mean: float
    scale: float

    def __call__(self, rows: ScoredRows) -> tuple[np.ndarray, ...]:
        """By fold: the Gram matrix of the basis and the score, each term's noise, and the rows."""
        folds = self.fold_of_unit[self.multipliers.units(rows)]
        scores = (rows.scores - self.mean) / self.scale
        columns = np.r_[self.basis(rows.modifiers.without_gaps()), [scores]]
        columns *= np.sqrt(row_weights(rows))
        by_fold = [columns[:, folds == fold] for fold in range(FOLDS)]
        return (
            np.array([own @ own.T for own in by_fold]),
            np.array([own[:-1] ** 2 @ own[-1] ** 2 for own in by_fold]),
            np.bincount(folds, minlength=FOLDS),
        )


def _solved(basis: SplineBasis, gram: np.ndarray, noise: np.ndarray, n_rows: int) -> np.ndarray:
    """Fit lines and levels, and add each kind of curve or product that the residuals call for."""
    is_used = basis.is_plain
    coefficients = _ridge(basis, is_used, gram, noise, n_rows)
    z = divided(np.abs(gram[:-1, -1] - gram[:-1, :-1] @ coefficients), np.sqrt(noise))
    is_clear = ~is_used & (z > -ndtri(_LEVEL / 2 / max(np.sum(~is_used), 1)))
    if not is_clear.any():
        return coefficients
    return _ridge(
        basis, is_used | np.isin(basis.groups, basis.groups[is_clear]), gram, noise, n_rows
    )


def _ridge(
    basis: SplineBasis, is_used: np.ndarray, gram: np.ndarray, noise: np.ndarray, n_rows: int
) -> np.ndarray:
    """Fit with a Student's t prior on each coefficient b, since few terms usually matter.

    Its scale is the ridge prior variance v of the term's kind. A step of EM gives each term the
    variance (df v + E[b^2]) / (df + 1).
    """
    used, squares = np.flatnonzero(is_used), gram[-1, -1]
    equations = NormalEquations(gram[np.ix_(used, used)], gram[used, -1], squares, max(n_rows, 1))
    penalties = GroupPenalties(basis.groups[used], binary=False)
    even = equations.gram.diagonal() * squares / equations.n_rows
    inflation = divided(noise[used], even).clip(1)
    penalties.update(equations, inflation)
    inverse = invert(equations.gram, penalties.penalties)
    for _ in range(_PRIOR_STEPS):
        square = (inverse @ equations.moment) ** 2 / (penalties.noise * inflation)
        variances = _PRIOR_DF / penalties.penalties + square + inverse.diagonal()
        inverse = invert(equations.gram, (_PRIOR_DF + 1) / variances)
    coefficients = np.zeros(len(is_used))
    coefficients[used] = inverse @ equations.moment
    return coefficients


def learn(fit: Fit) -> Learned:
    pilot, multipliers = fit.source.pilot(), fit.multipliers
    basis = SplineBasis(pilot.modifiers.without_gaps(), _CURVES, interactions=True)
    fold_of_unit = stream(fit.options.rng, "validation", 1).permutation(multipliers.n_units) % FOLDS
    mean, scale = float(pilot.scores.mean()), float(pilot.scores.std()) or 1.0
    sums = _FoldSums(basis, multipliers, fold_of_unit, mean, scale)
    by_fold = fit.source.total(sums, fit.options.threads)
    growing = [_solved(basis, x, y, n) for x, y, n in zip(*(x.cumsum(axis=0) for x in by_fold))]
    from_others = [
        _solved(basis, x, y, n) for x, y, n in zip(*(x.sum(axis=0) - x for x in by_fold))
    ]
    coefficients = scale * np.transpose([growing[0] * 0, *growing, *from_others])
    coefficients[0] += mean
    earlier, final, crossed = np.split(coefficients, [FOLDS, FOLDS + 1], axis=1)
    return Learned(basis, multipliers, fold_of_unit, earlier, crossed, final)

"""Li and Brunskill's K-fold personalisation test.

On all folds but one, learn a rule f and the better single arm b. On that fold, each row's gain is
(score - delta) (f - b). A shuffle s of the rows has a mean gain G_s and a variance V_s, and

    z = mean(G) / sqrt(mean(V + (G - mean(G))^2) / n).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._core import Seed, Variables, check_count, check_real, is_continuous, stream
from ._common import ComparatorResult, Model, independent_rows, seed_for

_PENALTIES = np.logspace(-1, 5, 25)  # from hardly any shrinkage to a constant

Learn = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def kfold_personalisation(
    model: Model,
    *,
    delta: float = 0.0,
    learner: Any = None,
    folds: int = 6,
    shuffles: int = 100,
    rng: Seed = None,
) -> ComparatorResult:
    """Test whether a learned rule beats the better single arm (Li and Brunskill, 2026).

    Both are chosen on the other folds, and valued on each fold in turn. The statistic is the
    z-score of the gain, averaged over shuffles. It uses the model's own out-of-sample scores.

    Parameters
    ----------
    model : HetTest or HetTestResults
    delta : float
    learner : scikit-learn regressor, optional
        It predicts the scores from the modifiers, and the rule treats where that is above `delta`.
        The default is a ridge regression on each modifier and its square, with the penalty chosen
        by generalised cross-validation.
    folds, shuffles : int
    rng : int or numpy.random.Generator, optional
        None uses the model's seed.

    Returns
    -------
    ComparatorResult
    """
    rows = independent_rows(model, "K-fold")
    if check_count("folds", folds, 2) > len(rows):
        raise ValueError(f"folds={folds} is more than the {len(rows):,} rows. Use fewer.")
    scores = rows.scores - check_real("delta", delta)
    x = _lines_and_squares(rows.modifiers) if learner is None else rows.modifiers.matrix()
    learn = _ridge if learner is None else _by_learner(learner)
    random = stream(seed_for(model, rng), "comparators")
    means, variances = np.empty((2, check_count("shuffles", shuffles)))
    for shuffle in range(shuffles):
        fold_of_row, gains = random.permutation(len(rows)) % folds, np.empty(len(rows))
        for held in fold_of_row == np.arange(folds)[:, None]:
            treats = learn(x[~held], scores[~held], x[held]) > 0
            gains[held] = scores[held] * (treats - float(scores[~held].mean() > 0))
        means[shuffle], variances[shuffle] = gains.mean(), gains.var()
    error = np.sqrt((variances.mean() + means.var()) / len(rows))
    z, pvalue = (means.mean() / error, ndtr(-means.mean() / error)) if error else (0.0, 1.0)
    pvalues = pd.Series({"qualitative": pvalue}, name="pvalue")
    return ComparatorResult("K-fold", "qualitative", float(z), float(pvalue), pvalues)


def _lines_and_squares(modifiers: Variables) -> np.ndarray:
    numbers = [x.filled(x.values) for x in modifiers if is_continuous(x)]
    squares = [(values - values.mean()) ** 2 for values in numbers]
    x = np.column_stack([modifiers.matrix(drop_first=False), *squares])
    return x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)


def _ridge(x: np.ndarray, scores: np.ndarray, new: np.ndarray) -> np.ndarray:
    centre, centred = x.mean(axis=0), scores - scores.mean()
    x = x - centre
    sizes, axes = np.linalg.eigh(x.T @ x)
    moments = centred @ x @ axes
    slopes = moments / (sizes + _PENALTIES[:, None])  # (penalties, axes)
    squares = centred @ centred - np.sum(slopes * (2 * moments - sizes * slopes), axis=1)
    df = 1 + np.sum(sizes / (sizes + _PENALTIES[:, None]), axis=1)
    best = np.argmin(squares / np.maximum(len(x) - df, 1e-9) ** 2)
    return scores.mean() + (new - centre) @ (axes @ slopes[best])


def _by_learner(learner: Any) -> Learn:
    from sklearn.base import clone

    if not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise TypeError(f"learner must be a scikit-learn regressor, not {learner!r}.")
    return lambda x, scores, new: clone(learner).fit(x, scores).predict(new)

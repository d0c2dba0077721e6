"""Tests built on a kernel ridge regression of the scores: plug-in, and sample splitting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._core import ScoredRows, Seed, check_choice, check_count, check_real, stream
from ..exceptions import CostLimitError
from ..inference import TESTS
from ._common import (
    ComparatorResult,
    Model,
    independent_rows,
    monte_carlo_pvalue,
    seed_for,
    sign_batches,
)

_MOST_ENTRIES = 1e8  # 800 MB
_PENALTIES = np.logspace(-2, 4, 25)  # from hardly any smoothing to a constant


class _Smoother:
    """Ridge regression on a Nystroem approximation of exp(-|x - x'|^2), with a free intercept."""

    def __init__(
        self, x: np.ndarray, scores: np.ndarray, rank: int | None, penalty: float | None, seed: int
    ) -> None:
        from sklearn.kernel_approximation import Nystroem

        default = 50 if x.shape[1] == 1 else 200
        rank = min(default if rank is None else check_count("rank", rank), len(x))
        if rank * len(x) > _MOST_ENTRIES:
            raise CostLimitError(
                f"rank={rank} on {len(x):,} rows is past the limit of {_MOST_ENTRIES:.0e} "
                f"entries. Use rank={int(_MOST_ENTRIES // len(x))}."
            )
        self.embed = Nystroem(gamma=1.0, n_components=rank, random_state=seed % 2**32).fit(x)
        features = np.array(self.embed.transform(x))  # a DataFrame under some settings
        self.centre, self.mean = features.mean(axis=0), scores.mean()
        features -= self.centre
        sizes, axes = np.linalg.eigh(features.T @ features)
        kept = sizes > 1e-9 * max(sizes[-1], 1)
        self.axes = axes[:, kept] / np.sqrt(sizes[kept])
        self.vectors = features @ self.axes  # orthonormal
        projections = self.vectors.T @ (scores - self.mean)
        penalties = (
            _PENALTIES if penalty is None else [check_real("penalty", penalty, positive=True)]
        )
        shrinkage = sizes[kept, None] / (sizes[kept, None] + penalties)
        residuals = (scores - self.mean)[:, None] - self.vectors @ (
            shrinkage * projections[:, None]
        )
        leverage = 1 / len(x) + self.vectors**2 @ shrinkage
        self.shrinkage = shrinkage[:, np.sum((residuals / (1 - leverage)) ** 2, axis=0).argmin()]
        self.coefficients = self.axes @ (self.shrinkage * projections)

    def smooth(self, columns: np.ndarray) -> np.ndarray:
        curved = self.vectors @ (self.shrinkage[:, None] * (self.vectors.T @ columns))
        return columns.mean(axis=0) + curved

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.mean + (np.asarray(self.embed.transform(x)) - self.centre) @ self.coefficients


def _points(rows: ScoredRows) -> np.ndarray:
    matrix = rows.modifiers.matrix(drop_first=False)
    scales = matrix.std(axis=0)
    return (matrix - matrix.mean(axis=0)) / np.where(scales > 0, scales, 1)


def _result(
    method: str, test: str, statistics: np.ndarray, pvalues: Sequence[float] | np.ndarray
) -> ComparatorResult:
    """Both sequences are ordered quantitative, positive, negative."""
    every = pd.Series([pvalues[0], max(pvalues[1:]), *pvalues[1:]], TESTS, float, "pvalue")
    weaker = 1 + int(np.argmax(pvalues[1:]))
    statistic = statistics[0 if test == "quantitative" else weaker]
    return ComparatorResult(method, test, float(statistic), float(every[test]), every)


def kernel_ridge(
    model: Model,
    test: str = "quantitative",
    *,
    delta: float = 0.0,
    penalty: float | None = None,
    rank: int | None = None,
    n_boot: int = 1999,
    rng: Seed = None,
) -> ComparatorResult:
    """Test with plug-in estimates from a kernel ridge regression of the scores.

    With fitted effects t, the statistics are the means of ``|t - mean(t)|``, ``(t - delta)+``
    and ``(delta - t)+``. The draws smooth the residuals, with random signs, in place of
    ``t - delta``. They take the penalty as fixed, so choosing it makes the test liberal.

    Parameters
    ----------
    model : HetTest or HetTestResults
    test : {"quantitative", "qualitative"}
        Which test ``statistic`` and ``pvalue`` report; ``pvalues`` holds both.
    delta : float
    penalty : float, optional
        None chooses it by leave-one-out cross-validation.
    rank : int, optional
        The rank of the kernel's approximation: 50 for one modifier, else 200. The cost is
        O(n rank) a draw.
    n_boot : int
    rng : int or numpy.random.Generator, optional
        None uses the model's seed.

    Returns
    -------
    ComparatorResult
    """
    check_choice("test", test, TESTS[:2])
    rows = independent_rows(model, "kernel ridge")
    seed = seed_for(model, rng)
    smoother = _Smoother(_points(rows), rows.scores, rank, penalty, seed)

    def areas(effects: np.ndarray) -> np.ndarray:
        mean = effects.mean(axis=0)
        above = np.maximum(effects, 0).mean(axis=0)
        below = np.maximum(-effects, 0).mean(axis=0)
        return np.array([np.abs(effects - mean).mean(axis=0), above, below])

    fitted = smoother.smooth(rows.scores[:, None])
    residuals = rows.scores[:, None] - fitted
    statistics = areas(fitted - check_real("delta", delta))[:, 0]
    batches = sign_batches(len(rows), n_boot, seed)
    draws = np.hstack([areas(smoother.smooth(signs * residuals)) for signs in batches])
    return _result(
        "Kernel ridge", test, statistics, list(map(monte_carlo_pvalue, statistics, draws))
    )


def sample_split(
    model: Model,
    test: str = "quantitative",
    *,
    delta: float = 0.0,
    penalty: float | None = None,
    rank: int | None = None,
    rng: Seed = None,
) -> ComparatorResult:
    """Learn a rule by kernel ridge on a random half, and test that one rule on the other half.

    With a single rule the bootstrap's limit is normal, so the statistic is a z-score and no
    draws are needed. The parameters are those of `kernel_ridge`.

    Returns
    -------
    ComparatorResult
    """
    check_choice("test", test, TESTS[:2])
    delta = check_real("delta", delta)
    rows = independent_rows(model, "sample-split")
    seed = seed_for(model, rng)
    learn, hold = np.array_split(stream(seed, "comparators").permutation(len(rows)), 2)
    points, scores = _points(rows), rows.scores[hold]
    smoother = _Smoother(points[learn], rows.scores[learn], rank, penalty, seed)
    effects = smoother.predict(points[hold])
    above_average, treat = effects > smoother.mean, effects > delta
    terms = np.array(
        [
            (scores - scores.mean()) * (above_average - above_average.mean()),
            (scores - delta) * treat,
            (delta - scores) * ~treat,
        ]
    )
    errors = terms.std(axis=1) / np.sqrt(len(hold))
    z = terms.mean(axis=1) / np.where(errors > 0, errors, np.inf)
    z[0] = abs(z[0])
    pvalues = np.where(errors > 0, ndtr(-z) * [2, 1, 1], 1.0)
    return _result("Sample split", test, z, pvalues)

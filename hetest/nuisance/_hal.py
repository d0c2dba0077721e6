"""The highly adaptive lasso."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core import Variable, Variables, check_count
from ..exceptions import CostLimitError
from ._base import Predictions, Predictor, Regression
from ._folds import Folds
from ._lasso import LassoPath
from ._residual_learner import ResidualLearner

MOST_ENTRIES = 5e8  # rows times basis functions, at four bytes each
_PENALTY_RATIO = 0.8  # from one to the next
_MOST_PENALTIES = 32  # which so span three orders of magnitude
_PATIENCE = 3  # penalties past the best, before the search stops
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 1e-4, 1e-8  # on the loss

Factor = tuple[int, float]  # a covariate's place, and a knot or a level


@dataclass(frozen=True, eq=False)
class _Indicators:
    terms: list[tuple[Factor, ...]]

    def __call__(self, covariates: Variables) -> np.ndarray:
        matrix = np.empty((len(self.terms), len(covariates)), dtype=np.float32)
        for row, term in zip(matrix, self.terms):
            row[:] = _indicator(covariates, term)
        return matrix


def _indicator(covariates: Variables, term: tuple[Factor, ...]) -> np.ndarray:
    inside = np.ones(len(covariates), dtype=bool)
    for place, knot in term:
        item = covariates.items[place]
        inside &= item.values >= knot if item.is_ordered else item.values == knot
    return inside


def _knots(item: Variable, count: int) -> np.ndarray:
    distinct = np.unique(item.values)
    if not item.is_ordered:
        return distinct
    if len(distinct) - 1 <= count:
        return distinct[1:]
    quantiles = np.quantile(item.values, np.arange(1, count + 1) / (count + 1), method="higher")
    return np.unique(np.maximum(quantiles, distinct[1]))


class HAL(ResidualLearner):
    """The highly adaptive lasso of Benkeser and van der Laan (2016): the paper's model.

    A lasso on indicators ``x >= knot`` and their products, with knots at quantiles and
    duplicate columns removed. Each arm has its own outcome model, and 0/1 targets are fitted on
    the logit scale. The penalty is chosen by cross-validation.

    With ``folds=1`` that is all, as in the paper. Out of sample it starts from the fit of `Spline`
    and fits the residuals, since steps approach a smooth confounder too slowly.

    Parameters
    ----------
    max_degree : int
        The most covariates in one product.
    n_knots : int
        Knots for each covariate on its own. In a product of d covariates each has the d-th
        root of four times as many, or fewer to stay within `max_basis`.
    max_basis : int
        The budget of basis functions, half of it for single covariates. Memory is about
        4 * rows * max_basis bytes, and more than 2 GB is refused.
    cv : int
        Folds for choosing the penalty when ``folds=1``. Otherwise the cross-fitting folds do
        both jobs, so that each fold is fitted once.
    """

    _name = "the highly adaptive lasso"

    def __init__(
        self, max_degree: int = 2, *, n_knots: int = 50, max_basis: int = 2000, cv: int = 5
    ) -> None:
        self.max_degree = check_count("max_degree", max_degree)
        self.n_knots = check_count("n_knots", n_knots)
        self.max_basis = check_count("max_basis", max_basis)
        self.cv = check_count("cv", cv, 2)

    def __repr__(self) -> str:
        return "HAL()" if vars(self) == vars(HAL()) else super().__repr__()

    def _candidates(self, covariates: Variables) -> Iterator[tuple[Factor, ...]]:
        items = covariates.pilot().items
        degrees = range(1, min(self.max_degree, len(items)) + 1)
        for degree in degrees:
            share = 1 if len(degrees) == 1 else 0.5 if degree == 1 else 0.5 / (len(degrees) - 1)
            room = share * self.max_basis / math.comb(len(items), degree)
            wanted = self.n_knots * (1 if degree == 1 else 4)
            knots = [_knots(x, max(int(min(room, wanted) ** (1 / degree)), 1)) for x in items]
            for places in itertools.combinations(range(len(items)), degree):
                yield from itertools.product(*([(at, k) for k in knots[at]] for at in places))

    def _indicators(self, covariates: Variables) -> _Indicators:
        terms = list(itertools.islice(self._candidates(covariates), self.max_basis))
        if len(terms) * len(covariates) > MOST_ENTRIES:
            raise CostLimitError(
                f"HAL with {len(terms):,} basis functions on {len(covariates):,} rows is past its "
                f"limit of 2 GB. Use HAL(max_basis={int(MOST_ENTRIES // len(covariates))}), or "
                "nuisance='spline'."
            )
        distinct: dict[bytes, tuple[Factor, ...]] = {}
        for term in terms:
            inside = _indicator(covariates, term)
            if inside.any() and not inside.all():
                distinct.setdefault(np.packbits(inside).tobytes(), term)
        return _Indicators(list(distinct.values()))

    def fit(self, problem: Regression) -> Predictor:
        """Fit at the cross-validated penalty; see `NuisanceModel.fit`."""
        problem, mean, scale = problem.standardised()
        indicators = self._indicators(problem.covariates)
        basis = indicators(problem.covariates)
        strata = problem.target > 0 if problem.binary else np.zeros(len(problem), dtype=bool)
        clusters = problem.clusters
        if clusters is not None:
            clusters = np.unique(clusters, return_inverse=True)[1]
        n_units = len(problem) if clusters is None else clusters.max() + 1
        labels = Folds(min(self.cv, n_units), problem.seed, strata, clusters).labels()
        path = LassoPath(basis, problem.target, problem.weights, problem.binary)
        if n_units > 1:
            *larger, chosen = _cross_validate(basis, problem, problem.weights, labels)[0]
            for penalty in larger:
                path.solve(penalty, _SEARCH_TOLERANCE)
            path.solve(chosen, _FINAL_TOLERANCE)
        active = np.flatnonzero(path.coefficients)
        kept = _Indicators([indicators.terms[at] for at in active])
        intercept = path.intercept
        coefficients = path.coefficients[active]

        def predict(covariates: Variables) -> np.ndarray:
            linear = intercept + coefficients @ kept(covariates)
            return (1 + np.tanh(linear / 2)) / 2 if problem.binary else mean + scale * linear

        return predict

    def _cross_fit(self, problem: Regression, folds: Folds) -> Predictions:
        _, mean, scale = problem.take(problem.weights > 0).standardised()
        problem = replace(problem, target=(problem.target - mean) / scale)
        basis = self._indicators(problem.covariates)(problem.covariates)
        labels = folds.labels()
        arms = [True] if problem.treatment is None else [~problem.treatment, problem.treatment]
        held_out = [
            _cross_validate(basis, problem, problem.weights * arm, labels)[1] for arm in arms
        ]
        method = f"{labels.max() + 1}-fold cross-fitting"
        return Predictions(mean + scale * np.array(held_out), method)


def _cross_validate(
    basis: np.ndarray, problem: Regression, weights: np.ndarray, labels: np.ndarray
) -> tuple[list[float], np.ndarray]:
    """Return the penalties down to the best one, and every row's held-out mean there."""
    held = [labels == fold for fold in range(labels.max() + 1)]
    if any(not weights[~rows].any() for rows in held):
        raise ValueError(f"A fold left no rows to fit the {problem.role} model. Use more folds.")
    paths = [LassoPath(basis, problem.target, weights * ~rows, problem.binary) for rows in held]
    largest = max(float(path.gradients().max(initial=0)) for path in paths)
    penalties, losses, best = [], [], np.empty(len(problem))
    for step in problem._steps(_MOST_PENALTIES if largest > 1e-9 else 1, may_stop_early=True):
        penalties.append(max(largest, 1e-9) * _PENALTY_RATIO**step)
        for path in paths:
            path.solve(penalties[-1], _SEARCH_TOLERANCE)
        losses.append(sum(weights[rows] @ p.losses(p.linear)[rows] for p, rows in zip(paths, held)))
        if np.argmin(losses) == step:
            for path, rows in zip(paths, held):
                best[rows] = path.means[rows]
        elif step - np.argmin(losses) >= _PATIENCE:
            break
    return penalties[: np.argmin(losses) + 1], best

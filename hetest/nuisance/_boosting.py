"""Gradient-boosted trees."""

import functools
import itertools
from dataclasses import replace

import numpy as np
from threadpoolctl import ThreadpoolController

from .._core import Variable, Variables
from ._base import Predictor, Regression
from ._residual_learner import ResidualLearner

_ROWS_FOR_THREADS = 50_000  # see `fit`
_FEWEST_TO_STOP_EARLY = 50  # which leaves ten rows to judge by


@functools.cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


class Boosting(ResidualLearner):
    """Shallow trees, as many as do best on a fifth of the training rows."""

    _name = "gradient boosting"

    def fit(self, problem: Regression) -> Predictor:
        from sklearn.ensemble import HistGradientBoostingRegressor

        is_binary = problem.binary
        problem, mean, scale = problem.standardised()
        can_stop = len(problem) >= _FEWEST_TO_STOP_EARLY
        trees = HistGradientBoostingRegressor(
            max_iter=300 if can_stop else 10,
            learning_rate=0.1,
            max_depth=3,
            l2_regularization=1.0,
            early_stopping=can_stop,
            validation_fraction=0.2,
            n_iter_no_change=5,
            random_state=problem.seed,
        )
        # Ranks keep a value that lies midway between two others on one side in any units.
        seen = [np.unique(column) for column in problem.covariates.matrix().T]

        def ranked(covariates: Variables) -> np.ndarray:
            return np.array(list(map(np.searchsorted, seen, covariates.matrix().T))).T

        # On small data OpenMP's threads only wait for each other, and badly so on a busy machine.
        threads = problem.threads if len(problem) > _ROWS_FOR_THREADS else 1
        pools = _openmp()
        weights = problem.weights / problem.weights.mean() if np.ptp(problem.weights) else None
        with pools.limit(limits=threads):
            trees.fit(ranked(problem.covariates), problem.target.round(6), weights)
        # Early stopping keeps the last trees too, which only added noise.
        n_trees = max(int(np.argmax(trees.validation_score_)), 1) if can_stop else trees.n_iter_

        def predict(covariates: Variables) -> np.ndarray:
            with pools.limit(limits=threads):
                stages = trees.staged_predict(ranked(covariates))
                means = mean + scale * next(itertools.islice(stages, n_trees - 1, None))
            return means.clip(0, 1) if is_binary else means

        return predict

    def fit_arms(self, problem: Regression) -> Predictor:
        """Fit one set of trees with the arm as a covariate, since confounding is shared."""
        assert problem.treatment is not None

        def with_arm(covariates: Variables, arm: np.ndarray | int) -> Variables:
            column = Variable("arm", np.broadcast_to(arm, len(covariates)).astype(float))
            return covariates.select([*covariates, column])

        both = with_arm(problem.covariates, problem.treatment)
        fit = self._fit_unless_constant(replace(problem, covariates=both, treatment=None))
        return lambda covariates: np.array([fit(with_arm(covariates, arm)) for arm in (0, 1)])

"""Step-function models that start from the spline's fit and learn only what it missed.

Trees and indicators approach a smooth confounder slowly, and the bias that they leave on the way
looks like heterogeneity.
"""

from dataclasses import replace

import numpy as np

from .._core import Variable
from ..exceptions import CostLimitError
from ._base import NuisanceModel, Predictions, Regression, own_arm
from ._folds import Folds
from .spline._model import Spline


class ResidualLearner(NuisanceModel):
    _is_flexible = True

    def _cross_fit(self, problem: Regression, folds: Folds) -> Predictions:
        return super()._predict(problem, folds)

    def _predict(self, problem: Regression, folds: Folds) -> Predictions:
        if folds.count == 1:  # in sample, as in the paper
            return super()._predict(problem, folds)
        try:
            smooth = Spline()._predict(problem, folds)
        except CostLimitError:  # too many columns for the spline
            return self._cross_fit(problem, folds)
        start = smooth.values
        own = own_arm(start, problem.treatment)
        # What pairs leave of a deeper interaction shows in no one covariate, but does along the
        # fit itself. That must be the fit to all rows: a left-out one would betray the target.
        assert smooth.in_sample is not None
        level = Variable("the spline's fit", smooth.in_sample(problem.covariates).mean(axis=0))
        covariates = problem.covariates.select([*problem.covariates, level])
        residuals = replace(
            problem, covariates=covariates, target=problem.target - own, binary=False
        )
        steps = self._cross_fit(residuals, folds)
        values = _move_chances(start, steps.values) if problem.binary else start + steps.values
        return Predictions(values, f"from the spline's fit, {steps.method}", smooth.unresolved)


def _move_chances(chances: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Add the steps, but let one towards the nearer end only multiply the distance to it."""
    is_low = chances < 0.5
    distance = np.maximum(np.where(is_low, chances, 1 - chances), 1e-9)
    inward = np.where(is_low, steps, -steps)
    moved = np.where(
        inward > 0, distance + inward, distance * np.exp(inward.clip(None, 0) / distance)
    )
    return np.where(is_low, moved, 1 - moved).clip(0, 1)

"""Learners for the outcome, the propensity and other nuisance functions.

In: a `Regression`. Out: predictions for rows that played no part in their own fit. Only the names
in `__all__` are public.
"""

from ._base import FLOOR, NuisanceModel, Regression, own_arm
from ._boosting import Boosting
from ._fitter import Fitter, MakeRegression, Predict
from ._folds import DEFAULT_FOLDS
from ._glm import GLM
from ._hal import HAL
from ._learners import Learners
from ._left_out import PoolFits
from ._linear import LinearModel
from ._penalties import GroupPenalties, NormalEquations, invert
from ._precomputed import Precomputed
from ._residual_learner import ResidualLearner
from .spline._basis import SplineBasis
from .spline._model import Spline

__all__ = ["GLM", "HAL", "Learners", "NuisanceModel", "Precomputed", "Regression", "Spline"]

"""Models for the outcome and the propensity, whose predictions make the scores."""

from ._base import NuisanceModel, Regression
from ._glm import GLM
from ._hal import HAL
from ._learners import Learners
from ._precomputed import Precomputed
from ._spline import Spline

__all__ = ["GLM", "HAL", "Learners", "NuisanceModel", "Precomputed", "Regression", "Spline"]

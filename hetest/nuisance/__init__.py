"""Models for the outcome and the propensity, whose predictions make the scores.

In: a `Sample` and `NuisanceOptions`. Out: `Scores`. It knows no policy class. Only the names in
`__all__` are public.
"""

from ._base import NuisanceModel, Regression
from ._glm import GLM
from ._hal import HAL
from ._learners import Learners
from ._options import NuisanceOptions
from ._precomputed import Precomputed
from ._scores import Scores, compute_scores, given_scores
from ._spline import Spline

__all__ = ["GLM", "HAL", "Learners", "NuisanceModel", "Precomputed", "Regression", "Spline"]

"""Read the arguments that say how to make the scores."""

from typing import Any

from .._checks import check_choice, check_count, check_real
from .._parallel import check_progress
from ._base import NuisanceModel
from ._glm import GLM
from ._hal import HAL
from ._learners import Boosting, Learners
from ._linear import LinearModel
from ._scores import Recipe
from ._spline import Spline

_NAMED = {"spline": Spline, "glm": GLM, "hal": HAL, "boosting": Boosting}


def as_model(nuisance: Any) -> NuisanceModel:
    if isinstance(nuisance, NuisanceModel):
        return nuisance
    if isinstance(nuisance, str):
        check_choice("nuisance", nuisance, tuple(_NAMED))
        return _NAMED[nuisance]()
    if isinstance(nuisance, type) or not hasattr(nuisance, "fit"):
        raise TypeError(
            f"nuisance must be one of {list(_NAMED)}, or an instance of a NuisanceModel or a "
            f"scikit-learn estimator (with its brackets), not {nuisance!r}."
        )
    return Learners(nuisance)


def is_constant(propensity: Any) -> bool:
    return propensity is not None and not hasattr(propensity, "__len__")


def make_recipe(
    model: NuisanceModel,
    *,
    propensity: Any,
    folds: Any,
    horizon: float | None,
    estimand: Any,
    seed: int,
    threads: int,
    progress: Any,
) -> Recipe:
    check_progress(progress)
    if horizon is not None:
        estimand = "risk" if estimand is None else estimand
        check_choice("estimand", estimand, ("risk", "rmst"))
    elif estimand is not None:
        raise ValueError("estimand= needs an outcome written as Surv(time, event).")
    constant = check_real("propensity", propensity) if is_constant(propensity) else None
    count = None if folds == "auto" else check_count("folds, unless 'auto',", folds)
    return Recipe(model, constant, count, horizon, estimand, seed, threads, progress)


def check_streamable(recipe: Recipe) -> None:
    if not isinstance(recipe.model, LinearModel):
        raise ValueError(
            f"nuisance={recipe.model!r} cannot run on a Dask frame. Use 'spline' or 'glm'."
        )
    if recipe.folds not in (None, 1):
        raise ValueError(f"folds={recipe.folds} cannot run on a Dask frame. Use 'auto' or 1.")

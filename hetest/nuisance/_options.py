"""Read the arguments that say how to make the scores."""

from dataclasses import dataclass
from functools import cached_property

from .._core import (
    Estimator,
    Needs,
    RowValues,
    Totals,
    check_choice,
    check_count,
    check_real,
    check_running,
)
from ._base import NuisanceModel
from ._boosting import Boosting
from ._glm import GLM
from ._hal import HAL
from ._learners import Learners
from ._precomputed import Precomputed
from ._spline import Spline

_NAMED = {"spline": Spline, "glm": GLM, "hal": HAL, "boosting": Boosting}


@dataclass(frozen=True, eq=False)
class NuisanceOptions:
    """The arguments of `het_test` that say how to make the scores, checked."""

    nuisance: str | NuisanceModel | Estimator
    propensity: float | RowValues
    folds: int | str
    estimand: str | None
    rng: int
    n_jobs: int | None
    progress: bool | str

    def __post_init__(self) -> None:
        check_running(self.n_jobs, self.progress)
        if self.folds != "auto":
            check_count("folds, unless 'auto',", self.folds)
        if self.constant_propensity is not None:
            check_real("propensity", self.propensity)
        if self.estimand is not None:
            check_choice("estimand", self.estimand, ("risk", "rmst"))

    @cached_property
    def model(self) -> NuisanceModel:
        nuisance = self.nuisance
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

    @property
    def constant_propensity(self) -> float | None:
        return None if hasattr(self.propensity, "__len__") else self.propensity

    @property
    def needs(self) -> Needs:
        fits_outcome = not isinstance(self.model, Precomputed)
        return Needs(self.propensity, self.model.inputs(), fits_outcome)

    @property
    def n_folds(self) -> int | None:
        """None leaves the choice to the model."""
        return None if self.folds == "auto" else int(self.folds)

    def estimand_for(self, totals: Totals) -> str | None:
        if totals.horizon is None and self.estimand is not None:
            raise ValueError("estimand= needs an outcome written as Surv(time, event).")
        return None if totals.horizon is None else self.estimand or "risk"

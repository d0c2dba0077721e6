"""Read the arguments that say how to make the scores."""

from collections.abc import Mapping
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
from ..nuisance import GLM, HAL, Boosting, Learners, NuisanceModel, Precomputed, Spline
from ..scales import SCALES

CONTROLS_CHANCE = "the control's propensity"
_NAMED = {"spline": Spline, "glm": GLM, "hal": HAL, "boosting": Boosting}


@dataclass(frozen=True, eq=False)
class ScoreOptions:
    """The arguments of `het_test` that say how to make the scores, checked."""

    nuisance: str | NuisanceModel | Estimator
    propensity: float | RowValues
    folds: int | str
    estimand: str | None
    scale: str
    rng: int
    n_jobs: int | None
    progress: bool | str
    controls_chance: float | RowValues = None  # with several arms, `propensity` is on its scale

    def __post_init__(self) -> None:
        check_running(self.n_jobs, self.progress)
        if self.folds != "auto":
            check_count("folds, unless 'auto',", self.folds)
        check_choice("scale", self.scale, tuple(SCALES))
        if isinstance(self.propensity, Mapping):
            raise TypeError(
                "propensity takes the chance of the treated arm. To give it by arm, use "
                "het_test_arms."
            )
        for name, chance in self.chances.items():
            if not hasattr(chance, "__len__"):
                check_real(name, chance)
        if self.estimand is not None:
            check_choice("estimand", self.estimand, ("risk", "rmst", "rmtl"))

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
    def chances(self) -> dict[str, RowValues]:
        """The known ones: each a number, or a value for each row."""
        given = {"propensity": self.propensity, CONTROLS_CHANCE: self.controls_chance}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def needs(self) -> Needs:
        by_row = {name: value for name, value in self.chances.items() if hasattr(value, "__len__")}
        fits_outcome = not isinstance(self.model, Precomputed)
        return Needs(
            bool(self.chances),
            by_row,
            self.model.inputs(),
            fits_outcome,
            SCALES[self.scale].compares_means,
        )

    @property
    def n_folds(self) -> int | None:
        """None leaves the choice to the model."""
        return None if self.folds == "auto" else int(self.folds)

    def estimand_for(self, totals: Totals) -> str | None:
        if (own := SCALES[self.scale].estimand) is not None:
            if totals.follow_up is None or self.estimand is not None:
                raise ValueError(
                    f"scale={self.scale!r} needs an outcome written as Surv(time, event), and "
                    "takes no estimand=."
                )
            if not self.needs.fits_outcome:
                raise ValueError(
                    f"scale={self.scale!r} needs hazards, and Precomputed holds means. Use another "
                    "nuisance model."
                )
            return own
        if totals.horizon is None and self.estimand is not None:
            raise ValueError("estimand= needs an outcome written as Surv(time, event).")
        if totals.follow_up is None:
            return None
        # With competing causes, time without the event would count time after death.
        is_time_lost = self.estimand == "rmst" and totals.follow_up.cause is not None
        return "rmtl" if is_time_lost else self.estimand or "risk"

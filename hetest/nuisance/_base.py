"""The base class of nuisance models, and the regressions they are asked to fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._core import Rows, RowValues, Variables, with_progress
from ._folds import Folds

FLOOR = 0.01  # on any estimated probability that divides a residual

Predictor = Callable[[Variables], np.ndarray]


@dataclass(frozen=True, eq=False)
class Regression(Rows):
    """One regression that the scores need.

    Attributes
    ----------
    role : str
        What is being predicted: "outcome", "propensity", "event", "censoring", "missingness",
        "take-up" or "takers' outcome".
    covariates : Variables
        The modifiers and covariates; ``covariates.matrix()`` gives plain floats.
    target : ndarray
    weights : ndarray
        Sampling weights; all ones if there are none.
    binary : bool
        Whether `target` is 0 or 1, so that predictions are probabilities.
    treatment : ndarray or None
        Set when a prediction is needed under each arm.
    clusters : ndarray or None
    seed : int
        For any randomness in the fit.
    threads : int
        How many threads the fit may use.
    progress : "auto" or bool
        Whether a slow fit should show a bar.
    given : dict
        The model's own `inputs`, on these rows.
    """

    role: str
    covariates: Variables
    target: np.ndarray
    weights: np.ndarray
    binary: bool
    treatment: np.ndarray | None = None
    clusters: np.ndarray | None = None
    seed: int = 0
    threads: int = 1
    progress: bool | str = False
    given: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.target)

    def _steps(self, count: int, *, may_stop_early: bool = False) -> Iterable[int]:
        label = f"{self.role.capitalize()} model"
        total = None if may_stop_early else count
        return with_progress(range(count), total, label, self.progress)

    def standardised(self) -> tuple["Regression", float, float]:
        """Return the regression with a continuous target in standard units, its mean and scale."""
        if self.binary:
            return self, 0.0, 1.0
        mean = float(self.target.mean())
        scale = float(self.target.std()) or 1.0
        return replace(self, target=(self.target - mean) / scale), mean, scale


def own_arm(by_arm: np.ndarray, treatment: np.ndarray | None) -> np.ndarray:
    """Pick, from shape (arms, rows), each row's value under the arm that it was in."""
    return by_arm[0] if treatment is None else np.where(treatment, by_arm[1], by_arm[0])


@dataclass(frozen=True, eq=False)
class Predictions:
    values: np.ndarray  # (arms, rows)
    method: str  # how each row was kept out of its own fit
    unresolved: tuple[str, ...] = ()  # covariates along which the fit is known to miss much
    is_random: bool = True  # whether another seed could give other values
    in_sample: Predictor | None = None  # the fit to all rows, where there is one


class NuisanceModel(ABC):
    """Base class of nuisance models.

    A subclass needs only `fit`. It then gets one outcome model for each arm, cross-fitting,
    and use for the propensity, censoring and missingness.

    Examples
    --------
    >>> class ArmMeans(NuisanceModel):
    ...     def fit(self, problem):
    ...         mean = np.average(problem.target, weights=problem.weights)
    ...         return lambda covariates: np.full(len(covariates), mean)
    """

    _name = ""  # for reports
    _is_flexible = False  # if so, the scores guard against its overfitting

    @abstractmethod
    def fit(self, problem: Regression) -> Predictor:
        """Fit one regression.

        Parameters
        ----------
        problem : Regression
            Training rows of one arm, or of both for the propensity. All weights are positive.

        Returns
        -------
        callable
            Takes the covariates of any rows and returns one predicted mean for each.
        """

    def fit_arms(self, problem: Regression) -> Predictor:
        """Fit the regression in each arm. Override this to share strength between arms.

        Returns
        -------
        callable
            Takes covariates and returns shape (2, rows): the control's mean, then the treated's.
        """
        assert problem.treatment is not None
        arms = (problem.take(problem.treatment == arm) for arm in (False, True))
        fits = [self._fit_unless_constant(replace(arm, treatment=None)) for arm in arms]
        return lambda covariates: np.array([np.ravel(fit(covariates)) for fit in fits])

    def model_for(self, role: str) -> "NuisanceModel":
        """Return the model that handles a role: this one, unless a subclass delegates."""
        return self

    def inputs(self) -> Mapping[str, RowValues]:
        """Name any columns or arrays, one value a row, that should reach `Regression.given`."""
        return {}

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"

    def _in_words(self) -> str:
        return self._name or repr(self)

    def _fit_unless_constant(self, problem: Regression) -> Predictor:
        if len(problem) == 0:
            raise ValueError(
                f"A fold left no rows of one arm to fit the {problem.role} model. "
                "Use more folds, or folds=1."
            )
        if np.ptp(problem.target) == 0:
            return lambda covariates: np.full(len(covariates), problem.target[0])
        return self.fit(problem)

    def _predict(self, problem: Regression, folds: Folds) -> Predictions:
        labels = np.zeros(len(problem), dtype=int) if folds.count == 1 else folds.labels()
        predictions = np.empty((1 if problem.treatment is None else 2, len(problem)))
        n_folds = int(labels.max()) + 1
        for fold in problem._steps(n_folds):
            held = labels == fold
            training = problem.take((held if n_folds == 1 else ~held) & (problem.weights > 0))
            fit = self._fit_unless_constant if problem.treatment is None else self.fit_arms
            predicted = np.asarray(
                fit(replace(training, progress=False))(problem.covariates.take(held)), dtype=float
            )
            if predicted.size != len(predictions) * held.sum():
                raise ValueError(f"The {problem.role} model must predict one number for each row.")
            predictions[:, held] = predicted.reshape(len(predictions), -1)
        method = "in sample" if n_folds == 1 else f"{n_folds}-fold cross-fitting"
        return Predictions(predictions, method)

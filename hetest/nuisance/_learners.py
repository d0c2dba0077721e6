"""scikit-learn estimators as nuisance models."""

from .._core import Estimator
from ._base import NuisanceModel, Predictor, Regression
from .spline._model import Spline


class Learners(NuisanceModel):
    """Any scikit-learn estimators, cloned for each fit and seeded from `rng`.

    Parameters
    ----------
    outcome : estimator
        Fitted in each arm. A classifier needs a 0/1 outcome. For a censored outcome it
        predicts the event in each interval of time.
    propensity, censoring, missingness : estimator, optional
        Classifiers with ``predict_proba``. Where one is not given, `Spline` does that job.
        With an instrument, `propensity` also predicts who takes the treatment.

    Notes
    -----
    Estimators see a DataFrame of floats with the modifiers' and covariates' names, and a dummy
    column such as ``site[north]`` for each level after the first. One that cannot take that gets
    the categories as they are, or else a plain matrix. A ``random_state`` that you have set is
    kept.
    """

    def __init__(
        self,
        outcome: Estimator,
        propensity: Estimator = None,
        *,
        censoring: Estimator = None,
        missingness: Estimator = None,
    ) -> None:
        self.outcome = outcome
        self.propensity = propensity
        self.censoring = censoring
        self.missingness = missingness
        for role, estimator in vars(self).items():
            if estimator is not None or role == "outcome":
                _check_estimator(role, estimator)

    def __repr__(self) -> str:
        given = (f"{k}={' '.join(repr(v).split())}" for k, v in vars(self).items() if v is not None)
        return f"Learners({', '.join(given)})"

    def model_for(self, role: str) -> NuisanceModel:
        """Return `Spline` for a role that has no estimator."""
        return Spline() if self._estimator(role) is None else self

    def fit(self, problem: Regression) -> Predictor:
        """Fit a seeded clone; see `NuisanceModel.fit`."""
        from ._estimators import fit_estimator

        return fit_estimator(self._estimator(problem.role), problem)

    def _estimator(self, role: str) -> Estimator:
        shared = {"event": "outcome", "takers' outcome": "outcome", "take-up": "propensity"}
        return getattr(self, shared.get(role, role))


def _check_estimator(role: str, estimator: Estimator) -> None:
    if isinstance(estimator, type) or not all(_offers(estimator, m) for m in ("fit", "predict")):
        raise TypeError(
            f"The {role} learner must be a scikit-learn estimator, such as "
            f"RandomForestRegressor() with its brackets, not {estimator!r}."
        )
    has_chances = hasattr(estimator, "predict_proba") or (
        hasattr(estimator, "get_params") and _is_stack_of_classifiers(estimator)
    )
    if role != "outcome" and not has_chances:
        raise TypeError(
            f"The {role} learner {type(estimator).__name__} has no predict_proba. "
            "Use a classifier that gives probabilities, such as LogisticRegression()."
        )


def _offers(estimator: Estimator, method: str) -> bool:
    # A stack shows its methods only once its final estimator exists, which may be after fitting.
    return hasattr(estimator, method) or hasattr(type(estimator), method)


def _is_stack_of_classifiers(estimator: Estimator) -> bool:
    from sklearn.ensemble import StackingClassifier

    parts = estimator, *estimator.get_params().values()
    return any(isinstance(part, StackingClassifier) for part in parts)

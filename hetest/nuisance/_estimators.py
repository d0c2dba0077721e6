"""Fit one scikit-learn estimator, however it is nested. Importing this imports scikit-learn."""

import copy
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline

from .._core import Estimator, Variables, listing
from ._base import Predictor, Regression

Layout = Callable[[Variables], pd.DataFrame | np.ndarray]


def _named_floats(covariates: Variables) -> pd.DataFrame:
    names = []
    for item in covariates:
        dummies = [f"{item.name}[{level}]" for level in item.levels[1:]]
        names += dummies if len(dummies) > 1 else [item.name]
    return pd.DataFrame(covariates.matrix(), columns=names)


def _named_categories(covariates: Variables) -> pd.DataFrame:
    return covariates.frame().astype(
        {x.name: pd.CategoricalDtype(x.levels, x.kind == "ordered") for x in covariates if x.levels}
    )


_LAYOUTS = (_named_floats, _named_categories, Variables.matrix)


def fit_estimator(template: Estimator, problem: Regression) -> Predictor:
    """Fit a seeded copy, on the first layout of the covariates that it can take."""
    learner = f"The {problem.role} learner {type(template).__name__}"
    failures = []
    is_sklearn = hasattr(template, "__sklearn_tags__") or hasattr(template, "_estimator_type")
    classifies = hasattr(template, "predict_proba") or (is_sklearn and is_classifier(template))
    needs_chances = ValueError(
        f"{learner} is a classifier, which needs a 0/1 outcome and predict_proba. Use a regressor."
    )
    if classifies and not problem.binary:
        raise needs_chances
    target = problem.target.astype(int) if classifies else problem.target
    weights = {}
    if np.ptp(problem.weights) > 1e-12:
        _check_takes_weights(template, learner)
        weights["sample_weight"] = problem.weights / problem.weights.mean()
    for layout in _LAYOUTS:
        estimator = _prepared(template, problem.seed, weighted=bool(weights))

        def predict(
            covariates: Variables, fitted: Estimator = estimator, layout: Layout = layout
        ) -> np.ndarray:
            with sklearn.config_context(enable_metadata_routing=False):
                if classifies:
                    return np.asarray(fitted.predict_proba(layout(covariates)))[:, 1]
                return fitted.predict(layout(covariates))

        try:
            # Weights go to every part that takes them, whatever the caller's routing asks.
            with sklearn.config_context(enable_metadata_routing=False):
                estimator.fit(layout(problem.covariates), target, **weights)
            if classifies and not hasattr(estimator, "predict_proba"):
                break
            predict(problem.covariates.take(slice(0, 5)))
            return predict
        except Exception as error:
            failures.append(error)
    else:
        raise ValueError(
            f"{learner} failed ({type(failures[0]).__name__}: {failures[0]}). It is given the "
            f"columns {listing(_named_floats(problem.covariates), 20)}."
        ) from failures[0]
    raise needs_chances


def _parts(value: Estimator) -> Iterator[Estimator]:
    """Yield an estimator and all that is nested in it, such as steps, grids and splitters."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)


def _prepared(template: Estimator, seed: int, *, weighted: bool) -> Estimator:
    # clone() shares a frozen part with the template, which must not be changed.
    estimator = copy.deepcopy(clone(template, safe=False))
    for part in list(_parts(estimator)):
        if hasattr(part, "get_params") and not isinstance(part, type):
            if part.get_params(deep=False).get("random_state", 0) is None:
                part.set_params(random_state=seed)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
        if weighted and isinstance(part, Pipeline):
            part.__class__ = _weighted(type(part))
    return estimator


def _weighted(pipeline: type) -> type:
    """Make a pipeline take sample_weight as any estimator does, for those that nest it."""

    def fit(self: Any, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        if sample_weight is not None:
            params[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return pipeline.fit(self, X, y, **params)  # type: ignore[attr-defined]

    return type(pipeline.__name__, (pipeline,), {"fit": fit})


def _check_takes_weights(estimator: Estimator, learner: str) -> None:
    if isinstance(estimator, Pipeline):
        return _check_takes_weights(estimator.steps[-1][1], learner)
    members = [
        each[1] for each in getattr(estimator, "estimators", None) or () if each[1] != "drop"
    ]
    if not members and "sample_weight" in inspect.signature(estimator.fit).parameters:
        return None
    # A wrapper, such as a search or a vote, hands the weights on.
    wrapped = (getattr(estimator, name, None) for name in ("estimator", "regressor"))
    members += [each for each in wrapped if each is not None]
    if not members and type(estimator).__name__ != "TransformedTargetRegressor":
        raise ValueError(
            f"{learner} takes no sample_weight (in {type(estimator).__name__}), which weights= "
            "and censored outcomes need. Use one that does."
        )
    for member in members:
        _check_takes_weights(member, learner)
    return None

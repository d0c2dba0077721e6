"""Nuisance predictions that the analyst made elsewhere."""

from collections.abc import Mapping

import numpy as np

from .._core import RowValues
from ._base import NuisanceModel, Predictions, Predictor, Regression
from ._folds import Folds
from .spline._model import Spline


class Precomputed(NuisanceModel):
    """Predictions made elsewhere, used as given.

    Parameters
    ----------
    mu0, mu1 : float, str or array_like
        The mean outcome under control and under treatment: a number, a column name, or one
        value for each row of the data, before any are dropped. They should be out of sample.
    propensity : float, str or array_like
        The probability of treatment, in the same forms. It counts as estimated, so it is
        clipped. None fits it with `Spline`, unless the call gives a known ``propensity=``.

    Notes
    -----
    `Spline` fits any model of censoring or missingness that the scores need.
    """

    _name = "predictions"

    def __init__(
        self, mu0: float | RowValues, mu1: float | RowValues, propensity: float | RowValues = None
    ) -> None:
        if mu0 is None or mu1 is None:
            raise ValueError("Precomputed needs both mu0 and mu1. Use 0 for no outcome model.")
        self._given = {"mu0": mu0, "mu1": mu1, "Precomputed propensity": propensity}

    def inputs(self) -> Mapping[str, RowValues]:
        """Name the predictions that hold one value a row."""
        return {k: v for k, v in self._given.items() if v is not None and not _is_number(v)}

    def model_for(self, role: str) -> NuisanceModel:
        """Return `Spline` for whatever was not precomputed."""
        has_propensity = self._given["Precomputed propensity"] is not None
        return self if role == "outcome" or (role == "propensity" and has_propensity) else Spline()

    def fit(self, problem: Regression) -> Predictor:
        """Refuse: these predictions belong to their rows and cannot be refitted."""
        raise TypeError("Precomputed holds predictions, not a model that can be fitted.")

    def _predict(self, problem: Regression, folds: Folds) -> Predictions:
        names = ("mu0", "mu1") if problem.role == "outcome" else ("Precomputed propensity",)
        given = [problem.given.get(name, self._given[name]) for name in names]
        values = np.array([np.broadcast_to(x, len(problem)) for x in given], dtype=float)
        return Predictions(values, "as given", is_random=False)


def _is_number(value: object) -> bool:
    return not isinstance(value, str) and not hasattr(value, "__len__")

"""Unpenalised linear and logistic regression."""

import numpy as np

from .._variables import Variables
from ._columns import plain_columns
from ._linear import LinearModel
from ._penalties import FREE, NoPenalty


class _PlainBasis:
    def __init__(self, covariates: Variables) -> None:
        self.blocks = plain_columns(covariates, drop_first=True)
        self.groups = np.full(1 + sum(map(len, self.blocks)), FREE)
        self.n_by_arm = len(self.groups)

    def __call__(self, covariates: Variables) -> np.ndarray:
        constant = np.ones((1, len(covariates)))
        return np.concatenate([constant, *(block(covariates) for block in self.blocks)])


class GLM(LinearModel):
    """Unpenalised regression on the modifiers and covariates as written.

    Each arm has its own outcome model: least squares, or logistic for a 0/1 outcome. The
    propensity is logistic. With ``folds=1`` the predictions are those of statsmodels.

    Notes
    -----
    In an observational study the tests are valid only if one of the two models is right.
    Add transforms and products through ``covariates=``, or use `Spline`.
    """

    _tolerance = 1e-12

    def _basis(self, covariates: Variables, n_rows: int) -> _PlainBasis:
        return _PlainBasis(covariates)

    def _penalty(self, groups: np.ndarray, binary: bool) -> NoPenalty:
        return NoPenalty(len(groups))

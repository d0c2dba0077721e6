"""Unpenalised linear and logistic regression."""

import numpy as np

from .._core import Variables
from ._linear import LinearModel
from ._linear_fit import LinearFit
from ._penalties import FREE, FixedPenalties
from ._plain_columns import plain_columns

_RARE_ROWS = 10  # the rule of thumb of ten to a coefficient
_RARE_PRIOR_SD = 2.0  # in logits, or standard deviations of the outcome


class _PlainBasis:
    def __init__(self, covariates: Variables) -> None:
        self.blocks = plain_columns(covariates, drop_commonest=True)
        self.groups = np.full(1 + sum(map(len, self.blocks)), FREE)
        self.n_by_arm = len(self.groups)
        steps = (block.rare_steps(item, _RARE_ROWS) for block, item in zip(self.blocks, covariates))
        self.rare_steps = np.concatenate([[0], *steps])

    def __call__(self, covariates: Variables, dtype: type = float) -> np.ndarray:
        constant = np.ones((1, len(covariates)))
        return np.vstack([constant, *(block(covariates) for block in self.blocks)], dtype=dtype)


class GLM(LinearModel):
    """Unpenalised regression on the modifiers and covariates as written.

    Each arm has its own outcome model: least squares, or logistic for a 0/1 outcome. The
    propensity is logistic. With ``folds=1`` the predictions are those of statsmodels. Out of
    sample, a level with fewer than 10 rows is shrunk a little towards the commonest one.

    Notes
    -----
    In an observational study the tests are valid only if one of the two models is right.
    Add transforms and products through ``covariates=``, or use `Spline`.
    """

    _name = "linear or logistic regression"
    _tolerance = 1e-12

    def _basis(self, covariates: Variables, n_rows: int) -> _PlainBasis:
        return _PlainBasis(covariates)

    def _penalty(self, fit: LinearFit, groups: np.ndarray) -> FixedPenalties:
        return FixedPenalties(np.zeros(len(groups)))

    def _for_folds(self, count: int | None) -> LinearModel:
        return self if count == 1 else _OutOfSampleGLM()


class _OutOfSampleGLM(GLM):
    """Shrinks a rare level a little: without one of its rows, the rest can mislead wildly."""

    def _penalty(self, fit: LinearFit, groups: np.ndarray) -> FixedPenalties:
        assert isinstance(fit.basis, _PlainBasis)
        return FixedPenalties(np.resize((fit.basis.rare_steps / _RARE_PRIOR_SD) ** 2, len(groups)))

"""Penalised splines with pairwise interactions: the default nuisance model."""

from dataclasses import replace

import numpy as np

from ..._core import Variables, check_choice, check_count
from .._base import Regression
from .._linear import LinearModel
from .._linear_fit import LinearFit
from .._penalties import GroupPenalties
from ._basis import SplineBasis
from ._search import BasisSearch

_SEARCH_ROUNDS = 4  # each may double the detail


class Spline(LinearModel):
    """Penalised cubic splines with pairwise interactions. The default.

    One regression holds both arms: a shared surface and a difference between arms. Lines,
    curves and products, in each of the two, have their own penalty, chosen by marginal
    likelihood. Probabilities are fitted on the logit scale.

    Every covariate and every pair is then searched for a pattern in the residuals. Those that have
    one get a finer curve or a curved surface, with more detail as the rows grow.

    Parameters
    ----------
    n_curves : int or "auto"
        Curves for each continuous covariate, beside its straight line. "auto" grows from 5
        below 1,000 rows to 10 from 20,000.
    interactions : bool
        Whether to hold products of pairs of covariates. Without them, confounding by a
        product is reported as heterogeneity.

    Notes
    -----
    The basis holds at most 200 curves and 300 products, which covers every pair of 25 covariates,
    and up to 600 columns for the surfaces that it finds. A pass over n rows with p columns costs
    n p^2, in chunks of fixed size.
    """

    _is_flexible = True
    _small_step = 0.01

    def __init__(self, n_curves: int | str = "auto", interactions: bool = True) -> None:
        self.n_curves = n_curves if n_curves == "auto" else check_count("n_curves", n_curves, 2)
        check_choice("interactions", interactions, (True, False))
        self.interactions = interactions

    def __repr__(self) -> str:
        return "Spline()" if vars(self) == vars(Spline()) else super().__repr__()

    def _in_words(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return "penalised splines" + f" ({settings})" * (vars(self) != vars(Spline()))

    def _basis(self, covariates: Variables, n_rows: int) -> SplineBasis:
        automatic = 5 if n_rows < 1000 else 7 if n_rows < 20_000 else 10
        n_curves = automatic if self.n_curves == "auto" else int(self.n_curves)
        return SplineBasis(covariates, n_curves, self.interactions)

    def _solve_pilot(self, pilot: Regression, n_rows: int) -> LinearFit:
        """Fit, add surfaces where the residuals have a pattern, and repeat."""
        basis = self._basis(pilot.covariates, n_rows)
        fit = self._begin_on(basis, pilot)()
        search = BasisSearch(
            pilot, n_rows, refines=self.n_curves == "auto", pairs=self.interactions
        )
        residuals = search.residuals(fit)
        for _ in range(_SEARCH_ROUNDS):
            grown = search.grow(basis, fit, residuals)
            if len(grown.groups) == len(basis.groups):
                break
            basis, fit = grown, self._begin_on(grown, pilot, after=fit)()
            residuals = search.residuals(fit)
        is_outcome = pilot.role == "outcome"
        return replace(fit, unresolved=search.unresolved(basis, residuals)) if is_outcome else fit

    def _penalty(self, fit: LinearFit, groups: np.ndarray) -> GroupPenalties:
        return GroupPenalties(groups, fit.binary)

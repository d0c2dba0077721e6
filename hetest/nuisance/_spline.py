"""Penalised splines with pairwise interactions: the default nuisance model.

Grow the spline's basis towards what its fit has missed.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core import Variables, check_choice, check_count, map_threads
from ._base import Regression
from ._linear import LinearModel
from ._linear_fit import LinearFit, Residuals
from ._patterns import Cuts, ResidualTests, find_jump
from ._penalties import GroupPenalties
from ._spline_basis import Margin, Places, SplineBasis, Step, Surface

_SEARCH_ROUNDS = 4  # each may double the detail
_REFINING_LEVEL, _SURE = 0.05, 1e-9  # to refine a surface, and to warn of a misfit
_LARGE_MISFIT = 0.25  # of the residual variance
_MOST_DEGREE = 48  # a limit on time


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
            grown = search.grow(basis, residuals)
            if len(grown.groups) == len(basis.groups):
                break
            basis, fit = grown, self._begin_on(grown, pilot, after=fit)()
            residuals = search.residuals(fit)
        is_outcome = pilot.role == "outcome"
        return replace(fit, unresolved=search.unresolved(basis, residuals)) if is_outcome else fit

    def _penalty(self, fit: LinearFit, groups: np.ndarray) -> GroupPenalties:
        return GroupPenalties(groups, fit.binary)


class BasisSearch:
    def __init__(self, pilot: Regression, n_rows: int, *, refines: bool, pairs: bool) -> None:
        self.pilot, self.items, self.n_rows = pilot, pilot.covariates.items, n_rows
        self.refines, self.pairs = refines, pairs
        self.probes = ResidualTests(pilot.covariates, pilot.threads)

    def residuals(self, fit: LinearFit) -> Residuals:
        return self.probes.allow_for(self.pilot.clusters, fit.residuals(self.pilot))

    def grow(self, basis: SplineBasis, residuals: Residuals) -> SplineBasis:
        grown = copy.copy(basis)
        for surface in self._jumps(basis, residuals) if self.refines else ():
            if surface not in grown.surfaces:
                grown.add(surface, self.n_rows)
        for places, n_curves in self._curves(basis, residuals).items():
            if grown.add([Margin.of(at, self.items[at], n_curves) for at in places], self.n_rows):
                grown.detail = grown.detail | {places: n_curves}
        return grown

    def unresolved(self, basis: SplineBasis, residuals: Residuals) -> tuple[str, ...]:
        """Name the covariates of a surface whose remaining pattern is much of the residuals."""
        for places, n_curves in basis.detail.items():
            pvalue, share = self.probes.test(residuals, places, min(3 * n_curves, _MOST_DEGREE))
            if pvalue < _SURE and share > _LARGE_MISFIT:
                return tuple(self.items[at].name for at in places)
        return ()

    def _jumps(self, basis: SplineBasis, residuals: Residuals) -> Iterator[Surface]:
        searched = {(smooth.place,): len(smooth) + 1 for smooth in basis.smooths} | basis.detail

        def jump(places: Places) -> list[float]:
            margins = [Cuts.of(self.items[at], searched[places]) for at in places]
            return find_jump(margins, residuals, len(searched), residuals.design_effect(places))

        for places, cuts in zip(searched, map_threads(jump, [*searched], self.probes.threads)):
            steps = [Step(*each) for each in zip(places, cuts)]
            yield from ([step] for step in steps)
            if len(steps) > 1:
                yield steps

    def _curves(self, basis: SplineBasis, residuals: Residuals) -> dict[Places, int]:
        """Ask for twice the detail where a surface still misses something, and for new ones."""
        wanted = {
            places: 2 * n_curves
            for places, n_curves in basis.detail.items()
            if self.probes.test(residuals, places, 2 * n_curves)[0] < _REFINING_LEVEL
        }
        n_curves = int(np.clip(self.n_rows**0.2 + 0.1, 3, 6))
        for places in self.probes.search(residuals, pair_degree=4 if self.pairs else 0):
            if places not in basis.detail and (len(places) > 1 or self.refines):
                wanted[places] = n_curves if len(places) > 1 else 4 * n_curves
        return wanted

"""Grow the spline's basis towards what its fit has missed."""

import copy
from collections.abc import Iterator

import numpy as np

from ..._core import map_threads
from .._base import Regression
from .._linear_fit import LinearFit, Residuals
from ._basis import Margin, Places, SplineBasis, Step, Surface
from ._jumps import Cuts, find_jump
from ._patterns import ResidualTests

_REFINING_LEVEL, _SURE = 0.05, 1e-9  # to refine a surface, and to warn of a misfit
_LARGE_MISFIT = 0.25  # of the residual variance
_CLEAR_Z = 4.0  # of a product, which noise reaches once in 16,000
_MOST_DEGREE = 48  # a limit on time


class BasisSearch:
    def __init__(self, pilot: Regression, n_rows: int, *, refines: bool, pairs: bool) -> None:
        self.pilot, self.items, self.n_rows = pilot, pilot.covariates.items, n_rows
        self.refines, self.pairs = refines, pairs
        self.probes = ResidualTests(pilot.covariates, pilot.threads)
        self.pair_curves = int(np.clip(n_rows**0.2 + 0.1, 3, 6))  # a side, in a new surface

    def residuals(self, fit: LinearFit) -> Residuals:
        return self.probes.allow_for(self.pilot.clusters, fit.residuals(self.pilot))

    def grow(self, basis: SplineBasis, fit: LinearFit, residuals: Residuals) -> SplineBasis:
        grown = copy.copy(basis)
        for surface in self._jumps(basis, fit, residuals) if self.refines else ():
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

    def _jumps(self, basis: SplineBasis, fit: LinearFit, residuals: Residuals) -> Iterator[Surface]:
        """Search each curve and surface, and each clear product, which may be a blurred corner."""
        assert fit.inverse is not None
        noise = 1 if fit.binary else residuals.variances.mean()
        is_clear = fit.coefficients**2 > _CLEAR_Z**2 * noise * fit.inverse.diagonal()
        searched = {(smooth.place,): len(smooth) + 1 for smooth in basis.smooths} | basis.detail
        for places in basis.pairs_of(is_clear):
            searched.setdefault(places, self.pair_curves)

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
        for places in self.probes.search(residuals, pair_degree=4 if self.pairs else 0):
            if places not in basis.detail and (len(places) > 1 or self.refines):
                wanted[places] = self.pair_curves * (1 if len(places) > 1 else 4)
        return wanted

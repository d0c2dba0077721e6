"""Find the covariates, and the pairs of them, along which residuals still have a pattern.

The probes b are Legendre polynomials of a covariate's rank, or its dummies, and products of two.
With weighted residuals r of variance v, z = sum(b r) / sqrt(sum(b^2 v)). A covariate or a pair is
judged by its sum of z^2, against a chi-squared.
"""

import itertools
from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre
from scipy.special import chdtrc

from ..._core import Variable, Variables, is_continuous, map_threads, once_per_variable
from .._linear_fit import Residuals
from ._basis import Margin, Places

_LEVEL = 0.05  # the chance that noise passes for a pattern, over all covariates or all pairs
_SINGLE_DEGREE = 12  # a little past the most curves that the first fit has
_MOST_OPERATIONS = 5e10  # about a second; past it rows are thinned
_FEW_ROWS = 5000  # too few for threads, so a covariate's probes are kept, in half a megabyte


class ResidualTests:
    def __init__(self, covariates: Variables, threads: int) -> None:
        self.covariates = covariates
        self.threads = threads if len(covariates) > _FEW_ROWS else 1
        self.is_curved = [is_continuous(item) for item in covariates]

    def columns(self, place: int, degree: int) -> np.ndarray:
        """Return one covariate's probes, shape (probes, rows)."""
        item = self.covariates.items[place]
        if not self.is_curved[place]:
            return Margin.of(place, item, 0)(self.covariates)
        if degree <= _SINGLE_DEGREE and len(item) <= _FEW_ROWS:
            return _first_polynomials(item)[:degree]
        return _polynomials(item, degree)

    def allow_for(self, clusters: np.ndarray | None, residuals: Residuals) -> Residuals:
        """Measure how much noisier clusters make each covariate's sums. Noise is no pattern."""
        if clusters is None:
            return residuals
        codes, effects = np.unique(clusters, return_inverse=True)[1], []
        for place in range(len(self.is_curved)):
            terms = self.columns(place, _SINGLE_DEGREE) * residuals.values
            by_cluster = sum(np.sum(np.bincount(codes, each) ** 2) for each in terms)
            effects.append(max(by_cluster / (np.sum(terms**2) or 1), 1))
        return replace(residuals, design_effects=np.array(effects))

    def test(self, residuals: Residuals, places: Places, degree: int) -> tuple[float, float]:
        """Return a p-value for a covariate or pair, and the share of variance that it explains."""
        one, *other = (self.columns(at, degree) for at in places)
        squares = _z_squared(one, other[0] if other else np.ones((1, one.shape[1])), residuals)
        squares /= residuals.design_effect(places)
        return float(chdtrc(squares.size, squares.sum())), float(np.sum(squares - 1)) / one.shape[1]

    def search(self, residuals: Residuals, *, pair_degree: int) -> list[Places]:
        """List where there is a pattern, the clearest first. A degree of 0 leaves out pairs."""
        curved = [(at,) for at, is_curved in enumerate(self.is_curved) if is_curved]
        tests = map_threads(lambda x: self.test(residuals, x, _SINGLE_DEGREE), curved, self.threads)
        pvalues: dict[Places, float] = {x: len(curved) * p for x, (p, _) in zip(curved, tests)}
        if pair_degree and len(self.is_curved) > 1:
            pvalues |= self._pair_pvalues(residuals, pair_degree)
        return sorted((key for key, p in pvalues.items() if p < _LEVEL), key=pvalues.__getitem__)

    def _pair_pvalues(self, residuals: Residuals, most: int) -> dict[Places, float]:
        """Test all pairs in one product of matrices, up to each degree in turn."""
        count = len(self.is_curved)
        rows = slice(
            None, None, int(len(residuals.values) * (most * count) ** 2 / _MOST_OPERATIONS) + 1
        )
        margins = [self.columns(at, most)[:, rows].astype(np.float32) for at in range(count)]
        scale = np.sqrt(residuals.variances.max()) or 1
        values = residuals.values[rows] / scale
        variances = residuals.variances[rows] / scale**2
        probes = np.concatenate(margins)
        squares = _z_squared(probes, probes, Residuals(*np.array([values, variances], np.float32)))
        owner = np.repeat(np.eye(count), list(map(len, margins)), axis=1)
        degrees = np.concatenate([np.arange(len(m)) * c for m, c in zip(margins, self.is_curved)])
        smallest = np.ones((count, count))
        effects = np.ones(count) if residuals.design_effects is None else residuals.design_effects
        for degree in range(most):
            members = owner * (degrees <= degree)
            df = np.outer(members.sum(axis=1), members.sum(axis=1))
            sums = members @ squares @ members.T / np.minimum.outer(effects, effects)
            smallest = np.minimum(smallest, chdtrc(df.clip(1), sums))
        couples = list(itertools.combinations(range(count), 2))
        return {couple: len(couples) * float(smallest[couple]) for couple in couples}


@once_per_variable
def _ranks(item: Variable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each distinct value's mid-rank from -1 to 1, its share, and each row's value."""
    _, codes, counts = np.unique(item.values, return_inverse=True, return_counts=True)
    return (2 * counts.cumsum() - counts) / len(item) - 1, counts / len(item), codes


def _polynomials(item: Variable, degree: int) -> np.ndarray:
    ranks, shares, codes = _ranks(item)
    columns = legendre.legvander(ranks, min(degree, len(ranks) - 1)).T[1:]
    return (columns - (columns @ shares)[:, None]).take(codes, axis=1)


@once_per_variable
def _first_polynomials(item: Variable) -> np.ndarray:
    return _polynomials(item, _SINGLE_DEGREE)


def _z_squared(one: np.ndarray, other: np.ndarray, residuals: Residuals) -> np.ndarray:
    sums = (one * residuals.values) @ other.T
    variances = (one**2 * residuals.variances) @ (other**2).T
    return sums.astype(float) ** 2 / np.maximum(variances, 1e-30)

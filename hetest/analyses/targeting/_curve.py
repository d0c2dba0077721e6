"""The gain from treating each share of the rows in order of priority, with its standard errors.

Let s be a row's score less its cost, f_q mark the top share q, and m_q be the mean s at its edge.
Tied rows share their place. The gain is G(q) = mean(s f_q), with the influence function

    s f_q - G(q) - m_q (f_q - q).

All else is linear in G. TOC(q) = G(q) / q - G(1); AUTOC is its mean over rows, and Qini that of
q TOC(q), as Yadlowsky, Fleming, Shah, Brunskill and Wager define them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from ..._core import ScoredRows, divided, stream
from ...inference import Fit, Multipliers, arm_free
from .._group_effects import kurtosis_df_factor, shrunk_standard_errors

SHARES = np.arange(1, 21) / 20
# The figures, in order: three curves over SHARES, then AUTOC and Qini.
GAIN, OVER_RANDOM, OVER_EVERYONE = CURVES = slice(0, 20), slice(20, 40), slice(40, 60)
AUTOC, QINI = 60, 61
_GRID = np.arange(1, 101) / 100  # for the influence functions
_DRAWS = 4000  # which fix a band's critical value to about 1%
TAILS = np.arange(1, 401) / 400  # the least is as far as those draws reach

# Gives each row's priority, its weight and its s.
Ranking = Callable[[ScoredRows], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Figures:
    estimates: np.ndarray
    standard_errors: np.ndarray
    df: np.ndarray
    largest: np.ndarray  # quantiles of the largest |z| along each curve, at TAILS: (curves, tails)


@dataclass(frozen=True, eq=False)
class RankedSums:
    """The pass over the rows. A fine bin is one of the pilot's priorities; a coarse one, 1%."""

    ranking: Ranking
    multipliers: Multipliers
    mean: float
    cuts: np.ndarray  # of minus the priority
    coarse: np.ndarray  # each fine bin's

    @classmethod
    def of(cls, ranking: Ranking, pilot: ScoredRows, fit: Fit) -> "RankedSums":
        priority, weights, _ = ranking(pilot)
        values, places = np.unique(-priority[weights > 0], return_inverse=True)
        mass = np.bincount(places, weights[weights > 0])
        middles = (mass.cumsum() - mass / 2) / mass.sum()
        coarse = np.unique(np.searchsorted(_GRID, middles), return_inverse=True)[1]
        return cls(ranking, fit.multipliers, fit.mean, values[:-1] / 2 + values[1:] / 2, coarse)

    def __call__(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray]:
        """Sum five terms by fine bin; and w and w s by coarse bin and unit.

        They are 1, w, w s, w^2, and what a squared residual gains if its arm is ignored.
        """
        priority, weights, scores = self.ranking(rows)
        bins = np.searchsorted(self.cuts, -priority)
        lacking = (weights * rows.moment(self.mean)) ** 2 * (arm_free(rows) - 1)
        terms = weights > 0, weights, weights * scores, weights**2, lacking
        shape = self.coarse[-1] + 1, self.multipliers.n_units
        places = self.coarse[bins] * shape[1] + self.multipliers.units(rows)
        by_unit = [np.bincount(places, x, np.prod(shape)).reshape(shape) for x in terms[1:3]]
        return np.array([np.bincount(bins, x, len(self.coarse)) for x in terms]), np.array(by_unit)


def _areas(counts: np.ndarray, shares: np.ndarray, gains: np.ndarray) -> tuple[float, float]:
    """Average TOC(q) and q TOC(q) over rows, given each bin's rows, share and part in G(1)."""
    step, mean, overall = shares / counts, gains / shares, gains.sum()
    above, gained = shares.cumsum() - shares, gains.cumsum() - gains
    # Over a bin's rows j = 1 ... count, this is the sum of step / (above + j step).
    harmonic = digamma(above / step + counts + 1) - digamma(above / step + 1)
    autoc = np.sum(gains + (gained - above * mean) * harmonic) - overall
    inside = (shares + step) / 2
    return autoc, shares @ (gained - above * overall + inside * (mean - overall))


def _from_gains() -> np.ndarray:
    """Return the matrix that turns G on the grid into the figures."""
    gain = np.eye(len(_GRID))
    over_random = gain - _GRID[:, None] * gain[-1]
    curves = (each[4::5] for each in (gain, over_random, gain - gain[-1]))
    # The first step stands for all smaller shares, where the weight 1 / q is greatest.
    areas = (1 / (_GRID - 0.005 * (_GRID[0] == _GRID))) @ over_random, over_random.sum(axis=0)
    return np.vstack([*curves, np.array(areas) / len(_GRID)])


def figures(fit: Fit, task: RankedSums, sums: tuple[np.ndarray, np.ndarray]) -> Figures:
    by_bin, (weights, scores) = sums
    total, linear = by_bin[1].sum(), _from_gains()
    counts, shares, gains = by_bin[:3, by_bin[1] > 0] / np.array([[1], [total], [total]])

    def gain(share: np.ndarray) -> np.ndarray:
        return np.interp(share, np.r_[0, shares.cumsum()], np.r_[0, gains.cumsum()])

    estimates = np.r_[linear[:AUTOC] @ gain(_GRID), _areas(counts, shares, gains)]
    low, high = (_GRID - 0.05).clip(0), (_GRID + 0.05).clip(max=1)
    edges = (gain(high) - gain(low)) / (high - low)
    mass = weights.sum(axis=1) / total
    inside = divided(_GRID[:, None] - (mass.cumsum() - mass), np.tile(mass, (len(_GRID), 1))).clip(
        0, 1
    )
    on_scores = linear @ inside
    on_weights = linear @ (edges[:, None] * (inside - _GRID[:, None]) + gain(_GRID)[:, None])
    influence = (on_scores @ scores - on_weights @ weights) / total  # (figures, units)
    n_units = (fit.totals.n_clusters or fit.totals.n_rows) * counts.sum() / fit.totals.n_rows
    covariance = influence @ influence.T * n_units / max(n_units - 1, 1)
    within, between = fit.variance_components()
    pooled = within * on_scores**2 @ np.bincount(task.coarse, by_bin[3])
    pooled += between * np.sum((on_scores @ weights) ** 2, axis=1)
    # As for a subgroup that holds the rows which carry most of each figure's variance.
    carrying = divided((on_scores**2 @ mass) ** 2, on_scores**4 @ mass, 1.0)
    df = np.maximum(n_units * carrying * fit.shared(kurtosis_df_factor) - 1, 1)
    own = covariance.diagonal()
    if fit.is_redrawn:  # a thin arm may have missed the outcomes that vary most
        own = own + (on_scores**2 @ np.bincount(task.coarse, by_bin[4])).clip(0) / total**2
    errors, df = shrunk_standard_errors(own, pooled / total**2, df)
    largest = [_largest(covariance[curve, curve], fit.options.rng) for curve in CURVES]
    errors *= fit.totals.grouping.df_correction
    # Rounding error is no gain, as when every score or every priority is the same.
    is_nothing = np.maximum(np.abs(estimates), errors) <= fit.bootstrap.resolution
    estimates, errors = np.where(is_nothing, 0.0, [estimates, errors])
    return Figures(estimates, errors, df, np.array(largest))


def _largest(covariance: np.ndarray, seed: int) -> np.ndarray:
    scales = np.sqrt(covariance.diagonal())
    inverses = divided(1.0 * (scales > 1e-9 * scales.max()), scales)
    values, vectors = np.linalg.eigh(covariance * np.outer(inverses, inverses))
    normal = stream(seed, "bands").standard_normal((len(scales), _DRAWS))
    largest = np.abs(vectors * np.sqrt(values.clip(0)) @ vectors.T @ normal).max(axis=0)
    return np.quantile(largest, 1 - TAILS)

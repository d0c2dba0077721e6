"""Find a jump that smooth curves have blurred: at a cut in one covariate, or a corner in two."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..._core import Variable, once_per_variable
from .._linear_fit import Residuals

_BINS = 48  # so that a cut is first placed to 2% of the rows
_JUMP_LEVEL = 0.01  # the chance that noise passes for a jump


@dataclass(frozen=True, eq=False)
class Cuts:
    """Where one covariate may jump, given that a fit has `n_curves` curves along it."""

    values: np.ndarray
    cuts: np.ndarray
    bins: np.ndarray  # each row's
    sides: np.ndarray  # (side, bin): above each cut, and then below each
    smooth: np.ndarray  # the same, as near as curves can follow it

    @staticmethod
    @once_per_variable
    def of(item: Variable, n_curves: int) -> "Cuts":
        ordered = np.sort(item.values)
        cuts = np.unique(ordered[np.arange(1, _BINS) * len(ordered) // _BINS])
        cuts = cuts[cuts < ordered[-1]]
        bins = np.searchsorted(cuts, item.values).astype(np.uint8)
        sides = _sides(tuple(np.bincount(bins).tolist()), n_curves)
        return Cuts(item.values, cuts, bins, *sides)

    def inside(self, side: int) -> np.ndarray:
        is_above = self.values > self.cuts[side % len(self.cuts)]
        return is_above if side < len(self.cuts) else ~is_above

    def sharpen(self, side: int, influence: np.ndarray) -> float:
        """Move a cut, by up to a bin, to where the running sum of the residuals turns."""
        at = side % len(self.cuts)
        low, _, high = np.r_[-np.inf, self.cuts, self.values.max()][at : at + 3]
        near = (self.values > low) & (self.values <= high)
        distinct, codes = np.unique(self.values[near], return_inverse=True)
        running = influence[self.values <= low].sum() + np.bincount(codes, influence[near]).cumsum()
        best = int(np.abs(running[:-1] - influence.sum() / 2).argmax())
        return float(distinct[best : best + 2].mean())


@functools.lru_cache(maxsize=8)  # since covariates without ties all have the same counts
def _sides(counts: tuple[int, ...], n_curves: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `Cuts.sides` and `Cuts.smooth`, for bins that hold so many rows."""
    shares, n_cuts = np.array(counts) / sum(counts), len(counts) - 1
    below = np.tri(n_cuts, len(shares))
    sides, root = np.r_[1 - below, below], np.sqrt(shares)
    curves = legendre.legvander(2 * shares.cumsum() - shares - 1, min(n_curves, n_cuts))
    axes = np.linalg.qr(curves * root[:, None])[0]
    return sides, (sides * root) @ axes @ axes.T / root


def find_jump(
    margins: list[Cuts], residuals: Residuals, n_searches: int, design_effect: float
) -> list[float]:
    """Return a cut for each of one or two covariates, or nothing if the residuals show no jump.

    Let f mark a side or a corner, and g be its nearest smooth curve. With residuals r of variance
    v, the jump's z is sum((f - g) r) / sqrt(sum((f - g)^2 v)).
    """
    influence = residuals.values
    if not all(len(each.cuts) for each in margins):
        return []
    shape = [len(each.cuts) + 1 for each in margins]
    cells = np.ravel_multi_index([each.bins for each in margins], shape)
    sums, squares = (
        np.bincount(cells, x, math.prod(shape)).reshape(shape)
        for x in (influence, residuals.variances)
    )

    def summed(table: np.ndarray, factor: Callable[[Cuts], np.ndarray]) -> np.ndarray:
        for each in margins:  # each product turns the leading axis of bins into a last one of sides
            table = table.T @ factor(each).T
        return table

    rough = summed(sums, lambda each: each.sides) - summed(sums, lambda each: each.smooth)
    variance = summed(squares, lambda each: each.sides) + summed(
        squares, lambda each: each.smooth**2
    )
    variance -= 2 * summed(squares, lambda each: each.sides * each.smooth)
    z_squared = rough**2 / design_effect / np.maximum(variance, 1e-6 * squares.sum() + 1e-300)
    if z_squared.max() < 2 * np.log(z_squared.size * n_searches / _JUMP_LEVEL):
        return []
    sides = np.unravel_index(z_squared.argmax(), z_squared.shape)
    insides = [each.inside(int(side)) for each, side in zip(margins, sides)]
    others = insides[::-1] if len(margins) > 1 else [np.ones(len(influence))]
    return [
        m.sharpen(int(side), influence * other) for m, side, other in zip(margins, sides, others)
    ]

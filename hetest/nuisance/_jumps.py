"""Find a jump that smooth curves have blurred: at a cut in one covariate, or a corner in two."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from .._core import Variable
from ._patterns import Residuals

_BINS = 48
_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class Cuts:
    """Where one covariate may jump, given that a fit has `n_curves` curves along it."""

    values: np.ndarray
    cuts: np.ndarray
    sides: np.ndarray  # (side, bin): above each cut, and then below each
    smooth: np.ndarray  # the same, as near as curves can follow it

    @classmethod
    def of(cls, item: Variable, n_curves: int) -> "Cuts":
        ordered = np.sort(item.values)
        cuts = np.unique(ordered[np.arange(1, _BINS) * len(ordered) // _BINS])
        cuts = cuts[cuts < ordered[-1]]
        shares = np.diff(np.r_[0, np.searchsorted(ordered, cuts, "right"), len(ordered)]) / len(
            ordered
        )
        below = np.tri(len(cuts), len(shares))
        sides, root = np.r_[1 - below, below], np.sqrt(shares)
        curves = legendre.legvander(2 * shares.cumsum() - shares - 1, min(n_curves, len(cuts)))
        axes = np.linalg.qr(curves * root[:, None])[0]
        return cls(item.values, cuts, sides, (sides * root) @ axes @ axes.T / root)

    def inside(self, side: int) -> np.ndarray:
        is_above = self.values > self.cuts[side % len(self.cuts)]
        return is_above if side < len(self.cuts) else ~is_above

    def sharpen(self, side: int, pulls: np.ndarray) -> float:
        """Move a cut, by up to a bin, to where the running sum of the residuals turns."""
        at = side % len(self.cuts)
        low, _, high = np.r_[-np.inf, self.cuts, self.values.max()][at : at + 3]
        near = (self.values > low) & (self.values <= high)
        distinct, codes = np.unique(self.values[near], return_inverse=True)
        running = pulls[self.values <= low].sum() + np.bincount(codes, pulls[near]).cumsum()
        best = int(np.abs(running[:-1] - pulls.sum() / 2).argmax())
        return float(distinct[best : best + 2].mean())


def find_jump(
    margins: list[Cuts], residuals: Residuals, n_searches: int, design_effect: float
) -> list[float]:
    """Return a cut for each of one or two covariates, or nothing if the residuals show no jump.

    Let f mark a side or a corner, and g be its nearest smooth curve. With residuals r of variance
    v, the jump's z is sum((f - g) r) / sqrt(sum((f - g)^2 v)).
    """
    pulls = residuals.values
    if not all(len(each.cuts) for each in margins):
        return []
    shape = [len(each.cuts) + 1 for each in margins]
    cells = np.ravel_multi_index([np.searchsorted(m.cuts, m.values) for m in margins], shape)
    sums, squares = (
        np.bincount(cells, x, np.prod(shape)).reshape(shape) for x in (pulls, residuals.variances)
    )

    def summed(table: np.ndarray, factor: Callable[[Cuts], np.ndarray]) -> np.ndarray:
        for each in margins:  # each product turns the leading axis of bins into a last one of sides
            table = np.tensordot(table, factor(each), (0, 1))
        return table

    rough = summed(sums, lambda each: each.sides) - summed(sums, lambda each: each.smooth)
    variance = summed(squares, lambda each: each.sides) + summed(
        squares, lambda each: each.smooth**2
    )
    variance -= 2 * summed(squares, lambda each: each.sides * each.smooth)
    z_squared = rough**2 / design_effect / np.maximum(variance, 1e-6 * squares.sum() + 1e-300)
    if z_squared.max() < 2 * np.log(z_squared.size * n_searches / _LEVEL):
        return []
    sides = np.unravel_index(z_squared.argmax(), z_squared.shape)
    insides = [each.inside(int(side)) for each, side in zip(margins, sides)]
    others = insides[::-1] if len(margins) > 1 else [np.ones(len(pulls))]
    return [m.sharpen(int(side), pulls * other) for m, side, other in zip(margins, sides, others)]

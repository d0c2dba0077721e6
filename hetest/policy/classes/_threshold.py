"""Rules that cut one modifier once."""

import math
from collections.abc import Iterator

import numpy as np

from ..._core import Variables
from .._base import Search
from .._cells import Bins
from .._decisions import Decision, steps
from .._grid import Cuts
from .._searches import CHUNK_RULES, BinnedClass, best_listed

_BLOCK = 32  # cells summed by one product; it affects only the time
_LOWER_TRIANGLE = np.tri(_BLOCK)


class Threshold(BinnedClass):
    """Rules ``x > c`` and ``x <= c`` for one modifier x: the paper's Approach 1.

    The class holds the best rule whenever the effect is monotone in x. Given several
    modifiers it is the union over them.

    Parameters
    ----------
    cuts : None, int, list or dict
        None for every observed value, a number of cuts, the cut points themselves, or a dict
        that gives one of these for each modifier.
    spacing : {"quantile", "uniform"}
        Where a number of cuts is placed: at inner quantiles, or, as in the paper, evenly from
        the smallest value to the largest with both included.

    Notes
    -----
    After one sort, a draw costs O(n) for each modifier.
    """

    cheaper = "a grid, such as Threshold(cuts=100)"

    def __init__(self, cuts: Cuts = None, *, spacing: str = "quantile") -> None:
        super().__init__(cuts, spacing)

    def _search_bins(self, bins: Bins, modifiers: Variables) -> Search:
        return CutSearch(bins)


class CutSearch(Search):
    """Lists ``x <= cut`` for each cut, through running sums."""

    with_complements = True

    def __init__(self, bins: Bins) -> None:
        self.bins, self.cells = bins, (bins,)
        self.n_rules, self.cost = len(bins.cuts), 3 * bins.n_cells

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return best_cut(sums)

    def best_rule(self, sums: np.ndarray) -> Decision:
        return best_listed(self, sums, sums.sum())

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        carried: float | np.ndarray = 0.0
        for first in range(0, self.n_rules, CHUNK_RULES):
            cells = sums[first : min(first + CHUNK_RULES, self.n_rules)]
            chunk = np.empty(cells.shape)
            # Small triangular products beat numpy.cumsum down the rows several times over.
            for at in range(0, len(cells), _BLOCK):
                block = chunk[at : at + _BLOCK]
                size = len(block)
                np.matmul(_LOWER_TRIANGLE[:size, :size], cells[at : at + size], out=block)
                if first or at:
                    block += carried
                carried = block[-1].copy()
            yield chunk

    def rule(self, index: int) -> Decision:
        return steps(Bins(self.bins.axis, self.bins.cuts[[index]]), np.array([1, 0]))


def best_cut(sums: np.ndarray) -> np.ndarray:
    """Return the largest sum over a prefix or a suffix of the first axis, even an empty one."""
    if len(sums) <= _BLOCK:
        running = _LOWER_TRIANGLE[: len(sums), : len(sums)] @ sums
        total = running[-1]
        return np.maximum(running.max(axis=0, initial=0), total - running.min(axis=0, initial=0))
    total, high, low = _running_extremes(sums)
    return np.maximum(high, total - low)


def _running_extremes(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total, high, low = np.zeros((3, *sums.shape[1:]))
    # Sweeping many stretches side by side keeps each NumPy call long and the state in cache.
    n_stretches = min(math.isqrt(len(sums)), 2**14 // max(total.size, 1))
    if n_stretches >= 4:
        whole = len(sums) - len(sums) % n_stretches
        stretches = sums[:whole].reshape(n_stretches, -1, *sums.shape[1:]).swapaxes(0, 1)
        totals, highs, lows = _running_extremes(stretches)
        starts = totals.cumsum(axis=0) - totals
        total = totals.sum(axis=0)
        high = (starts + highs).max(0)
        low = (starts + lows).min(0)
        sums = sums[whole:]
    for row in sums:
        total += row
        np.maximum(high, total, out=high)
        np.minimum(low, total, out=low)
    return total, high, low

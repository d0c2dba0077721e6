"""Rules of bounded total variation, solved by dynamic programming."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..._core import Variables, check_real
from .._base import MOST_LISTED, Search
from .._cells import Bins
from .._decisions import Decision, steps
from .._grid import Cuts
from .._searches import BinnedClass, MatrixSearch


class BoundedVariation(BinnedClass):
    """Step functions between 0 and 1 whose jumps add up to at most `bound`: Approach 2.

    A bound of 1 holds every monotone rule, and 2 every rule with one peak or trough. The best
    rule may be fractional. Given several modifiers it is the union over them.

    Parameters
    ----------
    bound : float
        The paper's lambda; any number above 0.
    cuts, spacing
        As for `Threshold`.

    Notes
    -----
    The solution is exact and costs O(cuts * bound) a draw. Variance weighting lists the 0/1
    rules with at most ``floor(bound)`` switches, if there are no more than 25,000.
    """

    def __init__(self, bound: float = 2, cuts: Cuts = 50, *, spacing: str = "quantile") -> None:
        check_real("bound", bound, positive=True)
        self.bound = bound
        super().__init__(cuts, spacing)

    def _search_bins(self, bins: Bins, modifiers: Variables) -> Search:
        return _VariationSearch(bins, self.bound)


class _VariationSearch(Search):
    with_complements = True

    def __init__(self, bins: Bins, bound: float) -> None:
        self.bins, self.cells, self.bound = bins, (bins,), bound
        self.switches = range(1, min(math.floor(bound), len(bins.cuts)) + 1)
        counts = itertools.accumulate(math.comb(len(bins.cuts), k) for k in self.switches)
        self.n_rules = 0
        for count in counts:
            self.n_rules = count if count <= MOST_LISTED else 0
            if not self.n_rules:
                break
        self.lists_all = len(bins.cuts) == 0
        self.cost = 4 * bins.n_cells * (min(bound, bins.n_cells) + 2)

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return maximize_variation(sums, self.bound)

    def best_rule(self, sums: np.ndarray) -> Decision:
        return steps(self.bins, best_heights(sums, self.bound))

    @functools.cached_property
    def _listing(self) -> MatrixSearch:
        cell = np.arange(self.bins.n_cells)
        heights = []
        for count in self.switches:
            where = np.array(list(itertools.combinations(range(len(self.bins.cuts)), count)))
            heights.append(sum(cell > switch[:, None] for switch in where.T) % 2)
        return MatrixSearch.of_steps(self.bins, np.concatenate(heights))

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        return self._listing.rule_sums(sums) if self.n_rules else iter(())

    def rule(self, index: int) -> Decision:
        return self._listing.rule(index)


def _sweep(sums: np.ndarray, bound: float) -> Iterator[np.ndarray]:
    """Yield, cell by cell, the best sums that end at height 0 or 1 within j switches."""
    most = min(math.ceil(bound) + 1, len(sums) - 1)
    state = np.zeros((2, most + 1, *sums.shape[1:]))
    for row in sums:
        switched = state[::-1, :-1].copy()
        np.maximum(state[:, 1:], switched, out=state[:, 1:])
        state[1] += row
        yield state


def _mixtures(most: int, bound: float) -> list[tuple[int, int, float]]:
    """List pairs of switch counts, and the share of the second, that average to the bound.

    The optimum is the concave envelope of the 0/1 optima. Those are concave in steps of two
    switches, so only counts near the bound can touch it.
    """
    if bound >= most:
        return [(most, most, 0.0)]
    whole = math.floor(bound)
    pairs = itertools.product(range(whole, max(whole - 2, -1), -1), range(whole + 1, most + 1))
    return [(few, many, (bound - few) / (many - few)) for few, many in pairs]


def maximize_variation(sums: np.ndarray, bound: float) -> np.ndarray:
    *_, state = _sweep(sums, bound)
    best = state.max(axis=0)
    mixtures = _mixtures(len(best) - 1, bound)
    return np.max([best[i] + share * (best[j] - best[i]) for i, j, share in mixtures], axis=0)


def best_heights(sums: np.ndarray, bound: float) -> np.ndarray:
    states = [state.copy() for state in _sweep(sums, bound)]
    best = states[-1].max(axis=0)

    def trace(switches: int) -> np.ndarray:
        height = int(states[-1][:, switches].argmax())
        heights = [height]
        for state in states[-2::-1]:
            if switches and state[1 - height, switches - 1] > state[height, switches]:
                height, switches = 1 - height, switches - 1
            heights.append(height)
        return np.array(heights[::-1], dtype=float)

    few, many, share = max(
        _mixtures(len(best) - 1, bound), key=lambda m: best[m[0]] + m[2] * (best[m[1]] - best[m[0]])
    )
    sparing = trace(few)
    return sparing + share * (trace(many) - sparing)

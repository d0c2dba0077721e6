"""Intervals and ramps on one modifier."""

import numpy as np
from scipy.special import ndtri

from ..._core import Variables, check_choice
from ...exceptions import CostLimitError
from .._base import MOST_LISTED, Search
from .._cells import Bins
from .._grid import Cuts, midranks
from .._searches import BinnedClass, MatrixSearch


class Interval(BinnedClass):
    """Rules ``a < x <= b`` and their complements, for an effect with one peak or trough.

    Both ends are cuts; rules with one open end belong to `Threshold`.

    Parameters
    ----------
    cuts, spacing
        As for `Threshold`. At most 224 cuts.
    graded : bool
        Whether to add fractional rules that rise to a peak and fall again, evenly in the
        modifier's rank: seven centres at each of three widths. See `Ramp`.
    """

    def __init__(self, cuts: Cuts = 19, *, spacing: str = "quantile", graded: bool = False) -> None:
        super().__init__(cuts, spacing)
        check_choice("graded", graded, (True, False))
        self.graded = graded

    def _search_bins(self, bins: Bins, modifiers: Variables) -> Search:
        if (n_rules := len(bins.cuts) * (len(bins.cuts) - 1) // 2) > MOST_LISTED:
            raise CostLimitError(
                f"{self!r} would list {n_rules:,} rules for one modifier, and the limit is "
                f"{MOST_LISTED:,}. Use cuts=100, or BoundedVariation, which needs no list."
            )
        low, high = (ends[:, None] for ends in np.triu_indices(len(bins.cuts), 1))
        cell = np.arange(bins.n_cells)
        heights = (cell > low) & (cell <= high)
        if self.graded:
            heights = np.concatenate([heights, graded_peaks(midranks(bins, modifiers))])
        return MatrixSearch.of_steps(bins, heights)


class Ramp(BinnedClass):
    """Fractional rules that rise evenly with a modifier's rank, from a quartile to either end.

    A smooth effect is small near where it changes sign. A ramp gives those rows little weight,
    and so detects it sooner than a sharp cut does. Read a fractional rule's value as a chance
    of treatment, or as a weight in a subgroup's average.

    Parameters
    ----------
    cuts, spacing
        As for `Threshold`. The rules are constant within each bin.
    """

    def __init__(self, cuts: Cuts = 19, *, spacing: str = "quantile") -> None:
        super().__init__(cuts, spacing)

    def _search_bins(self, bins: Bins, modifiers: Variables) -> Search:
        return ramp_search(bins, modifiers)


def ramp_search(
    bins: Bins, modifiers: Variables, starts: tuple[float, ...] = (0, 0.25, 0.5, 0.75)
) -> Search:
    """List ramps that rise from each of the given ranks, towards either end."""
    ranks = midranks(bins, modifiers)
    begin = np.array(starts)[:, None]
    # A sum of modifiers is near normal, so its normal scores are near linear in it.
    scale = normal_scores if len(bins.uses) > 1 else np.asarray
    # The ramp down from rank 0 is the complement of the ramp up, so it is not listed.
    shapes = np.r_[scale(ranks) - scale(begin), scale(1 - ranks) - scale(begin[1:])]
    return MatrixSearch.of_steps(bins, from_0_to_1(shapes))


def normal_scores(ranks: np.ndarray) -> np.ndarray:
    return ndtri(ranks.clip(1e-6, 1 - 1e-6))


def graded_peaks(ranks: np.ndarray) -> np.ndarray:
    distances = np.abs(ranks - np.linspace(0.2, 0.8, 7)[:, None])
    return from_0_to_1(np.concatenate([reach - distances for reach in (0.5, 0.35, 0.2)]))


def from_0_to_1(shapes: np.ndarray) -> np.ndarray:
    heights = shapes.round(12).clip(0)
    heights -= heights.min(axis=1, keepdims=True)
    heights = heights[heights.max(axis=1) > 0]
    return heights / heights.max(axis=1, keepdims=True)

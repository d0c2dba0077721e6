"""The 0/1 rules among which confirmed subgroups are sought: round cuts, levels, and two of them."""

import functools
import itertools

import numpy as np

from ..._core import Variables
from .._base import PolicyClass, Search
from .._cells import Bins
from .._grid import bin_weights
from .._searches import Union
from ..classes._subgroups import subsets
from ..classes._two_way import Splits, corner_search, nearest_pairs
from ._auto import Choice
from ._families import Family, Weighted, has_shape
from ._pairs import MOST_PAIRS
from ._round_cuts import round_bins

_MOST_SUBSET_LEVELS, _MOST_PAIRED_LEVELS = 6, 8  # so that rules stay short and few
_FEW_MODIFIERS = 6  # past which a pair is cut only at the medians
_MOST_PAIRED_ROWS = 5e8  # rows times pairs


class _Given(PolicyClass):
    cheaper = "fewer modifiers"

    def __init__(self, search: Search) -> None:
        self._search = search

    def search(self, modifiers: Variables) -> Search:
        return self._search


def readable_classes(modifiers: Variables, n_rows: int) -> list[tuple[Choice, float]]:
    """Return the rules on one modifier and any on two, each with its share of the level."""
    grids = [round_bins(item, modifiers) for item in modifiers]
    singles = Choice(_Given(Family([(bins, _on_one(bins)) for bins in grids])), list(modifiers))
    paired = [
        b for b in grids if b.n_cells > 1 and (has_shape(b) or b.n_cells <= _MOST_PAIRED_LEVELS)
    ]
    shares = (0.25, 0.5, 0.75) if len(paired) <= _FEW_MODIFIERS else (0.5,)
    splits = [_coarse(bins, modifiers, shares) for bins in paired]
    pairs = nearest_pairs(len(splits), int(np.clip(_MOST_PAIRED_ROWS / n_rows, 1, MOST_PAIRS)))
    if not pairs:
        return [(singles, 1.0)]
    corners = Corners([(splits[i], splits[j]) for i, j in pairs])
    return [(singles, 0.9), (Choice(_Given(corners), list(modifiers)), 0.1)]


def _on_one(bins: Bins) -> list[Weighted]:
    """Give each modifier about the same weight, and within it, simpler rules more."""
    count = bins.n_cells
    if not has_shape(bins):
        sets = subsets(count, _MOST_SUBSET_LEVELS)
        is_single = np.isin(sets.sum(axis=1), (1, count - 1))
        return [(sets[is_single], min(2 / count, 1)), (sets[~is_single], 0.5 / count)]
    known = count - bins.has_gap_cell
    low, high = (ends[:, None] for ends in np.triu_indices(known - 1, 1))
    below = np.tri(known - 1, known)
    between = (np.arange(known) > low) & (np.arange(known) <= high)
    if not bins.has_gap_cell:
        return [(below, 0.4), (between * 1.0, 0.04)]
    ends, between = (
        np.pad(each * 1.0, [(0, 0), (1, 0)]) for each in (np.r_[below, 1 - below], between)
    )
    return [(ends, 0.3), (between, 0.04), (np.eye(1, count), 1.0)]


def _coarse(bins: Bins, modifiers: Variables, shares: tuple[float, ...]) -> Splits:
    """Keep the cuts nearest to some shares of the rows; or set each level against the rest."""
    if not has_shape(bins):
        return Splits(bins, subsets(bins.n_cells, 2))
    weights = bin_weights(bins, modifiers)
    below = weights.cumsum()[:-1] / weights.sum()
    nearest = np.abs(below - np.array(shares)[:, None]).argmin(axis=1)
    return Splits.of(Bins(bins.axis, bins.cuts[np.unique(nearest)]))


class Corners(Union):
    """Rules "A and B". Each has two siblings: "A and not B", and "B and not A"."""

    def __init__(self, pairs: list[tuple[Splits, Splits]]) -> None:
        super().__init__(list(itertools.starmap(corner_search, pairs)))
        blocks = [_siblings(len(one.sides), len(other.sides)) for one, other in pairs]
        firsts = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self.siblings = np.hstack([first + block for first, block in zip(firsts, blocks)])


@functools.cache
def _siblings(n_first: int, n_second: int) -> np.ndarray:
    places = np.arange(4 * n_first * n_second).reshape(2 * n_first, -1)
    flipped = np.roll(places, n_second, axis=1), np.roll(places, n_first, axis=0)
    return np.reshape(flipped, (2, -1))

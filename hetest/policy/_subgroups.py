"""Rules that pick levels of a categorical modifier."""

import numpy as np

from .._variables import Variable, Variables
from ._base import PolicyClass, Search
from ._cells import Bins
from ._decisions import Decision, steps
from ._grid import make_bins
from ._searches import MatrixSearch, union

FEW_LEVELS = 10


class Subgroups(PolicyClass):
    """Every subset of the levels of a categorical modifier.

    Given several modifiers it is the union over them. A number with two values counts as a
    category; wrap any other in ``C()``.

    Notes
    -----
    Solving is exact for any number of levels. Variance weighting lists every subset of up to
    10 levels, and beyond that each single level and its complement.
    """

    def accepts(self, modifier: Variable) -> bool:
        """Take categories, ordered or not, and numbers with two values."""
        return bool(modifier.levels) or modifier.is_binary

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        grids = (Bins.of_levels(x) if x.levels else make_bins(x, modifiers, 1) for x in modifiers)
        return union([_SubsetSearch(bins) for bins in grids])


def subsets(n_levels: int, most: int) -> np.ndarray:
    """List one of each pair of complementary subsets, or single levels past `most` levels."""
    if n_levels > most:
        return np.eye(n_levels)
    return (np.arange(1, 2 ** (n_levels - 1))[:, None] >> np.arange(n_levels) & 1).astype(float)


class _SubsetSearch(MatrixSearch):
    def __init__(self, bins: Bins) -> None:
        heights = subsets(bins.n_cells, FEW_LEVELS)
        super().__init__([bins], heights, lambda index: steps(bins, heights[index]))
        self.bins, self.lists_all = bins, bins.n_cells <= FEW_LEVELS

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return np.maximum(sums, 0).sum(axis=0)

    def best_rule(self, sums: np.ndarray) -> Decision:
        return steps(self.bins, sums > 0)

"""Rules that pick levels of a categorical modifier."""

import numpy as np

from ..._core import Variable, Variables, check_count
from ...exceptions import CostLimitError
from .._base import MOST_LISTED, PolicyClass, Search
from .._cells import Bins
from .._decisions import Decision, steps
from .._grid import make_bins
from .._searches import MatrixSearch, union


class Subgroups(PolicyClass):
    """Every subset of the levels of a categorical modifier.

    Given several modifiers it is the union over them. A number with two values counts as a
    category; wrap any other in ``C()``.

    Parameters
    ----------
    max_listed_levels : int
        Variance weighting lists every subset of up to this many levels (at most 15), and beyond
        that each single level and its complement. Solving is exact for any number.
    """

    def __init__(self, *, max_listed_levels: int = 10) -> None:
        self.max_listed_levels = check_count("max_listed_levels", max_listed_levels, 2)
        if 2 ** min(max_listed_levels - 1, 64) > MOST_LISTED:
            raise CostLimitError("max_listed_levels is past the limit. Use 15 or fewer.")

    def accepts(self, modifier: Variable) -> bool:
        """Take categories, ordered or not, and numbers with two values."""
        return bool(modifier.levels) or modifier.is_binary

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        grids = (Bins.of_levels(x) if x.levels else make_bins(x, modifiers, 1) for x in modifiers)
        return union([_SubsetSearch(bins, self.max_listed_levels) for bins in grids])


def subsets(n_levels: int, most: int) -> np.ndarray:
    """List one of each pair of complementary subsets, or single levels past `most` levels."""
    if n_levels > most:
        return np.eye(n_levels)
    return (np.arange(1, 2 ** (n_levels - 1))[:, None] >> np.arange(n_levels) & 1).astype(float)


class _SubsetSearch(MatrixSearch):
    def __init__(self, bins: Bins, most_levels: int) -> None:
        heights = subsets(bins.n_cells, most_levels)
        super().__init__(bins, heights, lambda index: steps(bins, heights[index]))
        self.bins, self.lists_all = bins, bins.n_cells <= most_levels

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return np.maximum(sums, 0).sum(axis=0)

    def best_rule(self, sums: np.ndarray) -> Decision:
        return steps(self.bins, sums > 0)

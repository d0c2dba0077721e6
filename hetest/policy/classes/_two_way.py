"""Rules that cut two modifiers at once."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import Variable, Variables, check_count
from ...exceptions import CostLimitError
from .._base import MOST_LISTED, PolicyClass, Search
from .._cells import Bins, Crossed
from .._decisions import Constant, Decision, split, steps
from .._grid import Cuts, check_cuts, make_bins
from .._searches import MatrixSearch, union
from ._subgroups import subsets

SUBSET_LEVELS = 5  # which have 15 splits in two


@dataclass(frozen=True, eq=False)
class Splits:
    """The ways to split one modifier in two: each row of `sides` picks the bins of one side."""

    bins: Bins
    sides: np.ndarray

    @classmethod
    def of(cls, bins: Bins) -> "Splits":
        if bins.axis.is_ordered:
            return cls(bins, np.tri(len(bins.cuts), bins.n_cells))
        return cls(bins, subsets(bins.n_cells, SUBSET_LEVELS))

    @cached_property
    def both_sides(self) -> np.ndarray:
        return np.concatenate([self.sides, 1 - self.sides])


class TwoWay(PolicyClass):
    """Rules like ``x1 > a and x2 <= b``, and their complements, for each pair of modifiers.

    A category is split into any two sets of up to 5 levels, or one level against the rest.

    Parameters
    ----------
    cuts, spacing
        As for `Threshold`.
    max_pairs : int, optional
        Past this many pairs, keep those nearest to each other in the formula, taken as a
        ring, so that every modifier is in about as many.
    """

    cheaper = "fewer cuts or pairs, such as TwoWay(cuts=2, max_pairs=50)"

    def __init__(
        self, cuts: Cuts = 3, *, spacing: str = "quantile", max_pairs: int | None = None
    ) -> None:
        self.cuts, self.spacing = check_cuts(cuts, spacing), spacing
        self.max_pairs = None if max_pairs is None else check_count("max_pairs", max_pairs)

    def for_one_modifier(self, modifier: Variable, modifiers: Variables) -> None:
        """Return None, since every rule reads two modifiers."""

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        count = len(modifiers.items)
        if count < 2:
            raise ValueError("TwoWay needs two modifiers or more. For one, use Threshold.")
        grids = [make_bins(item, modifiers, self.cuts, self.spacing) for item in modifiers]
        pairs = nearest_pairs(count, self.max_pairs)
        size = sum((2 * grids[i].n_cells * grids[j].n_cells) ** 2 for i, j in pairs)
        if size > MOST_LISTED * 2000:
            raise CostLimitError(
                f"{self!r} is past its limit of {MOST_LISTED * 2000:,} rules times cells. "
                f"Use {self.cheaper}, merge levels, or use Tree(2)."
            )
        splits = [Splits.of(bins) for bins in grids]
        return union([corner_search(splits[i], splits[j]) for i, j in pairs])


def nearest_pairs(count: int, most: int | None) -> list[tuple[int, int]]:
    """List pairs of positions on a ring, the nearest first."""
    pairs = itertools.combinations(range(count), 2)
    return sorted(pairs, key=lambda pair: min(pair[1] - pair[0], count - pair[1] + pair[0]))[:most]


def corner_search(first: Splits, second: Splits) -> Search:
    one, other = first.both_sides, second.both_sides

    def rule(index: int) -> Decision:
        i, j = divmod(index, len(other))
        return split(steps(first.bins, one[i]), steps(second.bins, other[j]), Constant(0.0))

    cells = Crossed(first.bins, second.bins)
    matrix = (one[:, None, :, None] * other[:, None]).reshape(-1, cells.n_cells)  # a quicker kron
    return MatrixSearch(cells, matrix, rule)

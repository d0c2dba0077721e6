"""Decision trees of fixed depth, searched exactly and never greedily."""

import math
from collections.abc import Sequence

import numpy as np

from ..._core import Variables, check_count
from ...exceptions import CostLimitError
from .._base import PolicyClass, Search
from .._cells import Bins, EachRow
from .._decisions import Constant, Decision, split, steps
from .._grid import Cuts, check_cuts, make_bins
from .._searches import MatrixSearch, union
from ._threshold import CutSearch
from ._tree_grid import GridTreeSearch, grid_cost
from ._two_way import Splits

_AUTO_EXACT_OPERATIONS = 3e6  # for one solve
_AUTO_GRID_OPERATIONS = 4e5  # these all limit time
_MOST_OPERATIONS = 2e9
_AUTO_CUTS = (31, 15, 7, 3, 1)
_AUTO_EXACT_ROWS = 20_000
_AUTO_CELLS = 4000
_MOST_FEATURES = 300  # splits of an exact tree; a limit on time


class Tree(PolicyClass):
    """Decision trees of a fixed depth: the paper's Approach 3.

    An ordered modifier splits at a cut. A category splits into any two sets of up to 5 levels,
    and beyond that into one level against the rest.

    Parameters
    ----------
    depth : {1, 2, 3}
    cuts : "auto", None, int, list or dict
        As for `Threshold`. None, for every observed value, is exact at depths 1 and 2. "auto"
        is exact where that is quick, and otherwise the finest quick grid of 31, 15, 7, 3 or 1.
    spacing : {"quantile", "uniform"}

    Notes
    -----
    With p modifiers, a solve costs O(p^2 n log n) for an exact tree of depth 2, and
    O((2 p cuts)^depth) on a grid. Depth 1, and depth 2 on a small grid, can list their rules.
    """

    def __init__(self, depth: int = 2, cuts: Cuts = "auto", *, spacing: str = "quantile") -> None:
        if check_count("depth", depth) > 3:
            raise CostLimitError(
                f"depth={depth} is past the limit of 3, since the search is exhaustive. "
                "Use Tree(depth=2), or Tree(depth=3, cuts=3)."
            )
        self.depth, self.spacing = int(depth), spacing
        automatic = isinstance(cuts, str) and cuts == "auto"
        checked = check_cuts(None if automatic else cuts, spacing)
        self.cuts = "auto" if automatic else checked
        if depth == 3 and self.cuts is None:
            raise CostLimitError(
                "An exact tree is past the limit at depth 3. Use a grid, as in "
                "Tree(depth=3, cuts=5), or Tree(depth=2, cuts=None)."
            )

    @property
    def cheaper(self) -> str:  # type: ignore[override]
        """A setting that costs less."""
        return f"a coarser grid or less depth, such as Tree({max(self.depth - 1, 1)}, cuts=3)"

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        cuts = self._automatic_cuts(modifiers) if self.cuts == "auto" else self.cuts
        is_exact = self.depth == 2 and cuts is None
        self._check(exact_cost(len(modifiers), len(modifiers.items)) if is_exact else 0, modifiers)
        grids = [make_bins(item, modifiers, cuts, self.spacing) for item in modifiers]
        if self.depth == 1:
            return union([_stumps(bins) for bins in grids])
        if cuts is None:
            return ExactTreeSearch(grids, modifiers)
        self._check(grid_cost([bins.n_cells for bins in grids], self.depth), modifiers)
        return GridTreeSearch([Splits.of(bins) for bins in grids], self.depth)

    def _automatic_cuts(self, modifiers: Variables) -> int | None:
        n_rows, count = len(modifiers), len(modifiers.items)
        small = modifiers.complete and n_rows <= _AUTO_EXACT_ROWS
        quick = self.depth == 1 or exact_cost(n_rows, count) <= _AUTO_EXACT_OPERATIONS
        if small and self.depth < 3 and quick:
            return None
        for cuts in _AUTO_CUTS[: -1 if self.spacing == "uniform" else None]:
            sizes = [cuts + 1 if x.is_ordered else len(x.levels) for x in modifiers]
            crossed = min(self.depth, count)
            n_cells = math.comb(count, crossed) * (cuts + 1) ** crossed
            if grid_cost(sizes, self.depth) <= _AUTO_GRID_OPERATIONS and (
                small or n_cells <= _AUTO_CELLS
            ):
                break
        return cuts

    def _check(self, operations: float, modifiers: Variables) -> None:
        tuples = len(modifiers.items) ** self.depth
        if operations > _MOST_OPERATIONS or tuples > 20_000:
            raise CostLimitError(
                f"{self!r} on {len(modifiers):,} rows and {len(modifiers.items)} modifiers is past "
                f"the limit of {_MOST_OPERATIONS:.0e} operations a solve and 20,000 paths through "
                "the modifiers. Use Tree(depth=1, cuts=10), or fewer modifiers with cuts='auto'."
            )


def _stumps(bins: Bins) -> Search:
    if bins.axis.is_ordered:
        return CutSearch(bins)
    return MatrixSearch.of_steps(bins, Splits.of(bins).sides)


def exact_cost(n_rows: int, n_features: int) -> float:
    return 1.5 * n_features**2 * n_rows * math.log2(n_rows)


class ExactTreeSearch(Search):
    """Each split of a category is a feature of its own, with two ranks."""

    with_complements = True
    lists_all = False

    def __init__(self, grids: Sequence[Bins], modifiers: Variables) -> None:
        self.features: list[tuple[Bins, np.ndarray]] = []  # bins, and the rank of each
        for bins in grids:
            ranks = [np.arange(bins.n_cells)] if bins.axis.is_ordered else Splits.of(bins).sides
            self.features += [(bins, np.asarray(rank, dtype=np.intp)) for rank in ranks]
        if len(self.features) > _MOST_FEATURES:
            raise CostLimitError(
                f"An exact tree would split on {len(self.features):,} modifiers and levels, and "
                f"the limit is {_MOST_FEATURES}. Merge levels, or use Tree(depth=1)."
            )
        self.ranks = np.array([rank[bins.codes(modifiers)] for bins, rank in self.features])
        self.orders = np.argsort(self.ranks, axis=1, kind="stable")
        self.cells = (EachRow(len(modifiers)),)
        self.cost = exact_cost(len(modifiers), len(self.features))

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        from ._tree_kernel import best_trees

        return best_trees(np.ascontiguousarray(sums), self.ranks, self.orders)[0]

    def best_rule(self, sums: np.ndarray) -> Decision:
        from ._tree_kernel import best_trees

        _, roots, cuts = best_trees(np.array(sums[:, None]), self.ranks, self.orders)
        inside = self.ranks[roots[0]] <= cuts[0]
        yes, no = (self._best_stump(sums, rows) for rows in (inside, ~inside))
        return split(self._at_most(roots[0], cuts[0]), yes, no)

    def _at_most(self, feature: int, cut: int) -> Decision:
        bins, rank = self.features[feature]
        return steps(bins, rank <= cut)

    def _best_stump(self, sums: np.ndarray, rows: np.ndarray) -> Decision:
        total = sums[rows].sum()
        best: Decision = Constant(float(total > 0))
        value = max(total, 0) + 1e-13 * np.abs(sums).sum()
        for feature, ranks in enumerate(self.ranks):
            below = np.bincount(ranks[rows], sums[rows], 1).cumsum()
            for flipped, values in enumerate((below, total - below)):
                if values.max() > value:
                    value = values.max()
                    best = self._at_most(feature, int(values.argmax()))
                    best = best.complement() if flipped else best
        return best

"""Depth-2 trees over every observed cut point."""

import math
from collections.abc import Sequence

import numpy as np

from .._core import Variables
from ..exceptions import CostLimitError
from ._base import Search
from ._cells import Bins, EachRow
from ._decisions import Constant, Decision, split, steps
from ._two_way import Splits

_MOST_FEATURES = 300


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

"""Trees on a grid of cuts, from sums over the cells of each pair or triple of modifiers."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import MOST_LISTED, Search
from .._cells import Crossed
from .._decisions import Constant, Decision, split, steps
from .._searches import CHUNK_RULES
from ._two_way import Splits

_PASS_ENTRIES = 2**17  # to stay in cache


def grid_cost(sizes: Sequence[int], depth: int) -> float:
    return 2.0 * (2 * sum(sizes)) ** depth + 20.0 * len(sizes) ** depth


class GridTreeSearch(Search):
    with_complements = True
    cells: tuple[Crossed, ...]

    def __init__(self, splits: Sequence[Splits], depth: int) -> None:
        self.splits, self.depth = splits, depth
        # Row 0 is every bin, which lets a node pass without splitting.
        self.sides = [np.vstack([np.ones(s.bins.n_cells), s.sides]) for s in splits]
        self.groups = list(itertools.combinations(range(len(splits)), min(depth, len(splits))))
        self.cells = tuple(Crossed(*(splits[at].bins for at in group)) for group in self.groups)
        self.starts = np.cumsum([0] + [cells.n_cells for cells in self.cells])
        self.home: dict[frozenset[int], int] = {}  # a group that crosses these modifiers
        for number, group in enumerate(self.groups):
            for size in range(1, len(group) + 1):
                for some in itertools.combinations(group, size):
                    self.home.setdefault(frozenset(some), number)
        self.cost = grid_cost([len(sides) for sides in self.sides], depth)
        self.n_splits = sum(len(s.sides) for s in splits)
        # Each root has a choice of child on each side; complements halve the first choice.
        listed = self.n_splits * (self.n_splits + 1) * 2 * (self.n_splits + 1)
        self.n_rules = listed if depth == 2 and listed <= MOST_LISTED else 0
        self.lists_all = self.n_rules > 0

    def _table(self, sums: np.ndarray, path: tuple[int, ...]) -> np.ndarray:
        """Return the sums over the bins of a path's modifiers: an axis a step, then draws."""
        number = self.home[frozenset(path)]
        group, cells = self.groups[number], self.cells[number]
        table = sums[self.starts[number] : self.starts[number + 1]].reshape(*cells.shape, -1)
        table = table.sum(axis=tuple(at for at, each in enumerate(group) if each not in path))
        kept = [each for each in group if each in path]
        if len(kept) == len(path):
            return table.transpose(*map(kept.index, path), -1)
        # A modifier that is split twice lies along a diagonal.
        grids = np.indices(table.shape[:-1], sparse=True)
        full = np.zeros([self.splits[each].bins.n_cells for each in path] + [table.shape[-1]])
        full[tuple(grids[kept.index(each)] for each in path)] = table
        return full

    def _leaf_sums(self, sums: np.ndarray, path: tuple[int, ...]) -> np.ndarray:
        """Return sums with axes (side, split) for each step but the last, then (split, draws)."""
        table = self._table(sums, path)
        shape: list[int] = []
        for step, modifier in enumerate(path):
            sides = self.sides[modifier]
            is_last = step == len(path) - 1
            matrix = sides if is_last else np.concatenate([sides, 1 - sides])
            table = matrix @ table.reshape(math.prod(shape), sides.shape[1], -1)
            shape += [len(sides)] if is_last else [2, len(sides)]
        return table.reshape(*shape, -1)

    def _below(self, sums: np.ndarray, path: tuple[int, ...]) -> Iterator[np.ndarray]:
        """Yield, for each next modifier, the best value of each of its splits in each node."""
        for modifier in range(len(self.splits)):
            longer = (*path, modifier)
            if len(longer) == self.depth:
                part = self._leaf_sums(sums, longer)
                yield np.maximum(part, part[..., :1, :] - part).clip(0)
            else:
                yield self._best(sums, longer).sum(axis=-3)

    def _best(self, sums: np.ndarray, path: tuple[int, ...]) -> np.ndarray:
        """Return the value of the best subtree in each node that the path can lead to."""
        if len(path) < self.depth - 1:
            return functools.reduce(np.maximum, (v.max(axis=-2) for v in self._below(sums, path)))
        parts = (self._leaf_sums(sums, (*path, modifier)) for modifier in range(len(self.splits)))
        best = (np.maximum(p.max(axis=-2), p[..., 0, :] - p.min(axis=-2)) for p in parts)
        return functools.reduce(np.maximum, best)

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        width = max(16, 2 * _PASS_ENTRIES // (2 * max(map(len, self.sides))) ** self.depth)
        passes = (sums[:, at : at + width] for at in range(0, sums.shape[1], width))
        return np.concatenate([self._best(columns, ()) for columns in passes])

    def best_rule(self, sums: np.ndarray) -> Decision:
        return self._grow(sums[:, None], (), ())

    def _grow(self, sums: np.ndarray, path: tuple[int, ...], node: tuple[int, ...]) -> Decision:
        values = [each[node][:, 0] for each in self._below(sums, path)]
        modifier = int(np.argmax([each.max() for each in values]))
        chosen, path = int(values[modifier].argmax()), (*path, modifier)
        if len(path) < self.depth:
            yes, no = (self._grow(sums, path, (*node, side, chosen)) for side in (0, 1))
        else:
            part = self._leaf_sums(sums, path)[node][:, 0]
            yes, no = (Constant(float(x > 0)) for x in (part[chosen], part[0] - part[chosen]))
        return split(steps(self.splits[modifier].bins, self.sides[modifier][chosen]), yes, no)

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        for root in range(len(self.splits)):
            parts = [self._leaf_sums(sums, (root, child)) for child in range(len(self.splits))]
            choices = np.concatenate([parts[0][:, :, :1], *(part[:, :, 1:] for part in parts)], 2)
            for yes, no in zip(choices[0, 1:], choices[1, 1:]):
                either = np.concatenate([no, no[0] - no])
                step = max(1, CHUNK_RULES // len(either))
                for first in range(0, len(yes), step):
                    yield (yes[first : first + step, None] + either).reshape(-1, sums.shape[1])

    def rule(self, index: int) -> Decision:
        conditions = [steps(each.bins, side) for each in self.splits for side in each.sides]
        children = [Constant(1.0), *conditions]
        root, yes, flipped, no = np.unravel_index(
            index, (self.n_splits, len(children), 2, len(children))
        )
        other = children[no].complement() if flipped else children[no]
        return split(conditions[root], children[yes], other)

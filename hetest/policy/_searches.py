"""Searches that several classes are built from."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._core import Variable, Variables
from ._base import PolicyClass, Search
from ._cells import Bins, Cells, RuleCells
from ._decisions import Constant, Decision, steps
from ._grid import Cuts, check_cuts, make_bins

CHUNK_RULES = 160  # so that their draws stay in the processor's cache


class MatrixSearch(Search):
    """Rules listed as the rows of a matrix with one column a cell."""

    with_complements = True

    def __init__(self, cells: Cells, matrix: np.ndarray, rule: Callable[[int], Decision]) -> None:
        self.cells, self.matrix, self._rule = (cells,), matrix, rule
        self.n_rules = matrix.shape[0]
        self.cost = 2 * matrix.shape[0] + matrix.size / 10

    @classmethod
    def of_steps(cls, bins: Bins, heights: np.ndarray) -> "MatrixSearch":
        heights = np.asarray(heights, dtype=float).reshape(-1, bins.n_cells)
        return cls(bins, heights, lambda index: steps(bins, heights[index]))

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, self.n_rules, CHUNK_RULES):
            yield self.matrix[first : first + CHUNK_RULES].astype(sums.dtype, copy=False) @ sums

    def squared_rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        yield (self.matrix * self.matrix) @ sums

    def rule(self, index: int) -> Decision:
        return self._rule(index)

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        total = sums.sum(axis=0)
        best = np.maximum(total, 0)
        for chunk in self.rule_sums(sums):
            best = np.maximum(best, np.maximum(chunk.max(axis=0), total - chunk.min(axis=0)))
        return best

    def best_rule(self, sums: np.ndarray) -> Decision:
        return best_listed(self, sums, sums.sum())


class RuleSearch(Search):
    """Rules that each have a cell of their own."""

    def __init__(
        self, cells: RuleCells, rule: Callable[[int], Decision], *, with_complements: bool = True
    ) -> None:
        self.cells = (cells,)
        self._rule = rule
        self.with_complements = with_complements
        self.n_rules, self.cost = cells.n_cells - 1, cells.n_cells

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(1, len(sums), CHUNK_RULES):
            yield sums[first : first + CHUNK_RULES]

    def rule(self, index: int) -> Decision:
        return self._rule(index)

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        best = sums.max(axis=0)
        return np.maximum(best, sums[0] - sums.min(axis=0)) if self.with_complements else best

    def best_rule(self, sums: np.ndarray) -> Decision:
        if self.with_complements:
            return best_listed(self, sums, sums[0])
        return self.rule(int(sums[1:].argmax()))


def best_listed(search: Search, sums: np.ndarray, total: float) -> Decision:
    """Pick the best of the listed rules, their complements and the constants."""
    values = np.concatenate([[total], *(chunk[:, 0] for chunk in search.rule_sums(sums[:, None]))])
    flipped, index = divmod(int(np.argmax(np.r_[values, total - values])), len(values))
    rule = search.rule(index - 1) if index else Constant(1.0)
    return rule.complement() if flipped else rule


class Union(Search):
    """The rules of several searches together."""

    def __init__(self, parts: Sequence[Search]) -> None:
        self.parts = list(parts)
        self.cells = tuple(cells for part in parts for cells in part.cells)
        ends = np.cumsum([0] + [sum(cells.n_cells for cells in part.cells) for part in parts])
        self.spans = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self.cost = sum(part.cost for part in parts)
        self.with_complements = all(part.with_complements for part in parts)
        self.lists_all = all(part.lists_all for part in parts)
        self.n_rules = sum(part.n_rules for part in parts)
        if any(not part.n_rules and not part.lists_all for part in parts):
            self.n_rules = 0

    @property
    def owners(self) -> np.ndarray:
        """For each listed rule, the part that it is in."""
        return np.repeat(range(len(self.parts)), [part.n_rules for part in self.parts])

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return self._values(sums).max(axis=0)

    def best_rule(self, sums: np.ndarray) -> Decision:
        best = int(np.argmax(self._values(sums[:, None])))
        return self.parts[best].best_rule(sums[self.spans[best]])

    def _values(self, sums: np.ndarray) -> np.ndarray:
        """Return each part's largest sum, shape (parts, columns)."""
        if self._stacks is None or any(type(x) is not MatrixSearch for x in self.parts):
            return np.array([x.maximize(sums[span]) for x, span in zip(self.parts, self.spans)])
        found = []
        for stack, span in self._stacks:
            by_part = sums[span].reshape(len(stack), stack.shape[2], -1)
            totals, listed = by_part.sum(axis=1), stack.astype(sums.dtype, copy=False) @ by_part
            best, worst = listed.max(axis=1, initial=0), listed.min(axis=1, initial=0)
            found.append(np.maximum(best, totals - worst))
        return np.concatenate(found)

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        if self._stacks is None:
            return self._chain(lambda part, span: part.rule_sums(sums[span]))
        return (_apply(stack, sums[span]) for stack, span in self._stacks if stack.size)

    @functools.cached_property
    def _stacks(self) -> list[tuple[np.ndarray, slice]] | None:
        """Stack the matrices of neighbouring parts of one shape, to multiply them in one call."""
        parts = [part for part in self.parts if isinstance(part, MatrixSearch)]
        if len(parts) < len(self.parts) or any(part.n_rules > CHUNK_RULES for part in parts):
            return None
        stacks = []
        for shape, alike in itertools.groupby(zip(parts, self.spans), lambda x: x[0].matrix.shape):
            while some := list(itertools.islice(alike, CHUNK_RULES // max(shape[0], 1))):
                span = slice(some[0][1].start, some[-1][1].stop)
                stacks.append((np.array([part.matrix for part, _ in some]), span))
        return stacks

    def squared_rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        return self._chain(lambda part, span: part.squared_rule_sums(sums[span]))

    def _chain(
        self, chunks: Callable[[Search, slice], Iterator[np.ndarray]]
    ) -> Iterator[np.ndarray]:
        """Join small chunks, since each costs the caller a fixed number of NumPy calls."""
        waiting: list[np.ndarray] = []
        count = 0
        for part, span in zip(self.parts, self.spans):
            for chunk in chunks(part, span):
                waiting.append(chunk)
                count += len(chunk)
                if 2 * count >= CHUNK_RULES:
                    yield np.concatenate(waiting) if len(waiting) > 1 else chunk
                    waiting, count = [], 0
        if count:
            yield np.concatenate(waiting)

    def rule(self, index: int) -> Decision:
        for part in self.parts:
            if index < part.n_rules:
                return part.rule(index)
            index -= part.n_rules
        raise IndexError(index)


def _apply(stack: np.ndarray, sums: np.ndarray) -> np.ndarray:
    by_part = sums.reshape(len(stack), stack.shape[2], -1)
    return (stack.astype(sums.dtype, copy=False) @ by_part).reshape(-1, by_part.shape[2])


def union(parts: Sequence[Search]) -> Search:
    return parts[0] if len(parts) == 1 else Union(parts)


class BinnedClass(PolicyClass):
    """A class on the bins of one ordered modifier; given several, the union over them."""

    cheaper = "fewer cuts, such as cuts=20"

    def __init__(self, cuts: Cuts, spacing: str) -> None:
        self.cuts = check_cuts(cuts, spacing)
        self.spacing = spacing

    def accepts(self, modifier: Variable) -> bool:
        """Take ordered modifiers, and categories with two levels."""
        return modifier.is_ordered

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        grids = (make_bins(item, modifiers, self.cuts, self.spacing) for item in modifiers)
        return union([self._search_bins(bins, modifiers) for bins in grids])

    @abstractmethod
    def _search_bins(self, bins: Bins, modifiers: Variables) -> Search: ...

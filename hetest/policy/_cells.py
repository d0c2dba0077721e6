"""Cells: the few sums of row weights that a search needs, in place of the rows."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core import CHUNK_ROWS, GAP, Variable, Variables, once_per_variable

_FEW_CUTS = 32
_MOST_REMEMBERED = 2**18  # rows whose bins are kept, at a byte each


class Cells(ABC):
    n_cells: int
    per_row = 1  # how many cells a row adds to
    needs_all_rows = False

    @property
    def key(self) -> Hashable:
        """Equal for cells that are the same, so that searches share their sums."""
        return self._token

    @cached_property
    def _token(self) -> Hashable:
        return object()  # unlike an id, it still matches after pickling

    @abstractmethod
    def assign(self, modifiers: Variables) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each row's cells and its loadings (None for ones), shape (per_row, rows)."""

    def sums(self, modifiers: Variables, weights: np.ndarray) -> np.ndarray:
        """Add one weight a row into the cells."""
        codes, loadings = self.assign(modifiers)
        spread = np.broadcast_to(weights, codes.shape) if loadings is None else loadings * weights
        return np.bincount(codes.ravel(), spread.ravel(), self.n_cells)


class Everyone(Cells):
    n_cells = 1

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, None]:
        return np.zeros((1, len(modifiers)), dtype=np.intp), None


class EachRow(Cells):
    needs_all_rows = True

    def __init__(self, n_rows: int) -> None:
        self.n_cells = n_rows

    @property
    def key(self) -> Hashable:
        return "rows"

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, None]:
        return np.arange(self.n_cells)[None], None


@dataclass(frozen=True, eq=False)
class Index:
    """A linear combination of modifiers, which can be cut like one of them."""

    variables: tuple[Variable, ...]
    coefficients: tuple[float, ...]
    levels = ()
    is_ordered, has_gaps = True, False

    @property
    def name(self) -> str:
        text = ""
        for variable, coefficient in zip(self.variables, self.coefficients):
            size = "" if abs(coefficient) == 1 else f"{abs(coefficient):.6g}*"
            text += (" - " if coefficient < 0 else " + ") + size + _as_number(variable)
        return text.removeprefix(" + ").strip()

    def read(self, modifiers: Variables) -> np.ndarray:
        # Term by term, since a matrix product may round two equal rows differently.
        terms = (v.filled(v.read(modifiers)) * c for v, c in zip(self.variables, self.coefficients))
        return sum(terms, np.zeros(len(modifiers)))

    def format(self, value: float) -> str:
        return f"{value + 0.0:.9g}"


def _as_number(variable: Variable) -> str:
    if len(variable.levels) == 2:
        return f"({variable.name} = {variable.levels[1]})"
    if variable.levels:
        return f"rank({variable.name})"
    name = variable.name if variable.kind == "number" else f"days({variable.name})"
    return f"({name}, or {variable.gap_fill:.15g} if missing)" if variable.has_gaps else name


@dataclass(frozen=True, eq=False)
class Bins(Cells):
    """One modifier or index cut into bins that are closed on the right."""

    axis: Variable | Index
    cuts: np.ndarray

    @classmethod
    def of_levels(cls, variable: Variable) -> "Bins":
        return cls(variable.without_rows(), np.arange(len(variable.levels) - 1.0))

    @classmethod
    def of_values(cls, variable: Variable, values: np.ndarray) -> "Bins":
        return cls(variable.without_rows(), (values[:-1] + values[1:]) / 2)

    @property
    def n_cells(self) -> int:  # type: ignore[override]
        return len(self.cuts) + 1

    @cached_property
    def _token(self) -> Hashable:
        return self.uses, getattr(self.axis, "coefficients", None), self.cuts.tobytes()

    @property
    def uses(self) -> tuple[str, ...]:
        if isinstance(self.axis, Variable):
            return (self.axis.name,)
        return tuple(variable.name for variable in self.axis.variables)

    @property
    def has_gap_cell(self) -> bool:
        """Whether the first bin of an ordered modifier holds its gaps and nothing else."""
        if not (self.axis.has_gaps and self.axis.is_ordered and len(self.cuts)):
            return False
        return bool(self.cuts[0] < (1 if self.axis.levels else GAP / 1e9))

    def without_gaps(self) -> "Bins":
        assert isinstance(self.axis, Variable)
        return Bins(replace(self.axis, gap_fill=None), self.cuts[int(self.has_gap_cell) :])

    def codes(self, modifiers: Variables) -> np.ndarray:
        if len(self.cuts) > _FEW_CUTS:
            return np.searchsorted(self.cuts, self.axis.read(modifiers))
        if isinstance(self.axis, Index) or len(modifiers) > _MOST_REMEMBERED:
            return _count_below(self.axis.read(modifiers), self.cuts).astype(np.intp)
        cuts = self.cuts.astype(float, copy=False).tobytes()
        return _remembered_codes(modifiers[self.axis.name], cuts).astype(np.intp)

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, None]:
        return self.codes(modifiers)[None], None

    def describe(self, chosen: np.ndarray) -> str:
        """Put a choice of bins in words."""
        return " or ".join(self.alternatives(chosen))

    def alternatives(self, chosen: np.ndarray) -> list[str]:
        """List the conditions, any one of which puts a row in the chosen bins."""
        name, levels = self.axis.name, self.axis.levels
        if self.axis.has_gaps and not levels:
            known = chosen[int(self.has_gap_cell) :]
            if known.all() or not known.any():
                return [f"{name} is {'missing' if chosen[0] else 'not missing'}"]
            return self.without_gaps().alternatives(known) + (["missing"] if chosen[0] else [])
        if levels and (not self.axis.is_ordered or len(levels) == 2 or self.axis.has_gaps):
            picked = chosen[np.searchsorted(self.cuts, np.arange(len(levels)))]
            inside = 2 * picked.sum() <= len(levels) + 1 or len(levels) <= 6
            named = [str(level) for level, pick in zip(levels, picked) if pick == inside]
            if len(named) == 1:
                return [f"{name} {'=' if inside else '!='} {named[0]}"]
            return [f"{name} {'in' if inside else 'not in'} {{{', '.join(named)}}}"]
        edges = np.flatnonzero(np.diff(np.r_[0, chosen.astype(int), 0]))
        return [self._run(*run) for run in zip(edges[::2], edges[1::2])]

    def _run(self, first: int, stop: int) -> str:
        name, show = self.axis.name, self.axis.format
        if first == 0:
            return f"{name} <= {show(self.cuts[stop - 1])}"
        if stop == self.n_cells:
            return f"{name} > {show(self.cuts[first - 1])}"
        return f"{show(self.cuts[first - 1])} < {name} <= {show(self.cuts[stop - 1])}"


def _count_below(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Count the cuts below each value. A few comparisons run faster than a binary search."""
    counts = np.empty(len(values), dtype=np.int8)
    for at in range(0, len(values), CHUNK_ROWS):
        is_above = values[at : at + CHUNK_ROWS] > cuts[:, None]
        is_above.view(np.int8).sum(axis=0, dtype=np.int8, out=counts[at : at + CHUNK_ROWS])
    return counts


@once_per_variable
def _remembered_codes(item: Variable, cuts: bytes) -> np.ndarray:
    return _count_below(item.values, np.frombuffer(cuts))


class Crossed(Cells):
    """Every combination of the bins of several modifiers, the last varying fastest."""

    def __init__(self, *parts: Bins) -> None:
        self.parts = parts
        self.shape = tuple(part.n_cells for part in parts)
        self.n_cells = math.prod(self.shape)

    @cached_property
    def _token(self) -> Hashable:
        return tuple(part.key for part in self.parts)

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, None]:
        codes = self.parts[0].codes(modifiers)
        for part in self.parts[1:]:
            codes = codes * part.n_cells + part.codes(modifiers)
        return codes[None], None


class _SideBySide(Cells):
    """Several ways to cut the rows, whose cells follow one another."""

    def __init__(self, parts: Sequence[Cells]) -> None:
        self.parts, self.per_row = parts, len(parts)
        self.n_cells = sum(part.n_cells for part in parts)

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, None]:
        codes = np.concatenate([part.assign(modifiers)[0] for part in self.parts])
        codes[1:] += np.cumsum([part.n_cells for part in self.parts[:-1]])[:, None]
        return codes, None


def side_by_side(cells: Sequence[Cells], most: int) -> Iterator[Cells]:
    """Join up to so many neighbouring cuts of the rows, which are then summed in one step."""
    for is_cut, run in itertools.groupby(cells, lambda x: isinstance(x, Everyone | Bins | Crossed)):
        while some := list(itertools.islice(run, max(most * is_cut, 1))):
            yield some[0] if len(some) == 1 else _SideBySide(some)


class Features(Cells):
    """Sums of the weights times each of several functions of the modifiers."""

    def __init__(self, evaluate: Callable[[Variables], np.ndarray], count: int) -> None:
        self.evaluate = evaluate  # gives shape (count, rows)
        self.n_cells = self.per_row = count

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, np.ndarray]:
        loadings = self.evaluate(modifiers)
        return np.broadcast_to(np.arange(self.n_cells)[:, None], loadings.shape), loadings


# Some rules' values, shape (rows, rules); or a table of them, and each row's place in it.
RuleBlock = tuple[np.ndarray, np.ndarray | None]


class RuleCells(Cells):
    """A cell for everyone and one for each rule, where the rules are fewer than their bins."""

    def __init__(self, evaluate: Callable[[Variables], Iterator[RuleBlock]], count: int) -> None:
        self.evaluate = evaluate
        self.n_cells = self.per_row = 1 + count

    def assign(self, modifiers: Variables) -> tuple[np.ndarray, np.ndarray]:
        blocks = (x if at is None else x[at] for x, at in self.evaluate(modifiers))
        loadings = np.column_stack([np.ones(len(modifiers)), *blocks]).T
        return np.broadcast_to(np.arange(self.n_cells)[:, None], loadings.shape), loadings

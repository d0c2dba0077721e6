"""Rows that can be summed over in chunks, whether they are in memory or on Dask workers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from ._parallel import map_threads

CHUNK_ROWS = 8192
PILOT_ROWS = 50_000

Chunk = TypeVar("Chunk", covariant=True)
Other = TypeVar("Other", bound="Rows")
Total = TypeVar("Total")
Same = TypeVar("Same", bound="Rows")


class Source(Protocol[Chunk]):
    """What a stage may ask of its rows without knowing where they are."""

    def __len__(self) -> int: ...

    def total(
        self, func: Callable[[Chunk], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        """Add up the arrays, or tuples of arrays, that `func` makes of each chunk."""

    def map(self, func: Callable[[Chunk], "Rows"]) -> Any:
        """Turn the rows into a Source of other rows."""

    def pilot(self) -> Chunk:
        """Return at most PILOT_ROWS rows, spread evenly, to place cuts and knots."""


class Rows:
    """Base of the frozen dataclasses whose array fields hold one value a row."""

    def __len__(self) -> int:
        raise NotImplementedError

    def take(self: Same, rows: slice | np.ndarray) -> Same:
        """Keep the rows that a slice, a mask or an array of positions picks."""
        taken = {name: _take(value, rows) for name, value in vars(self).items() if name[0] != "_"}
        if "first_row" in taken and isinstance(rows, slice):
            taken["first_row"] += rows.start
        return dataclasses.replace(self, **taken)  # type: ignore[type-var]

    def chunks(self: Same, chunk_rows: int = CHUNK_ROWS) -> list[Same]:
        if len(self) <= chunk_rows:
            return [self]
        return [self.take(slice(at, at + chunk_rows)) for at in range(0, len(self), chunk_rows)]

    def total(
        self: Same, func: Callable[[Same], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        return functools.reduce(add, map_threads(func, self.chunks(chunk_rows), threads))

    def map(self: Same, func: Callable[[Same], Other]) -> Other:
        return func(self)

    def pilot(self: Same) -> Same:
        return self if len(self) <= PILOT_ROWS else self.take(pilot_positions(len(self)))


def _take(value: Any, rows: slice | np.ndarray) -> Any:
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, Rows):
        return value.take(rows)
    if isinstance(value, tuple) and value and isinstance(value[0], Rows):
        return tuple(item.take(rows) for item in value)
    if isinstance(value, dict):
        return {key: _take(item, rows) for key, item in value.items()}
    return value


def add(left: Any, right: Any) -> Any:
    """Add two results of the same shape, entry by entry where they are tuples."""
    if isinstance(left, tuple):
        return tuple(add(one, other) for one, other in zip(left, right))
    return left + right


@functools.lru_cache(maxsize=4)
def pilot_positions(n_rows: int) -> np.ndarray:
    if n_rows <= PILOT_ROWS:
        return np.arange(n_rows)
    # One row at random from each stretch: a fixed step could fall in time with the data.
    edges = np.arange(PILOT_ROWS + 1) * n_rows // PILOT_ROWS
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])

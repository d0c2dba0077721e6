"""Rows that can be summed over in chunks, whether they are in memory or on Dask workers."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, Protocol, TypeVar, cast

import numpy as np

from ._parallel import map_threads

CHUNK_ROWS = 8192  # a few columns of them fit in a processor's cache
_SUMMED_ROWS = 2**18  # at a time, which keeps a sum's temporary columns to tens of megabytes
_FILLED_ROWS = 2**17  # likewise, for a step that makes whole columns
PILOT_ROWS = 50_000  # enough to place a quantile to 0.2% of the rows

Chunk = TypeVar("Chunk", covariant=True)
Other = TypeVar("Other", bound="Rows")
Total = TypeVar("Total")
Same = TypeVar("Same", bound="Rows")


class Source(Protocol[Chunk]):
    """What a stage may ask of its rows without knowing where they are."""

    in_memory: bool  # as opposed to on Dask

    def __len__(self) -> int: ...

    def total(
        self, func: Callable[[Chunk], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        """Add up the arrays, or tuples of arrays, that `func` makes of each chunk."""

    def later(
        self, func: Callable[[Chunk], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Callable[[], Total]:
        """Promise a total, which on Dask joins the next pass over the data."""

    def map(self, func: Callable[[Chunk], "Rows"]) -> Any:
        """Turn the rows into a Source of other rows."""

    def pilot(self) -> Chunk:
        """Return at most PILOT_ROWS rows, spread evenly, to place cuts and knots."""


class Rows:
    """Base of the frozen dataclasses whose array fields hold one value a row."""

    in_memory = True

    def __len__(self) -> int:
        raise NotImplementedError

    def take(self: Same, rows: slice | np.ndarray) -> Same:
        """Keep the rows that a slice, a mask or an array of positions picks."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and len(rows) == len(self):
            rows = np.flatnonzero(rows)  # once, and not for each field
        fields = [*vars(self).items()]  # another thread may be adding the pilot
        taken = {name: _take(value, rows) for name, value in fields if name[0] != "_"}
        if "first_row" in taken and isinstance(rows, slice):
            taken["first_row"] += rows.start
        rest = object.__new__(type(self))  # several times as fast as dataclasses.replace
        vars(rest).update(taken)
        return rest

    def chunks(self: Same, chunk_rows: int = CHUNK_ROWS) -> list[Same]:
        if len(self) <= chunk_rows:
            return [self]
        return [self.take(slice(at, at + chunk_rows)) for at in range(0, len(self), chunk_rows)]

    def map_chunks(
        self: Same, func: Callable[[Same], Total], threads: int, chunk_rows: int
    ) -> Iterator[Total]:
        """Yield `func` of each chunk, made only then, so that its caches are soon freed."""

        def of_chunk(start: int) -> Total:
            is_whole = len(self) <= chunk_rows
            return func(self if is_whole else self.take(slice(start, start + chunk_rows)))

        return map_threads(of_chunk, range(0, len(self) or 1, chunk_rows), threads)

    def new_columns(
        self: Same, func: Callable[[Same], dict[str, Any]], threads: int
    ) -> dict[str, Any]:
        """Return `func(self)`, whose arrays have the rows on their last axis, a chunk at a time.

        Its temporary arrays then stay small.
        """
        if len(self) <= _FILLED_ROWS:
            return func(self)
        found = func(self.take(slice(0, 1)))
        columns = {
            name: np.empty((*values.shape[:-1], len(self)), values.dtype)
            for name, values in found.items()
            if isinstance(values, np.ndarray)
        }

        def fill(start: int) -> None:
            rows = slice(start, start + _FILLED_ROWS)
            of_chunk = func(self.take(rows))
            for name, column in columns.items():
                column[..., rows] = of_chunk[name]

        list(map_threads(fill, range(0, len(self), _FILLED_ROWS), threads))
        return found | columns

    def total(
        self: Same, func: Callable[[Same], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        return functools.reduce(add, self.map_chunks(func, threads, chunk_rows))

    def later(
        self: Same, func: Callable[[Same], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Callable[[], Total]:
        return functools.partial(self.total, func, threads, chunk_rows)

    def map(self: Same, func: Callable[[Same], Other]) -> Other:
        return func(self)

    def pilot(self: Same) -> Same:
        return self if len(self) <= PILOT_ROWS else self._pilot

    @functools.cached_property
    def _pilot(self) -> Any:
        return self.take(pilot_positions(len(self)))


class Mapped(Generic[Other]):
    """Rows that are made afresh from each chunk of a source, so that all are never held."""

    def __init__(self, source: Source[Any], func: Callable[[Any], Other]) -> None:
        self.source = source
        self.func, self.in_memory = func, source.in_memory
        self._pilot = func(source.pilot())

    def __len__(self) -> int:
        return len(self.source) * len(self._pilot) // len(self.source.pilot())

    def total(
        self, func: Callable[[Other], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        return self.later(func, threads, chunk_rows)()

    def later(
        self, func: Callable[[Other], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Callable[[], Total]:
        return self.source.later(functools.partial(_then, self.func, func), threads, chunk_rows)

    def map(self, func: Callable[[Other], Same]) -> "Mapped[Same]":
        return Mapped(self, func)

    def pilot(self) -> Other:
        return self._pilot


def _then(first: Callable[[Any], Other], second: Callable[[Other], Total], rows: Rows) -> Total:
    return second(first(rows))


def sum_later(
    source: Source[Any], func: Callable[..., Total], threads: int = 1, **arguments: Any
) -> Callable[[], Total]:
    """Promise the sum of `func(rows, **arguments)` over chunks of the rows."""
    return source.later(functools.partial(func, **arguments), threads, _SUMMED_ROWS)


def sum_now(
    source: Source[Any], func: Callable[..., Total], threads: int = 1, **arguments: Any
) -> Total:
    return sum_later(source, func, threads, **arguments)()


class Summation(Protocol):
    """A result that takes one pass over the rows."""

    def sums(self, rows: Any) -> Any: ...

    def result(self, sums: Any) -> Any: ...


def in_one_pass(source: Source[Any], tasks: Sequence[Summation], threads: int = 1) -> list:
    promised = [sum_later(source, task.sums, threads) for task in tasks]
    return [task.result(sums()) for task, sums in zip(tasks, promised)]


def all_rows(source: Source[Same]) -> Same | None:
    """Return the rows themselves, unless they are on Dask and more than the pilot."""
    if source.in_memory:
        return cast(Same, source)
    return source.pilot() if len(source) <= PILOT_ROWS else None


def stacked(parts: Sequence[Any]) -> Any:
    """Join rows end to end, which undoes `Rows.take`."""
    first = parts[0]
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, Rows):
        names = [name for name in vars(first) if name[0] != "_"]
        joined = {name: stacked([vars(part)[name] for part in parts]) for name in names}
        return dataclasses.replace(first, **joined)  # type: ignore[type-var]
    if isinstance(first, tuple) and first and isinstance(first[0], Rows):
        return tuple(map(stacked, zip(*parts)))
    if isinstance(first, dict):
        return {key: stacked([part[key] for part in parts]) for key in first}
    return first


def _take(value: Any, rows: slice | np.ndarray) -> Any:
    if value is None or type(value) is str:
        return value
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

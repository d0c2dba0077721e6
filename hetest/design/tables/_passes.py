"""Rows that stay on Dask's workers, and the passes that add them up.

Every task is a pure function of its partition, so Dask can rerun one whose worker died.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ..._core import CHUNK_ROWS, PILOT_ROWS, Rows, Sample, Table, add, pilot_positions, stacked
from ._allocator import reusing_memory

Chunk = TypeVar("Chunk", bound=Rows)
Other = TypeVar("Other", bound=Rows)
Total = TypeVar("Total")
Step = Callable[[Any], Any]

_FAN_IN = 4  # results added in one task, which bounds a worker's memory
_ONE_PASS_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class _Opaque:
    """A callable that Dask neither looks inside nor hashes."""

    func: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        with reusing_memory():
            return self.func(*args)


def _add_all(*results: Any) -> Any:
    return functools.reduce(add, results)


def sum_over(parts: Sequence[Table], funcs: Sequence[Callable[[Table], Any]]) -> Any:
    """Apply each function to its partition, and add the results in a tree that no worker sways."""
    import dask

    tasks = [
        dask.delayed(_Opaque(func), pure=False, traverse=False, name=None)(part)
        for part, func in zip(parts, funcs)
    ]
    while len(tasks) > 1:
        tasks = [
            dask.delayed(_add_all)(*tasks[at : at + _FAN_IN])
            for at in range(0, len(tasks), _FAN_IN)
        ]
    return tasks[0].compute()


@dataclass(frozen=True, eq=False)
class _Request:
    steps: tuple[Step, ...]
    func: Step
    chunk_rows: int


def _serve(read: Callable[[Table], Sample], requests: list[_Request], table: Table) -> tuple:
    """Requests that begin with the same steps share those rows."""

    @functools.cache
    def rows(steps: tuple[Step, ...]) -> Rows:
        return steps[-1](rows(steps[:-1])) if steps else read(table)

    try:
        return tuple(rows(each.steps).total(each.func, 1, each.chunk_rows) for each in requests)
    finally:
        rows.cache_clear()  # the cache refers to itself, and would keep the partition alive


class Passes:
    """The partitions, and the totals that wait for the next pass over them."""

    def __init__(self, parts: Sequence[Table], reads: Sequence[Callable[[Table], Sample]]) -> None:
        self.parts, self.reads = parts, reads
        self.waiting: list[_Promise] = []

    def run(self, asked: "_Promise") -> None:
        with _ONE_PASS_AT_A_TIME:
            promises = list(dict.fromkeys([*self.waiting, asked]))
            self.waiting = []
            requests = [each.request for each in promises]
            funcs = [functools.partial(_serve, read, requests) for read in self.reads]
            for each, total in zip(promises, sum_over(self.parts, funcs)):
                each.results.append(total)


class _Promise:
    def __init__(self, passes: Passes, request: _Request) -> None:
        self.passes = passes
        self.request = request
        self.results = list[Any]()
        passes.waiting.append(self)

    def __call__(self) -> Any:
        if not self.results:
            self.passes.run(self)
        return self.results[0]


def _pilot_rows(sample: Sample, n_rows: int) -> list[Sample]:
    """Pick the same rows that an in-memory run would use to place cuts and knots."""
    positions = pilot_positions(n_rows) - sample.first_row
    return [sample.take(positions[(positions >= 0) & (positions < len(sample))])]


class Partitioned(Generic[Chunk]):
    """Rows that are rebuilt from their partitions for each pass, so that memory stays flat.

    When the pilot holds them all, no pass is needed.
    """

    in_memory = False

    def __init__(
        self, passes: Passes, n_rows: int, steps: tuple[Step, ...] = (), pilot: Chunk | None = None
    ) -> None:
        self.passes, self.n_rows, self.steps, self._pilot = passes, n_rows, steps, pilot

    def __len__(self) -> int:
        return self.n_rows

    def pilot(self) -> Chunk:
        if self._pilot is None:
            pick = functools.partial(_pilot_rows, n_rows=self.n_rows)
            self._pilot = stacked(_Promise(self.passes, _Request((), pick, np.iinfo(int).max))())
        return self._pilot

    def map(self, func: Callable[[Chunk], Other]) -> "Partitioned[Other]":
        return Partitioned(self.passes, self.n_rows, (*self.steps, func), func(self.pilot()))

    def later(
        self, func: Callable[[Chunk], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Callable[[], Total]:
        if self.n_rows <= PILOT_ROWS:
            return self.pilot().later(func, threads, chunk_rows)
        return _Promise(self.passes, _Request(self.steps, func, chunk_rows))

    def total(
        self, func: Callable[[Chunk], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        return self.later(func, threads, chunk_rows)()

"""Run the design stage on a Dask frame, whose rows stay on the workers."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._core import CHUNK_ROWS, PILOT_ROWS, Rows, Sample, Table, add, pilot_positions
from ._arguments import column_named
from ._frames import index_names, usable_names
from ._roles import CLUSTER, KeptRows, Roles, columns_of
from ._tally import Coder, Tally

Chunk = TypeVar("Chunk", bound=Rows)
Other = TypeVar("Other", bound=Rows)
Total = TypeVar("Total")
Read = Callable[[pd.DataFrame, int], Chunk]  # takes a partition and the number of its first row

_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class Partitioned(Generic[Chunk]):
    """Rows that are rebuilt from their partitions for each pass, so that memory stays flat.

    Every task is a pure function of its partition, so Dask can rerun one whose worker died.
    """

    parts: Sequence[Table]  # delayed tables
    first_rows: Sequence[int]
    n_rows: int
    read: Read[Chunk]
    sample: Chunk

    def __len__(self) -> int:
        return self.n_rows

    def pilot(self) -> Chunk:
        return self.sample

    def map(self, func: Callable[[Chunk], Other]) -> "Partitioned[Other]":
        read = functools.partial(_then, self.read, func)
        return Partitioned(self.parts, self.first_rows, self.n_rows, read, func(self.sample))

    def total(
        self, func: Callable[[Chunk], Total], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Total:
        task = functools.partial(_total, self.read, func, chunk_rows)
        return _sum_tasks(_tasks(task, self.parts, self.first_rows))


def _then(read: Read[Chunk], func: Callable[[Chunk], Other], table: Table, first_row: int) -> Other:
    return func(read(table, first_row))


def _total(
    read: Read[Chunk], func: Callable[[Chunk], Total], size: int, table: Table, first_row: int
) -> Total:
    return read(table, first_row).total(func, 1, size)


@dataclass(frozen=True)
class _Opaque:
    """A callable that Dask neither looks inside nor hashes."""

    func: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.func(*args)


def _tasks(func: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    import dask

    task = dask.delayed(_Opaque(func), pure=False, traverse=False, name=None)
    return [task(*each) for each in zip(*arguments)]


def _add_all(*results: Any) -> Any:
    return functools.reduce(add, results)


def _sum_tasks(tasks: list[Any]) -> Any:
    """Add results in a fixed tree, so that which worker ran what changes no digit."""
    import dask

    while len(tasks) > 1:
        tasks = [
            dask.delayed(_add_all)(*tasks[at : at + _FAN_IN])
            for at in range(0, len(tasks), _FAN_IN)
        ]
    return tasks[0].compute()


def _count(roles: Roles, table: pd.DataFrame) -> list[Tally]:
    rows = roles.select(table, learn=False)
    return [Tally(len(rows), rows.left_out, rows.missing_in, rows.arms)]


def _pick(roles: Roles, table: pd.DataFrame, positions: np.ndarray) -> list[pd.DataFrame]:
    return [table.iloc[roles.select(table, learn=False).positions[positions]]]


def _tally(roles: Roles, table: pd.DataFrame) -> list[Tally]:
    return [Tally.of(roles, roles.read(table, learn=False))]


def _read(coder: Coder, table: pd.DataFrame, first_row: int) -> Sample:
    return coder.sample(coder.roles.read(table, learn=False), first_row)


def read_partitioned(
    roles: Roles, frame: Table
) -> tuple[Partitioned[Sample], Coder, Tally, KeptRows]:
    """Return all the rows, their coding, their tally, and the pilot's rows as evaluated."""
    _check_supported(roles)
    given = {**roles.arguments, "subset": roles.subset}
    named = [column_named(value, usable_names(frame), str(key)) for key, value in given.items()]
    used = dict.fromkeys(columns_of(roles.predictors + roles.responses) + list(filter(None, named)))
    if any(name in used for name in index_names(frame)):
        frame = frame.reset_index()
    parts = frame[list(used)].to_delayed()
    counts = _sum_tasks(_tasks(functools.partial(_count, roles), parts))
    _add_all(*counts).check_rows(roles.missing)
    pilot = roles.read(_gather_pilot(roles, parts, counts), learn=True)
    _check_row_wise(roles, sum(each.n_rows for each in counts))
    tallies = _sum_tasks(_tasks(functools.partial(_tally, roles), parts))
    tally = _add_all(*tallies)
    coder = tally.settle(roles)
    sizes = np.array([each.n_rows for each in tallies])
    source = Partitioned(
        [part for part, size in zip(parts, sizes) if size],
        (sizes.cumsum() - sizes)[sizes > 0].tolist(),
        tally.n_rows,
        functools.partial(_read, coder),
        coder.sample(pilot),
    )
    return source, coder, tally, pilot


def _check_supported(roles: Roles) -> None:
    refused = {
        "cluster=": CLUSTER in roles.arguments,
        "A Surv(time, event) outcome": roles.event is not None,
        "missing='mar'": roles.missing == "mar",
    }
    for option in (option for option, asked in refused.items() if asked):
        raise ValueError(
            f"{option} cannot run on a Dask frame. Leave it out, or use data.compute()."
        )
    for name, value in {**roles.arguments, "subset": roles.subset}.items():
        if value is not None and not isinstance(value, str):
            raise ValueError(
                f"With a Dask frame, {name}= must name a column, since an array cannot be "
                "matched to its partitions. Add it with data.assign()."
            )


def _gather_pilot(roles: Roles, parts: Sequence[Table], counts: list[Tally]) -> pd.DataFrame:
    """Fetch the same rows that an in-memory run would use to place cuts and knots."""
    ends = np.cumsum([each.n_rows for each in counts])
    positions = pilot_positions(int(ends[-1]))
    shares = np.split(positions, np.searchsorted(positions, ends[:-1]))
    wanted = [
        (p, s - end + c.n_rows) for p, s, end, c in zip(parts, shares, ends, counts) if len(s)
    ]
    pieces = _sum_tasks(_tasks(functools.partial(_pick, roles), *zip(*wanted)))
    return pd.concat(pieces, ignore_index=True)


def _check_row_wise(roles: Roles, n_rows: int) -> None:
    """Refuse a term that each partition would compute differently."""
    for factor in roles.predictors + roles.responses:
        # A summary learned from a sample is not the frame's own. The arms are picked before any
        # sample is drawn.
        is_inexact = n_rows > PILOT_ROWS or factor is roles.treatment
        if factor.reads_other_rows or (factor.has_summaries and is_inexact):
            raise ValueError(
                f"The term {factor.text} depends on other rows, so the partitions of a Dask frame "
                "would disagree on it. Use center() or standardize(), or compute it as a column "
                "first."
            )

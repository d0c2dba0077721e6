"""Run the design stage on a Dask frame, whose rows stay on the workers."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .._rows import CHUNK_ROWS, PILOT_ROWS, Rows, add, pilot_positions
from .._sample import Sample
from ._arguments import column_named
from ._build import Design, assemble
from ._census import Census, Coder
from ._frames import index_names, usable_names
from ._spec import CLUSTER, Spec, columns_of

Chunk = TypeVar("Chunk", bound=Rows)
Other = TypeVar("Other", bound=Rows)

_FAN_IN = 4


@dataclass(frozen=True, eq=False)
class Partitioned(Generic[Chunk]):
    """Rows that are rebuilt from their partitions for each pass, so that memory stays flat.

    Every task is a pure function of its partition, so Dask can rerun one whose worker died.
    """

    parts: Sequence[Any]  # delayed tables
    first_rows: Sequence[int]
    n_rows: int
    read: Callable[[pd.DataFrame, int], Chunk]
    sample: Chunk

    def __len__(self) -> int:
        return self.n_rows

    def pilot(self) -> Chunk:
        return self.sample

    def map(self, func: Callable[[Chunk], Other]) -> "Partitioned[Other]":
        read = functools.partial(_then, self.read, func)
        return Partitioned(self.parts, self.first_rows, self.n_rows, read, func(self.sample))

    def total(
        self, func: Callable[[Chunk], Any], threads: int = 1, chunk_rows: int = CHUNK_ROWS
    ) -> Any:
        task = functools.partial(_total, self.read, func, chunk_rows)
        return _sum_tasks(_tasks(task, self.parts, self.first_rows))


def _then(read: Callable[..., Any], func: Callable[..., Any], table: Any, first_row: int) -> Any:
    return func(read(table, first_row))


def _total(
    read: Callable[..., Rows], func: Any, chunk_rows: int, table: Any, first_row: int
) -> Any:
    return read(table, first_row).total(func, 1, chunk_rows)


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


def _count(spec: Spec, table: pd.DataFrame) -> list[Census]:
    rows = spec.select(table, learn=False)
    return [Census(len(rows), rows.left_out, rows.missing_in, rows.arms)]


def _pick(spec: Spec, table: pd.DataFrame, positions: np.ndarray) -> list[pd.DataFrame]:
    return [table.iloc[spec.select(table, learn=False).positions[positions]]]


def _census(spec: Spec, table: pd.DataFrame) -> list[Census]:
    return [Census.of(spec, spec.read(table, learn=False))]


def _read(coder: Coder, table: pd.DataFrame, first_row: int) -> Sample:
    return coder.sample(coder.spec.read(table, learn=False), first_row)


def build_partitioned_design(spec: Spec, frame: Any) -> Design:
    _check_supported(spec)
    given = {**spec.arguments, "subset": spec.subset}
    named = [column_named(value, usable_names(frame), str(key)) for key, value in given.items()]
    used = dict.fromkeys(columns_of(spec.predictors + spec.responses) + list(filter(None, named)))
    if any(name in used for name in index_names(frame)):
        frame = frame.reset_index()
    parts = frame[list(used)].to_delayed()
    counts = _sum_tasks(_tasks(functools.partial(_count, spec), parts))
    _add_all(*counts).check_rows(spec.missing)
    pilot = spec.read(_gather_pilot(spec, parts, counts), learn=True)
    _check_row_wise(spec, sum(each.n_rows for each in counts))
    censuses = _sum_tasks(_tasks(functools.partial(_census, spec), parts))
    census, notes = _add_all(*censuses), list[Warning]()
    coder = census.settle(spec, notes)
    sizes = np.array([each.n_rows for each in censuses])
    source = Partitioned(
        [part for part, size in zip(parts, sizes) if size],
        (sizes.cumsum() - sizes)[sizes > 0].tolist(),
        census.n_rows,
        functools.partial(_read, coder),
        coder.sample(pilot),
    )
    return assemble(source, coder, census, pilot, notes, None)


def _check_supported(spec: Spec) -> None:
    refused = {
        "cluster=": CLUSTER in spec.arguments,
        "A Surv(time, event) outcome": spec.event is not None,
        "missing='mar'": spec.missing == "mar",
    }
    for option in (option for option, asked in refused.items() if asked):
        raise ValueError(
            f"{option} cannot run on a Dask frame. Leave it out, or use data.compute()."
        )
    for name, value in {**spec.arguments, "subset": spec.subset}.items():
        if value is not None and not isinstance(value, str):
            raise ValueError(
                f"With a Dask frame, {name}= must name a column, since an array cannot be "
                "matched to its partitions. Add it with data.assign()."
            )


def _gather_pilot(spec: Spec, parts: Sequence[Any], counts: list[Census]) -> pd.DataFrame:
    """Fetch the same rows that an in-memory run would use to place cuts and knots."""
    ends = np.cumsum([each.n_rows for each in counts])
    positions = pilot_positions(int(ends[-1]))
    shares = np.split(positions, np.searchsorted(positions, ends[:-1]))
    wanted = [
        (p, s - end + c.n_rows) for p, s, end, c in zip(parts, shares, ends, counts) if len(s)
    ]
    pieces = _sum_tasks(_tasks(functools.partial(_pick, spec), *zip(*wanted)))
    return pd.concat(pieces, ignore_index=True)


def _check_row_wise(spec: Spec, n_rows: int) -> None:
    """Refuse a term that each partition would compute differently."""
    for factor in spec.predictors + spec.responses:
        # A summary learned from a sample is not the frame's own. The arms are picked before any
        # sample is drawn.
        is_inexact = n_rows > PILOT_ROWS or factor is spec.treatment
        if factor.reads_other_rows or (factor.has_summaries and is_inexact):
            raise ValueError(
                f"The term {factor.text} depends on other rows, so the partitions of a Dask frame "
                "would disagree on it. Use center() or standardize(), or compute it as a column "
                "first."
            )

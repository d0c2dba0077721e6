"""Read a table in memory, or a Dask frame partition by partition, to the same `FirstLook`."""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import PILOT_ROWS, Level, Sample, Source, Table, pilot_positions
from ._coding import inconsistent
from ._groups import Placement
from ._roles import KeptRows, Roles, columns_of
from ._tally import Coder, Tally
from .tables._arguments import column_named
from .tables._frames import index_names, is_dask, usable_names
from .tables._passes import Partitioned, Passes, sum_over

_PROBE_ROWS = 200  # of each partition


@dataclass(frozen=True, eq=False)
class FirstLook:
    """What a first look at every row found."""

    tally: Tally
    rows: KeptRows  # all of them, or some from each partition
    placements: list[Placement]  # one for each table that has rows left
    code: Callable[[Coder, Sequence[Placement]], Source[Sample]]


def open_table(table: Table, roles: Roles) -> "InMemory | Frame":
    return Frame(table, roles) if is_dask(table) else InMemory(table)


@dataclass(frozen=True, eq=False)
class InMemory:
    table: Table

    def count_arms(self, roles: Roles) -> Counter[Level]:
        return roles.select(self.table, learn=True).arms

    def read(self, roles: Roles) -> FirstLook:
        rows = roles.read(self.table, learn=True)
        return FirstLook(
            Tally.of(roles, rows),
            rows,
            [Placement(0, 0)],
            lambda coder, at: coder.sample(rows, *at),
        )


@dataclass(frozen=True, eq=False)
class _Seen:
    """What the first pass brings back from some partitions."""

    tallies: list[Tally]
    raw_sizes: list[int]
    tables: list[pd.DataFrame]  # the partitions themselves, while they are few enough rows
    probes: list[pd.DataFrame]

    @property
    def is_small(self) -> bool:
        return sum(self.raw_sizes) <= PILOT_ROWS

    def __add__(self, other: "_Seen") -> "_Seen":
        both = _Seen(*map(operator.add, vars(self).values(), vars(other).values()))
        probes = both.probes[:: len(both.probes) * _PROBE_ROWS // PILOT_ROWS + 1]
        return replace(both, tables=both.tables * both.is_small, probes=probes)


def _look(roles: Roles, evaluates: bool, table: pd.DataFrame) -> _Seen:
    rows = (roles.read if evaluates else roles.select)(table, learn=False)
    tally = Tally(len(rows), rows.left_out, rows.missing_in, rows.arms)
    probe = table.iloc[rows.positions[:: len(rows) // _PROBE_ROWS + 1]]
    tables = [table] if 0 < len(table) <= PILOT_ROWS else []
    tallies = [Tally.of(roles, rows) if evaluates else tally]
    return _Seen(tallies, [len(table)], tables, [probe] if len(probe) else [])


def _pick(roles: Roles, positions: np.ndarray, table: pd.DataFrame) -> list[pd.DataFrame]:
    return [table.iloc[roles.select(table, learn=False).positions[positions]]]


def _code(coder: Coder, placement: Placement, table: pd.DataFrame) -> Sample:
    return coder.sample(coder.roles.read(table, learn=False), placement)


def _stack(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join partitions. pandas alone makes numbers or text of categories that differ among them."""
    whole = pd.concat(tables, ignore_index=True)
    for name in whole:
        dtypes = [table[name].dtype for table in tables if table[name].notna().any()]
        if not dtypes or not all(isinstance(each, pd.CategoricalDtype) for each in dtypes):
            continue
        if all(each.categories.equals(dtypes[0].categories) for each in dtypes):
            whole[name] = whole[name].astype(dtypes[0])
        elif any(each.ordered for each in dtypes):
            raise inconsistent(str(name))
        else:
            whole[name] = whole[name].astype(object).astype("category")
    return whole


class Frame:
    """A Dask frame. If it is no larger than a pilot, `table` holds it after the first pass."""

    def __init__(self, frame: Table, roles: Roles) -> None:
        given = {**roles.arguments, "subset": roles.subset}
        for name, value in given.items():
            if value is not None and not isinstance(value, str):
                raise ValueError(
                    f"With a Dask frame, {name}= must name a column, since an array cannot be "
                    "matched to its partitions. Add it with data.assign()."
                )
        if roles.predictions:
            raise ValueError("Precomputed cannot run on a Dask frame. Use 'spline' or 'glm'.")
        named = [column_named(value, usable_names(frame), str(key)) for key, value in given.items()]
        used = dict.fromkeys(columns_of(roles.expressions) + list(filter(None, named)))
        if any(name in used for name in index_names(frame)):
            frame = frame.reset_index()
        self.parts, self.table = frame[list(used)].to_delayed(), None

    def _look(self, roles: Roles, *, evaluates: bool) -> _Seen:
        return sum_over(self.parts, [functools.partial(_look, roles, evaluates)] * len(self.parts))

    def count_arms(self, roles: Roles) -> Counter[Level]:
        return sum((each.arms for each in self._look(roles, evaluates=False).tallies), Counter())

    def read(self, roles: Roles) -> FirstLook:
        if self.table is not None:
            return InMemory(self.table).read(roles)
        learns = any(each.learns for each in roles.expressions)
        seen = self._look(roles, evaluates=not learns)
        functools.reduce(operator.add, seen.tallies).check_rows(roles)
        if seen.is_small:
            self.table = _stack(seen.tables)
            reading = self.read(roles)
            _check_row_wise(roles, reading.tally.n_rows)
            return reading
        examples = self._gather_pilot(roles, seen) if learns else seen.probes
        rows = roles.read(_stack(examples), learn=True)
        _check_row_wise(roles, sum(each.n_rows for each in seen.tallies))
        return self._reading(self._look(roles, evaluates=True) if learns else seen, rows)

    def _reading(self, seen: _Seen, rows: KeptRows) -> FirstLook:
        sizes = np.array([each.n_rows for each in seen.tallies])
        raw_sizes = np.array(seen.raw_sizes)
        starts = np.c_[sizes.cumsum() - sizes, raw_sizes.cumsum() - raw_sizes][sizes > 0]
        parts = [part for part, size in zip(self.parts, sizes) if size]

        def code(coder: Coder, placements: Sequence[Placement]) -> Partitioned[Sample]:
            reads = [functools.partial(_code, coder, each) for each in placements]
            return Partitioned(Passes(parts, reads), int(sizes.sum()))

        tally = functools.reduce(operator.add, seen.tallies)
        return FirstLook(tally, rows, [Placement(*each) for each in starts.tolist()], code)

    def _gather_pilot(self, roles: Roles, seen: _Seen) -> list[pd.DataFrame]:
        """Fetch the rows from which transforms such as center() learn."""
        ends = np.cumsum([each.n_rows for each in seen.tallies])
        positions = pilot_positions(int(ends[-1]))
        shares = np.split(positions, np.searchsorted(positions, ends[:-1]))
        wanted = [
            (part, functools.partial(_pick, roles, share - end + tally.n_rows))
            for part, share, end, tally in zip(self.parts, shares, ends, seen.tallies)
            if len(share)
        ]
        return sum_over(*zip(*wanted))


def _check_row_wise(roles: Roles, n_rows: int) -> None:
    """Refuse a term that each partition would compute differently."""
    for factor in roles.expressions:
        # A summary learned from a sample is not the frame's own. The arms are picked before any
        # sample is drawn.
        is_inexact = n_rows > PILOT_ROWS or factor is roles.treatment
        if factor.reads_other_rows or (factor.has_summaries and is_inexact):
            raise ValueError(
                f"The term {factor.text} depends on other rows, so the partitions of a Dask frame "
                "would disagree on it. Use center() or standardize(), or compute it as a column "
                "first."
            )

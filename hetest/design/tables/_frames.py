"""Tables of any library, and their columns as pandas Series."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..._core import Table
from ._columns import from_arrow


def is_dask(data: Table) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def column_names(data: Table) -> list[Hashable]:
    return list(getattr(data, "column_names", None) or data.columns) if _is_table(data) else []


def index_names(data: Table) -> list[Hashable]:
    """Return the named levels of a pandas or Dask index, which serve as columns too."""
    table = data._meta if is_dask(data) else data
    names = table.index.names if isinstance(table, pd.DataFrame) else []
    return [name for name in names if name is not None and name not in table.columns]


def usable_names(data: Table) -> list[Hashable]:
    return column_names(data) + index_names(data)


def _is_table(data: Table) -> bool:
    return hasattr(type(data), "column_names") or hasattr(type(data), "columns")


def as_table(data: Table, argument: str = "data") -> Table:
    """Leave tables alone, since only their used columns get converted; frame the rest."""
    if hasattr(type(data), "collect"):
        raise TypeError(f"{argument} is a lazy table. Call .collect() on it first.")
    if _is_table(data):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(_for_pandas(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise ValueError(
                f"{argument} must hold one-dimensional columns of one length: {error}."
            ) from None
    if isinstance(data, tuple) and data and _is_table(data[0]):
        raise TypeError(f"{argument} is a tuple, as pyreadstat returns. Pass its first item.")
    raise TypeError(
        f"{argument} must be a pandas, Polars, Arrow or Dask table or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def _for_pandas(columns: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Convert Polars and Arrow columns, which pandas would read as bare values."""
    return {
        name: as_series(values).array if hasattr(values, "to_pandas") else values
        for name, values in columns.items()
    }


def row_index(table: Table) -> pd.Index:
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))


def get_column(table: Table, name: Hashable) -> pd.Series:
    if column_names(table).count(name) > 1:
        raise ValueError(
            f"The data has a duplicated column {name!r}. Rename or drop all but one of them."
        )
    if name in index_names(table):
        return pd.Series(table.index.get_level_values(name).array)
    return as_series(table[name])


def as_series(values: Any) -> pd.Series:
    """Return the values as a Series with the default index."""
    if not isinstance(values, pd.Series) and hasattr(values, "to_pandas"):
        values = _from_arrow(values)
    if isinstance(values, pd.Series):
        return pd.Series(values.array, copy=False)
    if isinstance(values, list | tuple) and any(pd.isna(each) is True for each in values):
        return pd.Series(values, dtype=object)  # as floats, long identifiers would merge
    return pd.Series(values, copy=False)


def _from_arrow(values: Any) -> pd.Series:
    kind = str(getattr(values, "dtype", ""))
    if kind.startswith("Enum"):
        levels = values.dtype.categories.to_list()
        return pd.Series(pd.Categorical(values.to_list(), levels, ordered=True))
    if kind.startswith("Categorical"):  # whose categories are in no order that anyone chose
        return pd.Series(values.to_list(), dtype="category")
    if kind.startswith(("Int", "UInt")) and (values.null_count() or kind.endswith("128")):
        return pd.Series(values.to_list(), dtype=object)
    try:
        return values.to_pandas() if kind else from_arrow(values)
    except ImportError:  # Polars without pyarrow
        return pd.Series(values.to_list())


def unknown_column(name: str, columns: Sequence[Hashable], where: str) -> ValueError:
    fix = _likely_fix(name, columns)
    return ValueError(f"{where} uses {name!r}, which is not a column of the data. {fix}")


def _likely_fix(name: str, columns: Sequence[Hashable]) -> str:
    import difflib

    names = [str(column) for column in columns]
    for joined, mark in itertools.product(names, ";\t,| "):
        parts = [part.strip(" \"'") for part in joined.split(mark)]
        # A name with a space or a comma in it is ordinary, unless it is the only one.
        if name in parts and len(parts) > 2 and (len(names) == 1 or mark in ";\t"):
            return f"The columns are run together as {joined[:60]!r}. Read it with sep={mark!r}."
    unnamed = [each for each in names if re.fullmatch(r"Unnamed: [1-9]\d*|_duplicated_\d+", each)]
    if unnamed and 2 * len(unnamed) >= len(names) - 1:
        return (
            f"Its columns have no names ({unnamed[0]!r}), as when a title stands above them. "
            "Read the file with skiprows= or header=."
        )
    by_folded = {each.casefold(): column for each, column in zip(names, columns)}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f"Did you mean {by_folded[nearest[0]]!r}?" if nearest else f"It has {columns[:12]}."

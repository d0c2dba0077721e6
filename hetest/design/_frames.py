"""Tables of any library as pandas frames, and arguments that hold one value a row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def is_dask(data: Any) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def column_names(data: Any) -> list[Any]:
    return list(getattr(data, "column_names", None) or data.columns) if _is_table(data) else []


def _is_table(data: Any) -> bool:
    return hasattr(type(data), "column_names") or hasattr(type(data), "columns")


def as_table(data: Any, argument: str = "data") -> Any:
    """Leave tables alone, since only their used columns get converted; frame the rest."""
    if hasattr(type(data), "collect"):
        raise TypeError(f"{argument} is a lazy table. Call .collect() on it first.")
    if _is_table(data):
        return data
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise ValueError(
                f"{argument} must hold one-dimensional columns of one length: {error}."
            ) from None
    raise TypeError(
        f"{argument} must be a pandas, Polars, Arrow or Dask table or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def row_index(table: Any) -> pd.Index:
    return table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table))


def get_column(table: Any, name: Any) -> pd.Series:
    if column_names(table).count(name) > 1:
        raise ValueError(
            f"The data has a duplicated column {name!r}. Rename or drop all but one of them."
        )
    return as_series(table[name])


def as_series(values: Any) -> pd.Series:
    """Return the values as a Series with the default index."""
    if not isinstance(values, pd.Series) and hasattr(values, "to_pandas"):
        values = _from_arrow(values)
    if isinstance(values, pd.Series):
        return pd.Series(values.array, copy=False)
    return pd.Series(values, copy=False)


def _from_arrow(values: Any) -> pd.Series:
    kind = str(getattr(values, "dtype", ""))
    if kind.startswith("Enum"):
        levels = values.dtype.categories.to_list()
        return pd.Series(pd.Categorical(values.to_list(), levels, ordered=True))
    try:
        return values.to_pandas()
    except ImportError:  # Polars without pyarrow
        return pd.Series(values.to_list())


def row_values(table: Any, spec: Any, argument: str) -> pd.Series:
    """Resolve a column name, or an array or Series as long as the table."""
    if isinstance(spec, str):
        if spec not in column_names(table):
            raise unknown_column(spec, column_names(table), f"{argument}=")
        return get_column(table, spec)
    if isinstance(spec, pd.DataFrame) and spec.shape[1] == 1:
        spec = spec.iloc[:, 0]
    if isinstance(spec, np.ndarray) and spec.shape[1:] == (1,):
        spec = spec[:, 0]
    if not hasattr(spec, "__len__") or getattr(spec, "ndim", 1) != 1:
        raise TypeError(f"{argument} must be a column name or hold one value for each row.")
    if len(spec) != len(table):
        raise ValueError(
            f"{argument} has {len(spec):,} values but the data has {len(table):,} rows. "
            "Give one value for each row, before any are dropped."
        )
    if isinstance(spec, pd.Series) and isinstance(table, pd.DataFrame):
        spec = _align(spec, table.index, argument)
    return as_series(spec)


def _align(series: pd.Series, index: pd.Index, argument: str) -> pd.Series:
    if series.index.equals(index):
        return series
    if series.index.is_unique and index.is_unique and index.isin(series.index).all():
        return series.reindex(index)
    default = pd.RangeIndex(len(index))
    if series.index.equals(default) or index.equals(default):
        return series
    raise ValueError(
        f"The index of {argument} does not match the data's. Reindex it, or pass "
        "its .to_numpy() to match rows by position."
    )


def subset_mask(table: Any, subset: Any) -> np.ndarray:
    """Read a mask, the name of a column that is one, or a list of index labels."""
    if not isinstance(subset, str):
        if not hasattr(subset, "__len__"):
            raise TypeError("subset must be a boolean mask, a column name or index labels.")
        if pd.api.types.infer_dtype(as_series(subset).dropna()) != "boolean":
            return _label_mask(row_index(table), subset)
    mask = row_values(table, subset, "subset")
    if not mask.dropna().isin([True, False]).all():
        raise ValueError(f"subset={subset!r} must name a column of True and False.")
    return mask.astype("boolean").fillna(False).to_numpy(dtype=bool)


def _label_mask(index: pd.Index, subset: Any) -> np.ndarray:
    labels = pd.Index(list(subset))
    if not labels.isin(index).all() or (index.is_unique and not labels.is_unique):
        raise ValueError(
            "subset must be a boolean mask, or distinct labels of the data's index. "
            "Turn a 0/1 column into a mask with `== 1`."
        )
    return np.asarray(index.isin(labels))


def unknown_column(name: str, columns: list[Any], where: str) -> ValueError:
    import difflib

    by_folded = {str(column).casefold(): column for column in columns}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    fix = f"Did you mean {by_folded[nearest[0]]!r}?" if nearest else f"It has {columns[:12]}."
    return ValueError(f"{where} uses {name!r}, which is not a column of the data. {fix}")

"""Arguments that hold one value a row, such as weights= and subset=, matched to the table."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..._core import RowValues, Table
from ._columns import standardise, widen
from ._frames import as_series, get_column, row_index, unknown_column, usable_names

FEWEST_ROWS = 20  # with fewer, no test here has any power
_NEARLY_ALL = 0.9  # of two indexes' labels shared; by judgement


def column_named(given: RowValues, columns: list[Hashable], argument: str) -> Hashable:
    """Return the column that an argument names, or None if it holds values instead."""
    names = list(given) if isinstance(given, list | tuple) and 0 < len(given) <= 10 else []
    if names and argument != "subset" and all(isinstance(name, str) for name in names):
        if len(names) > 1:
            raise ValueError(
                f"{argument} takes one column, not {len(names)}. For one group for each "
                f"combination of them, pass data.groupby({names!r}).ngroup()."
            )
        (given,) = names
    if not isinstance(given, str):
        return None
    if given in columns:
        return given
    has_operator = re.search(r"[<>=~&|*/+(]| (in|and|or|-) ", given)
    if has_operator and any(word in columns for word in re.findall(r"\w+", given)):
        raise ValueError(
            f"{argument} takes a column's name or a value for each row, not an expression. "
            f"Pass {argument}=data.eval({given!r})."
        )
    raise unknown_column(given, columns, f"{argument}=")


def strata_columns(strata: RowValues) -> list[RowValues]:
    """Split strata= into its columns, each a name or a value a row."""
    if isinstance(strata, pd.DataFrame):
        return [strata.iloc[:, at] for at in range(strata.shape[1])]
    if isinstance(strata, list | tuple) and len(strata) < FEWEST_ROWS:
        if not strata:
            raise ValueError("strata is an empty list. Name a column, or leave strata= out.")
        return list(strata)
    return [] if strata is None else [strata]


def row_values(table: Table, given: RowValues, argument: str) -> pd.Series:
    """Resolve a column name, or an array or Series as long as the table."""
    if (name := column_named(given, usable_names(table), argument)) is not None:
        return get_column(table, name)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, np.ndarray) and given.shape[1:] == (1,):
        given = given[:, 0]
    if not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1:
        raise TypeError(f"{argument} must be a column name or hold one value for each row.")
    if len(given) != len(table):
        raise ValueError(
            f"{argument} has {len(given):,} values but the data has {len(table):,} rows. "
            "Give one value for each row, before any are dropped."
        )
    if isinstance(given, pd.Series) and isinstance(table, pd.DataFrame):
        given = _align(given, table, argument)
    return as_series(given)


def clean_values(table: Table, given: RowValues, argument: str) -> pd.Series:
    return widen(standardise(row_values(table, given, argument), argument))


def _align(series: pd.Series, table: pd.DataFrame, argument: str) -> pd.Series:
    """Match by label or by position, whichever can be meant, and refuse if both or neither can."""
    ours, theirs = table.index, series.index
    if theirs.equals(ours):
        return series
    default = pd.RangeIndex(len(ours))
    is_unlabelled = isinstance(theirs, pd.RangeIndex) and theirs.equals(default)
    shared = ours.isin(theirs).mean() if ours.is_unique and theirs.is_unique else 0.0
    if shared < 1 and not (theirs.equals(default) or ours.equals(default)):
        raise ValueError(
            f"The index of {argument} does not match the data's. Reindex it, or pass "
            "its .to_numpy() to match rows by position."
        )
    in_order = ours.is_monotonic_increasing and theirs.is_monotonic_increasing
    if shared < _NEARLY_ALL or in_order:
        return series
    by_label = series.reindex(ours)
    # A copy of one of the table's own columns shows which way it fits.
    own = [as_series(table[series.name])] if list(table).count(series.name) == 1 else []
    if any(as_series(series).equals(each) for each in (*own, as_series(by_label))):
        return series
    if shared == 1 and (not is_unlabelled or any(as_series(by_label).equals(x) for x in own)):
        return by_label
    raise ValueError(
        f"{argument} can be matched to the data's rows by its index or by position, and the two "
        f"differ. Pass its .reindex(data.index) to match by label, or its .to_numpy() to match "
        "by position."
    )


def subset_mask(table: Table, subset: RowValues) -> np.ndarray:
    """Read a mask, the name of a column that is one, or a list of index labels."""
    if not isinstance(subset, str):
        if not hasattr(subset, "__len__"):
            raise TypeError("subset must be a boolean mask, a column name or index labels.")
        if pd.api.types.infer_dtype(as_series(subset).dropna()) != "boolean":
            return _label_mask(row_index(table), subset)
    mask = standardise(row_values(table, subset, "subset"), "subset")
    if not mask.dropna().isin([True, False]).all():
        raise ValueError(f"subset={subset!r} must name a column of True and False.")
    return mask.astype("boolean").fillna(False).to_numpy(dtype=bool)


def _label_mask(index: pd.Index, subset: RowValues) -> np.ndarray:
    labels = pd.Index(list(subset))
    if not labels.isin(index).all() or (index.is_unique and not labels.is_unique):
        raise ValueError(
            "subset must be a boolean mask, or distinct labels of the data's index. "
            "Turn a 0/1 column into a mask with `== 1`."
        )
    return np.asarray(index.isin(labels))

"""Bring a column of any storage type to one of a few plain ones."""

import numbers
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Level

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_LARGEST_EXACT_FLOAT = 2**53
_SAS_ZERO = 16.0**-65  # 5.4e-79, which pd.read_sas makes of a 0 in a transport file


def standardise(column: pd.Series, name: str) -> pd.Series:
    """Return floats, integers, booleans, dates, durations, a category or strings.

    Missing values stay missing, and blank text becomes missing, as Stata and SAS mean it.
    """
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biumM":
        return column
    if isinstance(dtype, pd.SparseDtype):
        return standardise(column.sparse.to_dense(), name)
    if isinstance(dtype, pd.CategoricalDtype):
        return _clean_categories(column)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        return standardise(from_arrow(pyarrow.array(column.array)), name)
    if dtype.kind == "f":
        # A nullable float can hold NaN beside NA, and does not count it as missing.
        values = column.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan)
        return pd.Series(_as_recorded(values), copy=False)
    if dtype.kind in "biu":
        return column
    return _from_objects(column, name)


def _as_recorded(values: np.ndarray) -> np.ndarray:
    """Undo what storage did to numbers: the 0.1 of a float32 must still equal 0.1 once widened."""
    wide = values.astype(float, copy=False)
    if values.dtype != np.float32:
        is_zero = wide == _SAS_ZERO
        return np.where(is_zero, 0.0, wide) if is_zero.any() else wide
    with np.errstate(all="ignore"):
        decimals = np.finfo(np.float32).precision - np.ceil(np.log10(np.abs(wide)))
        scale = 10 ** np.maximum(decimals, 0)
        rounded = np.round(wide * scale) / scale
    return np.where(rounded.astype(np.float32) == values, rounded, wide)


def from_arrow(values: Any) -> pd.Series:
    """Convert an Arrow array. Whole numbers with gaps must not pass through floats."""
    return values.to_pandas(integer_object_nulls=True)


def _factorize(column: pd.Series, name: str) -> tuple[np.ndarray, Any]:
    try:
        return pd.factorize(column)
    except TypeError:  # Stata's missing values cannot be hashed
        cleaned = pd.Series([_clean_label(value) for value in column], dtype=object)
    try:
        return pd.factorize(cleaned)
    except TypeError:
        raise ValueError(
            f"{name} holds lists or other containers. Give it one plain value a row."
        ) from None


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    codes, distinct = _factorize(column, name)
    values = [_clean_label(value) for value in distinct]
    present = [value for value in values if value is not None]
    held = pd.api.types.infer_dtype(present)
    levels = pd.Series([*values, None], dtype=object)
    if held == "boolean":
        levels = levels.astype("boolean")
    elif held == "integer":
        levels = _whole_numbers(levels, min(present), max(present))
    elif held in _NUMBERS or all(isinstance(value, numbers.Real) for value in present):
        levels = levels.map(lambda value: np.nan if value is None else float(value)).astype(float)
        levels = standardise(levels, name)
    elif held in ("date", "datetime", "datetime64"):
        levels = pd.to_datetime(levels, utc=any(getattr(v, "tzinfo", None) for v in present))
    elif held in ("timedelta", "timedelta64"):
        levels = pd.to_timedelta(levels)
    elif held == "time":
        levels = pd.to_timedelta(levels.map(str, na_action="ignore"))
    elif held == "complex":
        raise ValueError(f"{name} holds complex numbers. Use their real part or modulus.")
    elif held == "interval":
        return column.astype(pd.CategoricalDtype(sorted(present), ordered=True))
    else:
        levels = pd.Series([None if v is None else str(v) for v in levels], dtype=object)
    return pd.Series(levels.array.take(codes), dtype=levels.dtype)


def _whole_numbers(levels: pd.Series, low: int, high: int) -> pd.Series:
    for dtype in ("Int64", "UInt64"):
        limits = np.iinfo(dtype.lower())
        if limits.min <= low and high <= limits.max:
            return levels.fillna(0).astype(dtype.lower()).astype(dtype).mask(levels.isna())
    return levels.map(str, na_action="ignore").astype("category")  # identifiers, surely


def _clean_label(value: Any) -> Any:
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    # Stata's .a to .z arrive as objects of this class when they are kept apart.
    is_stata_missing = type(value).__name__ == "StataMissingValue"
    return None if is_stata_missing or (isinstance(value, str) and not value.strip()) else value


def _clean_categories(column: pd.Series) -> pd.Series:
    categories = pd.Series(column.cat.categories)
    cleaned = standardise(categories, "") if categories.dtype.kind == "f" else categories
    labels = [_clean_label(label) for label in cleaned]
    if labels == list(categories):
        return column
    recode, levels = pd.factorize(pd.Series([*labels, None], dtype=object))
    codes = recode[column.cat.codes.to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=column.cat.ordered))


def widen(column: pd.Series) -> pd.Series:
    """Give a standardised column NumPy's widest type, so that arithmetic cannot overflow."""
    kind = column.dtype.kind
    if kind not in "biuf":
        return column
    wide = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}[kind]
    if column.dtype == wide:
        return column
    has_gaps = column.hasnans
    is_whole = kind in "iu" and column.count() > 0
    largest = max(int(column.max()), -int(column.min())) if is_whole else 0
    if has_gaps and (kind == "b" or largest > _LARGEST_EXACT_FLOAT):
        return column
    if has_gaps:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    is_unsigned = kind == "u" and largest > np.iinfo(np.int64).max
    return pd.Series(column.to_numpy(dtype=np.uint64 if is_unsigned else wide))


def allow_gaps(column: pd.Series) -> pd.Series:
    """Give booleans and whole numbers a type that holds gaps; `widen` takes it back."""
    nullable = {"b": "boolean", "i": "Int64", "u": "UInt64"}.get(column.dtype.kind)
    return column.astype(nullable) if nullable else column


def rows_of(column: pd.Series, rows: np.ndarray) -> pd.Series:
    """Keep the rows that a mask or positions pick, under the default index."""
    return pd.Series(column.array[rows], dtype=column.dtype, copy=False)


def plain_label(value: object) -> Level:
    """Return a level as a bool, int, float or str, the same however it was stored."""
    value = _clean_label(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        with np.errstate(over="ignore"):
            was_float32 = float(np.float32(number)) == number
        number = _as_recorded(np.array([number], np.float32 if was_float32 else float)).item()
        return int(number) if number.is_integer() else number
    return str(value).removesuffix(" 00:00:00")


def count_levels(column: pd.Series) -> Counter[Level]:
    """Count the rows at each of the commonest values: enough for any arms or codes."""
    counts = Counter[Level]()
    for level, count in column.value_counts().head(1000).items():
        counts[plain_label(level)] += count
    return +counts  # without the unused levels of a category


def in_days(column: pd.Series) -> np.ndarray:
    """Return durations in days, and dates in days since 1970 by the clock on the wall."""
    if column.dtype.kind == "M":
        column = column.dt.tz_localize(None) - np.datetime64(0, "s")
    return (column / np.timedelta64(1, "D")).to_numpy(dtype=float)

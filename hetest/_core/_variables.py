"""Modifiers and covariates as numbers that remember their names, levels and units."""

import functools
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ._rows import PILOT_ROWS, Rows, pilot_positions
from ._types import Level

_SECONDS_A_DAY = 86_400
FEW_VALUES = 6  # as many as a plot can show one by one
GAP = -1e300  # stands for a missing number, which so sorts into a lowest bin of its own

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Variable(Rows):
    """One effect modifier or covariate.

    Attributes
    ----------
    name : str
        The name to print.
    values : ndarray
        Floats: the numbers themselves, days for a date or duration, or positions in `levels`.
    kind : {"number", "date", "duration", "ordered", "category"}
    levels : tuple
        The labels of an ordered or unordered category.
    term : str
        The term as written in the formula.
    gap_fill : float or None
        Set when rows that lack a value were kept. A gap is then the first level, or among numbers
        lies far below all others, and this is a typical value to put in its place.
    has_withheld_levels : bool
        Whether saving replaced the names of some rare levels.
    """

    name: str
    values: np.ndarray
    kind: str = "number"
    levels: tuple[Level, ...] = ()
    term: str = ""
    gap_fill: float | None = None
    has_withheld_levels: bool = False

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_ordered(self) -> bool:
        """Whether thresholds make sense, as they do for any two levels."""
        return self.kind != "category" or len(self.levels) <= 2 + self.has_gaps

    @property
    def is_binary(self) -> bool:
        """Whether it takes at most two values, gaps apart."""
        if self.levels:
            return len(self.levels) <= 2 + self.has_gaps
        values = self.pilot().known_values()
        return bool(np.all((values == values.min()) | (values == values.max())))

    @property
    def has_gaps(self) -> bool:
        """Whether some rows lack a value."""
        return self.gap_fill is not None

    def is_gap(self, values: np.ndarray) -> np.ndarray:
        """Mark the values that stand for a gap."""
        return (values == (0 if self.levels else GAP)) & self.has_gaps

    def known_values(self) -> np.ndarray:
        """Return the values that are no gap, or the fill if there are none."""
        if self.gap_fill is None:
            return self.values
        known = self.values[~self.is_gap(self.values)]
        return known if len(known) else np.array([self.gap_fill])

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Put the fill in the gaps among numbers."""
        if self.gap_fill is None or self.levels:
            return values
        return np.where(values == GAP, self.gap_fill, values)

    def without_rows(self) -> "Variable":
        """Keep the name, levels and units alone."""
        return replace(self, values=np.empty(0))

    def read(self, modifiers: "Variables") -> np.ndarray:
        """Find this variable's values among other rows."""
        return modifiers[self.name].values

    def decode(self, values: np.ndarray) -> Any:
        """Turn values back into the labels, dates or durations that they stand for."""
        if self.levels:
            levels = pd.Index(self.levels[self.has_gaps :])
            codes = values.astype(int) - self.has_gaps
            if self.kind == "ordered":
                return pd.Categorical.from_codes(codes, levels, ordered=True)
            return (
                levels.astype(object).take(codes, fill_value=np.nan)
                if self.has_gaps
                else levels[codes]
            )
        if self.has_gaps:
            values = np.where(values == GAP, np.nan, values)
        if self.kind == "number":
            return values
        durations = pd.to_timedelta(np.round(values * _SECONDS_A_DAY, 5), unit="s")
        return durations if self.kind == "duration" else pd.Timestamp(0) + durations

    def format(self, value: float) -> str:
        """Write one value in the analyst's units."""
        if self.levels:
            return str(self.levels[int(value)])
        if value == GAP:
            return "missing"
        if self.kind == "number":
            return f"{value + 0.0:.15g}"
        return str(self.decode(np.array([value]))[0]).removesuffix(" 00:00:00")


@dataclass(frozen=True, eq=False)
class Variables(Rows):
    """Several variables on the same rows. Iterate over it, or index it by name.

    Attributes
    ----------
    items : tuple of Variable
    weights : ndarray or None
        Sampling weights, which quantiles should respect.
    complete : bool
        False when these rows are only a sample of a Dask frame.
    """

    items: tuple[Variable, ...]
    weights: np.ndarray | None = None
    complete: bool = True

    def __len__(self) -> int:
        return len(self.items[0])

    def pilot(self) -> "Variables":
        """Return at most 50,000 of the rows, spread evenly."""
        if len(self) <= PILOT_ROWS:
            return self
        weights = None if self.weights is None else self.weights[pilot_positions(len(self))]
        return replace(self, items=tuple(item.pilot() for item in self), weights=weights)

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.items)

    def __getitem__(self, name: str) -> Variable:
        for variable in self.items:
            if variable.name == name:
                return variable
        raise KeyError(f"{name!r} is not among the modifiers {self.names}")

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names, in the formula's order."""
        return tuple(variable.name for variable in self.items)

    def select(self, variables: Iterable[Variable]) -> "Variables":
        """Keep the given variables alone."""
        return replace(self, items=tuple(variables))

    def without_gaps(self) -> "Variables":
        """Fill each number's gaps, and add after the rest a variable that marks them."""
        marks = (
            Variable(f"{item.name} is missing", item.is_gap(item.values).astype(float))
            for item in self
            if item.has_gaps and not item.levels
        )
        filled = (
            replace(x, values=x.filled(x.values), gap_fill=None) if x.has_gaps else x for x in self
        )
        return self.select((*filled, *marks))

    def frame(self) -> pd.DataFrame:
        """Return the rows as a DataFrame with the analyst's labels and dates."""
        return pd.DataFrame({item.name: item.decode(item.values) for item in self.items})

    def matrix(self, drop_first: bool = True) -> np.ndarray:
        """Return a float matrix, a row a row, with dummy columns for categories and gaps."""
        columns = []
        for item in self.items:
            if len(item.levels) > 2:
                columns += [item.values == code for code in range(drop_first, len(item.levels))]
            elif item.has_gaps and not item.levels:
                columns += [item.filled(item.values), item.is_gap(item.values)]
            else:
                columns.append(item.values)
        return np.array(columns, dtype=float).T


def once_per_variable(func: Callable[..., Found]) -> Callable[..., Found]:
    """Remember `func(variable, *settings)` while the variable lives, for regressions to share."""
    known: weakref.WeakKeyDictionary[Variable, dict] = weakref.WeakKeyDictionary()

    @functools.wraps(func)
    def remembered(item: Variable, *settings: Any) -> Found:
        found = known.setdefault(item, {})
        if settings not in found:
            found[settings] = func(item, *settings)
        return found[settings]

    return remembered


@once_per_variable
def is_continuous(item: Variable) -> bool:
    """Say whether it is an amount with more than two values, so that a curve can follow it."""
    return not item.levels and not item.is_binary


def few_values(item: Variable) -> np.ndarray | None:
    """Return a category's codes, or a number's values if they are few enough to show one by one."""
    values = np.arange(float(len(item.levels))) if item.levels else np.unique(item.values)
    if item.has_gaps and not item.levels:
        values = np.union1d(values, [GAP])
    return values if item.levels or len(values) <= FEW_VALUES + item.has_gaps else None

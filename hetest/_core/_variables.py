"""Modifiers and covariates as numbers that remember their names, levels and units."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._rows import PILOT_ROWS, Rows, pilot_positions
from ._types import Level

_SECONDS_A_DAY = 86_400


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
    """

    name: str
    values: np.ndarray
    kind: str = "number"
    levels: tuple[Level, ...] = ()
    term: str = ""

    def __len__(self) -> int:
        return len(self.values)

    def pilot(self) -> "Variable":
        """Return at most 50,000 of the rows, spread evenly."""
        return self if len(self) <= PILOT_ROWS else self._pilot

    @cached_property
    def _pilot(self) -> "Variable":
        return super().pilot()

    @property
    def is_ordered(self) -> bool:
        """Whether thresholds make sense, as they do for any two levels."""
        return self.kind != "category" or len(self.levels) <= 2

    @property
    def is_binary(self) -> bool:
        """Whether it takes at most two values."""
        if self.levels:
            return len(self.levels) <= 2
        values = self.pilot().values
        return bool(np.all((values == values.min()) | (values == values.max())))

    def without_rows(self) -> "Variable":
        """Keep the name, levels and units alone."""
        return replace(self, values=np.empty(0))

    def read(self, modifiers: "Variables") -> np.ndarray:
        """Find this variable's values among other rows."""
        return modifiers[self.name].values

    def decode(self, values: np.ndarray) -> Any:
        """Turn values back into the labels, dates or durations that they stand for."""
        if self.levels:
            levels = pd.Index(self.levels)
            if self.kind == "ordered":
                return pd.Categorical.from_codes(values.astype(int), levels, ordered=True)
            return levels[values.astype(int)]
        if self.kind == "number":
            return values
        durations = pd.to_timedelta(np.round(values * _SECONDS_A_DAY, 5), unit="s")
        return durations if self.kind == "duration" else pd.Timestamp(0) + durations

    def format(self, value: float) -> str:
        """Write one value in the analyst's units."""
        if self.levels:
            return str(self.levels[int(value)])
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

    def frame(self) -> pd.DataFrame:
        """Return the rows as a DataFrame with the analyst's labels and dates."""
        return pd.DataFrame({item.name: item.decode(item.values) for item in self.items})

    def matrix(self, drop_first: bool = True) -> np.ndarray:
        """Return a float matrix, a row a row, with dummy columns for categories."""
        columns = []
        for item in self.items:
            if len(item.levels) > 2:
                columns += [item.values == code for code in range(drop_first, len(item.levels))]
            else:
                columns.append(item.values)
        return np.array(columns, dtype=float).T


def is_continuous(item: Variable) -> bool:
    """Say whether it is an amount with more than two values, so that a curve can follow it."""
    return not item.levels and not item.is_binary

"""Agree each factor's kind and levels over all rows, then code rows as Variables."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Level, Variable, counted, listing
from ..exceptions import CostLimitError, DataWarning
from ._columns import in_days, plain_label
from ._expression import Expression
from ._labels import (
    check_no_value_labels,
    check_not_numbers,
    near_duplicate_message,
    near_duplicates,
)

MOST_LEVELS = 1000


@dataclass(frozen=True)
class Coding:
    """What one column holds. Codings of different partitions add up."""

    kind: str
    levels: tuple[Level, ...] = ()
    is_text: bool = False  # strings that nobody declared a category
    n_infinite: int = 0
    low: float = np.inf
    high: float = -np.inf
    order: tuple[Level, ...] = ()  # of an ordered category, unused levels included

    @classmethod
    def of(cls, column: pd.Series) -> "Coding":
        if column.dtype.kind in "iufmM":
            kind = {"m": "duration", "M": "date"}.get(column.dtype.kind, "number")
            values = np.asarray(column) if kind == "number" else in_days(column)
            n_infinite = int(np.isinf(values).sum())
            return cls(kind, (), False, n_infinite, float(values.min()), float(values.max()))
        levels = tuple(dict.fromkeys(map(plain_label, column.unique()[: 10 * MOST_LEVELS])))
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared and column.cat.ordered:
            return cls("ordered", levels, order=tuple(map(plain_label, column.cat.categories)))
        return cls("category", levels, is_text=not declared and column.dtype.kind != "b")

    def __add__(self, other: "Coding") -> "Coding":
        same = self.kind == other.kind and self.order == other.order
        return Coding(
            self.kind if same else "inconsistent",
            tuple(dict.fromkeys(self.levels + other.levels))[: 10 * MOST_LEVELS],
            self.is_text or other.is_text,
            self.n_infinite + other.n_infinite,
            min(self.low, other.low),
            max(self.high, other.high),
            self.order,
        )

    @property
    def is_constant(self) -> bool:
        return len(self.levels) == 1 or self.low == self.high

    @property
    def is_amount(self) -> bool:
        return not self.levels and (self.low, self.high) != (0, 1)

    def settle(self, factor: Expression, n_rows: int, notes: list[Warning]) -> "Coding":
        """Check the column, and put its levels in an order that no partition decides."""
        name = factor.name
        if self.kind == "inconsistent":
            raise ValueError(
                f"{name} has different types or ordered levels in different partitions. "
                "Give it one dtype with .astype()."
            )
        if self.n_infinite:
            raise infinite(name, self.n_infinite)
        if not factor.is_nominal:
            check_no_value_labels(name, self.levels)
        if self.is_text and check_not_numbers(name, self.levels):
            notes.append(
                DataWarning(
                    f"{name} holds whole numbers as text and is read as a category with "
                    f"{len(self.levels)} levels. Use pd.to_numeric if they are amounts."
                )
            )
        if len(self.levels) > min(MOST_LEVELS, max(n_rows // 2, 2)):
            raise CostLimitError(
                f"{name} has {len(self.levels):,} levels or more, such as "
                f"{listing(self.levels, 3)}, in {n_rows:,} rows. The limit is {MOST_LEVELS:,} "
                "levels, or half the rows. Convert it to numbers or dates, or merge levels."
            )
        if duplicates := near_duplicates(self.levels):
            notes.append(DataWarning(near_duplicate_message(name, duplicates)))
        if self.order:
            return replace(self, levels=tuple(x for x in self.order if x in self.levels))
        return replace(self, levels=tuple(sort_levels(self.levels)))

    def encode(self, column: pd.Series, name: str) -> np.ndarray:
        if self.levels:
            codes, distinct = pd.factorize(column)
            place = {level: code for code, level in enumerate(self.levels)}
            labels = [plain_label(value) for value in distinct]
            if unseen := [label for label in labels if label not in place]:
                raise ValueError(
                    f"{name} has the level {listing(unseen)}, which the fit never saw. "
                    f"Recode it as one of {listing(self.levels)}, or drop those rows."
                )
            return np.array([*(place[label] for label in labels), np.nan])[codes]
        expected = {"date": "M", "duration": "m"}.get(self.kind, "biuf")
        if column.dtype.kind not in expected:
            raise ValueError(f"{name} must hold {self.kind}s, not {column.dtype}. Convert it.")
        # A copy, so that later edits to the caller's frame cannot reach the results.
        if self.kind == "number":
            return column.to_numpy(float, copy=True, na_value=np.nan)
        return in_days(column)


def infinite(name: str, count: int) -> ValueError:
    return ValueError(
        f"{name} is infinite in {counted(count, 'row')}, as the log of 0 or a "
        "division by 0 would be. Change the transform, or leave those rows out with subset=."
    )


def sort_levels(levels: Iterable[Level]) -> list[Level]:
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def term_variables(
    term: tuple[Expression, ...],
    values: Mapping[Expression, list[pd.Series]],
    codings: Mapping[Expression, tuple[Coding, ...]],
) -> list[Variable]:
    """Code one term: a single Variable unless it is a matrix, or a category times a number."""
    by_factor = []
    for factor in term:
        parts = []
        for at, (coding, column) in enumerate(zip(codings[factor], values[factor])):
            suffix = f"[{at}]" if len(values[factor]) > 1 else ""
            name, coded = factor.name + suffix, coding.encode(column, factor.name)
            parts.append(Variable(name, coded, coding.kind, coding.levels, factor.text + suffix))
        by_factor.append(parts)
    return [product for parts in itertools.product(*by_factor) for product in _interact(parts)]


def _interact(parts: tuple[Variable, ...]) -> list[Variable]:
    if len(parts) == 1:
        return list(parts)
    name, term = ":".join(p.name for p in parts), ":".join(p.term for p in parts)
    categories = [part for part in parts if part.levels]
    amount = np.prod([part.values for part in parts if not part.levels], axis=0)
    if np.prod([len(part.levels) for part in categories]) > MOST_LEVELS:
        raise CostLimitError(f"{name} crosses more than {MOST_LEVELS:,} levels. Merge some.")
    labels = [":".join(map(str, x)) for x in itertools.product(*(p.levels for p in categories))]
    crossed = np.zeros(len(parts[0]))
    for part in categories:
        crossed = crossed * len(part.levels) + part.values
    if len(categories) == len(parts):
        return [Variable(name, crossed, "category", tuple(labels), term)]
    return [
        Variable(f"{name}[{label}]" if categories else name, amount * (crossed == code), term=term)
        for code, label in enumerate(labels)
    ]

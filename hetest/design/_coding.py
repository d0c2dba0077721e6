"""Agree each factor's kind and levels over all rows, then code rows as Variables."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import GAP, Level, PrivateText, Variable, counted, listing
from ..exceptions import CostLimitError, DataWarning
from .tables._columns import in_days, plain_label
from .tables._labels import (
    check_no_value_labels,
    check_not_numbers,
    near_duplicate_message,
    near_duplicates,
    value_label_message,
)
from .terms._expression import Expression

MOST_LEVELS = 1000  # more are surely identifiers


@dataclass(frozen=True)
class Coding:
    """What one column holds. Codings of different partitions add up."""

    kind: str
    levels: tuple[Level, ...] = ()
    is_text: bool = False  # strings that nobody declared a category
    n_infinite: int = 0
    low: float = np.inf
    high: float = -np.inf
    order: tuple[Level, ...] = ()  # as a category declares them, unused levels included
    total: float = 0.0
    n_gaps: int = 0
    gap_fill: float | None = None  # once settled, if there are gaps
    has_withheld_levels: bool = False  # so that an unknown label may be one of them

    @classmethod
    def of(cls, column: pd.Series) -> "Coding":
        if n_gaps := int(column.isna().sum()):
            known = column.dropna()
            return replace(cls.of(known) if len(known) else cls("unknown"), n_gaps=n_gaps)
        if column.dtype.kind in "iufmM":
            kind = {"m": "duration", "M": "date"}.get(column.dtype.kind, "number")
            values = np.asarray(column) if kind == "number" else in_days(column)
            n_infinite = int(np.isinf(values).sum())
            low, high = float(values.min()), float(values.max())
            total = 0.0 if n_infinite else float(values.sum(dtype=float))
            return cls(kind, (), False, n_infinite, low, high, total=total)
        levels = tuple(dict.fromkeys(map(plain_label, column.unique()[: 10 * MOST_LEVELS])))
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return cls("category", levels, is_text=column.dtype.kind != "b")
        order = tuple(map(plain_label, column.cat.categories))
        return cls("ordered" if column.cat.ordered else "category", levels, order=order)

    def __add__(self, other: "Coding") -> "Coding":
        if "unknown" in (self.kind, other.kind):
            known = other if self.kind == "unknown" else self
            return replace(known, n_gaps=self.n_gaps + other.n_gaps)
        order = self.order if self.order == other.order else ()
        same = self.kind == other.kind and (bool(order) or self.kind != "ordered")
        return Coding(
            self.kind if same else "inconsistent",
            tuple(dict.fromkeys(self.levels + other.levels))[: 10 * MOST_LEVELS],
            self.is_text or other.is_text,
            self.n_infinite + other.n_infinite,
            min(self.low, other.low),
            max(self.high, other.high),
            order,
            self.total + other.total,
            self.n_gaps + other.n_gaps,
        )

    @property
    def is_constant(self) -> bool:
        return not self.n_gaps and (len(self.levels) == 1 or self.low == self.high)

    @property
    def is_amount(self) -> bool:
        return not self.levels and (self.low, self.high) != (0, 1)

    def settle(self, factor: Expression, n_rows: int, warnings: list[Warning]) -> "Coding":
        """Check the column, and put its levels in an order that no partition decides."""
        name = factor.name
        if self.kind == "inconsistent":
            raise inconsistent(name)
        if self.kind == "unknown":
            raise ValueError(f"{name} is missing in every row used. Remove it from the model.")
        if self.n_infinite:
            raise infinite(name, self.n_infinite)
        if not factor.is_nominal:
            check_no_value_labels(name, self.levels)
            if self.kind == "category" and (message := value_label_message(name, self.levels, 2)):
                labels = listing([x for x in self.levels if isinstance(x, str)], 5)
                text = PrivateText.quoting(f"The order of {name} is not used. {message}", labels)
                warnings.append(DataWarning(text))
        if self.is_text and check_not_numbers(name, self.levels):
            warnings.append(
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
            warnings.append(DataWarning(near_duplicate_message(name, duplicates)))
        used = set(self.levels)
        levels = [x for x in dict.fromkeys(self.order) if x in used] or sort_levels(used)
        if not self.n_gaps:
            return replace(self, levels=tuple(levels))
        if levels:
            gap = next(label for label in ("missing", "(missing)", "(gap)") if label not in levels)
            return replace(self, levels=(gap, *levels), gap_fill=0.0)
        # Rounded, so that a rule can print it and the order of partitions cannot change it.
        digits = 2 - int(np.floor(np.log10(self.high - self.low or 1)))
        return replace(self, gap_fill=round(self.total / (n_rows - self.n_gaps), digits))

    def in_sorted_order(self) -> "Coding":
        """Forget the order of an unordered category, which would sway a model such as boosting."""
        if self.kind != "category":
            return self
        first = int(self.gap_fill is not None)
        return replace(self, levels=(*self.levels[:first], *sort_levels(self.levels[first:])))

    def encode(self, column: pd.Series, name: str) -> np.ndarray:
        if self.gap_fill is None:
            return self._encode(column, name)
        values = (
            self._encode(column, name) if column.notna().any() else np.full(len(column), np.nan)
        )
        return np.where(
            np.isnan(values) & column.isna().to_numpy(), 0.0 if self.levels else GAP, values
        )

    def _encode(self, column: pd.Series, name: str) -> np.ndarray:
        if self.levels:
            codes, distinct = pd.factorize(column)
            place = {plain_label(level): code for code, level in enumerate(self.levels)}
            labels = [plain_label(value) for value in distinct]
            unseen = [label for label in labels if label not in place]
            if unseen and not self.has_withheld_levels:
                raise ValueError(
                    f"{name} has the level {listing(unseen)}, which the fit never saw. "
                    f"Recode it as one of {listing(self.levels)}, or drop those rows."
                )
            return np.array([*(place.get(label, np.nan) for label in labels), np.nan])[codes]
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


def inconsistent(name: str) -> ValueError:
    return ValueError(
        f"{name} has different types or ordered levels in different partitions. "
        "Give it one dtype with .astype()."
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
        # Rows that all lack a matrix of values have a single empty column for it.
        for at, (coding, column) in enumerate(
            zip(codings[factor], itertools.cycle(values[factor]))
        ):
            suffix = f"[{at}]" if len(codings[factor]) > 1 else ""
            name = factor.name + suffix
            coded = coding.encode(column, factor.name)
            text = factor.text + suffix
            parts.append(Variable(name, coded, coding.kind, coding.levels, text, coding.gap_fill))
        by_factor.append(parts)
    return [product for parts in itertools.product(*by_factor) for product in _interact(parts)]


def _interact(parts: tuple[Variable, ...]) -> list[Variable]:
    if len(parts) == 1:
        return list(parts)
    name = ":".join(p.name for p in parts)
    term = ":".join(p.term for p in parts)
    categories = [part for part in parts if part.levels]
    numbers = [part for part in parts if not part.levels]
    amount = np.prod([part.filled(part.values) for part in numbers], axis=0)
    is_gap = np.any([part.is_gap(part.values) for part in numbers], axis=0)
    fill = 0.0 if any(part.has_gaps for part in numbers) else None
    if np.prod([len(part.levels) for part in categories]) > MOST_LEVELS:
        raise CostLimitError(f"{name} crosses more than {MOST_LEVELS:,} levels. Merge some.")
    labels = [":".join(map(str, x)) for x in itertools.product(*(p.levels for p in categories))]
    crossed = np.zeros(len(parts[0]))
    for part in categories:
        crossed = crossed * len(part.levels) + part.values
    if len(categories) == len(parts):
        return [Variable(name, crossed, "category", tuple(labels), term)]
    return [
        Variable(
            f"{name}[{label}]" if categories else name,
            np.where(is_gap & (crossed == code), GAP, amount * (crossed == code)),
            term=term,
            gap_fill=fill,
        )
        for code, label in enumerate(labels)
    ]

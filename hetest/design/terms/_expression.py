"""One factor of a formula: the columns it reads, and its value on any rows."""

import ast
import functools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._core import CloudPickled, listing
from ..tables._columns import allow_gaps, rows_of, standardise, widen
from ..tables._frames import as_series
from ..tables._labels import check_no_value_labels, check_not_numbers
from ._gaps import Trace, called_name, required_names
from ._learned import Learned, Summary

Columns = Mapping[Hashable, pd.Series]

_PROBE_ROWS = 60  # few, since the term is evaluated again on each half of them


@dataclass(eq=False)
class Expression(CloudPickled):
    """Python code with its column names replaced, so that no name can shadow another."""

    text: str
    code: str
    columns: dict[str, Hashable]  # stand-in name -> column
    namespace: dict[str, object] = field(default_factory=dict)
    column: Hashable = None  # set when the factor is just x, Q("x") or C(x)
    is_nominal: bool = False  # wrapped in C()
    reads_other_rows: bool = False  # even after learning, as x.rank() does

    @classmethod
    def of_column(cls, column: Hashable) -> "Expression":
        return cls(str(column), "_column0", {"_column0": column}, column=column)

    @property
    def name(self) -> str:
        return self.text if self.column is None else str(self.column)

    @property
    def written(self) -> str:
        """The name as advice must write it, to be pasted into a formula."""
        is_bare = self.column is None or self.name.isidentifier()
        return self.name if is_bare else f'Q("{self.name}")'

    @property
    def plain_column(self) -> Hashable:
        """The column whose values these are, apart from their type and gaps; otherwise None."""
        node = ast.parse(self.code, mode="eval").body
        while isinstance(node, ast.Call) and called_name(node) in ("I", "C", "astype", "fillna"):
            node = node.func.value if isinstance(node.func, ast.Attribute) else node.args[0]
        return self.columns.get(node.id) if isinstance(node, ast.Name) else None

    @functools.cached_property
    def required(self) -> list[Hashable]:
        """The columns that a row must have. Gaps in the others are the code's to deal with."""
        names = required_names(self.code, self.namespace)
        return [column for alias, column in self.columns.items() if alias in names]

    @property
    def learns(self) -> bool:
        return any(isinstance(part, Learned) for part in self.namespace.values())

    @property
    def has_summaries(self) -> bool:
        parts = self.namespace.values()
        return any(isinstance(part, Summary) and part.state is not None for part in parts)

    def learn(self, columns: Columns) -> list[pd.Series]:
        """Evaluate afresh: these rows set its summaries and transforms for all later rows."""
        for part in self.namespace.values():
            if isinstance(part, Learned):
                part.state = None
        for alias, code in _compared_codes(self.code):
            if alias in self.columns:
                key = self.columns[alias]
                _check_comparable(self.text, str(key), columns[key], code)
        values = self.evaluate(columns)
        self.reads_other_rows = self.column is None and self._differs_apart(columns, values)
        return values

    def evaluate(self, columns: Columns) -> list[pd.Series]:
        """Return the factor's columns: one, unless it is a matrix such as bs(x, df=4)."""
        inputs = {alias: columns[column] for alias, column in self.columns.items()}
        if self.code in inputs:
            return [inputs[self.code]]
        try:
            with np.errstate(all="ignore"):
                trace = Trace(self.code, self.namespace, inputs)
        except Exception as error:
            for column in self.columns.values():
                _check_readable(str(column), columns[column])
            raise ValueError(
                f"The term {self.text} failed ({type(error).__name__}: {error}). "
                "Correct it, or compute it as a column first."
            ) from error
        if trace.has_foreign_labels():
            raise ValueError(
                f"The term {self.text} takes a Series from outside the data, which cannot be "
                "matched to the rows in use. Write the column's name alone, or add it to the data."
            )
        parts = self._as_columns(trace.result, trace.n_rows)
        gaps = trace.gaps()
        if gaps.any():
            parts = [allow_gaps(part).mask(gaps) for part in parts]
        return parts

    def _as_columns(self, result: Any, n_rows: int) -> list[pd.Series]:
        if np.ndim(result) not in (1, 2) or len(result) != n_rows:
            raise ValueError(f"The term {self.text} must give one value for each row.")
        if isinstance(result, pd.Series | pd.DataFrame) and _is_shuffled(result.index):
            result = result.sort_index()
        parts = [result] if np.ndim(result) == 1 else list(np.asarray(result).T)
        return [widen(standardise(as_series(part), self.text)) for part in parts]

    def _differs_apart(self, columns: Columns, values: list[pd.Series]) -> bool:
        """Say whether any rows get other values when they are evaluated without the rest."""
        inputs = {key: columns[key] for key in self.columns.values()}
        could_run = False
        for rows in _probes([*inputs.values(), values[0]]):
            try:
                apart = self.evaluate({key: rows_of(each, rows) for key, each in inputs.items()})
            except ValueError:  # as a function may well do on a single row
                continue
            could_run = True
            together = [rows_of(part, rows) for part in values]
            if len(apart) != len(together) or not all(map(_agree, apart, together)):
                return True
        return not could_run


def _check_readable(name: str, column: pd.Series) -> None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        check_no_value_labels(name, column.dropna().unique(), strict=True)
    elif column.dtype.kind == "O":
        check_not_numbers(name, column.dropna().unique(), strict=True)


def _compared_codes(code: str) -> Iterator[tuple[str, float]]:
    """Yield each name that is tested for equality with a number, and the number."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
                pairs = [(left, right), (right, left)]
            case ast.Call(ast.Attribute(owner, "eq" | "ne" | "isin"), [given]):
                pairs = [(owner, each) for each in getattr(given, "elts", [given])]
            case _:
                continue
        for pair in pairs:
            match pair:
                case ast.Name(name), ast.Constant(int() | float() as number):
                    yield name, number


def _check_comparable(term: str, name: str, column: pd.Series, code: float) -> None:
    """Refuse a code where only labels are held: ``died != 0`` would be true in every row."""
    if column.dtype.kind != "O":
        return
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    levels = list(column.cat.categories if is_category else column.dropna().unique())
    labels = [level for level in levels if isinstance(level, str)]
    if labels and code not in levels:
        _check_readable(name, column)
        raise ValueError(
            f"The term {term} compares {name} with {code}, but {name} holds the labels "
            f"{listing(labels, 5)}. Write the label in quotes. To keep the codes of a Stata or "
            "SPSS file, read it with convert_categoricals=False."
        )


def _is_shuffled(index: pd.Index) -> bool:
    if index.is_monotonic_increasing or index.dtype.kind != "i":
        return False
    return index.sort_values().equals(pd.RangeIndex(len(index)))


def _probes(columns: list[pd.Series]) -> Iterator[np.ndarray]:
    """Yield sets of rows that are unlike the whole: each column's gaps, ends and halves."""
    n_rows = len(columns[0])
    spread = np.unique(np.linspace(0, n_rows - 1, _PROBE_ROWS).astype(int))
    yield spread[::-1]
    alone = set()
    for column in columns:
        is_gap = column.isna().to_numpy()
        if is_gap.any():
            alone.add(n_rows - 1 - int(is_gap[::-1].argmax()))
        if is_gap.all():
            continue
        ranks = column if column.dtype.kind in "biufmM" else pd.Series(pd.factorize(column)[0])
        alone |= {int(ranks.argmin()), int(ranks.argmax())}
        in_order = spread[rows_of(ranks, spread).sort_values().index]
        yield from (np.sort(half) for half in np.array_split(in_order, 2) if len(half))
    yield from (np.array([row]) for row in sorted(alone))


def _agree(one: pd.Series, other: pd.Series) -> bool:
    present = one.notna().to_numpy()
    if (present != other.notna().to_numpy()).any():
        return False
    ours = np.asarray(one[present])
    theirs = np.asarray(other[present])
    if ours.dtype.kind == theirs.dtype.kind == "f":
        scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
        return bool(np.allclose(ours, theirs, rtol=1e-12, atol=1e-12 * scale))
    return ours.tolist() == theirs.tolist()

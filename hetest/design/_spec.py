"""What to read from a table, and the reading of one table or one partition of it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ._columns import plain_label, standardise, widen
from ._expression import Compiler, Expression
from ._formula import FORM, parse_formula
from ._frames import column_names, get_column, row_values, subset_mask
from ._treatment import Contrast

Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Argument:
    """The key of a column that came as an argument such as weights=, not from the formula."""

    name: str

    def __str__(self) -> str:
        return self.name


WEIGHTS, CLUSTER = Argument("weights"), Argument("cluster")


@dataclass
class Selection:
    """The rows kept from one table, and a count of the rest."""

    columns: dict[Any, pd.Series]
    positions: np.ndarray
    observed: np.ndarray  # False where missing="mar" kept a row without its outcome
    left_out: Counter[str] = field(default_factory=Counter)
    missing_in: Counter[str] = field(default_factory=Counter)
    arms: set[Any] = field(default_factory=set)
    values: dict[Expression, list[pd.Series]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    def keep(self, mask: np.ndarray, reason: str) -> None:
        if mask.all():
            return
        self.left_out[reason] += int((~mask).sum())
        self.columns = {key: _rows_of(column, mask) for key, column in self.columns.items()}
        self.values = {
            key: [_rows_of(part, mask) for part in parts] for key, parts in self.values.items()
        }
        self.positions, self.observed = self.positions[mask], self.observed[mask]

    def lacking(self, named: list[tuple[Any, pd.Series]]) -> np.ndarray:
        """Find the rows where any of the columns is missing, and note which ones were."""
        found = np.zeros(len(self), dtype=bool)
        for name, column in named:
            if (missing := column.isna().to_numpy()).any():
                self.missing_in[str(name)] += int(missing.sum())
                found |= missing
        return found


def _rows_of(column: pd.Series, mask: np.ndarray) -> pd.Series:
    return pd.Series(column.array[mask], dtype=column.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Spec:
    outcome: Expression
    modifiers: tuple[Term, ...]
    treatment: Expression | None = None
    event: Expression | None = None
    covariates: tuple[Term, ...] = ()
    contrast: Contrast = field(default_factory=Contrast)
    missing: str = "drop"
    subset: Any = None
    arguments: Mapping[Any, Any] = field(default_factory=dict)  # rows missing these are dropped
    predictions: Mapping[Argument, Any] = field(default_factory=dict)  # these must be complete

    @property
    def responses(self) -> list[Expression]:
        return [self.outcome] if self.event is None else [self.outcome, self.event]

    @property
    def factors(self) -> list[Expression]:
        terms = self.modifiers + self.covariates
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def predictors(self) -> list[Expression]:
        return self.factors if self.treatment is None else [self.treatment, *self.factors]

    def select(self, table: Any) -> Selection:
        """Keep the rows of the subset and the contrast whose columns are complete."""
        needed = columns_of(self.predictors) + list(self.arguments)
        of_outcome = [key for key in columns_of(self.responses) if key not in needed]
        given = {**self.arguments, **self.predictions}
        columns = {
            key: standardise(
                row_values(table, given[key], str(key)) if key in given else get_column(table, key),
                str(key),
            )
            for key in dict.fromkeys([*of_outcome, *needed, *self.predictions])
        }
        rows = Selection(columns, np.arange(len(table)), np.ones(len(table), dtype=bool))
        if self.subset is not None:
            rows.keep(subset_mask(table, self.subset), "outside the subset")
        self._keep_contrast(rows)
        if WEIGHTS in columns:
            rows.keep(widen(rows.columns[WEIGHTS]).to_numpy() != 0, "with zero weight")
        self._drop_missing(
            rows,
            [(key, rows.columns[key]) for key in dict.fromkeys(needed)],
            [(key, rows.columns[key]) for key in of_outcome],
        )
        rows.columns = {key: widen(column) for key, column in rows.columns.items()}
        return rows

    def _keep_contrast(self, rows: Selection) -> None:
        if self.treatment is None:
            return
        inputs = {key: rows.columns[key] for key in columns_of([self.treatment])}
        known = np.logical_and.reduce([column.notna().to_numpy() for column in inputs.values()])
        if known.any():
            complete = {key: widen(_rows_of(column, known)) for key, column in inputs.items()}
            arm = single(self.treatment, self.treatment.evaluate(complete))
            rows.arms = {plain_label(level) for level in arm.dropna().unique()[:1000]}
            keep = ~known
            keep[known] = self.contrast.keeps(arm) | arm.isna().to_numpy()
            rows.keep(keep, "in other arms")

    def _drop_missing(
        self,
        rows: Selection,
        predictors: list[tuple[Any, pd.Series]],
        responses: list[tuple[Any, pd.Series]],
    ) -> None:
        lacking = rows.lacking(predictors)
        rows.observed = rows.observed & ~rows.lacking(responses)
        keep = ~lacking if self.missing == "mar" else ~lacking & rows.observed
        rows.keep(keep, "with missing values")

    def evaluate(self, rows: Selection, *, learn: bool) -> Selection:
        """Evaluate every factor, and drop the rows where one is missing, as log(-1) is."""
        while len(rows):
            before = len(rows)
            for expression in self.predictors + self.responses:
                if learn:
                    expression.forget()
            rows.values = {factor: factor.evaluate(rows.columns) for factor in self.predictors}
            rows.values |= {factor: _where_observed(factor, rows) for factor in self.responses}
            computed = [factor for factor in rows.values if factor.column is None]
            named = [(f, part) for f in computed for part in rows.values[f]]
            self._drop_missing(
                rows,
                [(f.text, part) for f, part in named if f not in self.responses],
                [(f.text, part) for f, part in named if f in self.responses],
            )
            if not learn or len(rows) == before:
                break
        return rows


def _where_observed(expression: Expression, rows: Selection) -> list[pd.Series]:
    if rows.observed.all():
        return expression.evaluate(rows.columns)
    inputs = {key: _rows_of(rows.columns[key], rows.observed) for key in columns_of([expression])}
    where = np.flatnonzero(rows.observed)
    parts = expression.evaluate(inputs)
    numeric = [part.astype(float) if part.dtype == bool else part for part in parts]
    return [part.set_axis(where).reindex(range(len(rows))) for part in numeric]


def columns_of(expressions: list[Expression]) -> list[Any]:
    return list(dict.fromkeys(key for item in expressions for key in item.columns.values()))


def single(expression: Expression, parts: list[pd.Series]) -> pd.Series:
    if len(parts) != 1:
        raise ValueError(f"{expression.text} gives {len(parts)} columns, where one is needed.")
    return parts[0]


def formula_spec(
    formula: Any,
    table: Any,
    scope: Mapping[str, Any],
    *,
    n_rows: int | None,
    covariates: Any,
    treated: Any,
    control: Any,
    missing: str,
    subset: Any,
    arguments: Mapping[str, Any],
    predictions: Mapping[str, Any],
) -> Spec:
    names = column_names(table)
    parsed = parse_formula(formula, covariates, [name for name in names if isinstance(name, str)])
    compiler = Compiler(names, scope, n_rows)
    codes = dict.fromkeys(code for term in parsed.modifiers + parsed.covariates for code in term)
    factors = {code: compiler.compile(code) for code in codes}
    spec = Spec(
        outcome=compiler.compile(parsed.outcome),
        event=None if parsed.event is None else compiler.compile(parsed.event),
        treatment=compiler.compile(parsed.treatment),
        modifiers=tuple(tuple(factors[code] for code in term) for term in parsed.modifiers),
        covariates=tuple(tuple(factors[code] for code in term) for term in parsed.covariates),
        contrast=Contrast.requested(treated, control),
        missing=missing,
        subset=subset,
        arguments=compiler.outside | as_arguments(arguments),
        predictions=as_arguments(predictions),
    )
    _check_roles(spec)
    return spec


def as_arguments(given: Mapping[str, Any]) -> dict[Any, Any]:
    return {Argument(name): value for name, value in given.items() if value is not None}


def _check_roles(spec: Spec) -> None:
    """Refuse a column in two roles. A change from baseline may share the baseline."""
    assert spec.treatment is not None
    adjusters, treatment = set(columns_of(spec.factors)), set(columns_of([spec.treatment]))
    roles = [("treatment", treatment, adjusters)]
    roles += [("outcome", set(columns_of([r])), adjusters | treatment) for r in spec.responses]
    for role, own, others in roles:
        if own <= others:
            raise ValueError(
                f"The {role} column {next(iter(own))!r} is used again elsewhere in the formula "
                f"or in covariates=. Modifiers and covariates must precede treatment. {FORM}"
            )

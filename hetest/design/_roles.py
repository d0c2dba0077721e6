"""What to read from a table, and the reading of one table or one partition of it."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core import (
    BASELINE_RISK,
    MISSING_VALUES,
    OTHER_ARMS,
    OUTSIDE_SUBSET,
    Level,
    RowValues,
    Table,
)
from ._factors import Factor
from ._responses import Horizon
from ._treatment import Contrast
from .tables._arguments import row_values, subset_mask
from .tables._columns import allow_gaps, count_levels, rows_of, standardise, widen
from .tables._frames import get_column
from .terms._expression import Columns, Expression
from .terms._operators import FORM

Term = tuple[Expression, ...]
Gaps = list[tuple[Hashable, np.ndarray]]  # the rows that lack each column or term


@dataclass(frozen=True)
class Argument:
    """The key of a column that came as an argument such as weights=, not from the formula."""

    name: str
    part: int = 0  # strata= may have several columns

    def __str__(self) -> str:
        return self.name


WEIGHTS, CLUSTER, EXPOSURE, INSTRUMENT = map(
    Argument, ("weights", "cluster", "exposure", "instrument")
)


@dataclass
class KeptRows:
    """The rows kept from one table, and a count of the rest."""

    columns: dict[Hashable, pd.Series]
    positions: np.ndarray
    observed: np.ndarray  # False where missing="mar" kept a row without its outcome
    left_out: Counter[str] = field(default_factory=Counter)
    missing_in: Counter[str] = field(default_factory=Counter)
    arms: Counter[Level] = field(default_factory=Counter)  # the rows at each level of the treatment
    values: dict[Expression, list[pd.Series]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    def keep(self, mask: np.ndarray, reason: str) -> None:
        if mask.all():
            return
        self.left_out[reason] += int((~mask).sum())
        self.columns = {key: rows_of(column, mask) for key, column in self.columns.items()}
        self.values = {
            key: [rows_of(part, mask) for part in parts] for key, parts in self.values.items()
        }
        self.positions = self.positions[mask]
        self.observed = self.observed[mask]

    def lacking(self, gaps: Gaps, *, costs_rows: bool = True) -> np.ndarray:
        """Find the rows where any of the columns is missing, and record which ones were."""
        found = np.zeros(len(self), dtype=bool)
        for name, missing in gaps:
            self.missing_in += Counter({str(name): costs_rows * int(missing.sum())})
            found |= missing
        return found


@dataclass(frozen=True, eq=False)
class Roles:
    """Which expression or argument plays each part in the analysis."""

    outcome: Expression
    modifiers: tuple[Term, ...]
    treatment: Expression | None = None
    event: Expression | None = None
    event_label: str = ""  # what the table's labels say that an event of 1 means
    covariates: tuple[Term, ...] = ()
    contrast: Contrast = field(default_factory=Contrast)
    missing: str = "drop"
    subset: RowValues = None
    arguments: Mapping[Hashable, RowValues] = field(default_factory=dict)  # a gap drops the row
    predictions: Mapping[Argument, RowValues] = field(default_factory=dict)  # a gap is an error
    nestings: Mapping[str, Expression] = field(default_factory=dict)  # "a / b" -> a
    horizon: Horizon | None = None
    cause: float | None = None
    taken: Expression | None = None  # the formula's treatment, if `treatment` is its instrument
    taken_contrast: Contrast = field(default_factory=Contrast)
    keeps_gaps: bool = False  # in modifiers and covariates
    has_baseline_risk: bool = False
    subgroups: tuple[Factor, ...] = ()  # which take the modifiers' place, and never cost a row
    is_one_of_several: bool = False  # comparisons with one control, which share their draws
    one_arm_strata: pd.DataFrame | None = None  # the labels of the strata that hold one arm

    @property
    def expressions(self) -> list[Expression]:
        return self.predictors + self.responses

    @property
    def strata(self) -> list[Argument]:
        return [key for key in self.arguments if isinstance(key, Argument) and key.name == "strata"]

    @property
    def group_keys(self) -> list[Argument]:
        return [CLUSTER] * (CLUSTER in self.arguments) + self.strata

    @property
    def compulsory(self) -> list[Expression]:
        """The predictors whose gaps cost a row."""
        return [factor for factor in self.predictors if factor not in self.optional]

    @property
    def optional(self) -> list[Expression]:
        of_subgroups = [each for factor in self.subgroups for each in factor.expressions]
        return self.factors if self.keeps_gaps else of_subgroups

    @property
    def responses(self) -> list[Expression]:
        return [self.outcome] if self.event is None else [self.outcome, self.event]

    @property
    def factors(self) -> list[Expression]:
        terms = self.modifiers + self.covariates + tuple(x.expressions for x in self.subgroups)
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def predictors(self) -> list[Expression]:
        return [*filter(None, (self.treatment, self.taken)), *self.factors]

    def select(self, table: Table, *, learn: bool) -> KeptRows:
        """Keep the rows of the subset and the contrast that have the columns they must have."""
        given = dict([*self.arguments.items(), *self.predictions.items()])
        columns = {
            key: standardise(
                row_values(table, given[key], str(key)) if key in given else get_column(table, key),
                str(key),
            )
            for key in dict.fromkeys([*columns_of(self.responses + self.predictors), *given])
        }
        rows = KeptRows(columns, np.arange(len(table)), np.ones(len(table), dtype=bool))
        if self.subset is not None:
            rows.keep(subset_mask(table, self.subset), OUTSIDE_SUBSET)
        self._keep_contrast(rows, learn)
        if WEIGHTS in columns:
            rows.keep(widen(rows.columns[WEIGHTS]).to_numpy() != 0, "with zero weight")
        arguments = [key for key in self.arguments if isinstance(key, Argument)]
        needed = required_by(self.compulsory) + arguments
        responses = [key for key in required_by(self.responses) if key not in needed]
        gaps = (
            [(x, rows.columns[x].isna().to_numpy()) for x in own] for own in (needed, responses)
        )
        self._drop_missing(rows, *gaps)
        rows.columns = {key: widen(column) for key, column in rows.columns.items()}
        if (lone := self.one_arm_strata) is not None and len(rows):
            labels = pd.MultiIndex.from_arrays([rows.columns[key] for key in lone])
            has_one_arm = labels.isin(pd.MultiIndex.from_arrays([lone[key] for key in lone]))
            rows.keep(~has_one_arm, "in strata with one arm")
        return rows

    def read(self, table: Table, *, learn: bool) -> KeptRows:
        """Select and evaluate. With `learn`, these rows set every summary and transform."""
        return self._evaluate(self.select(table, learn=learn), learn)

    def _keep_contrast(self, rows: KeptRows, learn: bool) -> None:
        if self.treatment is None:
            return
        known = complete_rows(rows.columns, self.treatment.required, len(rows))
        if not known.any():
            return
        arm = single(self.treatment, evaluate_on(self.treatment, rows.columns, known, learn=learn))
        rows.arms = count_levels(arm)
        keep = self.contrast.keeps(arm) | arm.isna().to_numpy()
        if not keep.all():
            # Arms such as thirds of a dose must not be drawn again among the rows that remain.
            rows.values[self.treatment] = [arm]
            rows.keep(keep, OTHER_ARMS)

    def _drop_missing(self, rows: KeptRows, predictors: Gaps, responses: Gaps) -> None:
        lacking = rows.lacking(predictors)
        is_mar = self.missing == "mar"
        rows.observed = rows.observed & ~rows.lacking(responses, costs_rows=not is_mar)
        rows.keep(~lacking if is_mar else ~lacking & rows.observed, MISSING_VALUES)

    def _evaluate(self, rows: KeptRows, learn: bool) -> KeptRows:
        """Evaluate every factor, and drop the rows where one has no value, as log(-1) has none."""
        if not len(rows):
            return rows
        everywhere = np.ones(len(rows), dtype=bool)
        responses = self.responses
        usable = {f: everywhere for f in self.compulsory if f not in rows.values}
        usable |= dict.fromkeys(responses, rows.observed)
        for factor, where in usable.items():
            rows.values[factor] = evaluate_on(factor, rows.columns, where, learn=learn)
        computed = [factor for factor in rows.values if factor.column is None]
        gaps = {f: _lacks_a_value(rows.values[f]) & usable.get(f, everywhere) for f in computed}
        lost = {f: gaps[f] for f in computed if f not in responses or self.missing != "mar"}
        for factor in (factor for factor in computed if learn and factor in usable):
            # A factor learns as if the rows that the others cost had been dropped first.
            others = np.any([~everywhere, *(lost[f] for f in lost if f is not factor)], axis=0)
            if others.any() and not (others | gaps[factor] | ~usable[factor]).all():
                usable[factor] = usable[factor] & ~others
                again = evaluate_on(factor, rows.columns, usable[factor], learn=True)
                rows.values[factor] = again
                gaps[factor] = (gaps[factor] & others) | (_lacks_a_value(again) & usable[factor])
        self._drop_missing(
            rows,
            [(factor.text, gaps[factor]) for factor in computed if factor not in responses],
            [(factor.text, gaps[factor]) for factor in computed if factor in responses],
        )
        for factor in self.optional:
            known = complete_rows(rows.columns, factor.required, len(rows))
            rows.values[factor] = evaluate_on(factor, rows.columns, known, learn=learn)
        rows.values = {f: [widen(part) for part in parts] for f, parts in rows.values.items()}
        return rows


def _lacks_a_value(parts: list[pd.Series]) -> np.ndarray:
    return np.any([part.isna().to_numpy() for part in parts], axis=0)


def complete_rows(columns: Columns, keys: list[Hashable], n_rows: int) -> np.ndarray:
    return np.all([np.ones(n_rows, bool), *(columns[key].notna() for key in keys)], axis=0)


def evaluate_on(
    factor: Expression, columns: Columns, where: np.ndarray, *, learn: bool
) -> list[pd.Series]:
    """Evaluate a factor on the marked rows, and leave it missing on the rest."""
    inputs = {key: columns[key] for key in columns_of([factor])}
    if not where.any():
        return [pd.Series(np.full(len(where), np.nan))]
    if not where.all():
        inputs = {key: rows_of(column, where) for key, column in inputs.items()}
    inputs = {key: widen(column) for key, column in inputs.items()}
    parts = factor.learn(inputs) if learn else factor.evaluate(inputs)
    if where.all():
        return parts
    places = np.flatnonzero(where)
    return [allow_gaps(part).set_axis(places).reindex(range(len(where))) for part in parts]


def required_by(expressions: list[Expression]) -> list[Hashable]:
    return list(dict.fromkeys(key for item in expressions for key in item.required))


def columns_of(expressions: list[Expression]) -> list[Hashable]:
    return list(dict.fromkeys(key for item in expressions for key in item.columns.values()))


def single(expression: Expression, parts: list[pd.Series]) -> pd.Series:
    if len(parts) != 1:
        raise ValueError(f"{expression.text} gives {len(parts)} columns, where one is needed.")
    return parts[0]


def as_arguments(given: Mapping[str, RowValues]) -> dict[Any, RowValues]:
    return {Argument(name): value for name, value in given.items() if value is not None}


def check_roles(roles: Roles) -> None:
    """Refuse a column in two roles. A change from baseline may share the baseline."""
    if roles.treatment is None:
        return
    adjusters = set(columns_of(roles.factors))
    treatment = set(columns_of([roles.treatment]))
    uses = [("treatment", treatment, adjusters)]
    if roles.taken is not None:
        taken = set(columns_of([roles.taken]))
        uses = [("instrument", treatment, adjusters | taken), ("treatment", taken, adjusters)]
        treatment = treatment | taken
    uses += [("outcome", set(columns_of([r])), adjusters | treatment) for r in roles.responses]
    if roles.has_baseline_risk and BASELINE_RISK in {each.name for each in roles.factors}:
        raise ValueError(
            f"baseline_risk=True adds a modifier named {BASELINE_RISK}, and the formula or "
            "covariates= names one already. Take it out, or rename that column."
        )
    for role, own, others in uses:
        if own <= others:
            raise ValueError(
                f"The {role} column {next(iter(own))!r} is used again elsewhere in the formula "
                "or its options. Modifiers, covariates and subgroups must precede "
                f"treatment. {FORM}"
            )

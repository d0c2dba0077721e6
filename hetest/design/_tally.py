"""Sum up the evaluated rows, refuse what cannot be tested, and code them as a Sample."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from .._core import (
    BASELINE_RISK,
    MISSING_VALUES,
    OTHER_ARMS,
    Level,
    Sample,
    Variable,
    Variables,
    counted,
    listing,
)
from ..exceptions import DataWarning
from ._coding import Coding, sort_levels, term_variables
from ._groups import GroupCounts, Placement
from ._responses import (
    blank_warnings,
    event_warnings,
    read_events,
    read_numbers,
    read_outcome,
    read_time,
)
from ._roles import (
    EXPOSURE,
    INSTRUMENT,
    WEIGHTS,
    Argument,
    KeptRows,
    Roles,
    Term,
    columns_of,
    single,
)
from ._treatment import Contrast, has_level
from .tables._arguments import FEWEST_ROWS
from .tables._columns import count_levels
from .tables._labels import near_duplicate_message, near_duplicates
from .terms._expression import Expression

_MANY_LOST = 0.1  # of the rows that could have been used


@dataclass
class Tally:
    """Counts and codings of one table. Those of a Dask frame's partitions add up."""

    n_rows: int
    left_out: Counter[str]
    missing_in: Counter[str]
    arms: Counter[Level]
    weight: float = 0.0
    codings: list[tuple[Coding, ...]] = field(default_factory=list)  # one for each factor
    groups: list[GroupCounts] = field(default_factory=list)  # one for each table
    events: Counter[Level] = field(default_factory=Counter)  # the rows at each code of the event
    taken: Counter[Level] = field(default_factory=Counter)  # with an instrument, at each treatment

    @classmethod
    def of(cls, roles: Roles, rows: KeptRows) -> "Tally":
        tally = cls(len(rows), rows.left_out, rows.missing_in, rows.arms)
        if len(rows):
            tally.codings = [tuple(map(Coding.of, rows.values[f])) for f in roles.factors]
            weights = _weights(rows)
            tally.weight = len(rows) if weights is None else float(weights.sum())
            tally.groups = [GroupCounts.of(roles, rows, weights)] if roles.group_keys else []
            if roles.taken is not None:
                tally.taken = count_levels(single(roles.taken, rows.values[roles.taken]))
            if roles.event is not None:
                status = single(roles.event, rows.values[roles.event])
                tally.events = count_levels(status[rows.observed])
        return tally

    def __add__(self, other: "Tally") -> "Tally":
        pairs = zip(self.codings, other.codings)
        both = [_add_codings(*pair) for pair in pairs]
        return Tally(
            self.n_rows + other.n_rows,
            self.left_out + other.left_out,
            self.missing_in + other.missing_in,
            self.arms + other.arms,
            self.weight + other.weight,
            both or self.codings or other.codings,
            self.groups + other.groups,
            self.events + other.events,
            self.taken + other.taken,
        )

    @property
    def gaps(self) -> str:
        return ", ".join(f"{name} ({count:,})" for name, count in self.missing_in.most_common())

    def check_rows(self, roles: Roles) -> None:
        gaps = self.gaps
        if roles.missing == "raise" and gaps:
            raise ValueError(
                f"There are missing values in {gaps}. Fill them in, or pass missing='drop'."
            )
        if self.n_rows < FEWEST_ROWS:
            if roles.treatment is not None and self.left_out[OTHER_ARMS]:
                # Arms that match no row would be the true cause.
                roles.contrast.settle(roles.treatment, sort_levels(self.arms))
            lost = "".join(f", {n:,} {reason} left out" for reason, n in self.left_out.items())
            raise ValueError(
                f"Only {self.n_rows} rows remain{lost}, and the tests need at least "
                f"{FEWEST_ROWS}. " + (f"Values are missing in {gaps}." if gaps else "Add data.")
            )

    def _has_gaps(self, expressions: list[Expression]) -> bool:
        return any(self.missing_in[str(key)] for x in expressions for key in (x.text, *x.required))

    def _loss_warnings(self, roles: Roles) -> list[Warning]:
        lost = self.left_out[MISSING_VALUES]
        if lost <= _MANY_LOST * (lost + self.n_rows):
            return []
        costly = map(self._has_gaps, ([] if roles.keeps_gaps else roles.factors, roles.responses))
        fixes = (
            " missing_covariates='keep' uses the rows that lack a modifier or covariate.",
            " missing='mar' uses those that lack the outcome.",
        )
        advice = "".join(fix for fix, found in zip(fixes, costly) if found and roles.treatment)
        return [
            DataWarning(
                f"{lost:,} of {lost + self.n_rows:,} rows ({lost / (lost + self.n_rows):.0%}) were "
                f"dropped for missing values in {self.gaps}. The results describe the rest, who "
                f"may differ.{advice}"
            )
        ]

    def settle(self, roles: Roles) -> "Coder":
        """Fix the arms and each column's coding from the counts of all rows."""
        self.check_rows(roles)
        contrast, warnings = roles.contrast, self._loss_warnings(roles)
        taken = roles.taken_contrast
        if roles.treatment is not None and roles.taken is not None:
            if roles.is_one_of_several and set(contrast.treated + contrast.control) <= {
                *self.taken
            }:
                taken = contrast  # what was taken is named as the arms are
            taken = taken.settle_taken(roles.taken, sort_levels(self.taken))
            if not roles.is_one_of_several:
                contrast = taken.of_instrument(roles.treatment.name, sort_levels(self.arms))
        if roles.treatment is not None:
            contrast = contrast.settle(roles.treatment, sort_levels(self.arms))
            if duplicates := near_duplicates(sort_levels(self.arms)):
                warnings.append(
                    DataWarning(near_duplicate_message(roles.treatment.name, duplicates))
                )
            strays = {level: n for level, n in self.arms.items() if level not in duplicates}
            used = {level: self.arms[level] for level in contrast.treated + contrast.control}
            if not roles.is_one_of_several:
                warnings += contrast.stray_warnings(roles.treatment.name, strays | used)
        if roles.event is not None:
            warnings += event_warnings(roles.event, self.events, roles.cause, roles.event_label)
            has_blanks = self._has_gaps(roles.responses) or self.events.total() < self.n_rows
            if has_blanks and 0 not in self.events:
                warnings += blank_warnings(roles.outcome, roles.event)
        codings = {
            factor: tuple(coding.settle(factor, self.n_rows, warnings) for coding in parts)
            for factor, parts in zip(roles.factors, self.codings)
        }
        for term in roles.modifiers:
            if all(coding.is_constant for factor in term for coding in codings[factor]):
                raise ValueError(
                    f"The modifier {term[0].name} is constant in the rows used, so the effect "
                    "cannot vary with it. Remove it from the formula."
                )
        for text, outer in roles.nestings.items():
            if codings[outer][0].is_amount:
                warnings.append(
                    DataWarning(
                        f"To Patsy, {text} means {outer.text} and its product with the rest, so "
                        f"that is what was used. For a ratio write I({text})."
                    )
                )
        return Coder(roles, contrast, taken, codings, self.weight / self.n_rows, tuple(warnings))


def _add_codings(one: tuple[Coding, ...], other: tuple[Coding, ...]) -> tuple[Coding, ...]:
    """A table that lacks a matrix of values in every row has a single coding for it."""
    width = max(len(one), len(other))
    return tuple(one[at % len(one)] + other[at % len(other)] for at in range(width))


@dataclass(frozen=True, eq=False)
class Coder:
    """Turns evaluated rows into a Sample, in the same way for every partition."""

    roles: Roles
    contrast: Contrast
    taken_contrast: Contrast
    codings: dict[Expression, tuple[Coding, ...]]
    mean_weight: float
    warnings: tuple[Warning, ...]

    def sample(self, rows: KeptRows, placement: Placement) -> Sample:
        roles, columns = self.roles, rows.columns
        weights = None if (raw := _weights(rows)) is None else raw / self.mean_weight
        people, exposure = weights, _exposure(rows)  # quantiles are of people, not of exposure
        modifiers = _variables(roles.modifiers, rows, self.codings)
        if len({variable.name for variable in modifiers}) < len(modifiers):
            raise ValueError(
                f"The modifiers {listing(v.term for v in modifiers)} name one column twice. "
                "Keep one term for each."
            )
        outcome, event, competing = self._responses(rows)
        if exposure is not None:
            outcome = outcome / exposure
            people = np.asarray(weights) / exposure if WEIGHTS in columns else None
        covariates = self._covariates(rows, modifiers)
        if roles.has_baseline_risk:  # which a later stage fills in
            modifiers += (Variable(BASELINE_RISK, np.zeros(len(rows))),)
        if roles.subgroups:
            modifiers = tuple(each.variable(rows.values, self.codings) for each in roles.subgroups)
            covariates += self._unadjusted_for(modifiers)
        treatment = taken = None
        if roles.taken is not None:
            taken = has_level(rows.values[roles.taken][0], self.taken_contrast.treated)
        if roles.treatment is not None:
            treatment = has_level(rows.values[roles.treatment][0], self.contrast.treated)
        return Sample(
            outcome=outcome,
            treatment=treatment,
            modifiers=Variables(modifiers, people),
            covariates=Variables(covariates).without_gaps(),
            weights=weights,
            event=event,
            competing=competing,
            taken=taken,
            exposure=exposure,
            given={
                key.name: read_numbers(key.name, column)
                for key, column in columns.items()
                if isinstance(key, Argument)
                and key not in (WEIGHTS, EXPOSURE, INSTRUMENT, *roles.group_keys)
            },
            first_row=placement.first_row,
            **placement.columns(roles, rows),  # type: ignore[arg-type]
        )

    @property
    def sorted_codings(self) -> dict[Expression, tuple[Coding, ...]]:
        return {f: tuple(map(Coding.in_sorted_order, x)) for f, x in self.codings.items()}

    def _covariates(self, rows: KeptRows, modifiers: tuple[Variable, ...]) -> tuple[Variable, ...]:
        if (codings := self.sorted_codings) != self.codings:
            modifiers = _variables(self.roles.modifiers, rows, codings)
        return modifiers + _variables(self.roles.covariates, rows, codings)

    def _unadjusted_for(self, subgroups: tuple[Variable, ...]) -> tuple[Variable, ...]:
        """Pick the factors that read a column which is no modifier or covariate."""
        known = set(columns_of(replace(self.roles, subgroups=()).factors))
        reads = (set(columns_of([*factor.expressions])) for factor in self.roles.subgroups)
        return tuple(item for item, own in zip(subgroups, reads) if not own <= known)

    def _responses(self, rows: KeptRows) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        roles = self.roles
        first, *rest = (single(factor, rows.values[factor]) for factor in roles.responses)
        if roles.event is None:
            outcome = read_outcome(roles.outcome, first)
            outcome = outcome if rows.observed.all() else np.where(rows.observed, outcome, np.nan)
            return outcome, None, None
        time = np.where(rows.observed, read_time(roles.outcome, first), np.nan)
        return time, *read_events(roles.event, rest[0].where(rows.observed), roles.cause)


def _variables(
    terms: tuple[Term, ...], rows: KeptRows, codings: dict[Expression, tuple[Coding, ...]]
) -> tuple[Variable, ...]:
    return tuple(v for term in terms for v in term_variables(term, rows.values, codings))


def _weights(rows: KeptRows) -> np.ndarray | None:
    """A rate is a mean of outcome / exposure, in which each row is weighted by its exposure."""
    exposure = _exposure(rows)
    if WEIGHTS not in rows.columns:
        return exposure
    weights = read_numbers("weights", rows.columns[WEIGHTS])
    if count := int((weights < 0).sum()):
        raise ValueError(
            f"weights is negative in {count:,} rows. Weights must be 0 or more; 0 drops a row."
        )
    return weights if exposure is None else weights * exposure


def _exposure(rows: KeptRows) -> np.ndarray | None:
    if EXPOSURE not in rows.columns:
        return None
    exposure = read_numbers("exposure", rows.columns[EXPOSURE])
    if count := int((exposure <= 0).sum()):
        raise ValueError(
            f"exposure is 0 or less in {counted(count, 'row')}, where there can be no rate. Give "
            "it as it is, not as its log, and leave out rows with none by subset=."
        )
    return exposure

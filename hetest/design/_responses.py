"""Read the outcome, or the time, event and horizon of a censored one, as numbers."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import Level, check_real, listing
from ..exceptions import DataWarning
from ._coding import infinite, sort_levels
from .tables._columns import in_days
from .tables._labels import check_no_value_labels, check_not_numbers, speaks_of_censoring
from .terms._expression import Expression

_YES = ("yes", "y", "true", "t")
_NO = ("no", "n", "false", "f")
_IS_NOT_ZERO = re.compile(r"(?:I\()?(.+?) (?:> 0|!= 0|>= 1)\)?")
_MOST_CODES = 20  # more than any list of causes, or of reasons for censoring


@dataclass(frozen=True)
class Horizon:
    """The time of interest, in the units of the times, or in days if it came as a duration."""

    value: float
    is_duration: bool
    must_be_reached: bool  # by both arms; for hazards it only ends the follow-up

    @classmethod
    def requested(cls, horizon: object, *, censored: bool, is_needed: bool) -> "Horizon | None":
        if censored and horizon is None and not is_needed:
            return cls(np.inf, False, False)
        if (horizon is not None) != censored:
            raise ValueError(
                "A Surv(time, event) outcome needs horizon=, the time of interest."
                if censored
                else "horizon= needs an outcome written as Surv(time, event)."
            )
        if horizon is None:
            return None
        has_fixed_length = isinstance(horizon, datetime.timedelta) or (
            isinstance(horizon, np.timedelta64)
            and np.datetime_data(horizon.dtype)[0] not in ("Y", "M", "generic")
        )
        if has_fixed_length:
            horizon = pd.Timedelta(horizon) / pd.Timedelta(days=1)
        elif isinstance(horizon, np.timedelta64 | pd.DateOffset):
            raise ValueError(
                f"horizon={horizon!r} has no fixed length, since months and years vary. Give a "
                "number in the units of the times, or a duration such as pd.Timedelta(days=365)."
            )
        return cls(check_real("horizon", horizon, positive=True), has_fixed_length, is_needed)

    def unit_warnings(self, time: Expression, values: pd.Series) -> list[Warning]:
        if not self.is_duration or values.dtype.kind == "m":
            return []
        return [
            DataWarning(
                f"horizon is a duration, but the time {time.name} has no units, so it was taken to "
                "be in days. Give horizon as a number in its units."
            )
        ]


def read_numbers(name: str, column: pd.Series, fix: str = "Convert it first.") -> np.ndarray:
    """Read a column that must be numbers; durations become days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        check_no_value_labels(name, column.dropna().unique(), strict=True)
        column = pd.Series(np.asarray(column)).infer_objects()
    if column.dtype.kind == "m":
        return in_days(column)
    if column.dtype.kind == "O" and column.dropna().isin([True, False]).all():
        column = column.astype(float)
    if column.dtype.kind not in "biuf":
        labels = _labels(column)
        check_not_numbers(name, labels, strict=True)
        raise ValueError(f"{name} must be numbers, but holds {listing(labels, 5)}. {fix}")
    values = column.to_numpy(dtype=float, copy=True, na_value=np.nan)
    if count := int(np.isinf(values).sum()):
        raise infinite(name, count)
    return values


def read_outcome(outcome: Expression, column: pd.Series) -> np.ndarray:
    if column.dtype.kind != "O":
        return read_numbers(outcome.name, column)
    labels = _labels(column)
    yes = next((label for label in labels if label.casefold() in _YES), None)
    fix = f'For a yes/no outcome write I({outcome.written} == "{yes}").'
    if yes is None:
        fix = f"Which is the event? Write it as I({outcome.written} == ...) with that label."
    return read_numbers(outcome.name, column, fix)


def read_time(time: Expression, column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        raise ValueError(
            f"The time {time.name} holds dates, and must be the time since each person's start. "
            f"Subtract the date of entry, as in Surv({time.written} - start, event)."
        )
    values = read_numbers(time.name, column)
    if (values < 0).any():
        raise ValueError(f"The time {time.name} has negative values. Correct them.")
    return values


def requested_cause(cause: object, *, censored: bool) -> float | None:
    if cause is None:
        return None
    if not censored:
        raise ValueError("cause= needs an outcome written as Surv(time, status).")
    if (code := check_real("cause, the code of the event of interest,", cause)) == 0:
        raise ValueError(
            "cause cannot be 0, which is censoring. Give the code of an event. If 0 marks the "
            "event, write Surv(time, status == 0) and leave out cause=."
        )
    return code


def read_events(
    event: Expression, column: pd.Series, cause: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Mark the events of interest, and those that compete, once `event_warnings` passed."""
    codes = np.nan_to_num(read_numbers(event.name, column))
    return (
        (codes == 1, None) if cause is None else (codes == cause, (codes != cause) & (codes != 0))
    )


def event_warnings(
    event: Expression, counts: Mapping[Level, int], cause: float | None, label: str
) -> list[Warning]:
    """Refuse codes of the event that cannot be read, and question those that may be reversed.

    `counts` has the rows at each code in the whole table, since one partition may lack a code.
    """
    codes, code, column = sort_levels(counts), event.written, event.plain_column
    if len(event.columns) == 1 and (nonzero := _IS_NOT_ZERO.fullmatch(event.text)):
        (column,), code = event.columns.values(), nonzero[1]
    hint = f"The label {label!r}" if speaks_of_censoring(label) else f"The name {column}"
    is_reversed = column is not None and any(map(speaks_of_censoring, (str(column), label)))
    fix = _text_advice(code, codes, is_reversed)
    if cause is not None and not is_reversed:
        fix = "With cause=, code censoring as 0 and each kind of event as a number of its own."
    read_numbers(event.name, pd.Series(codes, dtype=object).infer_objects(), fix)
    if cause is None and not set(codes) <= {0, 1}:
        raise ValueError(
            f"The event {event.name} must be 1 for an event and 0 for censoring, but holds "
            f"{listing(codes)}. {_code_advice(code, codes, is_reversed)}"
        )
    if is_reversed and counts:
        n_events = counts.get(1 if cause is None else cause, 0)
        taken = f"{event.name} = {cause or 1:g}" if code == event.written else event.name
        alone = "" if cause is None else " and leave out cause="
        otherwise = f"write {code} == 1" if cause is None else "rename the column"
        message = (
            f"Is the event coded as you meant? {hint} suggests a flag for censoring, "
            f"yet {taken} was taken for the event, in {n_events:,} of "
            f"{sum(counts.values()):,} rows. If 0 marks the event, as in CDISC's CNSR, write "
            f"{code} == 0 in Surv(){alone}. If the reading is right, {otherwise}."
        )
        if not n_events:
            raise ValueError(message)
        return [DataWarning(message)]
    if cause is not None and column is not None and 0 not in counts:
        return [
            DataWarning(
                f"{event.name} is never 0, so with cause= no row was taken as censored. If 1 marks "
                f"censoring, as in R's coding, write {code} - 1 in Surv() and lower cause= by 1. "
                "If nobody was censored, the results stand."
            )
        ]
    return []


def blank_warnings(time: Expression, event: Expression) -> list[Warning]:
    """Question gaps in a censored outcome where no row is censored."""
    return [
        DataWarning(
            f"Every row that has both {time.name} and {event.name} has an event, and the others "
            "were taken for missing. If a blank marks censoring, they must be kept: give each its "
            "last time of follow-up, and an event of 0, as with fillna(0)."
        )
    ]


def _code_advice(code: str, codes: list[Level], is_reversed: bool) -> str:
    if len(codes) > _MOST_CODES:
        return "These look like times. The time comes first, as in Surv(time, event)."
    if is_reversed and 0 in codes:
        return (
            "Its name suggests a flag for censoring. If 0 marks the event and the rest are reasons "
            f"for censoring, as in CDISC's CNSR, write {code} == 0. If 0 marks censoring, rename "
            "the column."
        )
    if is_reversed:
        return f"Its name suggests a flag for censoring. Write {code} == ... with the event's code."
    if len(codes) <= 2:
        likely = next(each for each in reversed(codes) if each != 0)
        source = ", as in R's coding" if codes == [1, 2] else ""
        return f"If {likely} is the event{source}, write {code} == {likely}."
    if 0 not in codes:
        return (
            f"Which code is censoring? If it is {codes[0]}, write {code} != {codes[0]} for the "
            "first event of any kind. For competing risks, code censoring as 0 and give cause=."
        )
    return (
        "Several kinds of event are competing risks: give the code of the one of interest as "
        f"cause=. For the first event of any kind write {code} > 0. Counting one kind as censoring "
        "would estimate the risk in a world where it cannot happen, which is too high."
    )


def _text_advice(code: str, codes: list[Level], is_reversed: bool) -> str:
    """Offer a label as the event only if its words, or those of the other label, say so."""
    labels = list(map(str, codes))
    events = [label for label in labels if not speaks_of_censoring(label)]
    if len(events) == len(labels):
        events = [x for x in labels if x.casefold() in (_NO if is_reversed else _YES)]
    test = f"{code} == {events[0]!r}" if len(events) == 1 else f"{code} == ..."
    if len(labels) == 1:  # the other rows are blank, and a comparison would drop them
        test = f"{code}.notna()" if events else f"{code}.isna()"
    return f"Which is the event? Write it as a test, as in Surv(time, {test})."


def _labels(column: pd.Series) -> list[str]:
    return sorted(map(str, column.dropna().unique()))

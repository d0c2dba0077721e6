"""Read the outcome, or the time, event and horizon of a censored one, as numbers."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import check_real, listing
from ..exceptions import DataWarning
from ._coding import infinite
from ._columns import in_days
from ._expression import Expression
from ._labels import check_no_value_labels, check_not_numbers

_YES = ("yes", "y", "true", "t")


@dataclass(frozen=True)
class Horizon:
    """The time of interest, in the units of the times, or in days if it came as a duration."""

    value: float
    is_duration: bool

    @classmethod
    def requested(cls, horizon: object, *, censored: bool) -> "Horizon | None":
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
            days = pd.Timedelta(horizon) / pd.Timedelta(days=1)
            return cls(check_real("horizon", days, positive=True), True)
        if isinstance(horizon, np.timedelta64 | pd.DateOffset):
            raise ValueError(
                f"horizon={horizon!r} has no fixed length, since months and years vary. Give a "
                "number in the units of the times, or a duration such as pd.Timedelta(days=365)."
            )
        return cls(check_real("horizon", horizon, positive=True), False)

    def unit_notes(self, time: Expression, values: pd.Series) -> list[Warning]:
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
        check_no_value_labels(name, column.dropna().unique())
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
        raise ValueError("cause cannot be 0, which is censoring. Give the code of an event.")
    return code


def read_causes(
    status: Expression, column: pd.Series, cause: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the events of interest, and those that compete with them."""
    fix = "With cause=, code censoring as 0 and each kind of event as a number of its own."
    codes = np.nan_to_num(read_numbers(status.name, column, fix))
    return codes == cause, (codes != cause) & (codes != 0)


def read_event(event: Expression, column: pd.Series) -> np.ndarray:
    code = event.written
    which = f"Which is the event? Write it as a test, as in Surv(time, {code} == ...)."
    values = read_numbers(event.name, column, which)
    codes = np.unique(values[~np.isnan(values)])
    if np.isin(codes, (0, 1)).all():
        return values == 1
    holds = f"The event {event.name} must be 1 for an event and 0 for censoring, but holds "
    holds += listing(f"{each:g}" for each in codes).replace("'", "")
    if len(codes) <= 2:
        raise ValueError(f"{holds}. If {codes[-1]:g} is the event, write {code} == {codes[-1]:g}.")
    raise ValueError(
        f"{holds}. Several kinds of event are competing risks: give the code of the one of "
        f"interest as cause=. For the first event of any kind write {code} > 0. Counting one kind "
        "as censoring would estimate the risk in a world where it cannot happen, which is too high."
    )


def _labels(column: pd.Series) -> list[str]:
    return sorted(map(str, column.dropna().unique()))

"""Checks of single arguments, and the one way warnings leave the package."""

import math
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

Options = TypeVar("Options")

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_NOT_NUMBERS = bool, np.timedelta64  # though both are registered as whole numbers


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, _NOT_NUMBERS) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_real(name: str, value: Any, *, positive: bool = False) -> float:
    is_real = isinstance(value, Real) and not isinstance(value, _NOT_NUMBERS)
    if not is_real or not math.isfinite(value) or (positive and value <= 0):
        wanted = "a finite number above 0" if positive else "a finite number"
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def check_alpha(alpha: object) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For 95% confidence use alpha=0.05."
        )
    return float(alpha)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values for a message."""
    shown = [repr(value) for value in values]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def give_warnings(notes: Iterable[Warning], prefix: str = "") -> None:
    """Warn, pointing at the first line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(type(note)(f"{prefix}{note}") if prefix else note, stacklevel=level)


def number(value: float, unit: float = 0.0) -> str:
    """Write a number to the precision that `unit`, a standard error, can bear."""
    if abs(value) < 1e-9 * unit:  # rounding error
        return "0"
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    places = (1 if unit > 0 else 3) - math.floor(math.log10(unit or abs(value)))
    if places > 7 or abs(value) >= 1e9:
        return f"{value:.3g}"
    if round(value, max(places, 0)) == 0:  # a bound that excludes zero must never print as zero
        return f"{value:.1g}"
    return f"{value:.{max(places, 0)}f}"


def packed(kind: type[Options], arguments: Mapping[str, Any]) -> Options:
    """Fill a dataclass of options from the arguments that have its fields' names."""
    return kind(**{name: arguments[name] for name in kind.__annotations__ if name in arguments})

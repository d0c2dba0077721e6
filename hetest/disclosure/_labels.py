"""Withhold the names of rare levels, and the exact ends of ranges, wherever they stand."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .._core import Variable, round_inward, round_outward
from ..design import ModifierReader
from ..policy import BSplines, Curved, FunctionDecision

Value = TypeVar("Value")
RareLevels = Mapping[str, np.ndarray]  # the positions among each modifier's levels


def withheld_label(number: int) -> str:
    return "(withheld)" if number == 0 else f"(withheld {number + 1})"


def without_rare_labels(value: Value, rare: RareLevels) -> Value:
    """Return a copy of any rules, curves or pictures."""

    def change(part: Any) -> Any:
        if isinstance(part, Variable) and len(rare.get(part.name, ())):
            levels = list(part.levels)
            for number, at in enumerate(rare[part.name]):
                levels[at] = withheld_label(number)
            return dataclasses.replace(part, levels=tuple(levels), has_withheld_levels=True)
        if isinstance(part, Curved) and any(len(rare.get(name, ())) for name in part.uses):
            return dataclasses.replace(part, where=f"a score of {' and '.join(part.uses)} is high")
        return part

    return _changed(value, change) if any(map(len, rare.values())) else value


def with_round_knots(value: Value) -> Value:
    """A spline rule's outer knots are the modifier's smallest and largest values."""

    def change(part: Any) -> Any:
        if not isinstance(part, BSplines):
            return part
        low, high = round_outward(part.knots[0], part.knots[-1])
        return BSplines(part.variable, np.r_[[low] * 4, part.knots[4:-4], [high] * 4])

    return _changed(value, change)


def _changed(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to each part of nested dataclasses and containers, the innermost first."""
    if isinstance(value, list | tuple):
        return type(value)(_changed(each, change) for each in value)
    if isinstance(value, dict):
        return {key: _changed(each, change) for key, each in value.items()}
    if isinstance(value, ModifierReader | FunctionDecision) or not dataclasses.is_dataclass(value):
        return value
    fields = dataclasses.fields(value)
    parts = {each.name: _changed(getattr(value, each.name), change) for each in fields}
    return change(type(value)(**parts))  # type: ignore[misc, operator]


def round_grid(grid: np.ndarray) -> np.ndarray:
    """Two exact quantiles near one end give the last value itself, so ends are round numbers."""
    return np.linspace(*round_inward(grid[0], grid[-1]), len(grid))

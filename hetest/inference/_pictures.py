"""A rule's values on a grid of its modifiers, so that it can be drawn without the rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._core import FEWEST_SHOWN, GAP, Variable, Variables, shown_range
from ..policy import Decision

_POINTS = {1: 801, 2: 241}
_PROFILE_BINS = 10


@dataclass(frozen=True, eq=False)
class RulePicture:
    """For one or two modifiers, the rule on their grid. For more, its mean along each."""

    axes: tuple[Variable, ...]  # the values are the grid
    surface: np.ndarray | None
    profiles: tuple[np.ndarray, ...] = ()
    ratios: np.ndarray | None = None  # inside and outside; differences follow from the rule's value


def both_sides(decision: Decision, modifiers: Variables) -> np.ndarray:
    inside = decision(modifiers)
    return np.array([inside, 1 - inside])


def picture_of(decision: Decision, modifiers: Variables) -> RulePicture:
    rows = modifiers.pilot()
    used = [rows[name] for name in decision.uses] or [rows.items[0]]
    if len(used) <= 2:
        axes = tuple(_grid(item, _POINTS[len(used)]) for item in used)
        mesh = np.meshgrid(*(axis.values for axis in axes), indexing="ij")
        points = Variables(tuple(replace(a, values=m.ravel()) for a, m in zip(axes, mesh)))
        return RulePicture(axes, np.reshape(decision(points), mesh[0].shape))
    values = decision(rows)
    axes = tuple(_grid(item, _PROFILE_BINS) for item in used)
    profiles = []
    for item, axis in zip(used, axes):
        nearest = np.searchsorted((axis.values[:-1] + axis.values[1:]) / 2, item.values)
        counts = np.bincount(nearest, minlength=len(axis))
        profiles.append(
            np.bincount(nearest, values, len(axis))
            / np.where(counts < FEWEST_SHOWN, np.nan, counts)
        )
    return RulePicture(axes, None, tuple(profiles))


def _grid(item: Variable, n_points: int) -> Variable:
    if item.levels:
        return replace(item, values=np.arange(float(len(item.levels))))
    if item.is_binary:
        return replace(item, values=np.unique(np.r_[[GAP] * item.has_gaps, item.values]))
    known = np.linspace(*shown_range(item.known_values(), 0.002), n_points)
    return replace(item, values=np.r_[[GAP] * item.has_gaps, known])

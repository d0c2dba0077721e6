"""A rule's values on a grid of its modifiers, so that it can be drawn without the rows."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._core import FEWEST_SHOWN, GAP, Variable, Variables, coarse, shown_range
from ..disclosure import Gate, round_grid
from ..inference import Analysis, Findings
from ..policy import Constant, Decision, both_sides
from ._group_effects import group_effects

_POINTS = {1: 801, 2: 241}  # an axis, by the number of axes: about a pixel each
_PROFILE_BINS = 10  # for the eye


@dataclass(frozen=True, eq=False)
class RulePicture:
    """For one or two modifiers, the rule on their grid. For more, its mean along each."""

    axes: tuple[Variable, ...]  # the values are the grid
    surface: np.ndarray | None
    profiles: tuple[np.ndarray, ...] = ()
    ratios: np.ndarray | None = None  # inside and outside; differences follow from the rule's value


class _Pictures(Analysis[RulePicture]):
    """The arguments are the test, and "rule" or "test_rule"."""

    key, result_type = "pictures", RulePicture

    def compute(self, findings: Findings, test: str, which: str) -> RulePicture:
        fit, decision = findings.live, getattr(findings.tests[test], which)._decision
        picture = _picture_of(decision, fit.modifiers)
        if not fit.rows.has_denominators:
            return picture
        (found,) = group_effects(fit, [both_sides(decision)])
        return replace(picture, ratios=coarse(found.effect, found.standard_error / 4))

    def saved_arguments(self, findings: Findings) -> Iterable[tuple]:
        return itertools.product(findings.tests, ("rule", "test_rule"))

    def disclose(self, result: RulePicture, gate: Gate, *arguments: str) -> RulePicture:
        test, which = arguments
        old, new = (getattr(x.tests[test], which) for x in (gate.whole, gate.shown))
        if new.share != old.share and gate.whole.fit is not None:  # another rule stands in for it
            result = self.compute(gate.shown, test, which)
        elif isinstance(new._decision, Constant):
            result = RulePicture(result.axes[:1], np.full(len(result.axes[0]), new._decision.value))
        return _on_round_axes(result)


PICTURES = _Pictures()


def _on_round_axes(picture: RulePicture) -> RulePicture:
    axes, surface, profiles = list(picture.axes), picture.surface, list(picture.profiles)
    for at, axis in enumerate(axes):
        gaps, old = np.split(axis.values, [int(axis.has_gaps)])
        if not axis.levels and len(old) > 2:
            axes[at] = replace(axis, values=np.r_[gaps, round_grid(old)])
            places = np.interp(round_grid(old), old, np.arange(len(old)))
            nearest = np.r_[: len(gaps), len(gaps) + places.round().astype(int)]
            if surface is None:
                profiles[at] = profiles[at][nearest]
            else:
                surface = surface.take(nearest, axis=at)
    return replace(picture, axes=tuple(axes), surface=surface, profiles=tuple(profiles))


def _picture_of(decision: Decision, modifiers: Variables) -> RulePicture:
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

"""The details of a fit as a file holds them, with no rows to work out more."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import UnavailableError
from ..policy import Constant, Decision, FiniteClass
from . import _inversion
from ._confirmed import Confirmed
from ._curves import Curve
from ._pictures import RulePicture
from ._projection import Projection
from ._results import EffectBounds
from ._subgroup_table import SubgroupTable

if TYPE_CHECKING:
    from ._findings import Findings


@dataclass(frozen=True, eq=False)
class SubgroupFindings:
    table: SubgroupTable
    confirmed: dict[float, list[Confirmed]]  # by level
    out_of_sample: np.ndarray
    projection: Projection | None


@dataclass(frozen=True, eq=False)
class StoredDetails:
    shortfalls: np.ndarray  # (test, draw)
    is_quick: bool
    known_bounds: dict[float, EffectBounds]  # by level
    delta_curve: np.ndarray
    by_modifier: np.ndarray | None
    untested: tuple[str, ...]  # the modifiers on which no rule qualified
    curves: list[Curve]
    pictures: dict[tuple[str, str], RulePicture]  # by test, and "rule" or "test_rule"
    subgroups: SubgroupFindings | None  # a file of format 1 has none
    rows = None

    @property
    def modifier_pvalues(self) -> np.ndarray | None:
        """The adjusted quantitative column of `by_modifier`."""
        return None if self.by_modifier is None else self.by_modifier[:, 4]

    @property
    def has_subgroups(self) -> bool:
        return self.subgroups is not None

    def _subgroups(self, what: str) -> SubgroupFindings:
        if self.subgroups is None:
            raise UnavailableError(
                f"A file of format 1 holds nothing for {what}. Fit again from the data."
            )
        return self.subgroups

    def subgroup_table(self, named: FiniteClass | None) -> SubgroupTable:
        if named is not None:
            raise UnavailableError(
                "A saved file holds no rows, so it cannot tell of new groups. Fit again, and to "
                "have them saved, include FiniteClass(groups) in policy=."
            )
        return self._subgroups("subgroups()").table

    def confirmed(self, alpha: float, rejected: Sequence[str]) -> list[Confirmed]:
        """Fall back on the nearest stricter level that was saved."""
        by_level = self._subgroups("confirmed()").confirmed
        if alpha < min(by_level):
            raise UnavailableError(
                f"These results were saved with confirmed subgroups for alpha={min(by_level):g} or "
                "more. Fit again from the data."
            )
        return by_level[max(level for level in by_level if level <= alpha)]

    @property
    def out_of_sample(self) -> np.ndarray:
        return self._subgroups("out_of_sample()").out_of_sample

    @property
    def projection(self) -> Projection:
        if (projection := self._subgroups("projection()").projection) is None:
            raise UnavailableError(
                "These results were saved without a projection, which had failed."
            )
        return projection

    def effect_bounds(self, alpha: float) -> EffectBounds:
        known = self.known_bounds
        return known.get(alpha) or _inversion.bounds_from_curve(
            self.delta_curve, list(known.values()), alpha
        )

    def picture(self, test: str, which: str, decision: Decision) -> RulePicture:
        stored = self.pictures[test, which]
        if isinstance(decision, Constant):  # it may stand in for a rule that singles out a row
            return RulePicture(stored.axes[:1], np.full(len(stored.axes[0]), decision.value))
        return stored

    def complete(self, findings: "Findings") -> "StoredDetails":
        return self

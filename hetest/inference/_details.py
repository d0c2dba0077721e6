"""The findings that cost another pass: worked out when first asked for, or read from a file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core import ScoredRows
from ..policy import Constant, Decision
from . import _by_modifier, _inversion
from ._bootstrap import Bootstrap
from ._curves import Curve, effect_curves
from ._pictures import RulePicture, picture_of
from ._results import EffectBounds

_QUICK_OPERATIONS = 1.5e8


@dataclass(frozen=True, eq=False)
class StoredDetails:
    shortfalls: np.ndarray  # (test, draw)
    is_quick: bool
    known_bounds: dict[float, EffectBounds]  # by level
    delta_curve: np.ndarray
    by_modifier: np.ndarray | None
    curves: list[Curve]
    pictures: dict[tuple[str, str], RulePicture]  # by test, and "rule" or "test_rule"
    rows = None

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

    def complete(self) -> "StoredDetails":
        return self


class LiveDetails:
    def __init__(self, bootstrap: Bootstrap) -> None:
        self.bootstrap = bootstrap
        self.known_bounds: dict[float, EffectBounds] = {}

    @property
    def rows(self) -> ScoredRows:
        source = self.bootstrap.source
        return source if isinstance(source, ScoredRows) else source.pilot()

    @cached_property
    def shortfalls(self) -> np.ndarray:
        return self.bootstrap.shortfalls()

    @property
    def is_quick(self) -> bool:
        """Whether testing again at a dozen values of delta takes only moments."""
        return bool(self.bootstrap.repeat_cost <= _QUICK_OPERATIONS)

    def effect_bounds(self, alpha: float) -> EffectBounds:
        if alpha not in self.known_bounds:
            self.known_bounds[alpha] = _inversion.effect_bounds(self.bootstrap, alpha)
        return self.known_bounds[alpha]

    @cached_property
    def delta_curve(self) -> np.ndarray:
        n_points = 41 if self.is_quick else 11
        return _inversion.delta_curve(self.bootstrap, self.effect_bounds(0.05), n_points)

    @cached_property
    def by_modifier(self) -> np.ndarray:
        return _by_modifier.pvalues_by_modifier(self.bootstrap)

    @cached_property
    def curves(self) -> list[Curve]:
        return effect_curves(self.bootstrap)

    def picture(self, test: str, which: str, decision: Decision) -> RulePicture:
        return picture_of(decision, self.bootstrap.plan.modifiers)

    def complete(self) -> StoredDetails:
        """Work out all that a loaded copy could be asked for, but the rules' pictures."""
        with self.bootstrap.keeping_draws():
            for alpha in (0.01, 0.025, 0.05, 0.1) if self.is_quick else (0.05,):
                self.effect_bounds(alpha)
            shortfalls, delta_curve = self.shortfalls, self.delta_curve
        try:
            by_modifier = self.by_modifier if len(self.bootstrap.plan.modifiers.items) > 1 else None
        except ValueError:  # the class's rules cannot be taken apart
            by_modifier = None
        bounds = dict(sorted(self.known_bounds.items()))
        return StoredDetails(
            shortfalls, self.is_quick, bounds, delta_curve, by_modifier, self.curves, {}
        )

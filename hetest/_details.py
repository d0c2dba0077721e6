"""The findings that cost another pass: worked out when first asked for, or read from a file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._pictures import RulePicture, picture_of
from .inference import _by_modifier, _inversion
from .inference._curves import Curve, effect_curves
from .inference._engine import Engine
from .inference._findings import EffectBounds
from .policy import Decision
from .policy._decisions import Constant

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
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.known_bounds: dict[float, EffectBounds] = {}

    @cached_property
    def shortfalls(self) -> np.ndarray:
        return self.engine.shortfalls()

    @property
    def is_quick(self) -> bool:
        """Whether testing again at a dozen values of delta takes only moments."""
        return bool(self.engine.repeat_cost <= _QUICK_OPERATIONS)

    def effect_bounds(self, alpha: float) -> EffectBounds:
        if alpha not in self.known_bounds:
            self.known_bounds[alpha] = _inversion.effect_bounds(self.engine, alpha)
        return self.known_bounds[alpha]

    @cached_property
    def delta_curve(self) -> np.ndarray:
        n_points = 41 if self.is_quick else 11
        return _inversion.delta_curve(self.engine, self.effect_bounds(0.05), n_points)

    @cached_property
    def by_modifier(self) -> np.ndarray:
        return _by_modifier.pvalues_by_modifier(self.engine)

    @cached_property
    def curves(self) -> list[Curve]:
        return effect_curves(self.engine)

    def picture(self, test: str, which: str, decision: Decision) -> RulePicture:
        return picture_of(decision, self.engine.plan.modifiers)

    def complete(self) -> StoredDetails:
        """Work out all that a loaded copy could be asked for, but the rules' pictures."""
        with self.engine.keeping_draws():
            for alpha in (0.01, 0.025, 0.05, 0.1) if self.is_quick else (0.05,):
                self.effect_bounds(alpha)
            shortfalls, delta_curve = self.shortfalls, self.delta_curve
        try:
            by_modifier = self.by_modifier if len(self.engine.plan.modifiers.items) > 1 else None
        except ValueError:  # the class's rules cannot be taken apart
            by_modifier = None
        bounds = dict(sorted(self.known_bounds.items()))
        return StoredDetails(
            shortfalls, self.is_quick, bounds, delta_curve, by_modifier, self.curves, {}
        )

"""Invert the one-sided tests over delta, on the fit's own multipliers."""

from dataclasses import dataclass

import numpy as np
import scipy

from ..inference import (
    POSITIVE,
    SIDES,
    Analysis,
    Bootstrap,
    Findings,
    combined_pvalue,
    critical_values,
)

_QUICK_OPERATIONS = 1.5e8  # a test, below which a dozen more take only moments
_FAR = 1e6  # standard errors. A weak instrument may leave no delta above that is not rejected
_PRECISION = 1e-5  # in standard errors of the average effect


@dataclass(frozen=True)
class EffectBounds:
    """The one-sided tests inverted over delta. Each bound has its own level `alpha`.

    They show heterogeneity only when the first exceeds the second.

    Attributes
    ----------
    max_effect_at_least : float
        Some subgroup's average effect is at least this.
    min_effect_at_most : float
        Some subgroup's average effect is at most this.
    alpha : float
    """

    max_effect_at_least: float
    min_effect_at_most: float
    alpha: float

    def __str__(self) -> str:
        return (
            f"Some subgroup's effect is at least {self.max_effect_at_least:.4g}, and some "
            f"subgroup's is at most {self.min_effect_at_most:.4g} "
            f"(each at {100 * (1 - self.alpha):g}% confidence)."
        )


def _is_quick(findings: Findings) -> bool:
    return findings.live.bootstrap.repeat_cost <= _QUICK_OPERATIONS


class _EffectBounds(Analysis[EffectBounds]):
    key, result_type = "effect_bounds", EffectBounds

    def compute(self, findings: Findings, alpha: float) -> EffectBounds:
        bootstrap, lowest = findings.live.bootstrap, findings.scale.lowest
        with bootstrap.keeping_draws():
            most, least = (_first_not_rejected(bootstrap, null, alpha) for null in SIDES)
        return EffectBounds(max(most, lowest), max(-least, lowest), alpha)

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        levels = (0.01, 0.025, 0.05, 0.1) if _is_quick(findings) else (0.05,)
        return sorted({*zip(levels), *findings.known(self)})

    def from_saved(self, findings: Findings, *arguments: float) -> EffectBounds:
        """Give the tightest bounds that the saved p-values, and stricter saved bounds, support."""
        (alpha,), curve, ends = arguments, findings.get(DELTA_CURVE), []
        tighter = [findings.get(self, level) for (level,) in findings.known(self) if level <= alpha]
        for sign, points in ((1, curve[:, [0, 1]]), (-1, curve[::-1, [0, 2]])):
            rejected = sign * points[np.logical_and.accumulate(points[:, 1] <= alpha), 0]
            stricter = [
                b.max_effect_at_least if sign > 0 else -b.min_effect_at_most for b in tighter
            ]
            ends.append(sign * float(max([*rejected, *stricter], default=-np.inf)))
        return EffectBounds(ends[0], ends[1], alpha)


class _DeltaCurve(Analysis[np.ndarray]):
    """Rows of delta, the positive test's p-value and the negative test's."""

    key, result_type = "delta_curve", np.ndarray

    def compute(self, findings: Findings) -> np.ndarray:
        bootstrap, scale, mean = findings.live.bootstrap, findings.scale, findings.ate
        bounds = findings.get(EFFECT_BOUNDS, 0.05)
        marks = scale.link(np.array([bounds.max_effect_at_least, bounds.min_effect_at_most, mean]))
        marks = marks[np.isfinite(marks)]
        error = findings.standard_error * scale.link_derivative(mean)
        margin = 5 * error + np.ptp(marks) / 4 or abs(marks[0]) or 1.0
        count = 25 if _is_quick(findings) else 11
        deltas = scale.inverse_link(np.linspace(marks.min() - margin, marks.max() + margin, count))
        with bootstrap.keeping_draws():
            tests = (bootstrap.class_tests(delta, SIDES).values() for delta in deltas)
            return np.c_[deltas, [[*map(combined_pvalue, each)] for each in tests]]


EFFECT_BOUNDS, DELTA_CURVE = _EffectBounds(), _DeltaCurve()


def _first_not_rejected(bootstrap: Bootstrap, null: str, alpha: float) -> float:
    """Scan upward in delta, or in minus delta for the negative test."""
    sign = 1 if null == POSITIVE else -1
    average = sign * bootstrap.tables.mean
    unit = bootstrap.standard_error
    if unit == 0:
        return average

    tried: dict[float, float] = {}

    def room(position: float) -> float:
        if position not in tried:
            tried[position] = measure_room(position)
        return tried[position]

    def measure_room(position: float) -> float:
        """Return how far rejections go on at these critical values; below 0 if not rejected."""
        class_tests = bootstrap.class_tests(sign * position, (null,))[null]
        reach = max(
            component.rule_values(null, sign * position).reach(critical)
            for component, critical in zip(
                bootstrap.components_of(null), critical_values(class_tests, alpha)
            )
        )
        least = 1e-3 * _PRECISION * unit
        if combined_pvalue(class_tests) <= alpha:
            return max(reach, least)
        return float(np.clip(reach, -100 * unit, -least))

    starts = (average - distance * unit for distance in (4, 8, 30, 1000))
    position = next((start for start in starts if room(start) > 0), None)
    if position is None:
        return -np.inf
    tested = sign * bootstrap.plan.options.delta
    overshoot = 0.01 * unit
    while position < average + _FAR * unit:
        ahead = position + room(position) + overshoot
        # Stopping at the fit's own delta keeps the bound in step with its p-value.
        ahead = tested if position < tested < ahead else ahead
        if room(ahead) < 0:
            scipy.optimize.brentq(room, position, ahead, xtol=_PRECISION * unit)
            return float(min(at for at, left in tried.items() if left < 0 and at > position))
        position, overshoot = ahead, 1.5 * overshoot
    return position

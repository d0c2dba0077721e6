"""Invert the one-sided tests over delta, on the fit's own multipliers."""

import numpy as np
from scipy.optimize import brentq

from ._bootstrap import Bootstrap
from ._class_test import combined_pvalue, critical_values
from ._plain import POSITIVE, SIDES
from ._results import EffectBounds

_PRECISION = 1e-5  # in standard errors of the average effect


def effect_bounds(bootstrap: Bootstrap, alpha: float) -> EffectBounds:
    with bootstrap.keeping_draws():
        most, least = (_first_not_rejected(bootstrap, n, alpha) for n in SIDES)
    lowest = bootstrap.plan.options.scale.lowest
    return EffectBounds(max(most, lowest), max(-least, lowest), alpha)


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
            member.rule_values(null, sign * position).reach(critical)
            for member, critical in zip(
                bootstrap.members_of(null), critical_values(class_tests, alpha)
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
    while True:
        ahead = position + room(position) + overshoot
        # Stopping at the fit's own delta keeps the bound in step with its p-value.
        ahead = tested if position < tested < ahead else ahead
        if room(ahead) < 0:
            brentq(room, position, ahead, xtol=_PRECISION * unit)
            return float(min(at for at, left in tried.items() if left < 0 and at > position))
        position, overshoot = ahead, 1.5 * overshoot


def delta_curve(bootstrap: Bootstrap, bounds: EffectBounds, n_points: int) -> np.ndarray:
    """Return rows of delta, the positive test's p-value and the negative test's."""
    scale, mean = bootstrap.plan.options.scale, bootstrap.tables.mean
    marks = scale.link(np.array([bounds.max_effect_at_least, bounds.min_effect_at_most, mean]))
    marks = marks[np.isfinite(marks)]
    error = bootstrap.standard_error * scale.link_derivative(mean)
    margin = 5 * error + np.ptp(marks) / 4 or abs(marks[0]) or 1.0
    deltas = scale.inverse_link(np.linspace(marks.min() - margin, marks.max() + margin, n_points))
    rows = []
    with bootstrap.keeping_draws():
        for delta in deltas:
            class_tests = bootstrap.class_tests(delta, SIDES)
            rows.append([delta, *map(combined_pvalue, class_tests.values())])
    return np.array(rows)


def bounds_from_curve(curve: np.ndarray, known: list[EffectBounds], alpha: float) -> EffectBounds:
    """Give the tightest bounds that stored p-values, and stricter stored bounds, support."""
    ends = []
    tighter = [bounds for bounds in known if bounds.alpha <= alpha]
    for sign, points in ((1, curve[:, [0, 1]]), (-1, curve[::-1, [0, 2]])):
        rejected = sign * points[np.logical_and.accumulate(points[:, 1] <= alpha), 0]
        stricter = [b.max_effect_at_least if sign > 0 else -b.min_effect_at_most for b in tighter]
        ends.append(sign * float(max([*rejected, *stricter], default=-np.inf)))
    return EffectBounds(ends[0], ends[1], alpha)

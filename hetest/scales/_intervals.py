"""An effect's interval: on its scale, or with an instrument, by Anderson and Rubin's method."""

from typing import Any

import numpy as np

from ._scale import Scale


def effect_interval(
    scale: Scale, effect: Any, error: Any, critical: Any, first_stage: np.ndarray | None
) -> tuple[Any, Any]:
    """`first_stage` ends with F = D^2 / var(D), and k = cov(N - effect D, D) / D^2.

    The distance x from the estimate is not rejected where x^2 <= t^2 (error^2 - 2 k x + x^2 / F).
    That holds far from the estimate too if F <= t^2, and the interval is then the whole line.
    For a ratio of means this is Fieller's interval, cut at 0.
    """
    if first_stage is None:
        return scale.interval(effect, critical * error)
    (*_, strength, covariance), square = first_stage, critical**2
    with np.errstate(divide="ignore", invalid="ignore"):
        room = 1 - square / strength
        reach = np.sqrt((square * covariance) ** 2 + room * square * error**2)
        low, high = (effect + (side * reach - square * covariance) / room for side in (-1, 1))
    return np.where(room <= 0, -np.inf, low).clip(scale.lowest), np.where(room <= 0, np.inf, high)

"""Keep estimated propensities from overshooting towards 0 and 1.

A smooth logit carries on falling where the true chance has levelled off. So out-of-sample logits
h are refitted, by maximum likelihood, as low + (high - low) expit(a + b h). Where overlap really
is poor, low and high go to 0 and 1.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import expit, logit

_WIDE_LOGITS = 3.0  # a narrower range cannot overshoot


@dataclass(frozen=True)
class Calibration:
    low: float = 0.0
    high: float = 1.0
    intercept: float = 0.0
    slope: float = 1.0

    @classmethod
    def of(cls, chance: np.ndarray, treated: np.ndarray, weights: np.ndarray) -> "Calibration":
        logits, weights = _logits(chance), weights / weights.sum()
        if np.ptp(logits) < _WIDE_LOGITS:
            return cls()

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            low, high, intercept, slope = parameters
            inner = expit(intercept + slope * logits)
            fitted = np.clip(low + (high - low) * inner, 1e-9, 1 - 1e-9)
            own = np.where(treated, fitted, fitted - 1)
            influence, rise = -weights / own, (high - low) * inner * (1 - inner)
            gradient = np.array([1 - inner, inner, rise, rise * logits]) @ influence
            return -weights @ np.log(np.abs(own)), gradient

        share = weights @ treated
        limits = [(0, share / 2), (0.5 + share / 2, 1), (-5, 5), (0.5, 3)]
        start = [share / 20, 0.95 + share / 20, 0, 1]
        stop = {"ftol": 1e-14, "gtol": 1e-9}
        return cls(*scipy.optimize.minimize(loss, start, jac=True, bounds=limits, options=stop).x)

    def __call__(self, chance: np.ndarray) -> np.ndarray:
        if self == Calibration():
            return chance
        inner = expit(self.intercept + self.slope * _logits(chance))
        return self.low + (self.high - self.low) * inner


def _logits(chance: np.ndarray) -> np.ndarray:
    return logit(np.clip(chance, 1e-9, 1 - 1e-9))

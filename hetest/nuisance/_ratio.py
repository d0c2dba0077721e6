"""Refuse outcomes for which a ratio has no meaning, or no usable interval."""

import numpy as np

from .._core import ScoredRows, row_weights

# In standard errors from zero. For a rare event these are about 9 events, and 1.
_LEAST_CONTROL_MEAN, _LEAST_TREATED_MEAN = 3.0, 0.9


def check_not_negative(lowest: float) -> None:
    if lowest < 0:
        raise ValueError(
            "scale='ratio' needs an outcome that is never negative, such as a risk, a count or "
            "revenue, and this one has values below 0. Use scale='difference'."
        )


def arm_sums(rows: ScoredRows) -> np.ndarray:
    """For each arm's scores psi, sum w, w psi, and w^2 times 1, psi and psi^2."""
    assert rows.control_scores is not None
    weights = row_weights(rows)
    by_arm = np.array([rows.control_scores, rows.control_scores + rows.scores])
    powers = np.array([np.ones(by_arm.shape), by_arm, by_arm**2])
    return np.r_[powers[:2] @ weights, powers @ weights**2]


def checked_control_mean(sums: np.ndarray) -> float:
    weight, total, squared_weight, linear, squares = sums
    means = total / weight
    errors = np.sqrt((squares - 2 * means * linear + means**2 * squared_weight).clip(0)) / weight
    limits = zip(("control", "treated"), means, errors, (_LEAST_CONTROL_MEAN, _LEAST_TREATED_MEAN))
    for arm, mean, error, least in limits:
        if mean <= max(least * error, 1e-6 * means.max()):
            raise ValueError(
                f"The {arm} arm's mean outcome, {mean:.3g} with a standard error of {error:.2g}, "
                "is too near zero for a ratio. Use scale='difference'."
            )
    return float(means[0])

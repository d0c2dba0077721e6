"""The treated mean over the control mean: N = psi_1, and D = psi_0."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._core import OutcomeRange, ScoredRows, Source, number, row_weights, sum_now
from ._scale import Amount, Scale

# How many standard errors above zero each arm's mean must be: about 9 rare events, and 1.
_LEAST_Z = {"control": 3.0, "treated": 0.9}
_LARGEST_LOG_GAP = 20  # a factor of 500 million, which tells a reader nothing


class Ratio(Scale):
    name, noun, phrase = "ratio", "ratio", "ratio of"
    null_value, lowest = 1.0, 0.0
    axis, has_outcome_units = "log", False
    compares_events, newton_steps = True, 30  # more would mean separation

    def scores(self, means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, Any]:
        control, treated = means + residuals
        return treated, control

    def expected_denominator(self, means: np.ndarray) -> np.ndarray:
        return means.mean(axis=0)  # which is steadier than the control's, and proportional to it

    def link(self, effect: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(effect)

    def inverse_link(self, linear: Any) -> Any:
        return np.exp(linear)

    def link_derivative(self, effect: Any) -> Any:
        return 1 / effect

    def compare(self, one: Any, other: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(one, other)

    def treated_mean(self, control: Any, effect: Any) -> Any:
        return control * effect

    def between_shares(self, effect: Any, factor: float) -> Any:
        return np.maximum(effect, 1e-12)

    def moment_slopes(self, control: Any, treated: Any, effect: Any) -> tuple[Any, Any]:
        return effect, 1.0

    def interval(self, effect: Any, margin: Any) -> tuple[Any, Any]:
        """Work in logs. A ratio of 0 goes up by the margin, and an infinite one is its inverse."""
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.exp(np.minimum(np.divide(margin, effect), 50))
            lower = np.where(np.isinf(effect), np.divide(1, margin), effect / factor)
        return lower, np.where(effect == 0, margin, effect * factor)

    def margin_to(self, effect: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            margin = effect * np.log(np.maximum(high / effect, effect / low))
            return np.select([effect == 0, np.isinf(effect)], [high, 1 / low], margin)

    def regression_terms(self, rows: ScoredRows, linear: np.ndarray) -> tuple[np.ndarray, Any]:
        """The residual is N (1 - p) - D p, with p = expit(linear), as in a logistic regression."""
        chance, both = expit(linear), rows.numerator + rows.denominator
        return rows.numerator - both * chance, both * chance * (1 - chance)

    def checked_delta(self, delta: float | None) -> float:
        if (delta := super().checked_delta(delta)) <= 0:
            raise ValueError(
                f"With scale={self.name!r}, delta is a ratio and must be above 0, not {delta:g}. "
                "No effect is delta=1, the default."
            )
        return delta

    def checked_range(self, span: OutcomeRange) -> OutcomeRange:
        if span.low < 0:
            raise ValueError(
                "scale='ratio' needs an outcome that is never negative, such as a risk, a count or "
                "revenue, and this one has values below 0. Use scale='difference'."
            )
        return replace(span, low=0.0)

    def check_scores(self, source: Source[ScoredRows], threads: int) -> None:
        weight, total, squared_weight, linear, squares = sum_now(source, _arm_sums, threads)
        means = total / weight
        errors = np.sqrt((squares - 2 * means * linear + means**2 * squared_weight).clip(0))
        for (arm, least), mean, error in zip(_LEAST_Z.items(), means, errors / weight):
            if mean <= max(least * error, 1e-6 * means.max()):
                too_few = self._too_few if source.pilot().taken is None else _too_few_compliers
                raise ValueError(too_few(arm, mean, error))

    def _too_few(self, arm: str, mean: float, error: float) -> str:
        return (
            f"The {arm} arm's mean outcome, {mean:.3g} with a standard error of {error:.2g}, is "
            "too near zero for a ratio. Use scale='difference'."
        )

    def size_in_words(self, effect: float, error: float, amount: Amount) -> tuple[str, str]:
        if np.isinf(effect):
            return "infinitely", "higher"
        if effect >= 2:
            return number(effect, 3 * error), "times as high"
        return f"{number(100 * abs(effect - 1), 300 * error)}%", "higher" if effect > 1 else "lower"

    def gap_in_words(self, gap: float, error: float, amount: Amount) -> str:
        factor = max(gap, 1 / gap)
        return f"a factor of {number(factor, min(3 * error, 3 * (factor - 1)) or error)}"

    def detectable_in_words(self, gap: float, amount: Amount) -> str | None:
        if gap >= _LARGEST_LOG_GAP:
            return None
        return self.gap_in_words(np.exp(gap), np.exp(gap) * gap / 3, amount)

    def aside(self, effect: float, number: str) -> str:
        return f"a ratio of {number}; " if effect < 2 else ""


def _too_few_compliers(arm: str, mean: float, error: float) -> str:
    return (
        f"The {arm} compliers' mean outcome times their share, {mean:.3g} with a standard error "
        f"of {error:.2g}, is too near zero for a ratio. The instrument is weak, or they have few "
        "events. Use scale='difference', whose intervals allow for both."
    )


def _arm_sums(rows: ScoredRows) -> np.ndarray:
    """For D and for N, sum w, w psi, and w^2 times 1, psi and psi^2."""
    weights, by_arm = row_weights(rows), np.array([rows.denominator, rows.numerator])
    powers = np.array([np.ones(by_arm.shape), by_arm, by_arm**2])
    return np.r_[powers[:2] @ weights, powers @ weights**2]

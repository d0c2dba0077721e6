"""The treated mean less the control mean: N = psi_1 - psi_0, and D = 1."""

from typing import Any

import numpy as np

from .._core import ScoredRows
from ._scale import Amount, Scale


class Difference(Scale):
    name, noun, phrase = "difference", "effect", "difference in"
    null_value, lowest = 0.0, -np.inf
    axis, has_outcome_units = "linear", True
    has_denominators, counterpart = False, "ratio"

    def scores(self, means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, Any]:
        return means[1] - means[0] + residuals[1] - residuals[0], 1.0

    def link(self, effect: Any) -> Any:
        return effect

    def inverse_link(self, linear: Any) -> Any:
        return linear

    def link_derivative(self, effect: Any) -> Any:
        return 1.0

    def compare(self, one: Any, other: Any) -> Any:
        return one - other

    def treated_mean(self, control: Any, effect: Any) -> Any:
        return control + effect

    def between_shares(self, effect: Any, factor: float) -> Any:
        return np.clip(effect * factor, -1, 1)

    def moment_slopes(self, control: Any, treated: Any, effect: Any) -> tuple[Any, Any]:
        return 1.0, 1.0

    def interval(self, effect: Any, margin: Any) -> tuple[Any, Any]:
        return effect - margin, effect + margin

    def margin_to(self, effect: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.maximum(high - effect, effect - low)

    def regression_terms(self, rows: ScoredRows, linear: np.ndarray) -> tuple[np.ndarray, Any]:
        return rows.moment(linear), rows.denominator

    def size_in_words(self, effect: float, error: float, amount: Amount) -> tuple[str, str]:
        return amount(abs(effect), error), "higher" if effect > 0 else "lower"

    def gap_in_words(self, gap: float, error: float, amount: Amount) -> str:
        return amount(abs(gap), error)

    def detectable_in_words(self, gap: float, amount: Amount) -> str | None:
        return f"about {amount(gap, gap)}" if np.isfinite(gap) else None

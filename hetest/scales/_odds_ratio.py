"""The odds ratio given the covariates, as in a logistic model.

With p_a the risk under each arm, N and D are the doubly robust scores of p_1 (1 - p_0) and
p_0 (1 - p_1), whose ratio is the odds ratio. Without covariates that is Mantel and Haenszel's
estimate. Errors in the two risks bias N and D only by their product.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._core import OutcomeRange
from ._ratio import Ratio


class OddsRatio(Ratio):
    name, noun, quantity = "odds_ratio", "odds ratio", ("odds", "are")
    is_collapsible = False

    def scores(self, means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, Any]:
        (p0, p1), (r0, r1) = means, residuals
        return p1 * (1 - p0) + (1 - p0) * r1 - p1 * r0, p0 * (1 - p1) + (1 - p1) * r0 - p0 * r1

    def expected_denominator(self, means: np.ndarray) -> np.ndarray:
        return means[0] * (1 - means[1])

    def effect(self, control: Any, treated: Any) -> Any:
        return self.compare(treated * (1 - control), control * (1 - treated))

    def treated_mean(self, control: Any, effect: Any) -> Any:
        return effect * control / (1 - control + effect * control)

    def moment_slopes(self, control: Any, treated: Any, effect: Any) -> tuple[Any, Any]:
        return treated + effect * (1 - treated), 1 - control + effect * control

    def checked_range(self, span: OutcomeRange) -> OutcomeRange:
        is_share_of_trials = span.mean_exposure is not None and span.low >= 0 and span.high <= 1
        if not (span.is_risk or is_share_of_trials):
            floor = span.low if span.has_ties else 0
            raise ValueError(
                "scale='odds_ratio' needs a 0/1 outcome that varies within an arm, or successes "
                "with their trials as exposure=. For a count or an amount use scale='ratio', or "
                f"write the event as a test, such as I(y > {floor:g})."
            )
        return replace(span, low=0.0, high=1.0)

    def _too_few(self, arm: str, mean: float, error: float) -> str:
        other = "treated" if arm == "control" else "control"
        return (
            f"An odds ratio needs more events in the {arm} arm, or more rows without one in the "
            f"{other} arm. Use scale='difference'."
        )

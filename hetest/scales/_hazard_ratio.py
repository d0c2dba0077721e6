"""The hazard ratio given the covariates, as in a Cox model. `scores` forms its N and D."""

from .._core import OutcomeRange
from ._ratio import Ratio


class HazardRatio(Ratio):
    name, noun, quantity = "hazard_ratio", "hazard ratio", ("hazard", "is")
    is_collapsible, estimand = False, "hazard"
    compares_means, textbook = False, "from Cox regression"
    other_causes = "ended follow-up, so the hazard is cause-specific"

    def checked_range(self, span: OutcomeRange) -> OutcomeRange:
        """The ceiling is far above an event's 1, so that variances are Poisson's."""
        return OutcomeRange(low=0.0, high=1000.0, has_ties=True, is_complete=False)

    def _too_few(self, arm: str, mean: float, error: float) -> str:
        return (
            f"The {arm} arm has too few events for a hazard ratio, while the other is still "
            "followed. Use scale='difference' with a horizon."
        )

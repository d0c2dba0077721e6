"""The hazard ratio given the covariates, as in a Cox model. `scores` forms its N and D."""

from ._ratio import Ratio


class HazardRatio(Ratio):
    name, noun, quantity = "hazard_ratio", "hazard ratio", ("hazard", "is")
    is_collapsible, estimand = False, "hazard"

    def _too_few(self, arm: str, mean: float, error: float) -> str:
        return (
            f"The {arm} arm has too few events for a hazard ratio, while the other is still "
            "followed. Use scale='difference' with a horizon."
        )

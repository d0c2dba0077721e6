"""What every scale provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core import OutcomeRange, ScoredRows, Source, check_real

Amount = Callable[[float, float], str]  # writes a size in the outcome's units, given its error


class Scale(ABC):
    """An effect solves mean(N - effect D) = 0, for a numerator and a denominator of each row."""

    name: str  # as scale= takes it
    null_value: float  # no effect
    lowest: float  # the least that an effect can be
    axis: str  # matplotlib's name for it
    noun: str  # as in "Average effect"
    phrase: str  # as in "the difference in" the risk of death
    has_outcome_units: bool
    has_denominators = True  # whether D varies by row, even without an instrument
    quantity: tuple[str, str] | None = None  # what is compared, if not means; with its verb
    estimand: str | None = None  # of a censored outcome, if the scale settles that
    compares_means = True  # if not, N and D are made from the whole follow-up, with no horizon
    textbook: str | None = None  # where the unadjusted estimate is from, if not the arms' means
    other_causes = "were treated as competing risks"  # said of their events
    counterpart = "difference"  # the scale that this one is set beside, by baseline risk
    is_collapsible = True  # whether a constant effect stays the same when a covariate is ignored
    compares_events = False  # whether N and D each need events in an arm
    newton_steps = 1  # that a regression on the link's scale may take

    @abstractmethod
    def scores(self, means: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return N and D, given each arm's predicted mean and inversely weighted residual."""

    def expected_denominator(self, means: np.ndarray) -> np.ndarray | None:
        """Return about what D is, given the covariates, if it varies."""
        return None

    @abstractmethod
    def link(self, effect: Any) -> Any:
        """Go to the scale on which effects are added and intervals are symmetric."""

    @abstractmethod
    def inverse_link(self, linear: Any) -> Any: ...

    @abstractmethod
    def link_derivative(self, effect: Any) -> Any: ...

    @abstractmethod
    def compare(self, one: Any, other: Any) -> Any:
        """Return the gap between two effects."""

    def effect(self, control: Any, treated: Any) -> Any:
        """Return the effect that two means make."""
        return self.compare(treated, control)

    @abstractmethod
    def treated_mean(self, control: Any, effect: Any) -> Any: ...

    @abstractmethod
    def between_shares(self, effect: Any, factor: float) -> Any:
        """Return the effect between two means that a `factor` has put between 0 and 1."""

    @abstractmethod
    def moment_slopes(self, control: Any, treated: Any, effect: Any) -> tuple[Any, Any]:
        """Return how fast N - effect D falls with the control mean, and rises with the treated."""

    @abstractmethod
    def interval(self, effect: Any, margin: Any) -> tuple[Any, Any]:
        """Go a margin either way from each effect."""

    @abstractmethod
    def margin_to(self, effect: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the least margin whose `interval` holds both ends."""

    @abstractmethod
    def regression_terms(self, rows: ScoredRows, linear: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return each row's residual at a linear predictor, and how fast it falls with that."""

    def checked_delta(self, delta: float | None) -> float:
        """Return delta, which by default is no effect."""
        return self.null_value if delta is None else check_real("delta", delta)

    def checked_range(self, span: OutcomeRange) -> OutcomeRange:
        """Refuse outcomes that the scale has no meaning for."""
        return span

    def check_instrument(self) -> None:
        """Refuse an instrument, unless the compliers' two means make the effect."""
        if not self.is_collapsible:
            raise ValueError(
                f"instrument= cannot take scale={self.name!r}: that is conditional on the "
                "covariates, and an instrument gives only the compliers' mean outcomes. Use "
                "scale='ratio' or 'difference', or make the instrument the treatment for the "
                "effect of assignment."
            )

    def check_scores(self, source: Source[ScoredRows], threads: int) -> None:  # noqa: B027
        """Refuse scores that give no usable interval."""

    @abstractmethod
    def size_in_words(self, effect: float, error: float, amount: Amount) -> tuple[str, str]:
        """Return how much and which way, as in ("12%", "lower")."""

    @abstractmethod
    def gap_in_words(self, gap: float, error: float, amount: Amount) -> str:
        """Write how far two effects lie apart."""

    @abstractmethod
    def detectable_in_words(self, gap: float, amount: Amount) -> str | None:
        """Write a gap that is given on the scale of the link, unless it is past all meaning."""

    def aside(self, effect: float, number: str) -> str:
        """Give the effect as a number too, if its words would hide that."""
        return ""

"""Count, in each arm of some sets of rows, what carries information about the effect."""

from dataclasses import dataclass

import numpy as np

from .._core import ScoredRows, divided, fates, row_weights

FEWEST_OUTCOMES = 5  # known in each arm, for an estimate of the set's own
# With nobody followed to the horizon, the risk is known only to within the share that was lost.
MOST_LOST = 0.1
_NONE = 1e-7  # a count below this is rounding error

_N_COUNTS = 5  # the terms that count rows, which come before those that weight them
N_TERMS = 18  # nine for the controls, and then for the treated


def arm_terms(rows: ScoredRows) -> np.ndarray:
    """Return each row's part in the counts, shape (N_TERMS, rows).

    An event is an outcome above the floor of its range, and a non-event one below the ceiling. The
    weights are k = w / P(own arm), and outcomes are scaled to lie between 0 and 1. A rate's
    variance falls with its exposure T, so there k^2 is divided by T over its mean.

    A ratio among compliers rests on those who followed their arm, so others' outcomes count as 0.
    """
    span, outcome, treated = rows.outcome_range, rows.outcome, rows.treatment
    assert span is not None and outcome is not None
    assert treated is not None and rows.propensity is not None
    known, at_risk, lost = fates(rows, span.horizon)
    followed = 1.0 if rows.time_at_risk is None else rows.time_at_risk
    exposure = 1.0 if rows.exposure is None else rows.exposure / span.mean_exposure
    known = known & (followed > 0)
    if rows.event is None:
        events = outcome > span.low if span.has_ties else known
        non_events = outcome < span.high if span.has_ties else known
    else:
        events = rows.event & known & ~at_risk
        non_events = known & ~events
        outcome = np.asarray(rows.imputed)
    if rows.is_complier_ratio:
        complied = rows.taken == (treated != rows.is_reversed)
        outcome, events = outcome * complied, events & complied
        non_events = non_events | (known & ~complied)
    weights = row_weights(rows)
    inverse = weights * (known | lost) / np.where(treated, rows.propensity, 1 - rows.propensity)
    scaled = np.nan_to_num((outcome - span.low) / (span.high - span.low))
    counts = known, events, non_events, at_risk, lost
    terms = [*counts, inverse, inverse**2 / exposure, inverse * scaled, inverse * followed]
    arms = np.array([~treated, treated])[:: -1 if rows.is_reversed else 1] & (weights > 0)
    return (arms[:, None] * np.array(terms)).reshape(N_TERMS, -1)


def lacks_follow_up(known: np.ndarray, at_risk: np.ndarray, lost: np.ndarray) -> np.ndarray:
    return (at_risk < _NONE) & (lost > MOST_LOST * (known + lost))


@dataclass(frozen=True, eq=False)
class ArmCounts:
    """Each field has shape (2, *sets): the controls, and then the treated."""

    known: np.ndarray
    events: np.ndarray
    non_events: np.ndarray
    at_risk: np.ndarray
    lost: np.ndarray
    size: np.ndarray  # the number of equal, fully followed rows that would say as much
    mean: np.ndarray  # of the scaled outcome

    @classmethod
    def of(cls, sums: np.ndarray, squares: np.ndarray | None = None) -> "ArmCounts":
        """`sums` add up `arm_terms` times each set's f, and `squares` times f^2 if that differs.

        A count is (sum of f)^2 / sum of f^2, and the size is Kish's, (sum of k)^2 / sum of k^2.
        For hazards, an arm that is at risk for t times the arms' harmonic mean time has t times
        the size, and its events are divided by t. Otherwise t is 1.
        """
        sums, squares = (
            np.where(np.abs(each) > _NONE, each, 0).reshape(2, -1, *sums.shape[1:]).swapaxes(0, 1)
            for each in (sums, sums if squares is None else squares)
        )
        known, events, non_events, at_risk, lost = divided(sums**2, squares)[:_N_COUNTS]
        weight, _, outcome, followed = sums[_N_COUNTS:]
        time = divided(followed, weight)
        time = (1 + divided(time, time[::-1], 1.0)) / 2
        size = divided(weight**2, squares[_N_COUNTS + 1]) * time * divided(known, known + lost)
        mean = divided(outcome, weight * time).clip(0, 1)
        return cls(known, events, non_events, at_risk, lost, size, mean)

    def has_information(self) -> np.ndarray:
        """Mark the sets with a known outcome in each arm, and follow-up to the horizon."""
        is_short = lacks_follow_up(self.known, self.at_risk, self.lost)
        return np.all((self.known > 0) & ~is_short, axis=0)

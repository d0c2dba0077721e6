"""Each arm's outcome in each of some groups, as observed: a mean, or Kaplan-Meier's estimate."""

from dataclasses import replace

import numpy as np

from .._core import ScoredRows, divided, has_ended, row_weights
from ..inference import Fit
from ..policy import Cells

_MOST_ENTRIES = 2**20  # groups by times, for memory; past it times are merged


class ArmOutcomes:
    """The pass that gives the treated and the control outcomes, shape (2, groups)."""

    def __init__(self, fit: Fit, groups: Cells, estimand: str | None) -> None:
        self.groups, self.estimand, self.times = groups, estimand, None
        pilot, horizon = fit.source.pilot(), fit.totals.horizon
        if horizon is not None and pilot.outcome is not None and pilot.event is not None:
            times = np.unique(np.r_[pilot.outcome[has_ended(pilot, horizon)], horizon])
            self.times = times[::-1][:: len(times) * groups.n_cells // _MOST_ENTRIES + 1][::-1]

    def sums(self, rows: ScoredRows) -> np.ndarray:
        if rows.outcome is None:
            return np.zeros((2, 2, self.groups.n_cells))
        if self.times is None:
            return _outcome_sums(rows, self.groups)
        return _exits(rows, self.groups, self.times)

    def result(self, sums: np.ndarray) -> np.ndarray:
        if self.times is None:
            return divided(sums[0], sums[1], np.nan)[::-1]
        return _aalen_johansen(sums, self.times, self.estimand)[::-1]


class TakeUp(ArmOutcomes):
    """The pass that gives the share who took the treatment, in each arm of an instrument."""

    def __init__(self, groups: Cells) -> None:
        self.groups, self.times = groups, None

    def sums(self, rows: ScoredRows) -> np.ndarray:
        return _outcome_sums(replace(rows, outcome=np.asarray(rows.taken, float)), self.groups)


def _places(rows: ScoredRows, groups: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's arm and group as one code, and its weight there."""
    assert rows.outcome is not None and rows.treatment is not None
    codes, loadings = groups.assign(rows.modifiers)
    weights = row_weights(rows) * ~np.isnan(rows.outcome) * (1 if loadings is None else loadings)
    return rows.treatment * groups.n_cells + codes, np.broadcast_to(weights, codes.shape)


def _outcome_sums(rows: ScoredRows, groups: Cells) -> np.ndarray:
    places, weights = _places(rows, groups)
    outcome = np.nan_to_num(np.asarray(rows.outcome))
    sums = [
        np.bincount(places.ravel(), x.ravel(), 2 * groups.n_cells)
        for x in (weights * outcome, weights)
    ]
    return np.reshape(sums, (2, 2, -1))


def _exits(rows: ScoredRows, groups: Cells, times: np.ndarray) -> np.ndarray:
    """Sum the weight of exits, endings and events, by arm, group and the last time at risk."""
    assert rows.outcome is not None and rows.event is not None
    places, weights = _places(rows, groups)
    ended = has_ended(rows, times[-1])
    # Time 0 is before any event.
    last = np.where(
        ended,
        1 + np.searchsorted(times, rows.outcome),
        np.searchsorted(times, rows.outcome, "right"),
    )
    shape = (2, groups.n_cells, 1 + len(times))
    places = places * (1 + len(times)) + last
    kinds = weights, weights * ended, weights * (ended & rows.event)
    return np.array(
        [np.bincount(places.ravel(), x.ravel(), np.prod(shape)).reshape(shape) for x in kinds]
    )


def _aalen_johansen(exits: np.ndarray, times: np.ndarray, estimand: str | None) -> np.ndarray:
    """Return the cumulative incidence at the last time, or the mean time lost or kept until it."""
    at_risk = exits[0, ..., ::-1].cumsum(axis=-1)[..., ::-1]
    ending, event = (divided(each, at_risk) for each in exits[1:])
    free_before = np.cumprod(1 - ending, axis=-1)[..., :-1]
    rises = free_before * event[..., 1:]
    lost = rises @ (times[-1] - times)
    values = {"risk": rises.sum(axis=-1), "rmtl": lost, "rmst": times[-1] - lost}
    return np.where(at_risk[..., 0] > 0, values[estimand or "risk"], np.nan)

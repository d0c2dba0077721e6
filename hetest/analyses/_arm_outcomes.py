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
        self.groups, self.scale, self.estimand, self.times = groups, fit.scale, estimand, None
        pilot, horizon = fit.source.pilot().with_times(), fit.totals.horizon
        if horizon is not None and pilot.outcome is not None and pilot.event is not None:
            times = np.unique(np.r_[pilot.outcome[has_ended(pilot, horizon)], horizon])
            self.times = times[::-1][:: len(times) * groups.n_cells // _MOST_ENTRIES + 1][::-1]

    def sums(self, rows: ScoredRows) -> np.ndarray:
        if rows.outcome is None:
            return np.zeros((2, 2, self.groups.n_cells))
        if self.times is None:
            return _outcome_sums(rows, self.groups)
        return _exits(rows.with_times(), self.groups, self.times)

    def result(self, sums: np.ndarray) -> np.ndarray:
        if self.times is None:
            return divided(sums[0], sums[1], np.nan)[::-1]
        if not self.scale.compares_means:  # the share with an event
            return divided(sums[2].sum(axis=-1), sums[0].sum(axis=-1), np.nan)[::-1]
        at_risk, _, event, free_before = life_table(sums)
        values = (free_before * event) @ self.gained + (
            self.times[-1] if self.estimand == "rmst" else 0
        )
        return np.where(at_risk[..., 0] > 0, values, np.nan)[::-1]

    @property
    def gained(self) -> np.ndarray:
        """What an event adds to the outcome, at time 0 and at each later one."""
        assert self.times is not None
        lost = self.times[-1] - np.r_[0, self.times]
        return {"rmtl": lost, "rmst": -lost}.get(str(self.estimand), np.ones(len(lost)))


class Events:
    """The pass that counts the events in each arm, unweighted: (treated, controls; groups)."""

    def __init__(self, fit: Fit, groups: Cells) -> None:
        self.groups, self.horizon = groups, fit.totals.horizon
        self.has_events = fit.rows.outcome is not None and (
            fit.totals.binary or self.horizon is not None or fit.totals.has_exposure
        )

    def sums(self, rows: ScoredRows) -> np.ndarray:
        if not self.has_events:
            return np.full((2, self.groups.n_cells), np.nan)
        rows = rows.with_times()
        events = np.asarray(rows.outcome) * (1 if rows.exposure is None else rows.exposure)
        if self.horizon is not None:
            events = 1.0 * (has_ended(rows, self.horizon) & rows.event)
        return _outcome_sums(replace(rows, outcome=events, weights=None), self.groups)[0]

    def result(self, sums: np.ndarray) -> np.ndarray:
        return sums[::-1].round(6)


class TakeUp(ArmOutcomes):
    """The pass that gives the share who took the treatment, in each arm of an instrument."""

    def __init__(self, groups: Cells) -> None:
        self.groups, self.times = groups, None

    def sums(self, rows: ScoredRows) -> np.ndarray:
        return _outcome_sums(replace(rows, outcome=np.asarray(rows.taken, float)), self.groups)


class Regressor(TakeUp):
    """The pass that gives each arm's mean of `regressor`."""

    def sums(self, rows: ScoredRows) -> np.ndarray:
        return _outcome_sums(replace(rows, outcome=regressor(rows)), self.groups)


def regressor(rows: ScoredRows) -> np.ndarray:
    """Return what two-stage least squares regresses Y on, for the effect less its null value.

    That is the treatment taken T for a difference, and -Y (1 - T) for a ratio.
    """
    taken = np.asarray(rows.taken, float)
    if not rows.is_complier_ratio:
        return taken
    return (taken - 1) * np.asarray(rows.outcome if rows.event is None else rows.imputed)


def places(rows: ScoredRows, groups: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's arm and group as one code, and its weight there."""
    assert rows.outcome is not None and rows.treatment is not None
    codes, loadings = groups.assign(rows.modifiers)
    weights = row_weights(rows) * ~np.isnan(rows.outcome) * (1 if loadings is None else loadings)
    return rows.treatment * groups.n_cells + codes, np.broadcast_to(weights, codes.shape)


def _outcome_sums(rows: ScoredRows, groups: Cells) -> np.ndarray:
    place, weights = places(rows, groups)
    outcome = np.nan_to_num(np.asarray(rows.outcome))
    sums = [
        np.bincount(place.ravel(), x.ravel(), 2 * groups.n_cells)
        for x in (weights * outcome, weights)
    ]
    return np.reshape(sums, (2, 2, -1))


def _exits(rows: ScoredRows, groups: Cells, times: np.ndarray) -> np.ndarray:
    """Sum the weight of exits, endings and events, by arm, group and the last time at risk."""
    assert rows.outcome is not None and rows.event is not None
    place, weights = places(rows, groups)
    ended, shape = has_ended(rows, times[-1]), (2, groups.n_cells, 1 + len(times))
    at = exit_places(rows, place, times).ravel()
    kinds = weights, weights * ended, weights * (ended & rows.event)
    return np.array([np.bincount(at, x.ravel(), np.prod(shape)).reshape(shape) for x in kinds])


def exit_places(rows: ScoredRows, place: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Add to each row's arm and group its last time at risk. Time 0 is before any event."""
    assert rows.outcome is not None
    of_ending, of_loss = (np.searchsorted(times, rows.outcome, x) for x in ("left", "right"))
    return place * (1 + len(times)) + np.where(has_ended(rows, times[-1]), 1 + of_ending, of_loss)


def at_risk_from(exits: np.ndarray) -> np.ndarray:
    return exits[..., ::-1].cumsum(axis=-1)[..., ::-1]


def life_table(exits: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return those at risk, the hazards of any ending and of the event, and survival until then.

    `exits` is (exits, endings, events; ...; times). The incidence rises by the last two's product.
    """
    at_risk = at_risk_from(exits[0])
    ending, event = (divided(each, at_risk) for each in exits[1:])
    survival = np.cumprod(1 - ending, axis=-1)
    return at_risk, ending, event, np.insert(survival[..., :-1], 0, 1, axis=-1)

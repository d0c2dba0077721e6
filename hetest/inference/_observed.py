"""Each arm's outcome in each of some groups, as observed: a mean, or Kaplan-Meier's estimate."""

import functools
from collections.abc import Callable

import numpy as np

from .._core import ScoredRows, row_weights
from ..policy import Cells
from ._bootstrap import Bootstrap

_MOST_ENTRIES = 2**20


def start_observed(
    bootstrap: Bootstrap, groups: Cells, estimand: str | None
) -> Callable[[], np.ndarray]:
    """Promise the treated and the control outcomes, shape (2, groups)."""
    source, horizon = bootstrap.source, bootstrap.totals.horizon
    pilot = source.pilot()
    if pilot.outcome is None:
        return lambda: np.full((2, groups.n_cells), np.nan)
    if horizon is None:
        sums = source.later(functools.partial(_outcome_sums, groups=groups), 1, 2**18)
        return lambda: _ratio(*sums(), otherwise=np.nan)[::-1]
    times = np.unique(np.r_[pilot.outcome[_has_ended(pilot) & (pilot.outcome <= horizon)], horizon])
    times = times[::-1][:: len(times) * groups.n_cells // _MOST_ENTRIES + 1][::-1]
    tally = functools.partial(_exits, groups=groups, times=times)
    exits = source.later(tally, 1, 2**19)
    return lambda: _aalen_johansen(exits(), times, estimand)[::-1]


def _ratio(totals: np.ndarray, weights: np.ndarray, *, otherwise: float) -> np.ndarray:
    return np.divide(totals, weights, out=np.full(weights.shape, otherwise), where=weights > 0)


def _has_ended(rows: ScoredRows) -> np.ndarray:
    assert rows.event is not None
    return rows.event if rows.competing is None else rows.event | rows.competing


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
    ended = _has_ended(rows) & (rows.outcome <= times[-1])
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
    ending, event = (_ratio(each, at_risk, otherwise=0.0) for each in exits[1:])
    free_before = np.cumprod(1 - ending, axis=-1)[..., :-1]
    rises = free_before * event[..., 1:]
    lost = rises @ (times[-1] - times)
    values = {"risk": rises.sum(axis=-1), "rmtl": lost, "rmst": times[-1] - lost}
    return np.where(at_risk[..., 0] > 0, values[estimand or "risk"], np.nan)

"""Doubly robust outcomes for a censored time to event.

The learners give each row's relative hazard in a few intervals of time. Each arm's own
Kaplan-Meier steps then spread it over the event times, so wide intervals do not blur the order
of events and censoring, and constant predictions give back Kaplan-Meier itself. When
times are heavily tied, so that hazards may jump, each large group of like rows has its own steps.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Variable, Variables
from ._base import Regression, own_arm

MOST_STEPS = 512
MOST_INTERVALS = 4
MOST_VISITS = 12  # with so few distinct times, each is an interval of its own
_EVENTS_AN_INTERVAL, _EVENTS_A_VISIT = 50, 25
_FEW_STEPS, _STRATUM_ROWS = 60, 50
_CERTAIN = 30.0  # a rate that no one gets through

# Takes a regression and how many stacked copies of the rows it holds.
Predict = Callable[[Regression, int], np.ndarray]


@dataclass(frozen=True)
class Followed:
    """Each row's outcome where it is known, and the step of time at which it stopped."""

    outcome: np.ndarray  # meaningless where censored
    had_event: np.ndarray
    censored: np.ndarray
    step: np.ndarray  # of the event, or the first one missed; n_steps if neither
    step_outcome: np.ndarray  # the outcome of an event at each step, and last of none


def check_horizon(
    time: np.ndarray, event: np.ndarray, treatment: np.ndarray, horizon: float
) -> None:
    reach = min(np.nanmax(time[treatment]), np.nanmax(time[~treatment]))
    if horizon > reach:
        raise ValueError(
            f"horizon={horizon:g} is past the follow-up, which ends at {reach:g} in one arm. "
            "Choose an earlier horizon."
        )
    if not (event & (time <= horizon)).any():
        raise ValueError(f"No event occurs by horizon={horizon:g}. Choose a later horizon.")


def follow(time: np.ndarray, event: np.ndarray, horizon: float, estimand: str) -> Followed:
    had_event = event & (time <= horizon)
    censored = ~event & (time < horizon)
    event_times = time[had_event]
    ends = np.unique(event_times)
    if len(ends) > MOST_STEPS:
        levels = np.arange(1, MOST_STEPS + 1) / MOST_STEPS
        ends = np.unique(np.quantile(event_times, levels, method="inverted_cdf"))
    step = np.full(len(time), len(ends))
    step[had_event] = at = np.searchsorted(ends, event_times)
    starts = np.full(len(ends), np.inf)
    np.minimum.at(starts, at, event_times)
    middles = np.clip(np.bincount(at, event_times) / np.bincount(at), starts, ends)
    # A row censored after a step's mean event time was at risk for it; ties go to the event.
    step[censored] = np.searchsorted(middles, time[censored], side="right")
    if estimand == "risk":
        return Followed(had_event * 1.0, had_event, censored, step, np.r_[np.ones(len(ends)), 0])
    return Followed(np.minimum(time, horizon), had_event, censored, step, np.r_[middles, horizon])


@dataclass(frozen=True)
class _Hazard:
    relative: np.ndarray  # (arm, interval, row)
    baseline: np.ndarray  # (arm, step, stratum)
    strata: np.ndarray  # of each row, or a single 0
    interval: np.ndarray  # of each step

    def rate(self, step: int) -> np.ndarray:
        """Return minus the log of the chance of getting through a step, under each arm."""
        return self.relative[:, self.interval[step]] * self.baseline[:, step, self.strata]


def _fit_hazard(
    problem: Regression, happened: np.ndarray, last_step: np.ndarray, n_steps: int, predict: Predict
) -> _Hazard:
    """Model something that `happened` at `last_step`, the last step a row was at risk for."""
    assert problem.treatment is not None
    before = np.r_[0, np.cumsum(np.bincount(last_step[happened], minlength=n_steps))]
    interval = _intervals(before)
    edges = before[np.searchsorted(interval, np.arange(interval.max() + 2))]
    # A row that leaves for another reason counts for the share of the interval that it saw.
    seen = np.clip((before[last_step + 1] - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
    target = happened & (interval[last_step] == np.arange(len(seen))[:, None])
    stacked = problem.take(np.tile(np.arange(len(problem)), len(seen)))
    period = Variable("interval", np.repeat(np.arange(len(seen), dtype=float), len(problem)))
    stacked = replace(
        stacked,
        covariates=Variables(stacked.covariates.items + ((period,) if len(seen) > 1 else ())),
        target=target.ravel().astype(float),
        weights=stacked.weights * np.where(target, 1, seen).ravel(),
        binary=True,
    )
    chance = np.clip(predict(stacked, len(seen)), 1e-4, 1 - 1e-4)
    relative = -np.log1p(-chance).reshape(2, len(seen), -1)

    strata = _strata(problem) if n_steps <= _FEW_STEPS else np.zeros(1, dtype=int)
    baseline = np.zeros((2, n_steps, strata.max() + 1))
    # The whole arm comes first, and stands for a stratum in which no one is left at risk.
    groups = [(slice(None), True)] + [(at, strata == at) for at in range(1, strata.max() + 1)]
    for arm, (place, members) in itertools.product((0, 1), groups):
        rows = np.flatnonzero((problem.treatment == arm) & (problem.weights > 0) & members)
        rows = rows[np.argsort(last_step[rows], kind="stable")]
        weights, rates, last = problem.weights[rows], relative[arm][:, rows], last_step[rows]
        counts = np.bincount(last.clip(0), weights * happened[rows], n_steps)
        baseline[arm, : last[-1] + 1, place] = 0
        for step in np.flatnonzero(counts):
            at_risk = slice(np.searchsorted(last, step), None)
            baseline[arm, step, place] = _solve_baseline(
                weights[at_risk], rates[interval[step], at_risk], counts[step]
            )
    return _Hazard(relative, baseline, strata, interval)


def _strata(problem: Regression) -> np.ndarray:
    """Number from 1 the large groups of rows that share every covariate; 0 is for the rest."""
    codes = np.zeros(len(problem), dtype=int)
    for item in problem.covariates:
        values = pd.factorize(item.values)[0]
        codes = pd.factorize(codes * (values.max() + 1) + values)[0]
    assert problem.treatment is not None
    arms = (problem.treatment, ~problem.treatment)
    smaller_arm = np.min([np.bincount(codes, arm & (problem.weights > 0)) for arm in arms], axis=0)
    is_large = smaller_arm >= max(_STRATUM_ROWS, len(problem) / 500)
    return (is_large * is_large.cumsum())[codes]


def _intervals(before: np.ndarray) -> np.ndarray:
    """Group the steps into intervals, given how many occurrences come before each step."""
    is_used, total = np.diff(before) > 0, before[-1]
    if is_used.sum() <= min(MOST_VISITS, total / _EVENTS_A_VISIT):
        return np.maximum(is_used.cumsum() - 1, 0)
    wanted = int(np.clip(total // _EVENTS_AN_INTERVAL, 1, MOST_INTERVALS))
    # A step with no occurrence joins the last that had one, so that no interval is empty.
    starts = np.maximum.accumulate(np.where(is_used, before[:-1], 0))
    return np.unique(starts * wanted // total, return_inverse=True)[1]


def _solve_baseline(weights: np.ndarray, rates: np.ndarray, count: float) -> float:
    """Find the b at which the expected count, sum of w (1 - exp(-b r)), is the observed one."""
    if count >= weights.sum() * (1 - 1e-12):
        return _CERTAIN / rates.min()
    baseline = 0.0
    for _ in range(100):  # the sum is concave in b, so Newton's method climbs to the root
        survivors = weights * np.exp(-baseline * rates)
        change = (count - weights.sum() + survivors.sum()) / (survivors @ rates)
        baseline += change
        if change <= 1e-6 * baseline:
            break
    return baseline


def augment(
    followed: Followed, problem: Regression, predict: Predict, floor: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the doubly robust outcomes, their mean under each arm, and the rows clipped."""
    treated = problem.treatment
    assert treated is not None
    n_steps, step = len(followed.step_outcome) - 1, followed.step
    last_step = np.minimum(step - followed.censored, n_steps - 1)
    fit = functools.partial(_fit_hazard, n_steps=n_steps, predict=predict)
    events = fit(replace(problem, role="event"), followed.had_event, last_step)
    # Censoring after the last event time hides nothing that the event model allows for.
    lost, censoring = followed.censored & (step < n_steps), None
    if lost.any():
        censoring = fit(replace(problem, role="censoring"), lost, np.minimum(step, n_steps - 1))

    own = functools.partial(own_arm, treatment=treated)

    def loss_rate(at: int) -> np.ndarray:
        return np.zeros(len(step)) if censoring is None else own(censoring.rate(at))

    log_followed = -sum(loss_rate(at) for at in range(n_steps))
    n_clipped = int(np.sum(log_followed < np.log(floor)))
    expected = np.full((2, len(step)), followed.step_outcome[-1])
    correction = np.zeros(len(step))
    # Going back in time, add each step's surprise, divided by the chance of having seen it.
    for at in reversed(range(n_steps)):
        after = np.where(followed.had_event & (step == at), followed.outcome, own(expected))
        expected += -np.expm1(-events.rate(at)) * (followed.step_outcome[at] - expected)
        surprise = np.where(last_step >= at, after - own(expected), 0)
        correction += surprise / np.maximum(np.exp(log_followed), floor)
        log_followed = log_followed + loss_rate(at)
    return own(expected) + correction, expected, n_clipped

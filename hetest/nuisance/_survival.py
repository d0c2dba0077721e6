"""Doubly robust outcomes for a censored time to event.

The learners give each row's relative hazard in a few intervals of time. Each arm's own
Kaplan-Meier steps then spread it over the event times, so wide intervals do not blur the order
of events and censoring, and constant predictions give back Kaplan-Meier itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._variables import Variable, Variables
from ._base import Regression

MOST_STEPS = 512
MOST_INTERVALS = 4
_EVENTS_AN_INTERVAL = 50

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
    baseline: np.ndarray  # (arm, step)
    interval: np.ndarray  # of each step

    def rate(self, step: int) -> np.ndarray:
        """Return minus the log of the chance of getting through a step, under each arm."""
        return self.relative[:, self.interval[step]] * self.baseline[:, step, None]


def _fit_hazard(
    problem: Regression,
    happened: np.ndarray,
    last_step: np.ndarray,
    n_steps: int,
    predict: Predict,
) -> _Hazard:
    """Model something that `happened` at `last_step`, the last step a row was at risk for."""
    assert problem.treatment is not None
    before = np.r_[0, np.cumsum(np.bincount(last_step[happened], minlength=n_steps))]
    wanted = int(np.clip(happened.sum() // _EVENTS_AN_INTERVAL, 1, MOST_INTERVALS))
    interval = np.minimum(before[:-1] * wanted // before[-1], wanted - 1)
    interval = np.unique(interval, return_inverse=True)[1]
    edges = before[np.searchsorted(interval, np.arange(interval.max() + 2))]
    # A row that leaves for another reason counts for the share of the interval that it saw.
    seen = np.clip((before[last_step + 1] - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
    target = happened & (interval[last_step] == np.arange(len(seen))[:, None])
    stacked = problem.take(np.tile(np.arange(len(problem)), len(seen)))
    period = Variable("interval", np.repeat(np.arange(len(seen), dtype=float), len(problem)))
    stacked = replace(
        stacked,
        covariates=Variables(stacked.covariates.items + (period,) * (len(seen) > 1)),
        target=target.ravel().astype(float),
        weights=stacked.weights * np.where(target, 1, seen).ravel(),
        binary=True,
    )
    chance = np.clip(predict(stacked, len(seen)), 1e-4, 1 - 1e-4)
    relative = -np.log1p(-chance).reshape(2, len(seen), -1)

    def at_risk(values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(last_step + 1, values, n_steps + 1)[:0:-1])[::-1]

    baseline = np.zeros((2, n_steps))
    for arm in (0, 1):
        weights = problem.weights * (problem.treatment == arm)
        size = at_risk(weights)
        count = np.bincount(last_step[happened], weights[happened], n_steps)
        exposure = np.array([at_risk(weights * part) for part in relative[arm]])
        some = count > 0
        rate = -np.log1p(-np.minimum(count[some] / size[some], 1 - 1e-12))
        baseline[arm, some] = rate * size[some] / exposure[interval, np.arange(n_steps)][some]
    return _Hazard(relative, baseline, interval)


def augment(
    followed: Followed, problem: Regression, predict: Predict, floor: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the doubly robust outcomes, their mean under each arm, and the rows clipped."""
    treated = problem.treatment
    assert treated is not None
    n_steps, step = len(followed.step_outcome) - 1, followed.step
    last_step = np.minimum(step - followed.censored, n_steps - 1)
    events = _fit_hazard(
        replace(problem, role="event"), followed.had_event, last_step, n_steps, predict
    )
    # Censoring after the last event time hides nothing that the event model allows for.
    lost, censoring = followed.censored & (step < n_steps), None
    if lost.any():
        censoring = _fit_hazard(
            replace(problem, role="censoring"),
            lost,
            np.minimum(step, n_steps - 1),
            n_steps,
            predict,
        )

    def own(by_arm: np.ndarray) -> np.ndarray:
        return np.where(treated, by_arm[1], by_arm[0])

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

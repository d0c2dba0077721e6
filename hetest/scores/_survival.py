"""Doubly robust outcomes for a censored time to event, which other causes may compete with."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core import FollowUpCounts, Sample, Source, has_ended, scatter, sum_later, sum_now
from ..nuisance import FLOOR, Fitter, MakeRegression, own_arm
from ._hazards import Hazard, HazardFit, LikeRows, count_endings

MOST_STEPS = 512  # in time, each with 0.2% of the events
_ENOUGH_TIMES = 200_000  # to place the steps


def _value(times: np.ndarray, horizon: float, estimand: str) -> np.ndarray:
    """Return the outcome of an event at each time, or at infinity, of none."""
    spent = np.minimum(times, horizon)
    return {"risk": (times <= horizon) * 1.0, "rmst": spent, "rmtl": horizon - spent}[estimand]


def plain_outcome(sample: Sample, horizon: float, estimand: str) -> np.ndarray:
    """Return each row's outcome, which is meaningless where it is censored."""
    return _value(
        np.where(has_ended(sample, horizon) & sample.event, sample.outcome, np.inf),
        horizon,
        estimand,
    )


def _some_times(sample: Sample, horizon: float, one_in: int) -> list[np.ndarray]:
    is_picked = scatter(sample.first_row + np.arange(len(sample)), 0, one_in) == 0
    return [sample.outcome[has_ended(sample, horizon) & is_picked]]


@dataclass(frozen=True, eq=False)
class _Steps:
    """The times of the events of any cause, merged into at most 512 steps."""

    ends: np.ndarray
    middles: np.ndarray
    horizon: float

    @classmethod
    def of(cls, source: Source[Sample], counts: FollowUpCounts) -> "_Steps":
        one_in = (counts.n_events + counts.n_competing) // _ENOUGH_TIMES + 1
        times = np.concatenate(sum_now(source, _some_times, horizon=counts.horizon, one_in=one_in))
        ends = np.unique(times)
        if len(ends) > MOST_STEPS:
            levels = np.arange(1, MOST_STEPS + 1) / MOST_STEPS
            ends = np.unique(np.quantile(times, levels, method="inverted_cdf"))
        at = np.searchsorted(ends, times)
        starts = np.full(len(ends), np.inf)
        np.minimum.at(starts, at, times)
        return cls(
            ends, np.clip(np.bincount(at, times) / np.bincount(at), starts, ends), counts.horizon
        )

    def __len__(self) -> int:
        return len(self.ends)

    def place(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Return the step of each row's event or the first that it missed, and who is censored."""
        ended = has_ended(sample, self.horizon)
        step = np.full(len(sample), len(self))
        censored = ~ended & (sample.outcome < self.horizon)
        step[ended] = np.searchsorted(self.ends[:-1], sample.outcome[ended])
        # A row censored after a step's mean event time was at risk for it; ties go to the event.
        step[censored] = np.searchsorted(self.middles, sample.outcome[censored], side="right")
        return step, censored

    def events(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        step, censored = self.place(sample)
        return has_ended(sample, self.horizon) & sample.event, np.minimum(
            step - censored, len(self) - 1
        )

    def competing(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Within a step, only those without the event of interest are at risk of the others."""
        had_event, last_step = self.events(sample)
        return has_ended(sample, self.horizon) & ~had_event, last_step - had_event

    def censoring(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Censoring after the last event time hides nothing that the event model allows for."""
        step, censored = self.place(sample)
        return censored & (step < len(self)), np.minimum(step, len(self) - 1)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The fitted hazards of the event, of competing events and of censoring."""

    steps: _Steps
    hazards: dict[str, Hazard]
    like: LikeRows

    def _groups(self, sample: Sample) -> np.ndarray:
        return self.like(sample) if len(self.like.hashes) else np.zeros(1, int)

    def rates(self, sample: Sample) -> Callable[[str, int], np.ndarray]:
        """Return a function that gives one hazard's integral over a step, shape (arms, rows)."""
        groups = self._groups(sample)
        hazards, none = self.hazards, np.zeros((2, 1))
        return lambda name, at: hazards[name].rates(sample, at, groups) if name in hazards else none

    def rates_by_step(self, sample: Sample) -> dict[str, np.ndarray]:
        """Return each fitted hazard's integral over every step, shape (arms, rows, steps)."""
        groups = self._groups(sample)
        return {name: each.rates_by_step(sample, groups) for name, each in self.hazards.items()}


def with_hazards(
    source: Source[Sample],
    regression_of: MakeRegression,
    fitter: Fitter,
    counts: FollowUpCounts,
    *,
    as_rate: bool = False,
) -> tuple[Source[Sample], FollowUp]:
    """Fit the hazards, and add the columns of relative rates that they read."""
    steps = _Steps.of(source, counts)
    kinds = {"event": steps.events, "competing": steps.competing, "censoring": steps.censoring}
    by_step = {
        name: sum_later(source, count_endings, endings=each, n_steps=len(steps))
        for name, each in kinds.items()
    }
    fits = [
        HazardFit(name, kinds[name], found, as_rate=as_rate and name == "event")
        for name, promised in by_step.items()
        if (found := promised())[0].any()
    ]
    like = LikeRows.of(source.pilot(), len(steps))
    for fit in fits:
        fit.start(source, regression_of, fitter)
    for fit in fits:
        source = fit.with_rates(source, like)
    return source, FollowUp(steps, {fit.name: fit.finish() for fit in fits}, like)


def with_censored_outcomes(sample: Sample, follow_up: FollowUp, estimand: str) -> Sample:
    """Fill in the columns "outcome", "means" and "clipped"."""
    by_chunk = (_augment(each, follow_up, estimand) for each in sample.chunks())
    outcome, clipped, *means = np.hstack([*by_chunk])
    columns = {"outcome": outcome, "clipped": clipped > 0, "means": np.transpose(means)}
    return replace(sample, fitted=sample.fitted | columns)


def _augment(sample: Sample, follow_up: FollowUp, estimand: str) -> np.ndarray:
    """Return the doubly robust outcomes, the rows clipped, and the mean under each arm.

    Going back in time, add each step's surprise, divided by the chance of having seen it.
    """
    steps, rates = follow_up.steps, follow_up.rates(sample)
    outcome = sample.fitted["outcome"]
    *at_step, of_none = _value(np.r_[steps.middles, np.inf], steps.horizon, estimand)
    own = functools.partial(own_arm, treatment=sample.treatment)
    last_step = steps.events(sample)[1]
    ended = has_ended(sample, steps.horizon)
    log_followed = -sum(own(rates("censoring", at)) for at in range(len(steps)))
    clipped = log_followed < np.log(FLOOR)
    expected = np.full((2, len(sample)), of_none)
    correction = np.zeros(len(sample))
    for at in reversed(range(len(steps))):
        after = np.where(ended & (last_step == at), outcome, own(expected))
        if "competing" in follow_up.hazards:
            expected += -np.expm1(-rates("competing", at)) * (of_none - expected)
        expected += -np.expm1(-rates("event", at)) * (at_step[at] - expected)
        surprise = np.where(last_step >= at, after - own(expected), 0)
        correction += surprise / np.maximum(np.exp(log_followed), FLOOR)
        log_followed = log_followed + own(rates("censoring", at))
    return np.array([own(expected) + correction, clipped, *expected])

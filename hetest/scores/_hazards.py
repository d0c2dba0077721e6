"""The hazard of one kind of ending, step by step in time.

The learners give each row's relative hazard in a few intervals of time. Each arm's own
Kaplan-Meier steps then spread it over the event times, so wide intervals do not blur the order
of events and censoring, and constant predictions give back Kaplan-Meier itself. When
times are heavily tied, so that hazards may jump, each large group of like rows has its own steps.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Sample, Source, Variable, Variables, divided, row_weights, sum_later
from ..nuisance import Fitter, MakeRegression, Predict, Regression, own_arm
from ._regressions import with_column

MOST_INTERVALS = 4  # each is a copy of the rows to fit
MOST_VISITS = 12  # with so few distinct times, each is an interval of its own
_EVENTS_AN_INTERVAL, _EVENTS_A_VISIT = 50, 25  # the fewest; by judgement
_FEW_STEPS, _GROUP_ROWS = 60, 50  # for steps by group; by judgement
_CERTAIN = 30.0  # a rate that no one gets through
_RATE_BINS = 48  # into which like rates are pooled

# For each row: whether the ending happened, and the last step at which it could have, or -1.
Endings = Callable[[Sample], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class LikeRows:
    """The large groups of rows that share every covariate, numbered from 1."""

    hashes: np.ndarray

    @classmethod
    def of(cls, pilot: Sample, n_steps: int) -> "LikeRows":
        if n_steps > _FEW_STEPS:
            return cls(np.empty(0, dtype=np.uint64))
        assert pilot.treatment is not None
        hashes, codes = np.unique(_hashes(pilot), return_inverse=True)
        arms = (~np.isnan(pilot.outcome) & (pilot.treatment == arm) for arm in (False, True))
        smaller_arm = np.min([np.bincount(codes, arm) for arm in arms], axis=0)
        return cls(hashes[smaller_arm >= max(_GROUP_ROWS, len(pilot) / 500)])

    def __call__(self, sample: Sample) -> np.ndarray:
        if not len(self.hashes):
            return np.zeros(len(sample), dtype=int)
        return 1 + pd.Index(self.hashes).get_indexer(_hashes(sample))


def _hashes(sample: Sample) -> np.ndarray:
    frame = pd.DataFrame(dict(enumerate(item.values + 0.0 for item in sample.covariates)))
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


@dataclass(frozen=True, eq=False)
class Hazard:
    name: str  # of the column in `Sample.fitted` with the relative rates, (row, interval, arm)
    baseline: np.ndarray  # (arm, step, group)
    interval: np.ndarray  # of each step

    def rates(self, sample: Sample, step: int, groups: np.ndarray) -> np.ndarray:
        """Return minus the log of the chance of getting through a step, under each arm."""
        return sample.fitted[self.name].T[:, self.interval[step]] * self.baseline[:, step, groups]

    def rates_by_step(self, sample: Sample, groups: np.ndarray) -> np.ndarray:
        """Do as `rates` for every step at once, shape (arms, rows, steps)."""
        relative = sample.fitted[self.name].transpose(2, 0, 1).take(self.interval, axis=2)
        return relative * self.baseline[:, :, groups].swapaxes(1, 2)


def count_endings(sample: Sample, endings: Endings, n_steps: int) -> np.ndarray:
    """Count by step the endings of this kind, and all who leave."""
    happened, last_step = endings(sample)
    leaving = happened, (last_step >= 0) & ~np.isnan(sample.outcome)
    return np.array([np.bincount(last_step[each], minlength=n_steps) for each in leaving])


class HazardFit:
    """Three stages, so that several hazards can share each pass over the data."""

    def __init__(self, name: str, endings: Endings, counts: np.ndarray, *, as_rate: bool) -> None:
        """`as_rate` learns events over time at risk, unless the times are a few visits."""
        self.name, self.endings = name, endings
        ended, leaving = counts
        self.interval = _intervals(np.r_[0, ended.cumsum()])
        as_rate = as_rate and len(np.flatnonzero(ended)) > MOST_VISITS
        # Time is measured by Nelson and Aalen's cumulative hazard, or else by the endings so far.
        at_risk = leaving[::-1].cumsum()[::-1]
        passed = np.r_[0, np.cumsum(divided(ended, at_risk) if as_rate else ended)]
        edges = passed[np.searchsorted(self.interval, np.arange(self.interval.max() + 2))]
        seen = np.clip(passed - edges[:-1, None], 0, np.diff(edges)[:, None])
        if as_rate:  # in units at which the weights add up to their Kish size, as unit weights do
            seen *= np.sum(seen[:, 1:] @ leaving) / np.sum(seen[:, 1:] ** 2 @ leaving)
        self.stack = (_ByRate if as_rate else _ByChance)(name, endings, self.interval, seen)

    def start(self, source: Source[Sample], regression_of: MakeRegression, fitter: Fitter) -> None:
        regression = functools.partial(self.stack.regression, regression_of)
        self._predict = fitter.start(source, regression)

    def with_rates(self, source: Source[Sample], groups: LikeRows) -> Source[Sample]:
        source = with_column(
            source, self.name, functools.partial(self.stack.rates, self._predict())
        )
        logs = np.log(source.pilot().fitted[self.name])
        cuts = np.exp(np.linspace(logs.min(), logs.max(), _RATE_BINS + 1)[1:-1])
        self._exits = sum_later(
            source,
            functools.partial(_exits, self.name, self.endings, len(self.interval), cuts, groups),
        )
        return source

    def finish(self) -> Hazard:
        by_rate, by_group, by_group_counts = self._exits()
        steps = np.arange(len(self.interval))
        # Sums over the rows at risk: (weight or weight times rate, arm, step, bin or group).
        by_rate, by_group = (
            each[:, :, ::-1].cumsum(axis=2)[:, :, ::-1][:, :, steps, self.interval]
            for each in (by_rate, by_group)
        )
        whole_arm = _solve_baselines(by_rate, by_group_counts.sum(axis=2))[..., None]
        own = _solve_baselines(by_group[..., None], by_group_counts)
        # The whole arm stands for the other rows, and for a group in which no one is left at risk.
        has_own = (by_group[0] > 0) & (np.arange(own.shape[2]) > 0)
        return Hazard(self.name, np.where(has_own, own, whole_arm), self.interval)


@dataclass(frozen=True, eq=False)
class _ByChance:
    """Learn the chance of the ending in each interval, from one copy of the rows for each."""

    name: str
    endings: Endings
    interval: np.ndarray  # of each step
    seen: np.ndarray  # how much of each interval has passed before each step

    def regression(self, regression_of: MakeRegression, sample: Sample) -> Regression:
        periods, target, weights = self._copies(*self.endings(sample))
        problem = regression_of(sample).take(np.tile(np.arange(len(sample)), len(target)))
        period = Variable("interval", np.broadcast_to(periods, target.shape).ravel() * 1.0)
        return replace(
            problem,
            role="censoring" if self.name == "censoring" else "event",
            covariates=Variables(problem.covariates.items + (period,) * (len(self.seen) > 1)),
            target=target.ravel().astype(float),
            weights=problem.weights * weights.ravel(),
            binary=True,
        )

    def _copies(self, happened: np.ndarray, last_step: np.ndarray) -> tuple[np.ndarray, ...]:
        """A row that leaves for another reason counts for the share of the interval that it saw."""
        periods = np.arange(len(self.seen))[:, None]
        target = happened & (self.interval[last_step] == periods)
        return periods, target, np.where(target, 1, self.seen[:, last_step + 1] / self.seen[:, -1:])

    def rates(self, predict: Predict, sample: Sample) -> np.ndarray:
        return -np.log1p(-np.clip(predict(sample), 1e-4, 1 - 1e-4)).reshape(2, -1, len(sample))


class _ByRate(_ByChance):
    """Weight each copy by its time at risk, and add one that holds the endings.

    The odds are then events over time, so a logistic model is one of proportional hazards. A chance
    says little of the hazard where it is near 1, which biases a hazard ratio.
    """

    def _copies(self, happened: np.ndarray, last_step: np.ndarray) -> tuple[np.ndarray, ...]:
        periods = np.arange(len(self.seen))[:, None].repeat(len(happened), axis=1)
        # An ending comes halfway through its step.
        time = (self.seen[:, last_step + 1] + self.seen[:, last_step + 1 - happened]) / 2
        return (
            np.r_[periods, [self.interval[last_step]]],
            np.r_[np.zeros(time.shape), [happened]],
            np.r_[time, [happened]],
        )

    def rates(self, predict: Predict, sample: Sample) -> np.ndarray:
        return np.expm1(super().rates(predict, sample)[:, :-1])


def _exits(
    name: str, endings: Endings, n_steps: int, cuts: np.ndarray, like: LikeRows, sample: Sample
) -> tuple[np.ndarray, ...]:
    """Sum w and w r by arm, last step, interval, and bin of r or group; and w of the endings."""
    assert sample.treatment is not None
    happened, last_step = endings(sample)
    groups = like(sample)
    n_groups = len(like.hashes) + 1
    rates = own_arm(sample.fitted[name].T, sample.treatment)  # (interval, row)
    weights = row_weights(sample) * (~np.isnan(sample.outcome) & (last_step >= 0))
    exits = sample.treatment * n_steps + last_step.clip(0)
    places = exits * len(rates) + np.arange(len(rates))[:, None]

    def by(codes: np.ndarray, count: int) -> np.ndarray:
        shape = (2, n_steps, len(rates), count)
        where = (places * count + codes).ravel()
        terms = np.tile(weights, len(rates)), (weights * rates).ravel()
        return np.array([np.bincount(where, x, np.prod(shape)).reshape(shape) for x in terms])

    counts = np.bincount(exits * n_groups + groups, weights * happened, 2 * n_steps * n_groups)
    return (
        by(np.searchsorted(cuts, rates), len(cuts) + 1),
        by(groups, n_groups),
        counts.reshape(2, n_steps, -1),
    )


def _intervals(before: np.ndarray) -> np.ndarray:
    """Group the steps into intervals, given how many occurrences come before each step."""
    is_used, total = np.diff(before) > 0, before[-1]
    if is_used.sum() <= min(MOST_VISITS, total / _EVENTS_A_VISIT):
        return np.maximum(is_used.cumsum() - 1, 0)
    wanted = int(np.clip(total // _EVENTS_AN_INTERVAL, 1, MOST_INTERVALS))
    # A step with no occurrence joins the last that had one, so that no interval is empty.
    starts = np.maximum.accumulate(np.where(is_used, before[:-1], 0))
    return np.unique(starts * wanted // total, return_inverse=True)[1]


def _solve_baselines(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find each b at which the expected count, sum of w (1 - exp(-b r)), is the observed one.

    `sums` holds those of w and of w r, with rows of like rate r pooled along the last axis.
    """
    weights, weighted_rates = sums
    rates = np.divide(weighted_rates, weights, out=np.ones(weights.shape), where=weights > 0)
    at_risk = weights.sum(axis=-1)
    baselines = np.zeros(counts.shape)
    is_certain = (counts > 0) & (counts >= at_risk * (1 - 1e-10))
    baselines[is_certain] = _CERTAIN / rates[is_certain].min(axis=-1)
    left = (counts > 0) & ~is_certain
    weights = weights[left]
    rates = rates[left]
    surviving = (at_risk - counts)[left]
    roots = np.zeros(len(surviving))
    for _ in range(100):  # the sum is concave in b, so Newton's method climbs to the root
        survivors = weights * np.exp(-roots[:, None] * rates)
        change = (survivors.sum(axis=1) - surviving) / np.sum(survivors * rates, axis=1)
        roots += change
        if np.all(change <= 1e-6 * roots):
            break
    baselines[left] = roots
    return baselines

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

from .._core import Sample, Source, Variable, Variables, row_weights, sum_later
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


def count_endings(sample: Sample, endings: Endings, n_steps: int) -> np.ndarray:
    happened, last_step = endings(sample)
    return np.bincount(last_step[happened], minlength=n_steps)


class HazardFit:
    """Three stages, so that several hazards can share each pass over the data."""

    def __init__(self, name: str, role: str, endings: Endings, counts: np.ndarray) -> None:
        self.name, self.role, self.endings = name, role, endings
        self.before = np.r_[0, np.cumsum(counts)]
        self.interval = _intervals(self.before)

    def start(self, source: Source[Sample], regression_of: MakeRegression, fitter: Fitter) -> None:
        edges = self.before[np.searchsorted(self.interval, np.arange(self.interval.max() + 2))]
        # A row that leaves for another reason counts for the share of the interval that it saw.
        seen = np.clip((self.before - edges[:-1, None]) / np.diff(edges)[:, None], 0, 1)
        stack = functools.partial(
            _stacked, regression_of, self.role, self.endings, self.interval, seen
        )
        self._predict = fitter.start(source, stack)

    def with_rates(self, source: Source[Sample], groups: LikeRows) -> Source[Sample]:
        source = with_column(source, self.name, functools.partial(_relative_rates, self._predict()))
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


def _stacked(
    regression_of: MakeRegression,
    role: str,
    endings: Endings,
    interval: np.ndarray,
    seen: np.ndarray,
    sample: Sample,
) -> Regression:
    """Stack one copy of the rows for each interval."""
    happened, last_step = endings(sample)
    count = len(seen)
    target = happened & (interval[last_step] == np.arange(count)[:, None])
    problem = regression_of(sample).take(np.tile(np.arange(len(sample)), count))
    period = Variable("interval", np.repeat(np.arange(count, dtype=float), len(sample)))
    return replace(
        problem,
        role=role,
        covariates=Variables(problem.covariates.items + ((period,) if count > 1 else ())),
        target=target.ravel().astype(float),
        weights=problem.weights * np.where(target, 1, seen[:, last_step + 1]).ravel(),
        binary=True,
    )


def _relative_rates(predict: Predict, sample: Sample) -> np.ndarray:
    return -np.log1p(-np.clip(predict(sample), 1e-4, 1 - 1e-4)).reshape(2, -1, len(sample))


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

"""Find the levels and ranges in which an arm has no information, and leave them out of a fit.

Their scores are the outcome model's guesses, which hardly vary and so pass for exact. They get a
weight of 0, so that they keep their place in tables and take no part in any estimate.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core import (
    FEWEST_SHOWN,
    PrivateText,
    Sample,
    Source,
    Totals,
    Variable,
    Variables,
    counted,
    fates,
    few_values,
    round_inward,
    row_weights,
    sum_now,
)
from ..exceptions import OverlapWarning
from ._counts import MOST_LOST, lacks_follow_up

# An absence where E were expected has a chance of exp(-E). Below these it is put down to chance,
# under which the scores are unbiased. A search over many places adds the log of their number.
_EXPECTED_OUTCOMES, _EXPECTED_IN_SEARCH = 3.0, 5.0

_NO_ROWS, _NO_OUTCOMES, _NO_FOLLOW_UP = "rows", "outcomes", "follow-up"
_CAUSES = {
    _NO_ROWS: "only one arm has any rows there. Merge it with another level",
    _NO_OUTCOMES: "no outcome is observed there in one arm. Merge it with others, or use subset=",
    _NO_FOLLOW_UP: "nobody there is followed to the horizon in one arm. Choose an earlier horizon",
}
_MOST_NAMED = 8  # as in other messages
_NEARBY_RUNS = 20  # on each side, which tells their mean length to about a sixth


@dataclass(frozen=True, eq=False)
class Region:
    """The rows whose value of a variable lies between two ends, both included."""

    variable: Variable
    low: float
    high: float
    arm: bool
    lacks: str
    size: int = 0  # in rows, or else in clusters

    def holds(self, variables: Variables) -> np.ndarray:
        values = self.variable.read(variables)
        return (values >= self.low) & (values <= self.high)

    def lies_within(self, other: "Region") -> bool:
        is_alike = (self.variable.name, self.lacks) == (other.variable.name, other.lacks)
        ends = other.low - self.low, self.high - other.high
        return is_alike and max(ends) <= 0 and min(ends) < 0

    def __str__(self) -> str:
        item = self.variable
        if self.low == self.high:
            return repr(item.levels[int(self.low)]) if item.levels else item.format(self.low)
        low, high = map(item.format, round_inward(self.low, self.high))
        return f"from about {low} to {high}"


@dataclass(frozen=True, eq=False)
class Exclusions:
    regions: tuple[Region, ...] = ()
    kept_share: float = 1.0  # of the weight

    def holds(self, variables: Variables) -> np.ndarray:
        return np.any([each.holds(variables) for each in self.regions], axis=0)

    def weights(self, rows: Sample) -> np.ndarray | None:
        """Return the rows' weights, with 0 for those left out and still a mean of 1."""
        if not self.regions:
            return rows.weights
        return row_weights(rows) * ~self.holds(rows.covariates) / self.kept_share

    def warnings(self) -> list[Warning]:
        """Name each region, and in what is saved or reported, those of enough people."""
        by_cause: dict[tuple[str, str], list[Region]] = {}
        for region in self.regions:
            by_cause.setdefault((region.variable.name, region.lacks), []).append(region)
        warnings: list[Warning] = []
        for (name, lacks), found in by_cause.items():
            text, public = (
                f"The effect is not estimable where {name} is {_listed(found, fewest)}: "
                f"{_CAUSES[lacks]}. All results are for the other {self.kept_share:.1%} of the "
                "sample."
                for fewest in (0, FEWEST_SHOWN)
            )
            warnings.append(OverlapWarning(PrivateText(text, public)))
        return warnings


def _listed(found: list[Region], fewest: int) -> str:
    sizes = {str(region): region.size for region in found}
    names = [name for name, size in sizes.items() if size >= fewest][:_MOST_NAMED]
    if others := len(sizes) - len(names):
        names.append(f"one of {counted(others, 'other value')}" if names else "a rare value")
    return " or ".join(names)


def find_exclusions(source: Source[Sample], totals: Totals, horizon: float | None) -> Exclusions:
    """Look in the pilot, and check any level that it suggests against all the rows."""
    pilot = source.pilot()
    regions = [*_one_arm_levels(pilot, totals)]
    if totals.n_unobserved or (horizon and totals.follow_up and totals.follow_up.n_censored):
        for arm in (False, True):
            rows = pilot.take(np.asarray(pilot.treatment) == arm)
            regions += _without_outcomes(rows, arm, horizon, totals.n_rows / len(pilot))
    if not regions:
        return Exclusions()
    counts = sum_now(source, _informative_counts, regions=regions, horizon=horizon)
    regions = [each for each, n in zip(regions, counts) if not n or each.low < each.high]
    regions = [each for each in regions if not any(map(each.lies_within, regions))]
    if not regions:
        return Exclusions()
    found = Exclusions(tuple(replace(each, size=_size(each, pilot)) for each in regions))
    kept = sum_now(source, _kept_weight, exclusions=found)
    if not kept.all():
        first = regions[0]
        raise ValueError(
            f"The effect is not estimable at any value of {first.variable.name}. Where it is "
            f"{first}, {_CAUSES[first.lacks]}."
        )
    return replace(found, kept_share=float(kept.sum() / totals.n_rows))


def _size(region: Region, rows: Sample) -> int:
    inside = region.holds(rows.covariates)
    return int(inside.sum()) if rows.clusters is None else len(np.unique(rows.clusters[inside]))


def _kept_weight(rows: Sample, exclusions: Exclusions) -> np.ndarray:
    return np.bincount(np.asarray(rows.treatment), exclusions.weights(rows), 2)


def _is_informative(rows: Sample, horizon: float | None) -> np.ndarray:
    known, at_risk, _ = fates(rows, horizon)
    return known if horizon is None else at_risk


def _informative_counts(rows: Sample, regions: list[Region], horizon: float | None) -> np.ndarray:
    is_informative = _is_informative(rows, horizon)
    return np.array(
        [
            np.sum(
                each.holds(rows.covariates)
                & (rows.treatment == each.arm)
                & (is_informative | (each.lacks == _NO_ROWS))
            )
            for each in regions
        ]
    )


def _one_arm_levels(pilot: Sample, totals: Totals) -> Iterator[Region]:
    """Yield the modifiers' levels that lack an arm by more than chance."""
    assert pilot.treatment is not None
    units = np.arange(len(pilot))
    if totals.grouping.has_whole_arms and pilot.clusters is not None:
        units = np.unique(pilot.clusters, return_index=True)[1]
    for item in pilot.modifiers:
        if item.name in pilot.stratum_terms or (values := few_values(item)) is None:
            continue
        codes = np.searchsorted(values, item.values)
        sizes = np.bincount(codes[units], minlength=len(values))
        for arm in (False, True):
            in_arm = pilot.treatment == arm
            is_absent = np.bincount(codes, in_arm, len(values)) == 0
            is_expected = sizes * in_arm.mean() >= _EXPECTED_IN_SEARCH + np.log(len(values))
            for value in values[is_absent & is_expected]:
                yield Region(item.without_rows(), value, value, arm, _NO_ROWS)


def _without_outcomes(
    rows: Sample, arm: bool, horizon: float | None, rows_each: float
) -> Iterator[Region]:
    """Yield the levels and ranges that lack outcomes or follow-up, in one arm of the pilot.

    Each of its rows stands for `rows_each` of the data's.
    """
    is_informative = _is_informative(rows, horizon)
    if not is_informative.any():
        return
    chance = is_informative.mean() / _free_of_events(rows, horizon)  # of being seen to the end
    for item in rows.covariates:
        is_discrete = few_values(item) is not None
        least = _EXPECTED_OUTCOMES / rows_each
        if not is_discrete:
            least = _EXPECTED_IN_SEARCH + np.log(is_informative.sum() * len(rows.covariates.items))
        places = _unseen_levels if is_discrete else _unseen_runs
        for inside in map(rows.take, places(item, is_informative, least, chance)):
            # A cluster's rows may share a value and a fate.
            is_alone = is_discrete or inside.clusters is None
            expected = chance * len(inside if is_alone else np.unique(np.asarray(inside.clusters)))
            known, at_risk, lost = (each.sum() for each in fates(inside, horizon))
            values = item.read(inside.covariates)
            region = functools.partial(Region, item.without_rows(), values.min(), values.max(), arm)
            if not known + lost and expected >= least:
                yield region(_NO_OUTCOMES)
            elif lacks_follow_up(known, at_risk, lost):
                free = _free_of_events(inside, horizon)
                if free > MOST_LOST and expected * free >= least:
                    yield region(_NO_FOLLOW_UP)


def _unseen_levels(
    item: Variable, is_informative: np.ndarray, least: float, chance: float
) -> Iterator[np.ndarray]:
    """Mark the rows of each level with no informative row, where `least` might be expected."""
    is_unseen = ~np.isin(item.values, item.values[is_informative])
    values, sizes = np.unique(item.values[is_unseen], return_counts=True)
    return (item.values == value for value in values[sizes * chance >= least])


def _unseen_runs(
    item: Variable, is_informative: np.ndarray, least: float, chance: float
) -> Iterator[np.ndarray]:
    """Do likewise for each run of values past the informative ones, or between two of them.

    Between two, a model can interpolate, so there the run must be far longer than those near it.
    """
    seen = np.unique(item.values[is_informative])
    runs = np.where(item.is_gap(item.values), 0, 1 + np.searchsorted(seen, item.values))
    is_unseen = ~np.isin(item.values, seen)
    sizes = np.bincount(runs[is_unseen], minlength=len(seen) + 2)
    for run in np.flatnonzero(sizes * chance >= least):
        nearby = sizes[max(run - _NEARBY_RUNS, 1) : run + _NEARBY_RUNS + 1]
        usual = 1 + (nearby.sum() - sizes[run]) / (len(nearby) - 1)
        if run <= 1 + item.has_gaps or run > len(seen) or sizes[run] >= least * usual:
            yield is_unseen & (runs == run)


def _free_of_events(rows: Sample, horizon: float | None) -> float:
    """Return Kaplan and Meier's estimate at the horizon, or just before the last row leaves."""
    if horizon is None:
        return 1.0
    known, at_risk, lost = fates(rows, horizon)
    order = np.argsort(rows.outcome)[: np.sum(known | lost)]
    has_ended = (known & ~at_risk)[order]
    return float(np.prod(1 - has_ended[:-1] / np.arange(len(order), 1, -1)))

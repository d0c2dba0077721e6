"""Count the arms, events and clusters of a coded sample, and warn where they are thin."""

import numpy as np

from .._core import (
    FollowUpCounts,
    Grouping,
    PrivateText,
    Sample,
    Totals,
    fates,
    has_ended,
    listing,
    row_weights,
)
from ..exceptions import CalibrationWarning, DataWarning
from ._groups import Groups
from ._responses import Horizon
from ._roles import EXPOSURE, Roles
from ._treatment import FEWEST_IN_ARM

THIN_ARM_ROWS = 30  # the textbook's least for a normal mean
THIN_ARM_EVENTS = 5  # the textbook's least count in a cell
UNEQUAL_ARMS = 0.3  # the smaller one's share
FEW_CLUSTERS = 30  # a usual rule of thumb for cluster-robust errors
FEW_CLUSTERS_IN_ARM = 10  # by judgement


def count_rows(sample: Sample, horizon: Horizon | None) -> tuple:
    treated = np.ones(len(sample), bool) if sample.treatment is None else sample.treatment
    weights = row_weights(sample)
    observed = ~np.isnan(sample.outcome)
    arms, ranges = [], []
    for arm in (~treated, treated):
        outcome, own = sample.outcome.compress(arm & observed), weights.compress(arm)
        counts = len(own), len(outcome), (outcome == 0).sum(), (outcome == 1).sum()
        arms.append([*counts, own.sum(), np.square(own).sum()])
        ranges.append([outcome.min(initial=np.inf), outcome.max(initial=-np.inf)])
    levels = tuple(
        np.bincount(2 * item.values.astype(int) + treated, minlength=2 * len(item.levels))
        for item in sample.covariates
        if item.levels
    )
    exits = np.zeros((5, 2)) if horizon is None else _count_fates(sample, horizon.value)
    return np.array(arms, dtype=float), [ranges], levels, exits


def _count_fates(sample: Sample, horizon: float) -> np.ndarray:
    """Count in each arm who, by the horizon, had the event, a competing one, was lost, or none.

    A last row counts the events at any time.
    """
    assert sample.treatment is not None and sample.event is not None
    ended, (_, at_risk, lost) = has_ended(sample, horizon), fates(sample, horizon)
    kinds = ended & sample.event, ended & ~sample.event, lost, at_risk, sample.event
    return np.array([np.bincount(sample.treatment[each], minlength=2) for each in kinds])


def _follow_up(roles: Roles, exits: np.ndarray, reach: float) -> FollowUpCounts | None:
    if roles.horizon is None or roles.event is None:
        return None
    horizon = roles.horizon.value
    if horizon > reach and roles.horizon.must_be_reached:
        raise ValueError(
            f"horizon={horizon:g} is past the follow-up, which ends at {reach:g} in one arm. "
            "Choose an earlier horizon."
        )
    if not exits[0].any() and roles.cause is not None:
        raise ValueError(
            f"{roles.event.name} is never {roles.cause:g} by horizon={horizon:g}. Check cause=, or "
            "choose a later horizon."
        )
    if not exits[0].any() and np.isinf(horizon):
        raise ValueError(f"{roles.event.name} marks no event in the rows used. Check its coding.")
    if not exits[0].any():
        raise ValueError(f"No event occurs by horizon={horizon:g}. Choose a later horizon.")
    events, competing, censored, _, ever = exits.sum(axis=1).tolist()
    at_risk = int(exits[3, 0]), int(exits[3, 1])
    return FollowUpCounts(horizon, roles.cause, events, competing, censored, at_risk, ever)


def make_totals(
    pilot: Sample, counts: tuple, roles: Roles, grouping: Grouping, warnings: list[Warning]
) -> Totals:
    """`counts` is the total of `count_rows`."""
    arms, ranges, levels, exits = counts
    rows, observed, zeros, ones, weight, squared = arms.T
    lows, highs = np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]  # of each arm
    low, high = float(lows.min()), float(highs.max())
    # An outcome that the arm decides has no finite logistic fit, and an exact linear one.
    binary = bool(any(lows < highs) and (zeros + ones == observed).all() and roles.event is None)
    if roles.treatment is not None:
        _check_arms(roles, observed)
        if low == high and roles.event is None:
            raise ValueError(
                f"The outcome {roles.outcome.name} is constant ({low:g}) in the rows used, "
                "so there is no effect to test. Check its coding and subset=."
            )
        if rows.min() < UNEQUAL_ARMS * rows.sum():  # the draws then allow for a rare outcome
            events = None
        elif roles.horizon is not None and roles.horizon.must_be_reached:
            events = np.minimum(exits[0], exits[1:4].sum(axis=0))
        elif roles.horizon is not None:  # a hazard ratio needs nobody to be left without an event
            events = exits[0]
        else:
            events = np.minimum(zeros, ones) if binary else None
        warnings += _thin_arm_warnings(observed, weight**2 / squared, events)
        if roles.horizon is not None and roles.horizon.must_be_reached:
            warnings += _few_at_risk_warnings(exits)
        warnings += _one_arm_warnings(pilot, levels)
    return Totals(
        n_rows=int(rows.sum()),
        n_treated=None if roles.treatment is None else int(rows[1]),
        n_unobserved=int(rows.sum() - observed.sum()),
        outcome_range=(low, high),
        binary=binary,
        kish_size=float(weight.sum() ** 2 / squared.sum()),
        treated_share=float(weight[1] / weight.sum()),
        grouping=grouping,
        follow_up=_follow_up(roles, exits, highs.min()),
        has_exposure=EXPOSURE in roles.arguments,
    )


def _check_arms(roles: Roles, observed: np.ndarray) -> None:
    assert roles.treatment is not None
    if observed.min() < FEWEST_IN_ARM:
        role = "treatment" if roles.taken is None else "instrument"
        raise ValueError(
            f"The {role} {roles.treatment.name} has {observed[1]:,.0f} treated and "
            f"{observed[0]:,.0f} control rows with an outcome. Each arm needs at least "
            f"{FEWEST_IN_ARM}; check subset= and the rows dropped as missing."
        )


def _thin_arm_warnings(
    rows: np.ndarray, kish: np.ndarray, events: np.ndarray | None
) -> list[Warning]:
    """Warn where one arm is too thin for the bootstrap to see its tails."""
    names = ("control", "treated")
    advice = "The p-values may be too small; trust only those far below your level."
    if rows.min() < THIN_ARM_ROWS:
        fact = f"The {names[rows.argmin()]} arm has only {rows.min():.0f} rows."
    elif kish.min() < THIN_ARM_ROWS:
        fact = (
            f"The weights are so uneven that the {names[kish.argmin()]} arm is worth only "
            f"{kish.min():.0f} rows. Consider trimming them."
        )
    elif events is not None and events.min() < THIN_ARM_EVENTS:
        fact = (
            f"The {names[events.argmin()]} arm has {events.min():.0f} events (rows with "
            f"the rarer outcome) in its {rows[events.argmin()]:,.0f} rows."
        )
    else:
        return []
    return [CalibrationWarning(f"{fact} {advice}")]


def _few_at_risk_warnings(exits: np.ndarray) -> list[Warning]:
    """Warn where censoring leaves a few rows to stand for many at the horizon."""
    lost, at_risk = exits[2], exits[3]
    if not np.any((at_risk < THIN_ARM_ROWS) & (lost > at_risk)):
        return []
    return [
        CalibrationWarning(
            f"Few are still at risk at the horizon: {at_risk[1]:,} treated and {at_risk[0]:,} "
            f"controls, after {lost.sum():,} were censored. The results lean on those few, and the "
            "p-values may be too small. Choose an earlier horizon."
        )
    ]


def _one_arm_warnings(pilot: Sample, counts: tuple[np.ndarray, ...]) -> list[Warning]:
    warnings: list[Warning] = []
    for item, count in zip((item for item in pilot.covariates if item.levels), counts):
        present = (count.reshape(-1, 2) > 0).sum(axis=1)
        if item.name in pilot.stratum_terms:
            continue
        if lone := [level for level, arms in zip(item.levels, present) if arms == 1]:
            text = (
                f"In {item.name}, only one arm has the level {listing(lone)}, so the data cannot "
                "tell the effect there. Merge it with another level."
            )
            warnings.append(DataWarning(PrivateText.quoting(text, listing(lone))))
    return warnings


def cluster_warnings(groups: Groups) -> list[Warning]:
    if groups.clusters is None:
        return []
    *by_arm, count = groups.clusters_by_arm()
    in_arm = count if groups.roles.treatment is None else min(by_arm)
    argument, found = "cluster", f"cluster has {count} clusters"
    if groups.has_small_strata:
        argument = "strata"
        found = f"Each small stratum counts as one cluster, which leaves {count}"
    if in_arm < count:
        found += f", {in_arm} in the smaller arm"
    if in_arm < 2:
        raise ValueError(
            f"{found}. Each arm needs at least 2; check the column given as {argument}=."
        )
    if count >= FEW_CLUSTERS and in_arm >= FEW_CLUSTERS_IN_ARM:
        return []
    return [
        CalibrationWarning(
            f"{found}. With fewer than {FEW_CLUSTERS} clusters, or {FEW_CLUSTERS_IN_ARM} in "
            "an arm, the p-values may be too small."
        )
    ]

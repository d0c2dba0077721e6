"""The table of subgroups: levels and quartiles of each modifier, or groups named in advance."""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import FEWEST_SHOWN, Variable, Variables, coarse, few_values, in_one_pass, sum_later
from ..design import Factors
from ..disclosure import Gate, People, withheld_label
from ..exceptions import UnavailableError
from ..inference import Analysis, Findings, Fit
from ..policy import Bins, Cells, Everyone, FiniteClass, make_bins
from ._arm_outcomes import ArmOutcomes, Events, Regressor, TakeUp
from ._group_effects import FirstStageSums, GroupEffects, GroupSums
from ._subgroup_table import NAMED, SubgroupName, SubgroupTable, rounded_estimates
from ._unadjusted import Unadjusted


@dataclass(frozen=True, eq=False)
class Subgrouping:
    """Cells, and the name of each one that is shown, by its place."""

    cells: Cells
    names: dict[int, SubgroupName]

    @classmethod
    def of_modifier(cls, item: Variable, modifiers: Variables) -> "Subgrouping":
        values = few_values(item.pilot())
        if values is None:
            bins = make_bins(item, modifiers, 3)
            cuts = bins.without_gaps().cuts
            digits = 1 - int(
                np.floor(np.log10(np.diff(cuts).min() if len(cuts) > 1 else abs(cuts[0]) or 1))
            )
            shown = cuts.round(digits if item.kind == "number" else max(digits, 0))
            labels, short = (
                ["missing"] * item.has_gaps + _with_single_values(_ranges(item, each), item, cuts)
                for each in (cuts, shown)
            )
        else:
            bins = Bins.of_values(item, values)
            labels = short = [item.format(value) for value in values]
        order = np.roll(range(len(labels)), -int(item.has_gaps)).tolist()
        names = [
            SubgroupName(item.name, x, y, item.name, None, x != y) for x, y in zip(labels, short)
        ]
        return cls(bins, {at: names[at] for at in order})

    @classmethod
    def of_factor(cls, item: Variable, fit: Fit) -> "Subgrouping":
        found, labels = cls.of_modifier(item, fit.modifiers), fit.refits.level_labels(item.term)
        names = {
            at: replace(
                x, short_label=labels.get(x.label, x.short_label), tested_as=None, column=item.term
            )
            for at, x in found.names.items()
            if x.label  # the rows that meet no condition have none
        }
        return cls(found.cells, names)

    @classmethod
    def of_named(cls, named: FiniteClass, modifiers: Variables) -> "Subgrouping":
        search = named.search(modifiers)
        rules = [search.rule(at) for at in range(search.n_rules)]
        names = [
            SubgroupName(NAMED, str(rule), str(rule), rule.uses[0] if len(rule.uses) == 1 else None)
            for rule in rules
        ]
        return cls(search.cells[0], dict(enumerate(names)))

    def members(self, modifiers: Variables) -> np.ndarray:
        """Return shape (shown cells, rows)."""
        codes, loadings = self.cells.assign(modifiers)
        return (
            codes == np.array([*self.names])[:, None]
            if loadings is None
            else loadings[[*self.names]]
        )


def _ranges(item: Variable, cuts: np.ndarray) -> list[str]:
    ends = [item.format(cut) for cut in cuts]
    middle = [f"> {low} to {high}" for low, high in itertools.pairwise(ends)]
    return [f"<= {ends[0]}", *middle, f"> {ends[-1]}"]


def _with_single_values(labels: list[str], item: Variable, cuts: np.ndarray) -> list[str]:
    """Call a bin of whole numbers that holds only one of them by that number."""
    values = np.unique(item.known_values())
    if np.any(values != values.round()):
        return labels
    by_bin = np.split(values, np.searchsorted(values, cuts, "right"))
    return [item.format(x[0]) if len(x) == 1 else label for x, label in zip(by_bin, labels)]


def default_subgroupings(fit: Fit) -> list[Subgrouping]:
    """Take the rules of any FiniteClass that was tested, and then each modifier's own."""
    named = [policy for policy, _ in fit.options.policies or () if isinstance(policy, FiniteClass)]
    return [
        *(Subgrouping.of_named(each, fit.modifiers) for each in named),
        *(Subgrouping.of_modifier(item, fit.modifiers) for item in fit.modifiers),
    ]


def tabulate(findings: Findings, groupings: list[Subgrouping]) -> SubgroupTable:
    fit, cells = findings.live, [*(each.cells for each in groupings), Everyone()]
    source, threads = fit.source, fit.options.threads
    arms = [ArmOutcomes(fit, each, findings.setup.estimand) for each in cells]
    promised = [sum_later(source, each.sums, threads) for each in arms]
    instrumented = [] if fit.rows.taken is None else cells
    kinds: list[list] = [
        [GroupSums(fit, each) for each in cells[:-1]],
        [Events(fit, each) for each in cells],
        [TakeUp(each) for each in instrumented],
        [Regressor(each) for each in instrumented],
        [FirstStageSums(fit, each) for each in instrumented[:-1]],
    ]
    found = iter(in_one_pass(source, [task for kind in kinds for task in kind], threads))
    effects, events, takers, regressors, stages = ([next(found) for _ in kind] for kind in kinds)
    sums = [each() for each in promised]
    means = [each.result(own) for each, own in zip(arms, sums)]
    unadjusted = [np.full((3, each.n_cells), np.nan) for each in cells]
    if fit.rows.outcome is not None:
        tasks = [Unadjusted(fit, *x) for x in itertools.zip_longest(arms, sums, regressors)]
        unadjusted = in_one_pass(source, tasks, threads)

    def joined(parts: Iterable[np.ndarray]) -> np.ndarray:
        return np.hstack([part[:, [*each.names]] for part, each in zip(parts, groupings)])

    figures = joined(map(_figures, effects, means))
    counts, by_arm, at_risk, (effect, error, df) = np.split(figures, [3, 5, 7])
    first_stage = None
    if takers:
        first_stage = joined(
            np.r_[x, stage.first_stage[:1], own.first_stage]
            for x, stage, own in zip(takers, stages, effects)
        )
        has_none = (first_stage[0] == first_stage[1]) & np.isin(first_stage[0], (0, 1))
        effect, error, df = np.where(has_none, np.nan, [effect, error, df])
        first_stage[2:4, has_none] = 0
    names = tuple(name for each in groupings for name in each.names.values())
    return SubgroupTable(
        *(names, counts, by_arm, effect, error, df, means[-1][:, 0]),
        at_risk=None if fit.rows.event is None else at_risk,
        first_stage=first_stage,
        events=np.where(np.isnan(by_arm), np.nan, joined(events)),
        unadjusted=np.where(np.isnan(effect), np.nan, joined(unadjusted)),
        overall_events=events[-1][:, 0],
        overall_unadjusted=unadjusted[-1][:, 0],
    )


def _figures(found: GroupEffects, means: np.ndarray) -> np.ndarray:
    at_risk = np.zeros(means.shape)
    if found.support is not None:
        means = np.where(found.support.has_means, means, np.nan)
        at_risk = found.support.counts.at_risk[::-1]
    estimates = found.effect, found.standard_error, found.df
    return np.vstack([found.counts, means, at_risk, *estimates])


def members(table: SubgroupTable, fit: Fit, groupings: list[Subgrouping]) -> list[np.ndarray]:
    """Mark the pilot's rows in each subgroup that has figures."""
    blocks = [each.members(fit.source.pilot().modifiers) for each in groupings]
    shown = np.split(table.has_figures, np.cumsum([*map(len, blocks)]))
    return [block * is_shown[:, None] for block, is_shown in zip(blocks, shown)]


def disclose_table(
    analysis: Analysis,
    table: SubgroupTable,
    gate: Gate,
    groupings: list[Subgrouping],
    beside: Sequence[np.ndarray] = (),
) -> SubgroupTable:
    """Withhold small subgroups, and round any that with the sets `beside` tell of one person."""
    people, fit, exact = People.of_counts(table.counts), gate.whole.fit, table
    if fit is not None:
        people = People.joined([gate.people(x.cells).take([*x.names]) for x in groupings])
    table = table.withheld(people.is_small(table.has_figures))
    modifiers = np.array([each.modifier for each in table.names])
    # Hidden rows are the total less the others.
    is_hidden = np.isnan(table.effect) & (people.present[0] > 0) & people.lacks_outcomes
    marked = np.isin(modifiers, modifiers[is_hidden])
    if table.first_stage is not None and gate.whole.scale.compares_events:
        # A ratio and the arms' means give the total outcome of those who took the treatment.
        sizes = np.array([table.first_stage[:2], 1 - table.first_stage[:2]]) * table.counts[1:]
        has_few = np.any((sizes > 1e-6) & (sizes < FEWEST_SHOWN - 1e-6), axis=(0, 1))
        has_few = np.isin(modifiers, modifiers[has_few])
        marked |= has_few
        if has_few.all():
            table = _with_rounded_overall(table, np.array([np.nan, np.nan]))
    if fit is not None:
        marked |= gate.singles_out_in_an_arm(members(table, fit, groupings), beside)
        if gate.people(Everyone()).lacks_outcomes.any():
            table = _with_rounded_overall(table, np.array([np.nan, np.nan]))
    names = list(table.names)
    for at in np.flatnonzero(people.is_rare):
        label = withheld_label(np.sum((people.is_rare & (modifiers == modifiers[at]))[:at]))
        names[at] = replace(names[at], label=label, short_label=label, has_rounded_cuts=False)
    error = gate.whole.se_outcome_scale
    # The other arms' subgroups may hold nearly the same controls.
    own, others = _controls(exact), [_controls(x.get(analysis)) for x in gate.other_arms]
    differ = {name for name in own if any(own[name] != other.get(name) for other in others)}
    if None in differ:
        table = _with_rounded_overall(table, coarse(table.overall_means, np.array([0, error])))
    by_arm = np.array([marked, marked | np.isin(modifiers, [*filter(None, differ)])])
    table = replace(table, names=tuple(names)).with_rounded_effects(marked)
    return table.with_rounded_arms(by_arm, error * np.sqrt(gate.whole.setup.nobs))


def _with_rounded_overall(table: SubgroupTable, means: np.ndarray) -> SubgroupTable:
    if table.overall_events is None or table.overall_unadjusted is None:
        return replace(table, overall_means=means)
    events = np.where(means == table.overall_means, table.overall_events, np.nan)
    unadjusted = rounded_estimates(table.overall_unadjusted, True) + 0 * means.sum()
    return replace(table, overall_means=means, overall_events=events, overall_unadjusted=unadjusted)


def _controls(table: SubgroupTable) -> dict[str | None, list]:
    """Describe the controls in each modifier's subgroups, and under None, all of them."""
    found: dict[str | None, list] = {None: [f"{table.overall_means[1]:.12g}"]}
    for name, count in zip(table.names, np.nan_to_num(table.counts[2])):
        found.setdefault(name.modifier, found[None].copy()).extend([count] * bool(count))
    return found


class _Subgroups(Analysis[SubgroupTable]):
    key, result_type = "subgroups", SubgroupTable

    def compute(self, findings: Findings) -> SubgroupTable:
        return tabulate(findings, findings.live.shared(default_subgroupings))

    def disclose(self, result: SubgroupTable, gate: Gate, *arguments: Any) -> SubgroupTable:
        if (fit := gate.whole.fit) is None:
            return disclose_table(self, result, gate, [])
        beside = [
            each.members(own.source.pilot().modifiers)
            for own, groupings in fit.shared(declared)
            for each in groupings
        ]
        return disclose_table(self, result, gate, fit.shared(default_subgroupings), beside)

    def row_sets(self, result: SubgroupTable, fit: Fit) -> list[np.ndarray]:
        return members(result, fit, fit.shared(default_subgroupings))

    def coarsen(self, result: SubgroupTable, gate: Gate, marked: np.ndarray) -> SubgroupTable:
        error = gate.whole.se_outcome_scale * np.sqrt(gate.whole.setup.nobs)
        return result.with_rounded_effects(marked).with_rounded_arms(marked, error)


SUBGROUPS = _Subgroups()


def declared(fit: Fit) -> list[tuple[Fit, list[Subgrouping]]]:
    """Return the fit by the prespecified factors with their levels, if any were declared."""
    return [by_factors(fit, None)] if fit.refits.declares_factors else []


def by_factors(fit: Fit, factors: Factors | None) -> tuple[Fit, list[Subgrouping]]:
    """Return a fit whose rows have the factors as their modifiers, and each factor's levels."""
    fit = fit.of_other_scores(fit.refits.by_factors(factors), fit.scale)
    return fit, [Subgrouping.of_factor(item, fit) for item in fit.modifiers]


def has_subgroups(findings: Findings) -> bool:
    """Say whether there are any analyses by subgroup, which a file of format 1 lacks."""
    with contextlib.suppress(UnavailableError):
        return findings.fit is not None or bool(findings.get(SUBGROUPS))
    return False

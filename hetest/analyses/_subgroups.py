"""The table of subgroups: levels and quartiles of each modifier, or groups named in advance."""

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._core import Setup, Variable, Variables, coarse, few_values, in_one_pass
from ..disclosure import Gate, People, withheld_label
from ..exceptions import UnavailableError
from ..inference import Analysis, Findings, Fit
from ..policy import Bins, Cells, Everyone, FiniteClass, make_bins
from ..scales import SCALES, effect_interval
from ._arm_outcomes import ArmOutcomes, TakeUp
from ._group_effects import GroupEffects, GroupSums, possible

NAMED = "named in advance"  # in place of a modifier


@dataclass(frozen=True)
class SubgroupName:
    modifier: str  # or NAMED
    label: str
    short_label: str  # with its cuts rounded for the eye
    tested_as: str | None  # the one modifier that it reads


@dataclass(frozen=True, eq=False)
class SubgroupTable:
    names: tuple[SubgroupName, ...]
    counts: np.ndarray  # (rows, treated, controls; subgroups)
    means: np.ndarray  # (treated, control; subgroups)
    effect: np.ndarray  # NaN where it is not estimable
    standard_error: np.ndarray
    df: np.ndarray
    overall_means: np.ndarray
    at_risk: np.ndarray | None  # at the horizon: (treated, controls; subgroups)
    first_stage: np.ndarray | None = None  # (as in Setup; subgroups)

    def withheld(self, is_small: np.ndarray) -> "SubgroupTable":
        """Blank every figure of some subgroups, their counts included."""
        blanked: dict[str, Any] = {
            name: np.where(is_small, np.nan, values)
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray) and name != "overall_means"
        }
        return replace(self, **blanked)

    @property
    def has_figures(self) -> np.ndarray:
        return ~np.all(np.isnan([self.effect, *self.means]), axis=0)

    def intervals(self, alpha: float, setup: Setup) -> np.ndarray:
        """Return each row's two ends, and then ends that hold for all rows at once (Sidak's)."""
        together = -np.expm1(np.log1p(-alpha) / max(np.sum(~np.isnan(self.effect)), 1))
        ends = [
            effect_interval(
                SCALES[setup.scale],
                self.effect,
                self.standard_error,
                -stdtrit(self.df, each / 2),
                self.first_stage,
            )
            for each in (alpha, together)
        ]
        return possible(np.concatenate(ends), setup)

    def frame(self, alpha: float, setup: Setup, pvalues: dict[str, float]) -> pd.DataFrame:
        columns = dict(zip(("n", "n_treated", "n_control"), map(_whole, self.counts)))
        columns |= zip(("mean_treated", "mean_control"), self.means)
        columns |= {"effect": self.effect, "std_error": self.standard_error}
        ends = "lower", "upper", "lower_simultaneous", "upper_simultaneous"
        columns |= zip(ends, self.intervals(alpha, setup))
        columns["pvalue"] = np.array([pvalues.get(x.tested_as or "", np.nan) for x in self.names])
        if self.at_risk is not None:
            columns |= zip(("at_risk_treated", "at_risk_control"), map(_whole, self.at_risk))
        if self.first_stage is not None:
            columns |= zip(
                ("take_up_treated", "take_up_control", "first_stage_f"), self.first_stage
            )
        labels = [(each.modifier, each.label) for each in self.names]
        return pd.DataFrame(columns, _ordered_index(labels), copy=True)


def _whole(counts: np.ndarray) -> np.ndarray:
    return counts if np.isnan(counts).any() else counts.round().astype(int)


def _ordered_index(labels: list[tuple[str, str]]) -> pd.MultiIndex:
    """Number the labels as they come, so that looking up a modifier needs no sorting."""
    codes, levels = zip(*(pd.factorize(pd.Index(each)) for each in zip(*labels)))
    return pd.MultiIndex(levels, codes, names=["modifier", "subgroup"])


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
        return cls(
            bins, {at: SubgroupName(item.name, labels[at], short[at], item.name) for at in order}
        )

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


def _tabulate(findings: Findings, groupings: list[Subgrouping]) -> SubgroupTable:
    fit, cells = findings.live, [each.cells for each in groupings]
    means = [ArmOutcomes(fit, each, findings.setup.estimand) for each in (*cells, Everyone())]
    take_up = [TakeUp(each) for each in cells if fit.rows.taken is not None]
    tasks: list = [*(GroupSums(fit, each) for each in cells), *take_up, *means]
    found = iter(in_one_pass(fit.source, tasks, fit.options.threads))
    effects, takers = ([next(found) for _ in each] for each in (cells, take_up))

    def joined(parts: Iterable[np.ndarray]) -> np.ndarray:
        return np.hstack([part[:, [*each.names]] for part, each in zip(parts, groupings)])

    figures = joined([_figures(each, next(found)) for each in effects])
    counts, by_arm, at_risk, (effect, error, df) = np.split(figures, [3, 5, 7])
    first_stage = None
    if takers:
        first_stage = joined(np.r_[x, own.first_stage] for x, own in zip(takers, effects))
        has_none = (first_stage[0] == first_stage[1]) & np.isin(first_stage[0], (0, 1))
        effect, error, df = np.where(has_none, np.nan, [effect, error, df])
        first_stage[2, has_none] = 0
    names = tuple(name for each in groupings for name in each.names.values())
    followed = None if fit.rows.event is None else at_risk
    return SubgroupTable(
        names, counts, by_arm, effect, error, df, next(found)[:, 0], followed, first_stage
    )


def _figures(found: GroupEffects, means: np.ndarray) -> np.ndarray:
    at_risk = np.zeros(means.shape)
    if found.support is not None:
        means = np.where(found.support.has_means, means, np.nan)
        at_risk = found.support.counts.at_risk[::-1]
    estimates = found.effect, found.standard_error, found.df
    return np.vstack([found.counts, means, at_risk, *estimates])


class _Subgroups(Analysis[SubgroupTable]):
    key, result_type = "subgroups", SubgroupTable

    def compute(self, findings: Findings) -> SubgroupTable:
        return _tabulate(findings, findings.live.shared(default_subgroupings))

    def disclose(self, result: SubgroupTable, gate: Gate, *arguments: Any) -> SubgroupTable:
        people, fit = People.of_counts(result.counts), gate.whole.fit
        if fit is not None:
            groupings = fit.shared(default_subgroupings)
            people = People.joined([gate.people(x.cells).take([*x.names]) for x in groupings])
        table = result.withheld(people.is_small(result.has_figures))
        modifiers = np.array([each.modifier for each in table.names])
        # Hidden rows are the total less the others.
        is_hidden = np.isnan(table.effect) & (people.present[0] > 0) & people.lacks_outcomes
        marked = np.isin(modifiers, modifiers[is_hidden])
        if fit is not None:
            marked |= gate.singles_out_in_an_arm(np.concatenate(self.row_sets(table, fit)))
            if gate.people(Everyone()).lacks_outcomes.any():
                table = replace(table, overall_means=np.full(2, np.nan))
        names = list(table.names)
        for at in np.flatnonzero(people.is_rare):
            label = withheld_label(np.sum((people.is_rare & (modifiers == modifiers[at]))[:at]))
            names[at] = replace(names[at], label=label, short_label=label)
        table = self.coarsen(replace(table, names=tuple(names)), gate, marked)
        return self._beside_other_arms(table, gate)

    def _beside_other_arms(self, table: SubgroupTable, gate: Gate) -> SubgroupTable:
        """Round the control means of a modifier whose subgroups hold other controls elsewhere."""
        own, others = _controls(gate.whole), [*map(_controls, gate.other_arms)]
        differ = {name for name in own if any(own[name] != other.get(name) for other in others)}
        marked = np.array([each.modifier in differ for each in table.names])
        means = np.array([table.means[0], self.coarsen(table, gate, marked).means[1]])
        errors = gate.whole.se_outcome_scale * np.array([0, None in differ])
        return replace(table, means=means, overall_means=coarse(table.overall_means, errors))

    def row_sets(self, result: SubgroupTable, fit: Fit) -> list[np.ndarray]:
        blocks = [x.members(fit.source.pilot().modifiers) for x in fit.shared(default_subgroupings)]
        shown = np.split(result.has_figures, np.cumsum([*map(len, blocks)]))
        return [members * is_shown[:, None] for members, is_shown in zip(blocks, shown)]

    def coarsen(self, result: SubgroupTable, gate: Gate, marked: np.ndarray) -> SubgroupTable:
        errors = np.where(marked, result.standard_error, 0)
        shares = result.counts[0].clip(1) / gate.whole.setup.nobs
        if (first_stage := result.first_stage) is not None:
            take_up = coarse(first_stage[:2], marked / np.sqrt(result.counts[0].clip(1)))
            first_stage = np.r_[
                take_up, coarse(first_stage[2:], marked * np.abs(first_stage[2:]) / 16)
            ]
        return replace(
            result,
            effect=coarse(result.effect, errors),
            standard_error=coarse(result.standard_error, errors / 16),
            means=coarse(result.means, marked * gate.whole.se_outcome_scale / np.sqrt(shares)),
            first_stage=first_stage,
        )


SUBGROUPS = _Subgroups()


def _controls(findings: Findings) -> dict[str | None, list]:
    """Describe the controls in each modifier's subgroups, and under None, all of them."""
    table = findings.get(SUBGROUPS)
    found: dict[str | None, list] = {None: [f"{table.overall_means[1]:.12g}"]}
    for name, count in zip(table.names, np.nan_to_num(table.counts[2])):
        found.setdefault(name.modifier, found[None].copy()).extend([count] * bool(count))
    return found


def has_subgroups(findings: Findings) -> bool:
    """Say whether there are any analyses by subgroup, which a file of format 1 lacks."""
    with contextlib.suppress(UnavailableError):
        return findings.fit is not None or bool(findings.get(SUBGROUPS))
    return False


def subgroup_table(findings: Findings, named: FiniteClass | None) -> SubgroupTable:
    if named is None:
        return findings.get(SUBGROUPS)
    if findings.fit is None:
        raise UnavailableError(
            "A saved file holds no rows, so it cannot tell of new groups. Fit again, and to "
            "have them saved, include FiniteClass(groups) in policy=."
        )
    return _tabulate(findings, [Subgrouping.of_named(named, findings.fit.modifiers)])

"""The table of subgroups: levels and quartiles of each modifier, or groups named in advance."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._core import Analysis, Variable, Variables, few_values
from ..policy import Bins, Cells, Everyone, FiniteClass, make_bins
from ..scales import SCALES
from ._bootstrap import Bootstrap
from ._group_effects import GroupEffects, possible, start_group_effects
from ._observed import start_observed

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
    freedom: np.ndarray
    overall_means: np.ndarray
    at_risk: np.ndarray | None  # at the horizon: (treated, controls; subgroups)

    def take(self, is_kept: np.ndarray) -> "SubgroupTable":
        names = tuple(itertools.compress(self.names, is_kept))
        return replace(self._with(lambda values: values[..., is_kept]), names=names)

    def withheld(self, is_small: np.ndarray) -> "SubgroupTable":
        """Blank every figure of some subgroups, their counts included."""
        return self._with(lambda values: np.where(is_small, np.nan, values))

    def _with(self, change: Callable[[np.ndarray], np.ndarray]) -> "SubgroupTable":
        by_subgroup: dict[str, Any] = {
            name: change(values)
            for name, values in vars(self).items()
            if isinstance(values, np.ndarray) and name != "overall_means"
        }
        return replace(self, **by_subgroup)

    def intervals(self, alpha: float, analysis: Analysis) -> np.ndarray:
        """Return each row's two ends, and then ends that hold for all rows at once (Sidak's)."""
        together = -np.expm1(np.log1p(-alpha) / max(np.sum(~np.isnan(self.effect)), 1))
        margins = (
            -stdtrit(self.freedom, each / 2) * self.standard_error for each in (alpha, together)
        )
        ends = [SCALES[analysis.scale].interval(self.effect, margin) for margin in margins]
        return possible(np.concatenate(ends), analysis)

    def frame(self, alpha: float, analysis: Analysis, pvalues: dict[str, float]) -> pd.DataFrame:
        columns = dict(zip(("n", "n_treated", "n_control"), map(_whole, self.counts)))
        columns |= zip(("mean_treated", "mean_control"), self.means)
        columns |= {"effect": self.effect, "std_error": self.standard_error}
        ends = "lower", "upper", "lower_simultaneous", "upper_simultaneous"
        columns |= zip(ends, self.intervals(alpha, analysis))
        columns["pvalue"] = np.array([pvalues.get(x.tested_as or "", np.nan) for x in self.names])
        if self.at_risk is not None:
            columns |= zip(("at_risk_treated", "at_risk_control"), map(_whole, self.at_risk))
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


def default_subgroupings(bootstrap: Bootstrap) -> list[Subgrouping]:
    """Take the rules of any FiniteClass that was tested, and then each modifier's own."""
    plan = bootstrap.plan
    named = [policy for policy, _ in plan.options.policies or () if isinstance(policy, FiniteClass)]
    return [
        *(Subgrouping.of_named(each, plan.modifiers) for each in named),
        *(Subgrouping.of_modifier(item, plan.modifiers) for item in plan.modifiers),
    ]


def start_subgroup_table(
    bootstrap: Bootstrap, groupings: list[Subgrouping], estimand: str | None
) -> Callable[[], SubgroupTable]:
    effects = [start_group_effects(bootstrap, each.cells) for each in groupings]
    means = [start_observed(bootstrap, each.cells, estimand) for each in groupings]
    overall = start_observed(bootstrap, Everyone(), estimand)

    def finish() -> SubgroupTable:
        parts = [
            _figures(found(), observed())[:, [*grouping.names]]
            for grouping, found, observed in zip(groupings, effects, means)
        ]
        counts, by_arm, at_risk, (effect, error, freedom) = np.split(np.hstack(parts), [3, 5, 7])
        return SubgroupTable(
            names=tuple(name for each in groupings for name in each.names.values()),
            counts=counts,
            means=by_arm,
            effect=effect,
            standard_error=error,
            freedom=freedom,
            overall_means=overall()[:, 0],
            at_risk=None if bootstrap.totals.horizon is None else at_risk,
        )

    return finish


def _figures(found: GroupEffects, means: np.ndarray) -> np.ndarray:
    at_risk = np.zeros(means.shape)
    if found.support is not None:
        means = np.where(found.support.has_means, means, np.nan)
        at_risk = found.support.counts.at_risk[::-1]
    estimates = found.effect, found.standard_error, found.freedom
    return np.vstack([found.counts, means, at_risk, *estimates])

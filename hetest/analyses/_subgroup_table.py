"""A table of subgroups: its figures, their intervals, and its rounding for the gate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._core import Setup, coarse
from ..scales import SCALES, effect_interval
from ._group_effects import possible

NAMED = "named in advance"  # in place of a modifier


@dataclass(frozen=True)
class SubgroupName:
    modifier: str  # or NAMED, or a prespecified factor
    label: str
    short_label: str  # for the eye
    tested_as: str | None  # the one modifier that it reads
    column: str | None = None  # set for a prespecified factor; "" if conditions give its levels
    has_rounded_cuts: bool = False  # in the short label


@dataclass(frozen=True, eq=False)
class SubgroupTable:
    """An array has the subgroups along its last axis. Format 2 lacks the optional ones."""

    names: tuple[SubgroupName, ...]
    counts: np.ndarray  # rows, treated, controls
    means: np.ndarray  # treated, control
    effect: np.ndarray  # NaN where it is not estimable
    standard_error: np.ndarray
    df: np.ndarray
    overall_means: np.ndarray
    at_risk: np.ndarray | None  # at the horizon: treated, controls
    first_stage: np.ndarray | None = None  # as in Setup
    events: np.ndarray | None = None  # treated, controls; NaN unless the outcome has events
    unadjusted: np.ndarray | None = None  # effect, standard error, df
    overall_events: np.ndarray | None = None
    overall_unadjusted: np.ndarray | None = None
    interaction: np.ndarray | None = None  # a prespecified factor's p-value: adjusted, and not
    rounded: np.ndarray | None = None  # 1 where the gate rounded a figure; None before the gate

    def _by_subgroup(self) -> dict[str, np.ndarray]:
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return {name: x for name, x in arrays.items() if not name.startswith("overall")}

    def _with(self, arrays: dict[str, Any], **others: Any) -> "SubgroupTable":
        return replace(self, **arrays, **others)

    def take(self, places: list[int]) -> "SubgroupTable":
        taken = {name: x[..., places] for name, x in self._by_subgroup().items()}
        return self._with(taken, names=tuple(self.names[at] for at in places))

    def followed_by(self, other: "SubgroupTable") -> "SubgroupTable":
        more = {"interaction": np.full((2, len(other.names)), np.nan)} | other._by_subgroup()
        both = {
            name: np.concatenate([x, more[name]], -1) for name, x in self._by_subgroup().items()
        }
        return self._with(both, names=self.names + other.names)

    def withheld(self, is_small: np.ndarray) -> "SubgroupTable":
        """Blank every figure of some subgroups, their counts included."""
        arrays = self._by_subgroup().items()
        return self._with(
            {name: np.where(is_small, np.nan, x) for name, x in arrays if name != "interaction"}
        )

    def with_rounded_effects(self, marked: np.ndarray) -> "SubgroupTable":
        errors = np.where(marked, self.standard_error, 0)
        if (first_stage := self.first_stage) is not None:
            first_stage = np.r_[
                first_stage[:2], coarse(first_stage[2:], marked * np.abs(first_stage[2:]) / 16)
            ]
        return replace(
            self,
            effect=coarse(self.effect, errors),
            standard_error=coarse(self.standard_error, errors / 16),
            first_stage=first_stage,
        )

    def with_rounded_arms(self, marked: np.ndarray, error: float) -> "SubgroupTable":
        """`marked` has shape (2, subgroups) or (subgroups,), and `error` is that of one row."""
        marked, roots = np.broadcast_to(marked, self.means.shape), np.sqrt(self.counts[0].clip(1))
        arrays = {"means": coarse(self.means, marked * error / roots)}
        arrays["rounded"] = np.fmax(
            marked.any(axis=0), 0.0 if self.rounded is None else self.rounded
        )
        if self.first_stage is not None:
            arrays["first_stage"] = np.r_[
                coarse(self.first_stage[:2], marked / roots), self.first_stage[2:]
            ]
        if self.events is not None and self.unadjusted is not None:
            arrays["events"] = np.where(marked, np.nan, self.events)
            arrays["unadjusted"] = rounded_estimates(self.unadjusted, marked[0] | marked[1])
        return self._with(arrays)

    @property
    def has_figures(self) -> np.ndarray:
        return ~np.all(np.isnan([self.effect, *self.means]), axis=0)

    def intervals(self, alpha: float, setup: Setup) -> np.ndarray:
        """Return each row's two ends, and then ends that hold for all rows at once (Sidak's)."""
        together = -np.expm1(np.log1p(-alpha) / max(np.sum(~np.isnan(self.effect)), 1))
        scale, criticals = (
            SCALES[setup.scale],
            (-stdtrit(self.df, x / 2) for x in (alpha, together)),
        )
        ends = [
            effect_interval(scale, self.effect, self.standard_error, x, self.first_stage)
            for x in criticals
        ]
        return possible(np.concatenate(ends), setup)

    def pvalues(self, of_modifiers: dict[str, np.ndarray]) -> np.ndarray:
        """Return each row's p-value for interaction, adjusted and not."""
        none = np.full(2, np.nan)
        found = np.reshape(
            [of_modifiers.get(x.tested_as or "", none) for x in self.names], (-1, 2)
        ).T
        return found if self.interaction is None else np.fmin(found, self.interaction)

    def frame(
        self, alpha: float, setup: Setup, of_modifiers: dict[str, np.ndarray]
    ) -> pd.DataFrame:
        columns = dict(zip(("n", "n_treated", "n_control"), map(_whole, self.counts)))
        columns |= zip(("mean_treated", "mean_control"), self.means)
        columns |= {"effect": self.effect, "std_error": self.standard_error}
        ends = "lower", "upper", "lower_simultaneous", "upper_simultaneous"
        columns |= zip(ends, self.intervals(alpha, setup))
        columns["pvalue"], raw = self.pvalues(of_modifiers)
        if self.at_risk is not None:
            columns |= zip(("at_risk_treated", "at_risk_control"), map(_whole, self.at_risk))
        if self.first_stage is not None:
            columns |= zip(
                ("take_up_treated", "take_up_control", "first_stage_f"), self.first_stage
            )
        if self.events is not None and self.unadjusted is not None:
            columns |= zip(("events_treated", "events_control"), map(_whole, self.events))
            columns["pvalue_unadjusted"] = raw
            figures = with_interval(self.unadjusted, alpha, setup)
            columns |= zip(("unadjusted", "unadjusted_lower", "unadjusted_upper"), figures)
        if self.interaction is not None:
            columns["prespecified"] = np.array([x.column is not None for x in self.names])
        labels = [(each.modifier, each.label) for each in self.names]
        return pd.DataFrame(columns, _ordered_index(labels), copy=True)


def with_interval(figures: np.ndarray, alpha: float, setup: Setup) -> np.ndarray:
    """Turn an effect, its standard error and its df into the effect and Wald's interval."""
    effect, error, df = figures
    ends = SCALES[setup.scale].interval(effect, -stdtrit(df, alpha / 2) * error)
    return np.array([effect, *np.where(np.isnan(error), np.nan, ends)])


def rounded_estimates(figures: np.ndarray, marked: np.ndarray | bool) -> np.ndarray:
    """Round an effect, its standard error and its df."""
    errors = np.where(marked, figures[1], 0)
    return np.array(
        [
            coarse(figures[0], errors),
            coarse(figures[1], errors / 16),
            np.where(marked, figures[2].round(), figures[2]),
        ]
    )


def _whole(counts: np.ndarray) -> np.ndarray:
    return counts if np.isnan(counts).any() else counts.round().astype(int)


def _ordered_index(labels: list[tuple[str, str]]) -> pd.MultiIndex:
    """Number the labels as they come, so that looking up a modifier needs no sorting."""
    codes, levels = zip(*(pd.factorize(pd.Index(each)) for each in zip(*labels)))
    return pd.MultiIndex(levels, codes, names=["modifier", "subgroup"])

"""The description of an analysis, in plain values: each stage adds a part, and reports read it."""

from dataclasses import dataclass, replace

import numpy as np

from ._types import Level
from ._variables import Variable

# Reasons for leaving rows out. The first two are the analyst's choice, and no loss.
OUTSIDE_SUBSET = "outside the subset"
OTHER_ARMS = "in other arms"
MISSING_VALUES = "with missing values"
BASELINE_RISK = "baseline_risk"  # the name of the modifier that the option adds


@dataclass(frozen=True)
class Labels:
    """The analyst's names for the parts of a design, and the rows it left out."""

    outcome: str
    responses: tuple[str, ...]  # the outcome's term, or the time's and the event's
    treatment: str | None
    treated: tuple[Level, ...]
    control: tuple[Level, ...]
    modifiers: tuple[str, ...]
    covariates: tuple[str, ...]
    left_out: dict[str, int]  # by reason
    missing_in: dict[str, int]  # the rows that each column cost; a row may count for several
    gaps_kept: dict[str, int]  # by term
    time_in_days: bool  # as the times of a censored outcome are when they are durations
    exposure: str | None = None
    instrument: str | None = None
    prespecified: tuple[str, ...] = ()  # the factors' names
    variable_labels: dict[str, str] | None = None  # as the data carried them
    value_labels: dict[str, dict[str, str]] | None = None
    instrument_levels: tuple[Level, ...] = ()  # that of the "treated" arm, and the other


@dataclass(frozen=True)
class Overlap:
    """The propensities in use: their range, clipping, and a histogram for each arm."""

    known: bool
    low: float
    high: float
    bounds: tuple[float, float]
    n_clipped: int
    counts: np.ndarray  # (arm, bin) over equal bins from 0 to 1

    def __add__(self, other: "Overlap") -> "Overlap":
        return replace(
            self,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            n_clipped=self.n_clipped + other.n_clipped,
            counts=self.counts + other.counts,
        )


@dataclass(frozen=True, eq=False)
class Balance:
    """Standardised differences between the arms: (covariates, before and after weighting)."""

    covariates: tuple[str, ...]
    differences: np.ndarray


@dataclass(frozen=True)
class RiskModel:
    """How well the baseline risk predicts, out of sample."""

    is_chance: bool
    accuracy: float  # the C statistic of a chance, or else R^2
    horizon: float | None

    def __str__(self) -> str:
        return f"{'C statistic' if self.is_chance else 'R-squared'} {max(self.accuracy, 0):.2f}"


@dataclass(frozen=True)
class ClassSummary:
    label: str
    weighting: str
    recenter: bool


@dataclass(frozen=True)
class Setup:
    """What was run, on what, in plain values."""

    labels: Labels
    modifiers: tuple[Variable, ...]  # without their rows
    nobs: int
    n_treated: int | None
    n_clusters: int | None
    n_strata: int | None
    has_small_strata: bool  # which then count among the clusters
    n_unobserved: int
    n_not_estimable: int  # rows that count in nobs and in tables, and in no estimate
    n_censored: int | None
    n_competing: int | None
    n_events: tuple[int, int] | None  # of a censored outcome: by the horizon, and at any time
    at_risk: tuple[int, int] | None  # at the horizon: the controls, and the treated
    effective_size: float | None  # set when there are weights
    binary: bool
    horizon: float | None
    cause: float | None
    estimand: str | None
    scale: str
    mean_denominator: float | None  # set if D varies by row
    models: dict[str, tuple[str, str]]  # by role: the learner, and how rows were left out
    overlap: Overlap | None
    balance: Balance | None
    automatic: bool
    classes: tuple[ClassSummary, ...]
    precision: tuple[str, ...]  # the modifiers by which a copy of the classes weights rows
    is_untested: bool  # whether no rule had information on both of its sides
    delta: float
    n_boot: int
    multipliers: str
    min_rule_size: int
    seed: int
    nuisance_seed: int | None  # set when random folds or learners had a seed of their own
    call: str
    versions: dict[str, str]
    warnings: tuple[str, ...]
    first_stage: np.ndarray | None = None  # take-up by arm, its F, and `effect_interval`'s two
    proportional_hazards: float | None = None  # the check's p-value
    conditional_on: tuple[str, ...] = ()  # what the outcome's model holds fixed
    risk_model: RiskModel | None = None
    is_disclosed: bool = False  # whether it was saved through the gate
    level_counts: dict[str, np.ndarray] | None = None  # by modifier, in an older file

    @property
    def adjusted_for(self) -> tuple[str, ...]:
        modifiers = self.labels.modifiers
        return modifiers[: len(modifiers) - (self.risk_model is not None)] + self.labels.covariates

    @property
    def is_observational(self) -> bool:
        """Whether the propensity had to be estimated."""
        return "propensity" in self.models

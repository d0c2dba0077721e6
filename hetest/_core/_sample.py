"""The frozen objects that the design stage and the nuisance stage hand on."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ._rows import Rows
from ._types import RowValues
from ._variables import Variables


@dataclass(frozen=True, eq=False)
class RiskRows(Rows):
    """What the baseline risk predicts, and the weight of each row's value."""

    outcome: np.ndarray
    weights: np.ndarray
    by_arm: np.ndarray | None = None  # psi_0 and psi_1, for effects on a second scale

    def __len__(self) -> int:
        return len(self.outcome)


@dataclass(frozen=True, eq=False)
class Sample(Rows):
    """Clean arrays. `outcome` is a time when there is an `event`, and NaN where missing."""

    outcome: np.ndarray
    treatment: np.ndarray | None
    modifiers: Variables
    covariates: Variables  # the modifiers included
    weights: np.ndarray | None = None  # with mean 1 over all rows
    clusters: np.ndarray | None = None  # numbered from 0 in order of appearance
    event: np.ndarray | None = None
    competing: np.ndarray | None = None  # whether the time is that of another cause
    taken: np.ndarray | None = None  # the treatment, where `treatment` is an instrument for it
    exposure: np.ndarray | None = None  # by which the outcome has been divided
    given: dict[str, np.ndarray] = field(default_factory=dict)  # e.g. a known propensity
    strata: np.ndarray | None = None  # the groups within which the arms are compared
    stratum_terms: tuple[str, ...] = ()  # the covariates that the strata stand in for
    keys: np.ndarray | None = None  # name each row's unit alike in the comparisons of several arms
    risk: RiskRows | None = None
    fitted: dict[str, np.ndarray] = field(default_factory=dict)  # the nuisance stage's own columns
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.outcome)


@dataclass(frozen=True)
class OutcomeRange:
    """The ends between which the outcome lies: for a censored one, its value at the horizon."""

    low: float
    high: float
    has_ties: bool  # whether many outcomes lie at an end, so that those off it count as events
    is_complete: bool  # whether every row's is known
    is_risk: bool = False
    mean_exposure: float | None = None  # set if each outcome is over its exposure
    horizon: float | None = None
    falls_with_events: bool = False  # as a mean survival time does

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def may_be_sparse(self) -> bool:
        """Whether a subgroup could have many rows and yet few events or outcomes."""
        return self.has_ties or not self.is_complete


@dataclass(frozen=True, eq=False)
class ScoredRows(Rows):
    """Each row's numerator N and denominator D, with what inference needs beside them.

    Every effect solves mean(N - effect D) = 0.
    """

    numerator: np.ndarray
    modifiers: Variables
    treatment: np.ndarray | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    covariates: Variables | None = None
    outcome: np.ndarray | None = None
    event: np.ndarray | None = None
    competing: np.ndarray | None = None
    taken: np.ndarray | None = None
    keys: np.ndarray | None = None
    exposure: np.ndarray | None = None
    given: dict[str, np.ndarray] = field(default_factory=dict)  # e.g. a priority
    risk: RiskRows | None = None
    residual: np.ndarray | None = None  # of the outcome, where treatment may be confounded
    endings: np.ndarray | None = None  # time, event and competing event, if `outcome` is no time
    propensity: np.ndarray | None = None
    baseline: np.ndarray | None = None  # the predicted outcome, averaged over the arms
    denominator: np.ndarray | float = 1.0
    expected_denominator: np.ndarray | None = None  # given the covariates, if D varies
    time_weighted: np.ndarray | None = None  # D and N of a hazard ratio, by the rank of their time
    hazard_parts: np.ndarray | None = None  # their expectations, then their terms for events
    time_at_risk: np.ndarray | None = None  # for a hazard ratio, as a cumulative hazard
    compliers: np.ndarray | None = None  # the score of an instrument's effect on take-up
    is_reversed: bool = False  # whether N and D were negated, as the instrument lowers take-up
    null_value: float = 0.0  # no effect
    imputed: np.ndarray | None = None  # a censored outcome's doubly robust value at the horizon
    outcome_range: OutcomeRange | None = None  # None for scores that were made elsewhere
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.numerator)

    @classmethod
    def of(cls, sample: Sample, numerator: np.ndarray) -> "ScoredRows":
        shared = vars(sample).keys() & {each.name for each in fields(cls)}
        return cls(numerator, **{name: vars(sample)[name] for name in shared})

    def moment(self, effect: float | np.ndarray) -> np.ndarray:
        """Return N - effect D, whose mean is 0 at the true effect."""
        return self.numerator - effect * self.denominator

    @property
    def scores(self) -> np.ndarray:
        """The moment at no effect, which is the paper's psi."""
        return self.moment(self.null_value)

    @property
    def has_denominators(self) -> bool:
        """Whether D varies by row."""
        return isinstance(self.denominator, np.ndarray)

    @property
    def is_complier_ratio(self) -> bool:
        """Whether N is of the outcomes of those who took the treatment, and D of the others'."""
        return self.taken is not None and self.null_value != 0

    def with_times(self) -> "ScoredRows":
        """Return the rows of a censored outcome with its time as their outcome."""
        if self.endings is None:
            return self
        time, event, competing = self.endings.T
        return replace(self, outcome=time, event=event == 1, competing=competing == 1)

    def average_effect(self) -> float:
        numerator, denominator = (
            float(np.sum(x if self.weights is None else self.weights * x))
            for x in (self.numerator, np.broadcast_to(self.denominator, len(self)))
        )
        return numerator / denominator if denominator > 0 else self.null_value


@dataclass(frozen=True, eq=False)
class Needs:
    """What the nuisance stage asks of the design stage."""

    knows_propensity: bool
    chances: Mapping[str, RowValues]  # known ones with a value a row; a gap drops the row
    predictions: Mapping[str, RowValues]
    fits_outcome: bool
    needs_horizon: bool = True  # for a censored outcome


@dataclass(frozen=True, eq=False)
class Grouping:
    """Facts about the clusters and strata. A small stratum counts as one cluster."""

    shares: np.ndarray | None = None  # each cluster's, of the weight
    sizes: np.ndarray | None = None
    keys: np.ndarray | None = None
    has_whole_arms: bool = False  # whether each cluster lies in one arm
    n_strata: int | None = None
    is_randomised: bool = False  # within the strata, as strata= declares
    has_small_strata: bool = False
    assigned: np.ndarray | None = None  # each stratum's count of clusters, if those were assigned
    df_correction: float = 1.0  # on residuals, since each large stratum takes a degree of freedom


@dataclass(frozen=True)
class FollowUpCounts:
    """What had happened by the horizon."""

    horizon: float
    cause: float | None
    n_events: int
    n_competing: int
    n_censored: int
    at_risk: tuple[int, int]  # the controls, and the treated
    n_events_ever: int


@dataclass(frozen=True, eq=False)
class Totals:
    """Facts about all rows that a chunk of them cannot know."""

    n_rows: int
    n_treated: int | None
    n_unobserved: int
    outcome_range: tuple[float, float]
    binary: bool
    kish_size: float  # the effective number of rows under the weights
    treated_share: float
    grouping: Grouping
    follow_up: FollowUpCounts | None  # set when the outcome is censored
    has_exposure: bool  # which then multiplies the weights, and divides the outcome

    @property
    def n_clusters(self) -> int | None:
        return None if self.grouping.sizes is None else len(self.grouping.sizes)

    @property
    def horizon(self) -> float | None:
        return None if self.follow_up is None else self.follow_up.horizon


def row_weights(rows: Rows) -> np.ndarray:
    weights = getattr(rows, "weights", None)
    return np.ones(len(rows)) if weights is None else weights


def has_ended(rows: Sample | ScoredRows, horizon: float) -> np.ndarray:
    """Mark the rows with the event, or a competing one, by the horizon."""
    assert rows.event is not None and rows.outcome is not None
    ended = rows.event if rows.competing is None else rows.event | rows.competing
    return ended & (rows.outcome <= horizon)


def fates(rows: Sample | ScoredRows, horizon: float | None) -> tuple[np.ndarray, ...]:
    """Mark the rows whose outcome is known, those at risk at the horizon, and those lost before."""
    assert rows.outcome is not None
    observed = ~np.isnan(rows.outcome)
    if horizon is None or rows.event is None:
        return observed, np.zeros_like(observed), np.zeros_like(observed)
    ended = has_ended(rows, horizon)
    at_risk = ~ended & (rows.outcome >= horizon)
    return ended | at_risk, at_risk, observed & ~ended & ~at_risk


def product_limit(
    times: np.ndarray, happened: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times, and Kaplan and Meier's chance of getting past each."""
    distinct, places = np.unique(times, return_inverse=True)
    at_risk = np.bincount(places, weights)[::-1].cumsum()[::-1]
    return distinct, np.cumprod(1 - divided(np.bincount(places, weights * happened), at_risk))


def divided(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)

"""The frozen objects that the design stage and the nuisance stage hand on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ._rows import Rows
from ._types import RowValues
from ._variables import Variables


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
    given: dict[str, np.ndarray] = field(default_factory=dict)  # e.g. a known propensity
    stratified: bool = False  # whether the arms are to be compared within each cluster
    stratum_terms: tuple[str, ...] = ()  # the covariates that such clusters stand in for
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def strata(self) -> np.ndarray | None:
        return self.clusters if self.stratified else None


@dataclass(frozen=True, eq=False)
class ScoredRows(Rows):
    """A doubly robust score for each row, with what inference needs beside it."""

    scores: np.ndarray
    modifiers: Variables
    treatment: np.ndarray | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    covariates: Variables | None = None
    propensity: np.ndarray | None = None
    baseline: np.ndarray | None = None  # the predicted outcome, averaged over the arms
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.scores)

    @classmethod
    def of(cls, sample: Sample, scores: np.ndarray) -> "ScoredRows":
        design = sample.treatment, sample.weights, sample.clusters, sample.covariates
        return cls(scores, sample.modifiers, *design, first_row=sample.first_row)


@dataclass(frozen=True, eq=False)
class Needs:
    """What the nuisance stage asks of the design stage."""

    propensity: float | RowValues  # None if it is to be estimated
    predictions: Mapping[str, RowValues]
    fits_outcome: bool


@dataclass(frozen=True)
class Totals:
    """Facts about all rows that a chunk of them cannot know."""

    n_rows: int
    n_treated: int | None
    n_clusters: int | None
    n_unobserved: int
    outcome_range: tuple[float, float]
    binary: bool
    kish_size: float  # the effective number of rows under the weights
    treated_share: float
    horizon: float | None  # set when the outcome is censored


def row_weights(rows: Rows) -> np.ndarray:
    weights = getattr(rows, "weights", None)
    return np.ones(len(rows)) if weights is None else weights

"""The regressions that the scores need, and the columns that hold their predictions."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from .._core import Sample, Source, Variable, Variables, row_weights
from ..nuisance import Regression


@dataclass(frozen=True)
class Regressions:
    """Sets up the regressions of the outcome, the treatment and being observed."""

    binary: bool
    seed: int
    threads: int
    progress: bool | str
    n_strata: int  # to enter as a category; 0 if they do not

    def _covariates(self, sample: Sample) -> Variables:
        """Drop the categories that the strata stand in for, whose dummies no fit could use."""
        items = [item for item in sample.covariates if item.name not in sample.stratum_terms]
        if self.n_strata > 1 and sample.strata is not None:
            levels = tuple(range(self.n_strata))
            items.append(
                Variable("stratum number", sample.strata.astype(float), "category", levels)
            )
        return sample.covariates.select(items or [Variable("constant", np.zeros(len(sample)))])

    def outcome_regression(self, sample: Sample) -> Regression:
        observed = ~np.isnan(sample.outcome)
        target = np.where(observed, sample.fitted.get("outcome", sample.outcome), 0.0)
        weights = row_weights(sample) * observed
        return self._regression(sample, "outcome", target, weights, binary=self.binary)

    def _regression(
        self, sample: Sample, role: str, target: np.ndarray, weights: np.ndarray, *, binary: bool
    ) -> Regression:
        return Regression(
            role=role,
            covariates=self._covariates(sample),
            target=target,
            weights=weights,
            binary=binary,
            treatment=sample.treatment,
            clusters=sample.clusters,
            seed=self.seed,
            threads=self.threads,
            progress=self.progress,
            given=sample.given,
        )

    def _chance(self, sample: Sample, role: str, target: np.ndarray | None) -> Regression:
        target = np.asarray(target, dtype=float)
        return self._regression(sample, role, target, row_weights(sample), binary=True)

    def propensity_regression(self, sample: Sample) -> Regression:
        problem = replace(self._chance(sample, "propensity", sample.treatment), treatment=None)
        # Seeing each stratum's allocation makes the model's slopes those within strata.
        known = {"stratum's share": sample.fitted.get("share")}
        if "propensity" in sample.given:  # it is then the share of the exposure that is fitted
            known["known log odds"] = logit(sample.given["propensity"])
        more = (Variable(name, values) for name, values in known.items() if values is not None)
        return replace(problem, covariates=problem.covariates.select([*problem.covariates, *more]))

    def take_up_regression(self, sample: Sample) -> Regression:
        return self._chance(sample, "take-up", sample.taken)

    def takers_outcome_regression(self, sample: Sample) -> Regression:
        """Regress Y T: the outcome of those who took the treatment, and 0 for the others."""
        problem = self.outcome_regression(sample)
        # A censored outcome's doubly robust value is not 0 or 1.
        binary = problem.binary and sample.event is None
        target = problem.target * np.asarray(sample.taken)
        return replace(problem, role="takers' outcome", target=target, binary=binary)

    def missingness_regression(self, sample: Sample) -> Regression:
        return self._chance(sample, "missingness", ~np.isnan(sample.outcome))


def with_column(
    source: Source[Sample], name: str, compute: Callable[[Sample], np.ndarray]
) -> Source[Sample]:
    """Add a column to `Sample.fitted`. `compute` returns (k, n), which is stored as (n, k)."""
    return source.map(functools.partial(_with_column, name=name, compute=compute))


def _with_column(sample: Sample, name: str, compute: Callable[[Sample], np.ndarray]) -> Sample:
    return replace(sample, fitted=sample.fitted | {name: compute(sample).T})

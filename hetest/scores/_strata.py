"""Adjust for strata that a regression cannot learn: sites that are left out whole, or pairs.

A stratum's own effect u on the outcome enters a sum of scores as u times the stratum's sum of
W = A / pi - (1 - A) / (1 - pi). So shifting each stratum's propensities to make that sum 0 removes
it exactly, however small the stratum.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import PILOT_ROWS, Sample, Source, divided, row_weights, sum_later
from ..nuisance import Fitter, MakeRegression, NuisanceModel, Regression, own_arm
from ._regressions import with_column

# In rows or assigned clusters. The mean of fewer would hide their differences.
_FEWEST_FOR_A_LEVEL = 10
_ROUNDS = 2  # of backfitting, after a start from fixed effects

ByRow = Callable[[Sample], np.ndarray]


def _sums(sample: Sample, terms: ByRow, count: int) -> np.ndarray:
    assert sample.strata is not None
    return np.array([np.bincount(sample.strata, each, count) for each in terms(sample)])


def _of_stratum(values: np.ndarray, sample: Sample) -> np.ndarray:
    return values[sample.strata]


class Strata:
    def __init__(self, count: int, assigned: np.ndarray | None) -> None:
        self.count, self.assigned = count, assigned

    def _later(self, source: Source[Sample], terms: ByRow) -> Callable[[], np.ndarray]:
        """Promise each stratum's sum of each of the rows of `terms`."""
        return sum_later(source, _sums, terms=terms, count=self.count)

    def with_treated_share(self, source: Source[Sample]) -> Source[Sample]:
        shares = divided(*self._later(source, _treated_terms)())
        return with_column(source, "share", functools.partial(_of_stratum, shares))

    def less_levels(
        self,
        source: Source[Sample],
        regression_of: MakeRegression,
        fitter: Fitter,
        model: NuisanceModel,
    ) -> MakeRegression:
        """Backfit each stratum's level out of the outcome, so that slopes are within strata."""
        # Backfitting is slow when covariates go with the site, so it starts from fixed effects.
        # With many rows that start is close enough.
        slopes = _fixed_effects(regression_of(source.pilot()), source.pilot().strata)
        sums = self._later(source, functools.partial(_linear_residuals, regression_of, slopes))()
        within = functools.partial(_less_levels, regression_of, divided(*sums))
        for _ in range(_ROUNDS if len(source) <= PILOT_ROWS else 0):
            fitted = with_column(source, "means", fitter.start(source, within, model)())
            sums = self._later(fitted, _residual_terms)()
            within = functools.partial(_less_levels, regression_of, divided(*sums[:2]))
        return within

    def compare_within(
        self, source: Source[Sample], *, balances: bool, adds_levels: bool
    ) -> Source[Sample]:
        """Add each stratum's level to the means, which only adds precision, and balance it."""
        balance = self._later(source, _balance_terms)
        if adds_levels:
            totals, weights, sizes = self._later(source, _residual_terms)()
            is_small = (sizes if self.assigned is None else self.assigned) < _FEWEST_FOR_A_LEVEL
            shared = totals[is_small].sum() / (weights[is_small].sum() or 1)
            levels = np.where(is_small, shared, divided(totals, weights))
            source = with_column(source, "means", functools.partial(_raised, levels))
        if not balances:
            return source
        factors = _odds_factors(*balance())
        return with_column(source, "propensity", functools.partial(_balanced, factors))


def _treated_terms(sample: Sample) -> np.ndarray:
    return row_weights(sample) * np.array([sample.treatment, np.ones(len(sample))])


def _regressors(problem: Regression) -> np.ndarray:
    return np.c_[problem.covariates.matrix(), problem.treatment].T


def _fixed_effects(problem: Regression, strata: np.ndarray | None) -> np.ndarray:
    """Return the slopes of the least-squares fit that has an intercept for each stratum."""
    codes = np.unique(np.asarray(strata), return_inverse=True)[1]
    weights = problem.weights
    columns = np.r_[_regressors(problem), [problem.target]]
    totals = np.bincount(codes, weights)
    between = np.array([divided(np.bincount(codes, weights * each), totals) for each in columns])
    apart = (columns - between[:, codes]) * np.sqrt(weights)
    scales = np.maximum(columns.std(axis=1), 1e-150)[:-1]
    return np.linalg.lstsq(apart[:-1].T / scales, apart[-1], rcond=1e-8)[0] / scales


def _linear_residuals(
    regression_of: MakeRegression, slopes: np.ndarray, sample: Sample
) -> np.ndarray:
    problem = regression_of(sample)
    residuals = problem.target - slopes @ _regressors(problem)
    return np.array([problem.weights * residuals, problem.weights])


def _less_levels(regression_of: MakeRegression, levels: np.ndarray, sample: Sample) -> Regression:
    problem = regression_of(sample)
    return replace(problem, target=problem.target - levels[sample.strata], binary=False)


def _observed_weights(sample: Sample) -> np.ndarray:
    return row_weights(sample) * sample.fitted.get("observed", ~np.isnan(sample.outcome))


def _residual_terms(sample: Sample) -> np.ndarray:
    outcome = sample.fitted.get("outcome", sample.outcome)
    weights = _observed_weights(sample)
    residuals = np.nan_to_num(outcome) - own_arm(sample.fitted["means"].T, sample.treatment)
    return np.array([weights * residuals, weights, weights > 0])


def _raised(levels: np.ndarray, sample: Sample) -> np.ndarray:
    return sample.fitted["means"].T + levels[sample.strata]


def _odds(sample: Sample) -> np.ndarray:
    return sample.fitted["propensity"] / (1 - sample.fitted["propensity"])


def _balance_terms(sample: Sample) -> np.ndarray:
    assert sample.treatment is not None
    arm, odds = sample.treatment, _odds(sample)
    return _observed_weights(sample) * np.array([arm / odds, ~arm * odds, 2 * arm - 1])


def _odds_factors(treated: np.ndarray, controls: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Find the factor t on each stratum's odds at which the arms' inverse weights add up alike.

    With odds o, the sums over the treated of w (1 + 1 / (t o)) and over the controls of
    w (1 + t o) are equal where controls t^2 - excess t - treated = 0.
    """
    root = np.sqrt(excess**2 + 4 * treated * controls)
    has_both = (treated > 0) & (controls > 0)
    return np.divide(excess + root, 2 * controls, np.ones(len(root)), where=has_both)


def _balanced(factors: np.ndarray, sample: Sample) -> np.ndarray:
    odds = _odds(sample) * factors[sample.strata]
    return odds / (1 + odds)

"""Adjust for strata that a regression cannot learn: sites that are left out whole, or pairs.

A stratum's own effect u on the outcome enters a sum of scores as u times the stratum's sum of
W = A / pi - (1 - A) / (1 - pi). So shifting each stratum's propensities to make that sum 0 removes
it exactly, however small the stratum. Its rows then depend on each other, and form one cluster.
"""

from dataclasses import replace

import numpy as np

from .._core import Sample, Variable, row_weights
from ._base import NuisanceModel, Regression, own_arm
from ._folds import Folds

_FEWEST_FOR_A_LEVEL = 10  # rows; a smaller stratum's mean would hide differences within it
_ROUNDS = 2


def _stratum_means(strata: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return, for each row, the weighted mean over its stratum."""
    totals = np.bincount(strata, weights)
    return (np.bincount(strata, weights * values) / np.where(totals > 0, totals, 1))[strata]


def without_stratum_terms(sample: Sample) -> Sample:
    """Drop the categories that the strata stand in for, whose dummies no fit could use."""
    if not sample.stratum_terms:
        return sample
    kept = [item for item in sample.covariates if item.name not in sample.stratum_terms]
    constant = Variable("constant", np.zeros(len(sample)))
    return replace(sample, covariates=sample.covariates.select(kept or [constant]))


def with_treated_share(problem: Regression, strata: np.ndarray) -> Regression:
    """Let the propensity model see each stratum's allocation, so that its slopes are within."""
    share = Variable("stratum's share", _stratum_means(strata, problem.target, problem.weights))
    return replace(problem, covariates=problem.covariates.select([*problem.covariates, share]))


def less_stratum_levels(
    problem: Regression, strata: np.ndarray, model: NuisanceModel, folds: Folds
) -> Regression:
    """Take each stratum's level out of the outcome by backfitting, so that slopes are within."""
    assert problem.treatment is not None
    # Backfitting is slow when covariates go with the site, so it starts from fixed effects.
    columns = np.c_[problem.covariates.matrix(), problem.treatment, problem.target].T
    between = np.array([_stratum_means(strata, column, problem.weights) for column in columns])
    apart = (columns - between) * np.sqrt(problem.weights)
    scales = np.maximum(columns.std(axis=1), 1e-150)[:-1, None]
    slopes = np.linalg.lstsq((apart[:-1] / scales).T, apart[-1], rcond=1e-8)[0] / scales[:, 0]
    within = replace(
        problem, target=problem.target - between[-1] + slopes @ between[:-1], binary=False
    )
    for _ in range(_ROUNDS):
        means = model._predict(within, folds).values
        residuals = problem.target - own_arm(means, problem.treatment)
        levels = _stratum_means(strata, residuals, problem.weights)
        within = replace(problem, target=problem.target - levels, binary=False)
    return within


def balanced_propensity(
    sample: Sample, chance: np.ndarray, observed: np.ndarray | float
) -> np.ndarray:
    """Multiply each stratum's odds by the t at which the arms' inverse weights add up alike.

    With odds o, the sums over the treated of w (1 + 1 / (t o)) and over the controls of
    w (1 + t o) are equal where controls t^2 - excess t - treated = 0.
    """
    assert sample.clusters is not None and sample.treatment is not None
    strata, arm, odds = sample.clusters, sample.treatment, chance / (1 - chance)
    weights = row_weights(sample) * observed
    treated, controls = (
        np.bincount(strata, weights * arm / odds),
        np.bincount(strata, weights * ~arm * odds),
    )
    excess = np.bincount(strata, np.where(arm, weights, -weights))
    has_both = (treated > 0) & (controls > 0)
    root = np.sqrt(excess**2 + 4 * treated * controls)
    odds = odds * np.divide(excess + root, 2 * controls, np.ones(len(root)), where=has_both)[strata]
    return odds / (1 + odds)


def large_stratum_levels(
    strata: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return each large stratum's mean residual. Taking it out only adds precision."""
    is_large = np.bincount(strata, weights > 0)[strata] >= _FEWEST_FOR_A_LEVEL
    return np.where(is_large, _stratum_means(strata, residuals, weights), 0)

"""Give the outcome model the simplest effect that the data do not clearly contradict.

An outcome model that fits chance variation in the effect takes it out of the residuals. The scores
then look most precise just when a contrast is largest, as in a Wald test, and false alarms rise
where the arms are unequal or the effect is a ratio. A score test fits under the null instead. So
keep each row's mean over the arms, m = (1 - pi) mu_0 + pi mu_1, and let the effect be

    mu_1 - mu_0 = a + b (mu_0 + mu_1) / 2.

With b = 0 that is a constant difference, and with a = 0 a constant ratio. The slope b, and then the
rest of the fitted effect, come back if they clearly predict the outcome. What stays out is as small
as its own standard error, and so adds no bias of first order.
"""

import functools

import numpy as np

from .._core import Sample, Source, row_weights, tuning
from ..nuisance import own_arm
from ._regressions import with_column

_STEEPEST = 1.9  # a ratio of 39; at 2 it would be infinite

Line = tuple[float, float]  # a and b


def with_simpler_effect(source: Source[Sample]) -> Source[Sample]:
    sample = source.pilot()
    constant, sloping = _lines(sample)
    kept = _part_kept(sample, _means_of(sample, constant), _means_of(sample, sloping))
    intercept, slope = np.add(constant, kept * np.subtract(sloping, constant))
    line = float(intercept), float(slope)
    kept = _part_kept(sample, _means_of(sample, line), sample.fitted["means"].T)
    return with_column(source, "means", functools.partial(_mixed, line, kept))


def _overall_mean(sample: Sample) -> np.ndarray:
    control, treated = sample.fitted["means"].T
    return control + sample.fitted["propensity"] * (treated - control)


def _lines(sample: Sample) -> tuple[Line, Line]:
    """Fit the effect without b and with it. The instrument for b is m, which lacks its noise."""
    (control, treated), weights = sample.fitted["means"].T, row_weights(sample)
    columns = np.array([treated - control, (treated + control) / 2, _overall_mean(sample)])
    means = columns @ weights / weights.sum()
    effect, middle, overall = columns - means[:, None]
    covariance = (weights * overall) @ middle
    slope = (weights * overall) @ effect / covariance if covariance > 0 else 0.0
    slope = np.clip(slope, -_STEEPEST, _STEEPEST)
    return (means[0], 0.0), (means[0] - slope * means[1], slope)


def _means_of(sample: Sample, line: Line) -> np.ndarray:
    """Return mu_0 and mu_1, shape (arms, rows)."""
    (intercept, slope), chance, overall = line, sample.fitted["propensity"], _overall_mean(sample)
    effect = (intercept + slope * overall) / (1 - slope * (0.5 - chance))
    return overall + np.array([-chance, 1 - chance]) * effect


def _part_kept(sample: Sample, simpler: np.ndarray, richer: np.ndarray) -> float:
    """Rise from 0 to 1 with the z-score of the sum of (richer - simpler) (Y - simpler)."""
    simpler, richer = (own_arm(means, sample.treatment) for means in (simpler, richer))
    residuals = np.nan_to_num(sample.fitted.get("outcome", sample.outcome) - simpler)
    terms = row_weights(sample) * (richer - simpler) * residuals
    if sample.clusters is not None:
        terms = np.bincount(sample.clusters, terms)
    z = terms.sum() / (np.sqrt(len(terms)) * terms.std() or 1)
    return float(np.clip(z - tuning.VARYING_EFFECT_Z, 0, 1))


def _mixed(line: Line, kept: float, sample: Sample) -> np.ndarray:
    return kept * sample.fitted["means"].T + (1 - kept) * _means_of(sample, line)

"""Give the outcome model the simplest effect that the data do not clearly contradict.

An outcome model that fits chance variation in the effect takes it out of the residuals. The scores
then look most precise just when a contrast is largest, as in a Wald test, and false alarms rise
where the arms are unequal or the effect is a ratio. A score test fits under the null instead. So
keep each row's mean over the arms, m = (1 - pi) mu_0 + pi mu_1, and let the effect be

    mu_1 - mu_0 = a + b (mu_0 + mu_1) / 2.

With b = 0 that is a constant difference. With a = -b times the least or the greatest outcome, it is
a constant ratio of the distance from that end. Such a ratio, and then the rest of the fitted
effect, come in if they clearly predict the outcome. What stays out is as small as its own standard
error, and so adds no bias of first order.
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
    constant, *ratios = _lines(sample)
    simplest = _means_of(sample, constant)
    kept, ratio = max((_part_kept(sample, simplest, _means_of(sample, x)), x) for x in ratios)
    intercept, slope = np.add(constant, kept * np.subtract(ratio, constant))
    line = float(intercept), float(slope)
    kept = _part_kept(sample, _means_of(sample, line), sample.fitted["means"].T)
    return with_column(source, "means", functools.partial(_mixed, line, kept))


def _overall_mean(sample: Sample) -> np.ndarray:
    control, treated = sample.fitted["means"].T
    return control + sample.fitted["propensity"] * (treated - control)


def _lines(sample: Sample) -> list[Line]:
    """Return the constant difference and the two constant ratios that have the average effect."""
    control, treated = np.average(sample.fitted["means"], axis=0, weights=row_weights(sample))
    effect, middle = treated - control, (treated + control) / 2
    outcome, lines = sample.fitted.get("outcome", sample.outcome), [(effect, 0.0)]
    for end in (np.nanmin(outcome), np.nanmax(outcome)):
        slope = np.clip(effect / (middle - end), -_STEEPEST, _STEEPEST) if middle != end else 0.0
        lines.append((effect - slope * middle, slope))
    return lines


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

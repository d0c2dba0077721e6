"""Give the outcome model a constant effect, unless the data clearly want more.

An outcome model that fits chance variation in the effect takes it out of the residuals. The scores
then look most precise just when a contrast is largest, as in a Wald test, and false alarms rise
where the arms are unequal or the effect is a ratio. A score test fits under the null instead. So
keep each row's mean over the arms,

    m = (1 - pi) mu_0 + pi mu_1,

and split it between them as the average effect would. What that leaves out is as small as its own
standard error, and so adds no bias of first order.
"""

import functools

import numpy as np

from .._core import Sample, Source, row_weights, tuning
from ..nuisance import own_arm
from ..scales import Scale
from ._regressions import with_column


def with_constant_effect(source: Source[Sample], scale: Scale, effect: float) -> Source[Sample]:
    """Move the means to those of a constant effect, less far the more the rest of them predicts."""
    sample, effect = source.pilot(), max(effect, scale.lowest)
    z = _evidence(sample, _constant_means(sample, scale, effect))
    kept = float(np.clip(z - tuning.VARYING_EFFECT_Z, 0, 1))
    return with_column(source, "means", functools.partial(_mixed, scale, effect, kept))


def _constant_means(sample: Sample, scale: Scale, effect: float) -> np.ndarray:
    """Solve for mu_0, given that mu_1 = intercept + slope mu_0. The shape is (arms, rows)."""
    (control, treated), chance = sample.fitted["means"].T, sample.fitted["propensity"]
    intercept = scale.treated_mean(0.0, effect)
    slope = scale.treated_mean(1.0, effect) - intercept
    mean = (1 - chance) * control + chance * treated
    control = (mean - chance * intercept) / (1 - chance + chance * slope)
    return np.array([control, intercept + slope * control])


def _evidence(sample: Sample, constant: np.ndarray) -> float:
    """Return the z-score of the sum of (fitted - constant) (Y - constant), by row or cluster."""
    fitted, null = (own_arm(x, sample.treatment) for x in (sample.fitted["means"].T, constant))
    residuals = np.nan_to_num(sample.fitted.get("outcome", sample.outcome) - null)
    terms = row_weights(sample) * (fitted - null) * residuals
    if sample.clusters is not None:
        terms = np.bincount(sample.clusters, terms)
    return float(terms.sum() / (np.sqrt(len(terms)) * terms.std() or 1))


def _mixed(scale: Scale, effect: float, kept: float, sample: Sample) -> np.ndarray:
    return kept * sample.fitted["means"].T + (1 - kept) * _constant_means(sample, scale, effect)

"""Scores for a hazard ratio, and a check that the hazards are proportional.

In a step of time, let L_a be a row's integrated hazard in arm a, h_a = 1 - exp(-L_a), and y_a its
chance of being in that arm and at risk. With m_a = y_a (1 - h_a) L_a / h_a and the weight
w = m_0 m_1 / (m_0 + m_1), an arm's doubly robust score is the sum over steps of

    w [L_a + 1(A = a, at risk) (event - h_a) / (y_a (1 - h_a))] / (pi (1 - pi)).

N is the treated arm's and D the control's. They weight the steps as the log-rank test does. Under
proportional hazards L_1 / L_0 is the hazard ratio however coarse the steps, so ties do no harm.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from .._core import Sample, ScoredRows, divided, row_weights
from ..exceptions import CalibrationWarning
from ._survival import FollowUp

_LEVEL = 0.01  # of the check, so that one sound study in a hundred is warned
_POOLS = 4096  # of rows or clusters, which fixes the check's variance to about 2%
_CHUNK_ENTRIES = 2**17  # rows times steps, which then stay in the processor's cache


def hazard_scores(sample: Sample, follow_up: FollowUp, threads: int) -> ScoredRows:
    """From here on the outcome is whether the row had the event."""
    sums = functools.partial(_sums_over_steps, follow_up=follow_up)
    by_chunk = list(sample.map_chunks(sums, threads, _CHUNK_ENTRIES // len(follow_up.steps)))
    (control, treated), expected, events, late, followed = np.concatenate(by_chunk, axis=-1)
    competing = False if sample.competing is None else sample.competing
    return replace(
        ScoredRows.of(sample, treated),
        denominator=control,
        expected_denominator=expected[0],
        baseline=expected.mean(axis=0),
        outcome=np.where(np.isnan(sample.outcome), np.nan, follow_up.steps.events(sample)[0]),
        event=None,
        competing=None,
        endings=np.column_stack(
            np.broadcast_arrays(sample.outcome, np.asarray(sample.event), competing)
        ),
        time_weighted=late.T,
        hazard_parts=np.r_[expected, events].T,
        time_at_risk=followed.mean(axis=0),
    )


def _sums_over_steps(sample: Sample, follow_up: FollowUp) -> np.ndarray:
    """Sum the scores, their expectations, their terms for events, and the scores weighted by time.

    Last comes the hazard at risk. The shape is (5, arms, rows).
    """
    assert sample.treatment is not None
    steps, propensity = np.arange(len(follow_up.steps)), sample.fitted["propensity"]
    had_event, last_step = follow_up.steps.events(sample)
    in_arm = np.array([~sample.treatment, sample.treatment]) * sample.fitted.get("observed", 1.0)
    # These have shape (arms, rows, steps). Within a step, censoring comes first.
    rates = follow_up.rates_by_step(sample)
    hazard = rates["event"]
    endings = hazard + rates["competing"] if "competing" in rates else hazard
    at_risk = np.exp(endings - np.cumsum(endings + rates.get("censoring", 0.0), axis=2))
    at_risk *= np.array([1 - propensity, propensity])[..., None]
    chance = -np.expm1(-hazard)
    per_event = divided(hazard, chance, 1.0)
    exposed = at_risk * (1 - chance) * per_event
    other_share = exposed[::-1] / (exposed.sum(axis=0) + 1e-300)
    weight, is_at_risk = other_share * hazard, (steps <= last_step[:, None]) * 1.0
    times = np.column_stack([np.ones(len(steps)), steps / len(steps)])
    # And these (arms, rows, 2): a plain sum, and one that is weighted by time.
    expected = (weight * exposed) @ times
    ended = np.s_[:, np.arange(len(sample)), last_step]
    at_event = in_arm * had_event * other_share[ended] * per_event[ended]
    events = at_event[..., None] * times[last_step]
    scores = expected + events - in_arm[..., None] * ((weight * is_at_risk) @ times)
    sums = np.array([scores[..., 0], expected[..., 0], events[..., 0], scores[..., 1]])
    followed = np.einsum("ars,rs->ar", chance, is_at_risk)
    return np.concatenate([sums / (propensity * (1 - propensity)), [followed]])


def trend_sums(rows: ScoredRows) -> np.ndarray:
    """Sum D and N, and each again weighted by the rank of its time, shape (4, pools)."""
    assert rows.time_weighted is not None
    units = rows.first_row + np.arange(len(rows)) if rows.clusters is None else rows.clusters
    terms = row_weights(rows) * np.array([rows.denominator, rows.numerator, *rows.time_weighted.T])
    return np.array([np.bincount(units % _POOLS, each, _POOLS) for each in terms])


def proportional_hazards_pvalue(sums: np.ndarray) -> float:
    """Test that the moment, weighted by time less its D-weighted mean, has a mean of 0."""
    control, treated, late_control, late_treated = sums
    ratio, mean_time = treated.sum() / control.sum(), late_control.sum() / control.sum()
    terms = late_treated - ratio * late_control - mean_time * (treated - ratio * control)
    return float(2 * ndtr(-abs(terms.sum()) / (np.linalg.norm(terms) or 1)))


def proportional_hazards_warnings(pvalue: float | None) -> list[Warning]:
    if pvalue is None or pvalue >= _LEVEL:
        return []
    return [
        CalibrationWarning(
            f"The hazards are not proportional (p = {pvalue:.1g}): the hazard ratio changes over "
            "time. An effect that fades can then pass for heterogeneity, since those at high risk "
            "have their events early. Compare the risk or the restricted mean survival time "
            "instead, with scale='difference', a horizon and estimand='risk' or 'rmst'."
        )
    ]

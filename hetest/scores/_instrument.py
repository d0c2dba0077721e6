"""Scores for the effect among compliers, and the strength of the first stage.

Let ITT(V) be the doubly robust score of the instrument's effect on V, and T the treatment taken.
ITT(T) is the share of compliers. ITT(Y T) and -ITT(Y (1 - T)) are that share times their mean
outcomes with and without treatment (Abadie 2002). So a difference has N = ITT(Y) and D = ITT(T),
and a ratio has N = ITT(Y T) and D = N - ITT(Y).
"""

from dataclasses import replace

import numpy as np

from .._core import ScoredRows, Source, Totals, row_weights, sum_now
from ..exceptions import CalibrationWarning

_WEAK = 10.0  # a first-stage F statistic: Staiger and Stock's rule of thumb


def with_rising_take_up(
    source: Source[ScoredRows], totals: Totals, threads: int
) -> tuple[Source[ScoredRows], np.ndarray]:
    """Turn the scores so that the share of compliers is positive, however the arms are coded.

    Also return the observed take-up in the treated and control arms, and the first stage's F.
    """
    (compliers, weight), products, by_cluster, takers, weights = sum_now(
        source, _sums, threads, n_clusters=totals.n_clusters or 0
    )
    count, centring = totals.n_clusters or totals.n_rows, np.array([1, -compliers / weight])
    squares = (
        np.sum((centring @ by_cluster) ** 2) if by_cluster.size else centring @ products @ centring
    )
    variance = squares * count / (count - 1) * totals.grouping.df_correction**2
    strength = compliers**2 / max(variance, 1e-12 * compliers**2, 1e-300)
    turned = source if compliers >= 0 else source.map(_negated)
    return turned, np.r_[(takers / weights)[::-1], strength]


def _sums(rows: ScoredRows, n_clusters: int) -> tuple[np.ndarray, ...]:
    """Sum w ITT(T) and w, their products, and each by cluster; and w T and w by arm."""
    weights, arms = row_weights(rows), np.asarray(rows.treatment)
    terms = np.array([weights * np.asarray(rows.compliers), weights])
    by_cluster = np.zeros(0)
    if rows.clusters is not None:
        by_cluster = np.array([np.bincount(rows.clusters, each, n_clusters) for each in terms])
    takers = np.bincount(arms, weights * np.asarray(rows.taken), 2)
    return terms.sum(axis=1), terms @ terms.T, by_cluster, takers, np.bincount(arms, weights, 2)


def _negated(rows: ScoredRows) -> ScoredRows:
    return replace(
        rows,
        numerator=-rows.numerator,
        denominator=-rows.denominator,
        expected_denominator=-np.asarray(rows.expected_denominator),
        compliers=-np.asarray(rows.compliers),
        is_reversed=True,
    )


def weak_instrument_warnings(first_stage: np.ndarray | None) -> list[Warning]:
    if first_stage is None or (strength := first_stage[2]) >= _WEAK:
        return []
    return [
        CalibrationWarning(
            f"The instrument is weak (first-stage F = {strength:.1f}): it hardly changes who is "
            "treated. The intervals allow for that, and may be unbounded. The estimates say "
            "little, and the tests have little power."
        )
    ]

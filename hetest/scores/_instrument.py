"""Turn an instrument's scores so that D is the share of compliers, whichever way it is coded."""

from dataclasses import replace

import numpy as np

from .._core import ScoredRows, Source, row_weights, sum_now


def with_rising_take_up(
    source: Source[ScoredRows], threads: int
) -> tuple[Source[ScoredRows], np.ndarray]:
    """Return the scores, and the observed take-up in the instrument's treated and control arms."""
    compliers, takers, weights = sum_now(source, _sums, threads)
    return source if compliers >= 0 else source.map(_negated), (takers / weights)[::-1]


def _sums(rows: ScoredRows) -> tuple[float, np.ndarray, np.ndarray]:
    weights, arms = row_weights(rows), np.asarray(rows.treatment)
    takers = np.bincount(arms, weights * np.asarray(rows.taken), 2)
    return float(np.sum(weights * rows.denominator)), takers, np.bincount(arms, weights, 2)


def _negated(rows: ScoredRows) -> ScoredRows:
    return replace(
        rows,
        numerator=-rows.numerator,
        denominator=-rows.denominator,
        expected_denominator=-np.asarray(rows.expected_denominator),
        is_reversed=True,
    )

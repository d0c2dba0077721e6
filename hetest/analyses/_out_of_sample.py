"""What the best rule is worth on rows that played no part in choosing it.

The units are split into folds. Each test's best rule is chosen on all folds but one, and valued on
that one. Rules that the fit chose in the light of all the scores, as the one-sided ones of a
leading modifier are, play no part.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import ScoredRows, coarse, row_weights, stream, sum_now
from ..disclosure import Gate
from ..inference import (
    NULLS,
    POSITIVE,
    QUANTITATIVE,
    TESTS,
    Analysis,
    Bootstrap,
    CellSums,
    Findings,
    Multipliers,
    PlainStatistic,
)
from ..policy import Decision

_FOLDS, _REPEATS = 10, 2  # the customary number, and twice to steady it


class _OutOfSample(Analysis[np.ndarray]):
    key, result_type = "out_of_sample", np.ndarray

    def compute(self, findings: Findings) -> np.ndarray:
        return _cross_validated(findings.live.bootstrap)

    def disclose(self, result: np.ndarray, gate: Gate, *arguments: Any) -> np.ndarray:
        """Round them if one is an in-sample value but for a person at the rule's edge."""
        is_telling = gate.whole.fit is not None and gate.is_one_person_from_a_rule(result)
        return coarse(result, gate.whole.se_outcome_scale) if is_telling else result


OUT_OF_SAMPLE = _OutOfSample()


def out_of_sample(findings: Findings) -> pd.Series:
    values = [findings.ate, *findings.get(OUT_OF_SAMPLE)]
    return pd.Series(values, ["ate", *TESTS], name="out of sample")


def _cross_validated(bootstrap: Bootstrap) -> np.ndarray:
    """Return the values in the order of TESTS."""
    tables, plan = bootstrap.tables, bootstrap.plan
    rng = stream(plan.options.rng, "validation")
    offset = tables.mean - plan.options.delta
    is_used = tables.unit_totals.weights > 0
    count = min(_FOLDS, int(is_used.sum()))
    folds = np.zeros((_REPEATS, len(is_used)), dtype=int)
    folds[:, is_used] = [rng.permutation(is_used.sum()) % count for _ in range(_REPEATS)]
    is_held = (folds[:, None] == np.arange(count)[:, None]).reshape(-1, len(is_used))
    training = tables.times(1.0 - is_held.T)
    decisions = _chosen(bootstrap, training, offset)
    # Each has shape (folds, tests).
    scores, denominators = sum_now(
        bootstrap.source,
        _held_out_sums,
        plan.options.threads,
        decisions=decisions,
        folds=folds,
        multipliers=plan.multipliers,
        mean=tables.mean,
    ).transpose(2, 0, 1)
    pilot = bootstrap.source.pilot().take(slice(0, None, len(bootstrap.source.pilot()) // 5000 + 1))
    weights = row_weights(pilot) * pilot.denominator
    shares = np.array([weights @ each[0](pilot.modifiers) for each in decisions]) / weights.sum()
    quantitative = 2 * (scores[:, 0] - shares.clip(0, 1) * (is_held @ tables.unit_totals.scores))
    positive, negative = (scores + offset * denominators)[:, 1:].T
    # The better of treating everyone and no one is chosen on the same rows as the rule.
    treats_all = training[0] + offset * training[tables.n_cells] > 0
    gain = np.where(treats_all, -negative, positive)
    return np.sum([quantitative, gain, positive, negative], axis=1) / _REPEATS / tables.n_rows + 0.0


def _chosen(bootstrap: Bootstrap, training: np.ndarray, offset: float) -> list[list[Decision]]:
    """Return each fold's best rule for each null, given the stacked tables with a column a fold."""
    tables = bootstrap.tables
    classes = [
        PlainStatistic(planned.search, tables.places(planned), tables)
        for planned in bootstrap.plan.classes
        if planned.precision is None
    ]
    sums = CellSums.of(training, tables.n_cells)
    nulls = QUANTITATIVE, POSITIVE
    winners = np.argmax([each.extremes(sums, offset, nulls) for each in classes], axis=0)
    found = []
    for column, best in zip(training.T, winners.T):
        own = replace(tables, observed=CellSums.of(column, tables.n_cells))
        searches = [PlainStatistic(classes[at].search, classes[at].places, own) for at in best]
        contrast, treated = (each.best_rule(null, offset) for each, null in zip(searches, nulls))
        found.append([contrast, treated, treated.complement()])
    return found


def _held_out_sums(
    rows: ScoredRows,
    decisions: list[list[Decision]],
    folds: np.ndarray,
    multipliers: Multipliers,
    mean: float,
) -> np.ndarray:
    """Sum w c f and w d f over each fold's own rows, shape (folds, nulls, 2)."""
    terms = row_weights(rows) * np.array(np.broadcast_arrays(rows.moment(mean), rows.denominator))
    count = len(decisions) // len(folds)
    by_fold = [
        own
        for of_rows in folds.astype(np.int8).take(multipliers.units(rows), axis=1)
        for own in np.split(
            np.argsort(of_rows, kind="stable"), np.bincount(of_rows, minlength=count).cumsum()[:-1]
        )
    ]
    sums = np.zeros((len(decisions), len(NULLS), 2))
    for at, (of_fold, own) in enumerate(zip(decisions, by_fold)):
        if len(own):
            held = rows.modifiers.take(own)
            values = [f(rows.modifiers)[own] if f._reads_other_rows else f(held) for f in of_fold]
            sums[at] = np.dot(values, terms.take(own, axis=1).T)
    return sums

"""Run the tests of one fit and put their findings together."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core import Analysis, Sample, Source, row_weights
from ..design import ModifierReader
from ..policy import Decision
from ._bootstrap import Bootstrap
from ._class_test import ClassTest, combined_pvalue, smallest_counts
from ._details import LiveDetails
from ._findings import Findings
from ._plain import NEGATIVE, NULLS, Subgroup
from ._results import Rule, SupremumTest


def run_tests(
    bootstrap: Bootstrap, analysis: Analysis, rows: Source[Sample], reader: ModifierReader
) -> Findings:
    _check_floor(bootstrap)
    delta = bootstrap.plan.options.delta
    class_tests, offset = bootstrap.class_tests(delta), bootstrap.offset(delta)
    picks = [
        (s.best(null, offset), s.most_significant(null, offset))
        for null in NULLS
        for s in bootstrap.statistics
    ]
    by_null = iter(_with_shares(picks, rows, bootstrap.plan.options.threads))
    tests = {}
    for null in NULLS:
        sign = -1.0 if null == NEGATIVE else 1.0
        components = []
        for planned, of_class in zip(bootstrap.plan.classes, class_tests[null]):
            rule, test_rule = (
                Rule(sign * pick.value + 0.0, float(pick.share or 0), pick.decision, reader)
                for pick in next(by_null)
            )
            components.append(
                SupremumTest(
                    estimate=rule.value,
                    statistic=sign * of_class.statistic + 0.0,
                    pvalue=of_class.pvalue,
                    null_distribution=sign * of_class.draws + 0.0,
                    rule=rule,
                    test_rule=test_rule,
                    policy=planned.label,
                )
            )
        tests[null] = _combine(components, class_tests[null])
    ate, error = bootstrap.tables.mean, bootstrap.standard_error
    return Findings(analysis, ate, error, tests, class_tests, LiveDetails(bootstrap))


def _check_floor(bootstrap: Bootstrap) -> None:
    if any(each.has_a_contrast for each in bootstrap.statistics):
        return
    options, totals = bootstrap.plan.options, bootstrap.totals
    floor = f"min_rule_size={options.min_rule_size} rows"
    if totals.n_treated is not None:
        floor += " from both arms"
    if totals.n_clusters is not None:
        floor += f" and min_rule_clusters={options.min_rule_clusters} clusters"
    raise ValueError(
        f"No rule qualifies: none has at least {floor} on each of its sides, among "
        f"{totals.n_rows:,} rows. Lower the floor, merge rare levels, or use "
        "variance_weighting='none'."
    )


def _masses(rows: Sample, decisions: Sequence[Decision]) -> np.ndarray:
    return np.array([row_weights(rows) @ decision(rows.modifiers) for decision in decisions])


def _with_shares(
    picks: list[tuple[Subgroup, Subgroup]], rows: Source[Sample], threads: int
) -> list[tuple[Subgroup, ...]]:
    """Measure, in one pass, the rules whose share a solver could not tell."""
    unknown = {id(best): best.decision for pair in picks for best in pair if best.share is None}
    shares = {}
    if unknown:
        measure = functools.partial(_masses, decisions=list(unknown.values()))
        shares = dict(zip(unknown, rows.total(measure, threads, 2**18) / len(rows)))
    return [tuple(replace(b, share=shares.get(id(b), b.share)) for b in pair) for pair in picks]


def _combine(components: list[SupremumTest], class_tests: list[ClassTest]) -> SupremumTest:
    if len(components) == 1:
        return components[0]
    largest = max(abs(test.estimate) for test in components)
    best = next(test for test in components if abs(test.estimate) >= largest * (1 - 1e-12))
    smallest = smallest_counts(class_tests) / len(class_tests[0].counts)
    return SupremumTest(
        estimate=best.estimate,
        statistic=float(smallest[0]),
        pvalue=combined_pvalue(class_tests),
        null_distribution=smallest[1:],
        rule=best.rule,
        test_rule=min(components, key=lambda test: test.pvalue).test_rule,
        policy=" + ".join(test.policy for test in components),
        components=tuple(components),
    )

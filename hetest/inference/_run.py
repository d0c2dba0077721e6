"""Run the tests of one fit and put their findings together."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._core import ScoredRows, Setup, row_weights, sum_now
from ..policy import Decision
from ._bootstrap import Bootstrap
from ._class_test import ClassTest, combined_counts, combined_pvalue
from ._findings import Findings
from ._fit import Fit
from ._results import Rule, SupremumTest
from .statistics._plain import NEGATIVE, NULLS, POSITIVE, QUANTITATIVE, Subgroup


def run_tests(fit: Fit, setup: Setup) -> Findings:
    bootstrap, reader = fit.bootstrap, fit.reader
    _check_floor(bootstrap)
    delta = bootstrap.plan.options.delta
    class_tests = bootstrap.class_tests(delta)
    picks = iter(_measured(bootstrap))
    tests = {}
    for null in NULLS:
        sign = -1.0 if null == NEGATIVE else 1.0
        by_class = []
        for component, of_class in zip(bootstrap.components_of(null), class_tests[null]):
            rule, test_rule = (
                Rule(sign * value + 0.0, share, decision, reader)
                for decision, value, share in itertools.islice(picks, 2)
            )
            by_class.append(
                SupremumTest(
                    estimate=rule.value,
                    statistic=sign * of_class.statistic + 0.0,
                    pvalue=of_class.pvalue,
                    null_distribution=sign * of_class.draws + 0.0,
                    rule=rule,
                    test_rule=test_rule,
                    policy=repr(component.planned.policy)
                    + ("" if component.planned.precision is None else " by precision"),
                )
            )
        tests[null] = _combine(by_class, class_tests[null])
    ate, error = bootstrap.tables.mean, bootstrap.standard_error
    return Findings(setup, ate, error, tests, class_tests, fit)


def _check_floor(bootstrap: Bootstrap) -> None:
    """Refuse a floor that no rule reaches. A lack of information is told in the results."""
    if any(
        component.statistic.has_large_rules for component in bootstrap.components_of(QUANTITATIVE)
    ):
        return
    if bootstrap.tables.n_without_weight:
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


def _sums(rows: ScoredRows, decisions: Sequence[Decision], mean: float) -> np.ndarray:
    columns = row_weights(rows) * np.array(
        np.broadcast_arrays(1.0, rows.moment(mean), rows.denominator)
    )
    return np.array([columns @ decision(rows.modifiers) for decision in decisions])


def _measured(bootstrap: Bootstrap) -> list[tuple[Decision, float, float]]:
    """List each component's best and most significant rule, with its value and its share.

    One pass measures those that a solver could not, and those of a copy weighted by precision,
    whose subgroups are reported without the weights.
    """
    delta, mean, picks = bootstrap.plan.options.delta, bootstrap.tables.mean, []
    for null in NULLS:
        for component in bootstrap.components_of(null):
            statistic, offset = component.statistic, component.tabulation.offset(delta)
            found = [statistic.best(null, offset), statistic.most_significant(null, offset)]
            if component.planned.precision is not None:
                found = [Subgroup(found[1].decision, None)] * 2
            picks += [(null, each) for each in found]
    unknown = {id(each): each.decision for _, each in picks if each.share is None}
    sums = {}
    if unknown:
        totals = sum_now(
            bootstrap.source,
            _sums,
            bootstrap.plan.options.threads,
            decisions=list(unknown.values()),
            mean=mean,
        )
        sums = dict(zip(unknown, (totals / bootstrap.totals.n_rows).tolist()))
    measured = []
    for null, each in picks:
        share, centred, denominator = sums.get(id(each), (each.share, 0.0, 0.0))
        above = centred + (mean - delta) * denominator
        value = {QUANTITATIVE: 2 * centred, POSITIVE: above, NEGATIVE: -above}[null]
        measured.append((each.decision, value if each.value is None else each.value, share))
    return measured


def _combine(by_class: list[SupremumTest], class_tests: list[ClassTest]) -> SupremumTest:
    if len(by_class) == 1:
        return by_class[0]
    largest = max(abs(test.estimate) for test in by_class)
    best = next(test for test in by_class if abs(test.estimate) >= largest * (1 - 1e-12))
    combined = combined_counts(class_tests) / len(class_tests[0].counts)
    return SupremumTest(
        estimate=best.estimate,
        statistic=float(combined[0]),
        pvalue=combined_pvalue(class_tests),
        null_distribution=combined[1:],
        rule=best.rule,
        test_rule=by_class[np.argmin([each.shared_counts[0] for each in class_tests])].test_rule,
        policy=" + ".join(test.policy for test in by_class),
        components=tuple(by_class),
    )

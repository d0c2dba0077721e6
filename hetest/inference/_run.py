"""Run the tests of one fit and put their findings together."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._rows import Source
from .._sample import Sample, row_weights
from ..policy import Decision
from ._engine import Engine
from ._evidence import Evidence, combined_pvalue, smallest_counts
from ._findings import Rule, SupremumTest
from ._listed import Lister
from ._solved import KINDS, NEGATIVE, Best


@dataclass(frozen=True, eq=False)
class Findings:
    ate: float
    standard_error: float
    tests: dict[str, SupremumTest]
    evidence: dict[str, list[Evidence]]


def run_tests(engine: Engine, rows: Source[Sample], reader: Any) -> Findings:
    _check_floor(engine)
    delta = engine.plan.options.delta
    evidence, offset = engine.evidence(delta), engine.offset(delta)
    picks = [_picks(of_class, kind, offset) for kind in KINDS for of_class in engine.statistics]
    by_kind = iter(_with_shares(picks, rows, engine.plan.options.threads))
    tests = {}
    for kind in KINDS:
        sign = -1.0 if kind == NEGATIVE else 1.0
        components = []
        for planned, of_class in zip(engine.plan.classes, evidence[kind]):
            rule, test_rule = (
                Rule(sign * pick.value + 0.0, float(pick.share or 0), pick.decision, reader)
                for pick in next(by_kind)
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
        tests[kind] = _combine(components, evidence[kind])
    return Findings(engine.tables.mean, engine.standard_error, tests, evidence)


def _check_floor(engine: Engine) -> None:
    if any(not isinstance(each, Lister) or each.has_a_contrast for each in engine.statistics):
        return
    options, profile = engine.plan.options, engine.profile
    floor = f"min_rule_size={options.min_rule_size} rows"
    floor += " from both arms" * (profile.n_treated is not None)
    if profile.n_clusters is not None:
        floor += f" and min_rule_clusters={options.min_rule_clusters} clusters"
    raise ValueError(
        f"No rule qualifies: none has at least {floor} on each of its sides, among "
        f"{profile.n_rows:,} rows. Lower the floor, merge rare levels, or use "
        "variance_weighting='none'."
    )


def _picks(statistic: Any, kind: str, offset: float) -> tuple[Best, Best]:
    best = statistic.best(kind, offset)
    return best, statistic.most_significant(kind, offset) if isinstance(statistic, Lister) else best


def _masses(rows: Sample, decisions: Sequence[Decision]) -> np.ndarray:
    return np.array([row_weights(rows) @ decision(rows.modifiers) for decision in decisions])


def _with_shares(
    picks: list[tuple[Best, Best]], rows: Source[Sample], threads: int
) -> list[tuple[Best, ...]]:
    """Measure, in one pass, the rules whose share a solver could not tell."""
    unknown = {id(best): best.decision for pair in picks for best in pair if best.share is None}
    shares = {}
    if unknown:
        measure = functools.partial(_masses, decisions=list(unknown.values()))
        shares = dict(zip(unknown, rows.total(measure, threads, 2**18) / len(rows)))
    return [tuple(replace(b, share=shares.get(id(b), b.share)) for b in pair) for pair in picks]


def _combine(components: list[SupremumTest], evidence: list[Evidence]) -> SupremumTest:
    if len(components) == 1:
        return components[0]
    largest = max(abs(test.estimate) for test in components)
    best = next(test for test in components if abs(test.estimate) >= largest * (1 - 1e-12))
    smallest = smallest_counts(evidence) / len(evidence[0].counts)
    return SupremumTest(
        estimate=best.estimate,
        statistic=float(smallest[0]),
        pvalue=combined_pvalue(evidence),
        null_distribution=smallest[1:],
        rule=best.rule,
        test_rule=min(components, key=lambda test: test.pvalue).test_rule,
        policy=" + ".join(test.policy for test in components),
        components=tuple(components),
    )

"""Pass a fit's tests, and the result of each analysis, through their checks."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core import FEW_VALUES, FEWEST_SHOWN, Setup, Variable, few_values, row_weights
from ..inference import ERROR_DRAWS, Analysis, Findings, Rule
from ..policy import Bins, Cells, Decision, Split, Steps, both_sides
from ._draws import without_order
from ._labels import with_round_knots, without_rare_labels
from ._people import People, count_people, has_outcome, pooled_bins
from ._rules import mask_rules
from ._subtraction import telling


def disclose(findings: Findings, other_arms: Sequence[Findings] = ()) -> Findings:
    """Return findings whose analyses pass the gate as they are asked for."""
    return findings if findings.setup.is_disclosed else Gate(findings, other_arms).shown


def disclose_for_saving(
    findings: Findings, analyses: Sequence[Analysis], other_arms: Sequence[Findings] = ()
) -> Findings:
    """Work out all that a file holds. Its figures are exact, so check them against each other."""
    if findings.setup.is_disclosed:
        return findings
    gate, fit = Gate(findings, other_arms), findings.fit
    with fit.bootstrap.keeping_draws() if fit else contextlib.nullcontext():
        asked = {(x.key, *arguments): x for x in analyses for arguments in _saved(findings, x)}
    sets = {key: x.row_sets(findings.results[key], fit) for key, x in asked.items() if fit}
    gate.row_sets = [block for blocks in sets.values() for block in blocks]
    results = {key: gate(analysis, *key[1:]) for key, analysis in asked.items()}
    if fit is not None:
        shown = {key: asked[key].row_sets(results[key], fit) for key in sets if sets[key]}
        marked = gate.singles_out([block for blocks in shown.values() for block in blocks])
        ends = np.cumsum([sum(map(len, blocks)) for blocks in shown.values()])
        for key, own in zip(shown, np.split(marked, ends)):
            results[key] = asked[key].coarsen(results[key], gate, own)
    tests, class_tests, errors = zip(*(without_order(gate.shown, x) for x in findings.tests))
    return replace(
        findings,
        setup=replace(gate.shown.setup, is_disclosed=True),
        tests=with_round_knots(dict(zip(findings.tests, tests))),
        class_tests=dict(zip(findings.tests, class_tests)),
        fit=None,
        results=results | {(ERROR_DRAWS.key,): np.array(errors)},
    )


def _saved(findings: Findings, analysis: Analysis) -> Iterator[tuple]:
    """Compute the results that a file should hold, and yield their arguments."""
    with contextlib.suppress(*[ValueError] * analysis.may_fail):
        for each in (
            analysis.saved_arguments(findings) if findings.fit else findings.known(analysis)
        ):
            findings.get(analysis, *each)
            yield each


class Gate:
    """Counts the people in cells, for each `Analysis.disclose`. A loaded fit counts only rows."""

    def __init__(self, whole: Findings, other_arms: Sequence[Findings]) -> None:
        self.whole, self.other_arms = whole, other_arms
        self.row_sets: list[np.ndarray] = []  # of the sums that are saved beside the tests

    def __call__(self, analysis: Analysis, *arguments: Any) -> Any:
        result = analysis.disclose(self.whole.get(analysis, *arguments), self, *arguments)
        return without_rare_labels(result, self._rare)

    @property
    def shown(self) -> Findings:
        """The findings, with no rule or warning that tells of one person."""
        # Keeping these would make a cycle, and a fit's tables would outlive its results.
        return replace(self._masked, gate=self)

    @cached_property
    def _masked(self) -> Findings:
        tests, class_tests = mask_rules(self.whole, self._subgroups(), self._few_side)
        tests, setup = without_rare_labels(tests, self._rare), self._setup(self.whole.setup)
        return replace(self.whole, setup=setup, tests=tests, class_tests=class_tests, results={})

    def _subgroups(self) -> list[np.ndarray]:
        """Mark the rows of each saved subgroup, and those below each of a modifier's cuts."""
        blocks = (x for x in self.row_sets if len(x) <= FEW_VALUES and np.isin(x, (0, 1)).all())
        is_all_rows = self.row_sets and self.row_sets[0].shape[1] == self.whole.setup.nobs
        return [row for block in blocks for row in block.cumsum(axis=0)] if is_all_rows else []

    def _setup(self, setup: Setup) -> Setup:
        warnings = tuple(getattr(text, "public", text) for text in setup.warnings)
        if (overlap := setup.overlap) is not None:
            low, high = (float(f"{each:.3g}") for each in (overlap.low, overlap.high))
            counts = np.array([*map(self.histogram, overlap.counts)])
            overlap = replace(overlap, low=low, high=high, counts=counts)
        return replace(
            setup,
            labels=replace(setup.labels, value_labels=self._value_labels(setup) or None),
            modifiers=self.modifiers,
            warnings=warnings,
            overlap=overlap,
            level_counts=None,
        )

    def _value_labels(self, setup: Setup) -> dict[str, dict[str, str]]:
        """Keep a modifier's only for the values that enough people have."""
        labels = dict(setup.labels.value_labels or {})
        for item in self.whole.fit.modifiers.pilot() if self.whole.fit and labels else ():
            if (own := labels.pop(item.name, None)) and (values := few_values(item)) is not None:
                common = map(item.format, values[self.levels[item.name].present[0] >= FEWEST_SHOWN])
                labels[item.name] = {value: own[value] for value in common if value in own}
        return labels

    def histogram(self, counts: np.ndarray) -> np.ndarray:
        n_rows, n_clusters = self.whole.setup.nobs, self.whole.setup.n_clusters
        return pooled_bins(counts, FEWEST_SHOWN * n_rows / (n_clusters or n_rows))

    def people(self, cells: Cells) -> People:
        return count_people(self.whole.live.source, cells)

    def sides(self, decision: Decision) -> People | None:
        """Count those inside a rule and outside it, if there are rows and it reads a modifier."""
        return self.people(both_sides(decision)) if self.whole.fit and decision.uses else None

    @property
    def _shares_count_outcomes(self) -> bool:
        """Whether each row is one person with an outcome, so that a rule's share tells enough."""
        if self.whole.fit is None:
            return False
        rows = self.whole.fit.rows
        is_complete = rows.outcome_range is None or rows.outcome_range.is_complete
        return is_complete and rows.weights is None and rows.clusters is None

    def _few_side(self, decision: Decision) -> int | None:
        """Return 0 if a rule holds few people with an outcome, and 1 if it leaves out few."""
        if self._shares_count_outcomes or (people := self.sides(decision)) is None:
            return None
        is_small = (people.observed[0] < FEWEST_SHOWN) & (people.present[0] > 0)
        return int(is_small.argmax()) if is_small.any() else None

    @cached_property
    def levels(self) -> dict[str, People]:
        """The people at each value of each discrete modifier."""
        if self.whole.fit is None:
            counts = self.whole.setup.level_counts or {}
            return {name: People.of_counts(np.tile(x, (3, 1))) for name, x in counts.items()}
        return {
            item.name: self.people(Bins.of_values(item, values))
            for item in self.whole.fit.modifiers.pilot()
            if (values := few_values(item)) is not None
        }

    @cached_property
    def _rare(self) -> dict[str, np.ndarray]:
        """The levels whose names are withheld. That for a missing value names no one."""
        return {
            x.name: np.setdiff1d(np.flatnonzero(self.levels[x.name].is_rare), range(x.has_gaps))
            for x in self.whole.setup.modifiers
            if x.levels
        }

    @property
    def modifiers(self) -> tuple[Variable, ...]:
        return without_rare_labels(self.whole.setup.modifiers, self._rare)

    def singles_out(self, blocks: list[np.ndarray]) -> np.ndarray:
        """Mark the sums that, with each other and the tests' rules, determine one person's."""
        rows = self.whole.live.source.pilot()
        rules = (x._decision for x in _rules(self.shown) if isinstance(x._decision, Steps | Split))
        distinct = {values.tobytes(): values for values in (x(rows.modifiers) for x in rules)}
        earlier = [*distinct.values(), np.ones(len(rows))]
        return telling(np.concatenate(blocks), np.array(earlier), rows, has_outcome(rows))

    def singles_out_in_an_arm(
        self, blocks: list[np.ndarray], shown: Sequence[np.ndarray] = ()
    ) -> np.ndarray:
        """Mark the sets whose means, overall or in one arm, determine one person's value."""
        rows, sets = self.whole.live.source.pilot(), np.concatenate(blocks)
        arms = [] if rows.treatment is None else [rows.treatment, ~rows.treatment]
        earlier, known = np.concatenate([np.ones((1, len(rows))), *shown]), has_outcome(rows)
        return np.any([telling(sets, earlier, rows, known & x) for x in [True, *arms]], axis=0)

    def is_one_person_from_a_rule(self, values: np.ndarray) -> bool:
        """Say whether any value differs from a rule's in the tests by one person's score."""
        whole, rows = self.whole, self.whole.live.source.pilot()
        shown = [each.values for of_null in whole.class_tests.values() for each in of_null]
        shown.append(np.array([0, *(rule.value for rule in _rules(whole))]))
        terms = [row_weights(rows) * rows.moment(x) for x in (whole.ate, whole.setup.delta)]
        terms += [np.bincount(rows.clusters, each) for each in terms if rows.clusters is not None]
        sizes = np.sort(np.abs(np.outer([0.5, 1, 2], np.concatenate(terms))), axis=None)
        gaps = len(rows) * np.abs(np.abs(values)[:, None] - np.abs(np.concatenate(shown))).ravel()
        low, high = np.searchsorted(sizes, [gaps * (1 - 1e-9), gaps * (1 + 1e-9)])
        return bool(np.any(low < high))


def _rules(findings: Findings) -> list[Rule]:
    tests = [each for test in findings.tests.values() for each in (test, *test.components)]
    return [rule for each in tests for rule in (each.rule, each.test_rule)]

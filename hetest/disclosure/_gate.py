"""Pass each part of a fit's findings through its check."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core import FEW_VALUES, FEWEST_SHOWN, PILOT_ROWS, Analysis, Variable, coarse, few_values
from ..inference import (
    NAMED,
    ArmFindings,
    Confirmed,
    Curve,
    Findings,
    LiveDetails,
    Projection,
    SubgroupFindings,
    SubgroupTable,
    both_sides,
    projection_terms,
)
from ..policy import Bins, Decision, Everyone, Features, Split, Steps
from ._axes import disclosed_levels, disclosed_picture, disclosed_spline
from ._draws import without_order
from ._labels import with_round_knots, withheld_label, without_rare_labels
from ._people import People, count_people, has_outcome, is_few, pooled_bins
from ._rules import mask_rules
from ._subtraction import coarse_claim, coarse_projection, coarse_table, coarse_values, telling


def disclose(findings: Findings, other_arms: Sequence[Findings] = ()) -> Findings:
    return findings if findings.analysis.is_disclosed else _Gate(findings, other_arms).findings()


def disclose_arms(arms: ArmFindings) -> ArmFindings:
    every = list(arms.by_arm.values())
    return replace(arms, by_arm={arm: disclose(x, every) for arm, x in arms.by_arm.items()})


def disclose_for_saving(findings: Findings, other_arms: Sequence[Findings] = ()) -> Findings:
    """Work out all that a file holds, and check its parts against each other."""
    if findings.analysis.is_disclosed:
        return findings
    gate = _Gate(findings, other_arms)
    stored = findings.details.complete(findings)
    shown = gate.findings(gate.saved_subgroups(stored.subgroups))
    pictures = {
        (null, which): disclosed_picture(findings.details.picture(null, which, rule._decision))
        for null, test in shown.tests.items()
        for which, rule in (("rule", test.rule), ("test_rule", test.test_rule))
    }
    tests, class_tests, shortfalls = zip(*(without_order(shown, null) for null in shown.tests))
    details = replace(
        stored,
        shortfalls=np.array(shortfalls),
        curves=gate.curves,
        pictures=without_rare_labels(pictures, gate.rare),
        subgroups=stored.subgroups and gate.subgroup_findings(stored.subgroups, shown),
    )
    return replace(
        shown,
        analysis=replace(shown.analysis, is_disclosed=True),
        tests=with_round_knots(dict(zip(shown.tests, tests))),
        class_tests=dict(zip(shown.tests, class_tests)),
        details=details,
    )


class _Gate:
    """Stands in for a fit's details. What it does not define holds no cell, and passes."""

    def __init__(self, findings: Findings, other_arms: Sequence[Findings]) -> None:
        self.whole, self.other_arms = findings, other_arms
        self.live = findings.details if isinstance(findings.details, LiveDetails) else None
        n_rows = findings.analysis.nobs
        self.fewest_rows = FEWEST_SHOWN * n_rows / (findings.analysis.n_clusters or n_rows)
        self.unit = findings.unit * np.sqrt(n_rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole.details, name)

    def findings(self, subgroups: Sequence[np.ndarray] = ()) -> Findings:
        whole = self.whole
        tests, class_tests = mask_rules(whole, subgroups, self._few_side)
        return replace(
            whole,
            analysis=self._analysis(whole.analysis),
            tests=without_rare_labels(tests, self.rare),
            class_tests=class_tests,
            details=self,  # type: ignore[arg-type]
        )

    def _analysis(self, analysis: Analysis) -> Analysis:
        warnings = tuple(getattr(text, "public", text) for text in analysis.warnings)
        if (overlap := analysis.overlap) is not None:
            low, high = (float(f"{each:.3g}") for each in (overlap.low, overlap.high))
            counts = np.array([pooled_bins(each, self.fewest_rows) for each in overlap.counts])
            overlap = replace(overlap, low=low, high=high, counts=counts)
        return replace(analysis, warnings=warnings, overlap=overlap)

    def _sides(self, decision: Decision) -> People | None:
        if self.live is None or not decision.uses:
            return None
        sides = Features(functools.partial(both_sides, decision), 2)
        return count_people(self.live.bootstrap.source, sides)

    def _few_side(self, decision: Decision) -> int | None:
        """Return 0 if a rule holds few people with an outcome, and 1 if it leaves out few."""
        if (people := self._sides(decision)) is None:
            return None
        is_small = (people.observed[0] < FEWEST_SHOWN) & (people.present[0] > 0)
        return int(is_small.argmax()) if is_small.any() else None

    @cached_property
    def _levels(self) -> dict[str, tuple[Variable, People]]:
        """The people at each value of each discrete modifier."""
        if self.live is None:
            return {
                curve.modifier.name: (curve.modifier, People.of_counts(np.tile(counts, (3, 1))))
                for curve in self.whole.details.curves
                if curve.discrete
                for counts in [
                    np.full(len(curve.grid), np.inf) if curve.counts is None else curve.counts
                ]
            }
        bootstrap = self.live.bootstrap
        return {
            item.name: (item, count_people(bootstrap.source, Bins.of_values(item, values)))
            for item in bootstrap.plan.modifiers.pilot()
            if (values := few_values(item)) is not None
        }

    @cached_property
    def rare(self) -> dict[str, np.ndarray]:
        """The levels whose names are withheld. That for a missing value names no one."""
        return {
            name: np.setdiff1d(np.flatnonzero(people.is_rare), range(item.has_gaps))
            for name, (item, people) in self._levels.items()
            if item.levels
        }

    @cached_property
    def curves(self) -> list[Curve]:
        return without_rare_labels(list(map(self._curve, self.whole.details.curves)), self.rare)

    def _curve(self, curve: Curve) -> Curve:
        if curve.discrete:
            return disclosed_levels(curve, self._levels[curve.modifier.name][1])
        return disclosed_spline(curve, self.fewest_rows)

    def confirmed(self, alpha: float, rejected: Sequence[str]) -> list[Confirmed]:
        return self._claims(self.whole.details.confirmed(alpha, rejected))

    def _claims(self, found: list[Confirmed]) -> list[Confirmed]:
        sides = (self._sides(each.rule._decision) for each in found)
        kept = [
            x for x, people in zip(found, sides) if not (people and people.lacks_outcomes.any())
        ]
        return without_rare_labels(kept, self.rare)

    def subgroup_table(self, named: None) -> SubgroupTable:
        return self._table

    @cached_property
    def _table(self) -> SubgroupTable:
        table = self.whole.details.subgroup_table(None)
        people = People.of_counts(table.counts) if self.live is None else self._table_people
        has_figures = ~np.isnan(np.r_[[table.effect], table.means]).all(axis=0)
        is_small = people.has_a_small_arm | (people.lacks_outcomes & has_figures)
        table = table.withheld(is_small)
        modifiers = np.array([each.modifier for each in table.names])
        # Hidden rows are the total less the others.
        is_hidden = np.isnan(table.effect) & (people.present[0] > 0)
        marked = np.isin(modifiers, modifiers[is_hidden & people.lacks_outcomes])
        if self.live is not None:
            rows, members = self.live.rows.pilot(), self._members
            arms = [] if rows.treatment is None else [rows.treatment, ~rows.treatment]
            shown = members * ~np.isnan(np.r_[[table.effect], table.means]).all(axis=0)[:, None]
            for among in [True, *arms]:
                marked |= telling(shown, np.ones((1, len(rows))), rows, has_outcome(rows) & among)
        table = self._beside_other_arms(coarse_table(table, marked, self.unit))
        if self.live is not None and self._everyone.lacks_outcomes.any():
            table = replace(table, overall_means=np.full(2, np.nan))
        names, is_rare = list(table.names), people.is_rare & (modifiers != NAMED)
        for at in np.flatnonzero(is_rare):
            label = withheld_label(int(np.sum((is_rare & (modifiers == modifiers[at]))[:at])))
            names[at] = replace(names[at], label=label, short_label=label)
        # A named group of one or two tells of those people by its name alone.
        return replace(table, names=tuple(names)).take(~people.is_rare | is_rare)

    @property
    def _everyone(self) -> People:
        assert self.live is not None
        return count_people(self.live.bootstrap.source, Everyone())

    @cached_property
    def _table_people(self) -> People:
        assert self.live is not None
        parts = [
            np.array([people.present, people.observed])[..., [*each.names]]
            for each in self.live.subgroupings
            for people in [count_people(self.live.bootstrap.source, each.cells)]
        ]
        return People(*np.concatenate(parts, axis=-1))

    @cached_property
    def _members(self) -> np.ndarray:
        assert self.live is not None
        modifiers = self.live.rows.pilot().modifiers
        return np.concatenate([each.members(modifiers) for each in self.live.subgroupings])

    def _beside_other_arms(self, table: SubgroupTable) -> SubgroupTable:
        """Round the control means of a modifier whose subgroups hold other controls elsewhere."""
        own, marked = _controls(self.whole), set()
        for other in map(_controls, self.other_arms):
            marked |= {name for name in own if own[name] != other.get(name)}
        is_marked = np.array([each.modifier in marked for each in table.names])
        means = np.array([table.means[0], coarse_table(table, is_marked, self.unit).means[1]])
        overall = coarse(table.overall_means, self.whole.unit * np.array([0, None in marked]))
        return replace(table, means=means, overall_means=overall)

    def saved_subgroups(self, found: SubgroupFindings | None) -> list[np.ndarray]:
        """Mark the rows below each quartile, and those of each confirmed subgroup."""
        if self.live is None or found is None or self.whole.analysis.nobs > PILOT_ROWS:
            return []
        modifiers = self.live.rows.modifiers
        rules = {str(x.rule): x.rule._decision for own in found.confirmed.values() for x in own}
        cuts = [each.members(modifiers) for each in self.live.subgroupings]
        below = (row for each in cuts if len(each) <= FEW_VALUES for row in each.cumsum(axis=0))
        return [*below, *(rule(modifiers) for rule in rules.values())]

    def subgroup_findings(self, found: SubgroupFindings, shown: Findings) -> SubgroupFindings:
        """A file holds exact figures, so its parts can also be subtracted from each other."""
        table, projection = self._table, found.projection
        by_level = {alpha: self._claims(own) for alpha, own in found.confirmed.items()}
        if self.live is None:
            if projection is not None and any(map(len, self.rare.values())):
                projection = self._projection(projection, is_telling=True)
            return replace(found, table=table, confirmed=by_level, projection=projection)
        rows = self.live.rows.pilot()
        modifiers = rows.modifiers
        tests = [each for test in shown.tests.values() for each in (test, *test.components)]
        rules = {str(x): x._decision for each in tests for x in (each.rule, each.test_rule)}
        earlier = [rule(modifiers) for rule in rules.values() if isinstance(rule, Steps | Split)]
        claims = [each for own in by_level.values() for each in own]
        people = self._table_people
        is_named = np.array([x.modifier == NAMED for x in found.table.names])
        members = self._members[~(people.is_rare & is_named)] * ~np.isnan(table.effect)[:, None]
        inside = np.reshape([x.rule._decision(modifiers) for x in claims], (-1, len(rows)))
        columns = inside[:0] if projection is None else modifiers.matrix().T
        columns = columns - columns.mean(axis=1, keepdims=True)
        marked = telling(
            np.r_[members, inside, columns],
            np.vstack([np.ones(len(rows)), *earlier]),
            rows,
            has_outcome(rows),
        )
        in_table, in_rules, in_terms = np.split(marked, np.cumsum([len(members), len(inside)]))
        safe = iter(
            coarse_claim(x, shown.standard_error) if is_telling else x
            for x, is_telling in zip(claims, in_rules)
        )
        values = [each.values for of_null in shown.class_tests.values() for each in of_null]
        values += [np.array([each.rule.value, each.test_rule.value]) for each in tests]
        centres = shown.ate, shown.analysis.delta
        return SubgroupFindings(
            coarse_table(table, in_table, self.unit),
            {alpha: [next(safe) for _ in own] for alpha, own in by_level.items()},
            coarse_values(found.out_of_sample, np.concatenate(values), rows, centres, shown.unit),
            projection and self._projection(projection, is_telling=bool(in_terms.any())),
        )

    def _projection(self, projection: Projection, *, is_telling: bool) -> Projection:
        """Withhold the terms of small levels, and all that are measured from one."""
        withheld, terms = [False], ["Intercept"]
        for item in (curve.modifier for curve in self.curves):
            own = projection_terms([item])[1:]
            is_small = np.zeros(1 + len(own), bool)
            if item.name in self._levels:
                people = self._levels[item.name][1]
                few = is_few(people.observed).any(axis=0) | people.has_a_small_arm
                is_telling |= few.any()
                is_small = few if len(few) == len(is_small) else is_small
            withheld = [withheld[0] or is_small[0], *withheld[1:], *(is_small[1:] | is_small[0])]
            terms += own
        projection = replace(projection, terms=tuple(terms))
        return coarse_projection(projection, np.array(withheld)) if is_telling else projection


def _controls(findings: Findings) -> dict[str | None, list]:
    """Describe the controls in each modifier's subgroups, and under None, all of them."""
    if not findings.has_subgroups:
        return {}
    table = findings.details.subgroup_table(None)
    found: dict[str | None, list] = {None: [float(f"{table.overall_means[1]:.12g}")]}
    for name, count in zip(table.names, np.nan_to_num(table.counts[2])):
        found.setdefault(name.modifier, found[None].copy()).extend([count] * bool(count))
    return found

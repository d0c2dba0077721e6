"""The lines of a journal's table of subgroups, and of its forest plot, as text."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..analyses import NAMED, SubgroupName, SubgroupTable, both_pvalues, with_interval
from ._numbers import capitalised, joined, journal_pvalue, those_that_apply
from ._verdict import Verdict
from ._wording import Wording
from .formats._document import Table

_MANY_LEVELS = 12  # past which a category's are sorted by their effect


@dataclass(frozen=True)
class Estimate:
    value: str = ""
    interval: str = ""

    def __str__(self) -> str:
        return f"{self.value} ({self.interval})" if self.interval else self.value


@dataclass(frozen=True)
class ForestRow:
    label: str
    kind: Literal["section", "heading", "subgroup", "overall"]
    arms: tuple[str, str] = ("", "")  # treated, control
    estimate: Estimate = Estimate()
    unadjusted: str = ""
    pvalues: tuple[str, str] = ("", "")  # adjusted, and not
    name: SubgroupName | None = None
    is_rounded: bool = False  # by the gate
    is_withheld: bool = False
    effect: float = np.nan
    ends: tuple[float, ...] = (np.nan,) * 4  # its own interval, and then the simultaneous one


def _arms(
    words: Wording, counts: np.ndarray, means: np.ndarray, events: np.ndarray
) -> tuple[str, str]:
    """`counts` are of all rows, the treated and the controls."""
    if words.setup.labels.treatment is None:
        return "" if np.isnan(counts[0]) else f"{counts[0]:,.0f}", ""

    def cell(count: float, mean: float, n_events: float) -> str:
        if np.isnan(count):
            return ""
        if np.isnan(mean):
            return f"n = {count:,.0f}"
        if np.isnan(n_events):
            shown = f"about {mean:.0%}" if words.is_chance else words.level(mean)
            return f"{shown} (n = {count:,.0f})"
        return f"{n_events:,.10g}/{count:,.0f} ({words.level(mean, percent_sign='')})"

    treated, control = map(cell, counts[1:], means, events)
    return treated, control


def _arm_headers(words: Wording, wrap: Callable[[str], str]) -> list[str]:
    """Head each arm's column with its name, and on a second line what it holds."""
    setup = words.setup
    if setup.labels.treatment is None:
        return ["n"]
    holds = "events/n (%)" if words.is_chance else "mean"
    if setup.labels.exposure is not None or _has_curves(words):
        holds = f"events/n ({'risk, %' if words.is_chance else words.summarised_as})"
    return [f"{wrap(capitalised(name))}\n{holds}" for name in words.arm_headers]


def _has_curves(words: Wording) -> bool:
    """Say whether each arm's figure is read from its survival curve."""
    return words.setup.estimand is not None and words.scale.compares_means


def _estimate(words: Wording, figures: tuple | np.ndarray, error: float) -> Estimate:
    if np.isnan(figures[0]):
        return Estimate("not estimable")
    value, low, high = (words.bare(each, error) for each in figures[:3])
    if np.isinf(figures[1]) and np.isinf(figures[2]):
        return Estimate(value, "unbounded")
    return Estimate(value, "" if np.isnan(figures[1]) else f"{low} to {high}")


def _typical_error(words: Wording, table: SubgroupTable) -> float:
    """One number of decimals for all, so that the column lines up."""
    errors = table.standard_error[np.isfinite(table.effect)]
    return 2 * float(np.median(errors)) if len(errors) else words.findings.standard_error


def estimates(
    words: Wording, table: SubgroupTable, alpha: float, error: float = 0
) -> list[Estimate]:
    error, ends = error or _typical_error(words, table), table.intervals(alpha, words.setup).T
    return [
        Estimate("withheld") if np.isnan(count) else _estimate(words, (effect, *own), error)
        for count, effect, own in zip(table.counts[0], table.effect, ends)
    ]


class _Rows:
    def __init__(self, verdict: Verdict, table: SubgroupTable) -> None:
        self.verdict, self.words, self.table = verdict, verdict.words, table
        self.error = _typical_error(self.words, table)
        # Journals give percentage points to one decimal at least, and a ratio to two.
        if self.words.in_points or not self.words.scale.has_outcome_units:
            self.error = min(self.error, 0.099 if self.words.in_points else 0.99)
        self.ends = table.intervals(verdict.alpha, verdict.setup)
        self.estimates = estimates(self.words, table, verdict.alpha, self.error)
        reads_modifiers = any(name.tested_as for name in table.names)
        self.pvalues = table.pvalues(both_pvalues(verdict.findings) if reads_modifiers else {})

    def _unadjusted(self, figures: np.ndarray | None) -> str:
        if figures is None or np.isnan(figures[0]):
            return ""
        ends = with_interval(figures, self.verdict.alpha, self.verdict.setup)
        return str(_estimate(self.words, ends, self.error))

    def overall(self, label: str) -> ForestRow:
        findings, setup, table = self.verdict.findings, self.verdict.setup, self.table
        ends, treated = findings.average_interval(self.verdict.alpha), setup.n_treated or 0
        counts = np.array([setup.nobs, treated, setup.nobs - treated])
        events = np.full(2, np.nan) if table.overall_events is None else table.overall_events
        return ForestRow(
            label,
            "overall",
            _arms(self.words, counts, table.overall_means, events),
            _estimate(self.words, (findings.ate, *ends), self.error),
            self._unadjusted(table.overall_unadjusted),
            effect=findings.ate,
            ends=(*ends, np.nan, np.nan),
        )

    def interaction(self, at: int) -> tuple[str, str]:
        name, (adjusted, raw) = self.table.names[at], self.pvalues[:, at]
        if np.isnan(raw):
            return ("", "") if name.modifier == NAMED else ("not tested",) * 2
        least = 1 / (self.verdict.setup.n_boot + 1) if name.tested_as else 0
        with_arms = min(adjusted * self.verdict.n_arms, 1)
        adjusted = self.verdict.modifier_pvalues[name.tested_as] if name.tested_as else with_arms
        return journal_pvalue(adjusted, least), journal_pvalue(raw, least)

    def subgroup(self, at: int) -> ForestRow:
        table, name = self.table, self.table.names[at]
        events = np.full(2, np.nan) if table.events is None else table.events[:, at]
        return ForestRow(
            level_name(self.words, name),
            "subgroup",
            _arms(self.words, table.counts[:, at], table.means[:, at], events),
            self.estimates[at],
            self._unadjusted(None if table.unadjusted is None else table.unadjusted[:, at]),
            self.interaction(at) if name.modifier == NAMED else ("", ""),
            name,
            table.rounded is not None and table.rounded[at] == 1,
            np.isnan(table.counts[0, at]),
            table.effect[at],
            tuple(self.ends[:, at]),
        )


def level_name(words: Wording, name: SubgroupName) -> str:
    if name.modifier == NAMED or name.column == "":
        return name.short_label
    return words.name.value(name.column or name.modifier, name.short_label)


def forest_rows(
    verdict: Verdict, table: SubgroupTable, most: int | None = None, heading: str = "Overall"
) -> tuple[list[ForestRow], bool]:
    """Return the rows, and whether some were left out to stay within `most`."""
    make, places = _Rows(verdict, table), _places(verdict, table)
    chosen = places if most is None else _shortlist(verdict, table, places, most - 1)
    rows, section = [make.overall(heading)], None
    for modifier, own in chosen.items():
        is_prespecified = table.names[own[0]].column is not None
        if table.interaction is not None and section != (section := is_prespecified):
            label = "Prespecified subgroups" if is_prespecified else "Other subgroups"
            rows.append(ForestRow(label, "section"))
        label = "Named in advance" if modifier == NAMED else verdict.words.in_prose(modifier)
        if len(own) < len(places[modifier]):
            label += f" ({len(own)} of {len(places[modifier])})"
        pvalues = ("", "") if modifier == NAMED else make.interaction(own[0])
        rows += [ForestRow(label, "heading", pvalues=pvalues), *map(make.subgroup, own)]
    return rows, sum(map(len, chosen.values())) < len(table.names)


def text_columns(
    verdict: Verdict, rows: list[ForestRow], wrap: Callable[[str], str] = str
) -> dict[str, list[tuple[str, list[str]]]]:
    """Return the headers and cells of each kind of column that holds anything.

    `wrap` breaks an arm's name into lines.
    """
    words, interval = verdict.words, f"\n({verdict.level} CI)"
    adjusted, raw = ([row.pvalues[at] for row in rows] for at in (0, 1))
    columns = {
        "arms": [
            (x, [row.arms[at] for row in rows]) for at, x in enumerate(_arm_headers(words, wrap))
        ],
        "effects": [
            (capitalised(words.column) + interval, [str(row.estimate) for row in rows]),
            ("Unadjusted" + interval, [row.unadjusted for row in rows]),
        ],
        "pvalues": [("p for\ninteraction", raw)],
    }
    if sum(map(bool, raw)) * verdict.n_arms > 1 or adjusted != raw:
        columns["pvalues"].append(("p for interaction,\nadjusted for\nmultiplicity", adjusted))
    return {kind: [each for each in own if any(each[1])] for kind, own in columns.items()}


def journal_table(verdict: Verdict, rows: list[ForestRow]) -> Table:
    columns = [("Subgroup", [row.label for row in rows])]
    columns += [each for kind in text_columns(verdict, rows).values() for each in kind]
    headers, cells = zip(*columns)
    headings = frozenset(at for at, row in enumerate(rows) if row.kind != "subgroup")
    return Table([*zip(*cells)], headers, headings=headings)


def rounded_factors(words: Wording, rows: list[ForestRow]) -> str:
    """List those with a figure that the gate rounded."""
    names = dict.fromkeys(x.name.modifier for x in rows if x.name and x.is_rounded)
    return joined([*map(words.in_prose, names)], "and", 8) if names else ""


def table_note(verdict: Verdict, rows: list[ForestRow]) -> str:
    words, setup = verdict.words, verdict.setup
    n_tests, rounded = len(text_columns(verdict, rows)["pvalues"]), rounded_factors(words, rows)
    names = [row.name for row in rows if row.name]
    curve = "Kaplan-Meier" if setup.cause is None else "Aalen-Johansen"
    sentences = {
        f"{words.axis_label}, {' versus '.join(words.arms)}.": True,
        "CI, confidence interval; each is for its subgroup alone.": True,
        f"Each arm's {words.summarised_as} is the {curve} estimate.": _has_curves(words),
        "The count n includes those whose outcome is missing.": setup.n_unobserved,
        "Counts are unweighted.": setup.effective_size and setup.labels.exposure is None,
        "Cut points are quartiles, shown rounded.": any(x.has_rounded_cuts for x in names),
        f"The {words.column} is adjusted for the covariates, and the unadjusted estimate is "
        f"{words.textbook} in the subgroup alone.": any(row.unadjusted for row in rows),
        "Unless a factor was prespecified, its p for interaction is from the search over all its "
        "values.": any(x.tested_as and x.modifier != NAMED for x in names),
        "The p for interaction is not adjusted for multiple testing.": n_tests == 1,
        "Only a p-value adjusted for multiplicity allows for the number of tests.": n_tests == 2,
        "A subgroup is withheld if an arm has under five people, or clusters, with an "
        "outcome.": any(row.is_withheld for row in rows),
        f"Figures for {rounded} are approximate, so that no one's outcome can be deduced.": rounded,
    }
    return those_that_apply(sentences)


def _places(verdict: Verdict, table: SubgroupTable) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for at, name in enumerate(table.names):
        places.setdefault(name.modifier, []).append(at)
    return {
        name: own
        if name == NAMED or len(own) <= _MANY_LEVELS
        else [own[at] for at in np.argsort(table.effect[own])]
        for name, own in places.items()
    }


def _shortlist(
    verdict: Verdict, table: SubgroupTable, places: dict[str, list[int]], room: int
) -> dict[str, list[int]]:
    """Keep the modifiers with the smallest p-values, and of a wide one the outlying levels."""
    if sum(1 + len(own) for own in places.values()) <= room:
        return places
    confirmed = {name for each in verdict.confirmed for name in each.rule._decision.uses}
    z = np.nan_to_num(
        np.abs(table.effect - verdict.findings.ate) / table.standard_error.clip(1e-300)
    )

    def rank(name: str) -> tuple:
        return (
            name != NAMED and table.names[places[name][0]].column is None,
            name not in confirmed,
            verdict.modifier_pvalues.get(name, 2),
            -z[places[name]].max(),
        )

    chosen: dict[str, list[int]] = {}
    for name in sorted(places, key=rank):
        own = places[name]
        count = len(own) if len(own) <= 8 else min(len(own), 8 if len(places) > 1 else room - 1)
        if count >= room and chosen:
            break
        kept = set(sorted(own, key=lambda at: -z[at])[: max(min(count, room - 1), 4)])
        chosen[name] = [at for at in own if at in kept]
        room = room - 1 - len(kept)
    return chosen

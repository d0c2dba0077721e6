"""The tables of a summary or a report."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import number
from ..analyses import (
    BY_RISK,
    by_modifier,
    given_others,
    subgroup_table,
    tables_by_risk,
    untested,
)
from ..inference import TESTS, Findings
from ._forest_rows import estimates, level_name
from ._numbers import capitalised, percent, pvalue, pvalue_of
from ._verdict import Verdict
from ._wording import Wording
from .formats._document import Section, Table


def _questions(words: Wording) -> dict[str, str]:
    delta = words.setup.delta
    return {
        "quantitative": "the effect varies",
        "qualitative": "it changes direction"
        if delta == words.no_effect
        else f"it crosses {delta:g}",
        "positive": f"it is above {delta:g} for some",
        "negative": f"it is below {delta:g} for some",
    }


def figures_of(findings: Findings, bounds: pd.DataFrame, test: str) -> list[str]:
    """Write a test's estimate, its bound and its p-value."""
    end, sign = (1, "<=") if test == "negative" else (0, ">=")
    estimate = number(findings.of_tests("estimate")[test], findings.se_outcome_scale)
    bound = number(bounds.loc[test, end], findings.se_outcome_scale)
    return [estimate, f"{sign} {bound}", pvalue_of(findings, test)]


def average(verdict: Verdict) -> list[str]:
    findings = verdict.findings
    figures = findings.ate, *findings.average_interval(verdict.alpha)
    return [number(x, findings.standard_error) for x in figures]


def tests_section(verdict: Verdict, heading: str = "Tests") -> Section:
    words, findings, level = verdict.words, verdict.findings, verdict.level
    bounds = findings.conf_int(verdict.alpha, "one-sided")
    rows = [
        [test.capitalize(), text, *figures_of(findings, bounds, test)]
        for test, text in _questions(words).items()
    ]
    table = Table(rows, ["Test", "Asks whether", "Estimate", f"{level} bound", "p-value"], "llr")
    ate, low, high = average(verdict)
    line = f"Average {words.scale.noun}: {ate} ({level} interval {low} to {high})."
    return Section(heading, [table, f"{line} {_estimates_note(words)}"])


def _estimates_note(words: Wording) -> str:
    units = "per person, in the outcome's units"
    if words.setup.labels.exposure is not None:
        units = "per unit of exposure"
    if not words.scale.is_collapsible:
        return (
            f"The tests' estimates and bounds are not {words.scale.noun}s, which the table of "
            "subgroups gives. A bound other than 0 marks a finding."
        )
    return (
        f"Estimates are {units}: the mean distance of the effect from its average; the gain from "
        "personalising; and a subgroup's effect times its share. The search flatters them, and the "
        "bounds allow for that."
    )


def confirmed_sections(verdict: Verdict) -> list[Section]:
    words, rows = verdict.words, []
    for each in verdict.confirmed:
        error = verdict.error_of(each)
        is_lower, gap = each.claim == "negative", ""
        if each.claim == "differs":
            is_lower = each.effect < each.elsewhere
            gap = words.bare(each.gap(words.scale), error)
        limit = f"{'<=' if is_lower else '>='} {words.bare(each.bound, error)}"
        rule = words.name.rule(each.rule._decision)
        effect = words.bare(each.effect, error)
        rows.append([rule, words.claim(each.claim), percent(each.rule.share), effect, gap, limit])
    header = ["Subgroup", "What is confirmed", "Share", "Effect", "Gap", f"{verdict.level} bound"]
    units = ("In percentage points. " if words.in_points else "") + (
        "" if words.scale.has_outcome_units else f"As {words.column}s. "
    )
    note = (
        f"{units}A bound is on the gap where there is one, and else on the effect. The search "
        "flatters the estimates. The bounds hold despite it."
    )
    return [Section("Confirmed subgroups", [Table(rows, header, "llr"), note])] if rows else []


def modifier_section(verdict: Verdict) -> list[Section]:
    words, findings = verdict.words, verdict.findings
    if len(verdict.setup.modifiers) == 1 or not (verdict.modifier_pvalues or untested(findings)):
        return []
    table = by_modifier(findings)
    columns = {
        "Varies, p": table.quantitative,
        "Varies, adjusted p": table.quantitative_adjusted,
    }
    notes = ["Adjusted p-values allow for having looked at every characteristic."]
    notes += ["Those in the plots also allow for the other arms."] * (verdict.n_arms > 1)
    with contextlib.suppress(ValueError):  # an older file, or too few rows
        given, warnings = given_others(findings)
        columns["Given the others, adjusted p"] = given.quantitative_adjusted
        notes += [_GIVEN_OTHERS, *map(str, warnings)]
    columns["Changes direction, p"] = table.qualitative
    columns["Changes direction, adjusted p"] = table.qualitative_adjusted
    rows = [
        [
            words.name(name),
            *("not tested" if np.isnan(p) else pvalue(p, words.setup.n_boot) for p in pvalues),
        ]
        for name, pvalues in pd.DataFrame(columns).iterrows()
    ]
    shown = Table(rows, ["Characteristic", *columns])
    return [Section("Each characteristic", [shown, " ".join(notes)])]


_GIVEN_OTHERS = (
    "The effect may vary with a characteristic only because that goes with another: its p-value is "
    "then small alone, and large given the others."
)


def risk_sections(verdict: Verdict) -> list[Section]:
    """Show the calibration of the baseline risk, and the effect on two scales, by quarter."""
    if (model := verdict.setup.risk_model) is None:
        return []
    words, findings = verdict.words, verdict.findings
    tables = tables_by_risk(findings)
    means = findings.get(BY_RISK).means
    show = (lambda x: f"{x:.1%}") if model.is_chance else words.level
    columns = {
        "Baseline risk": [name.short_label for name in tables[verdict.setup.scale][0].names],
        "Predicted": ["" if np.isnan(x) else show(x) for x in means[0]],
        "Observed": ["" if np.isnan(x) else show(x) for x in means[1]],
    }
    units = ""
    for table, setup in tables.values():
        own = Wording(replace(findings, setup=setup), words.name.given)
        columns[capitalised(own.column)] = [*map(str, estimates(own, table, verdict.alpha))]
        units += f" Differences are in{own.units}." * bool(own.units)
    what = f"the risk of {words.outcome}" if model.is_chance else words.outcome
    note = (
        f"Baseline risk is {what}{words.by_time(model.horizon)} as predicted from the modifiers "
        f"and covariates, out of sample and blind to treatment ({model}). Brackets hold "
        f"{verdict.level} intervals.{units}"
    )
    table_of_quarters = Table([*zip(*columns.values())], [*columns])
    return [Section("By quarter of baseline risk", [table_of_quarters, note])]


def arms_section(verdicts: Sequence[Verdict]) -> Section:
    rows = [[each.words.arm, average(each)[0], *map(each.shown_pvalue, TESTS)] for each in verdicts]
    table = Table(rows, ["Arm", "Average", *(test.capitalize() for test in TESTS)])
    return Section("P-values, adjusted for testing every arm", [table])


def summary_frame(findings: Findings, alpha: float) -> pd.DataFrame:
    rules = {name: test.rule for name, test in findings.tests.items()}
    rules["qualitative"] = rules["positive"]
    bounds = findings.conf_int(alpha, "two-sided")
    columns = {
        "estimate": findings.params,
        "lower": bounds[0],
        "upper": bounds[1],
        "pvalue": findings.pvalues,
        "rule": pd.Series({name: str(rule) for name, rule in rules.items()}),
        "share": pd.Series({name: rule.share for name, rule in rules.items()}),
    }
    return pd.DataFrame(columns, index=bounds.index)


def take_up_sections(verdict: Verdict) -> list[Section]:
    """With an instrument, show each subgroup's first stage."""
    if verdict.setup.first_stage is None:
        return []
    words, table = verdict.words, subgroup_table(verdict.findings)
    rows = [
        [
            f"{words.name(name.modifier)}: {level_name(words, name)}",
            percent(one),
            percent(other),
            f"{f:,.1f}",
        ]
        for name, (one, other, f, *_) in zip(
            table.names, np.transpose(np.asarray(table.first_stage))
        )
        if not np.isnan(one + other)
    ]
    header = ["Subgroup", *words.arm_headers, "First-stage F"]
    note = "The share who took the treatment. With F under about 10, a subgroup tells little."
    return [Section("Take-up by subgroup", [Table(rows, header), note])] if rows else []

"""The report: answers and the forest plot on the first page, then details, and methods last."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike

import numpy as np

from ..analyses import PRESPECIFIED, SUBGROUPS, has_subgroups, subgroup_table
from ._answers import answers
from ._decisions import sensitivity_sections, targeting_sections
from ._files import checked_path, picture, write_document
from ._forest_rows import ForestRow, forest_rows, journal_table, rounded_factors, table_note
from ._methods import seeds, settings_table
from ._numbers import capitalised, those_that_apply
from ._paragraphs import citation, methods_paragraph, results_paragraph
from ._tables import (
    arms_section,
    confirmed_sections,
    modifier_section,
    risk_sections,
    take_up_sections,
    tests_section,
)
from ._trust import warnings_of
from ._verdict import Verdict
from .formats._document import Block, Code, Section
from .plots import OFF_SCREEN, draw_forest, forest_limits, plot_cate, plot_null, plot_overlap

_PANELS_A_FIGURE, _MOST_PANELS = 6, 12
_PRINT_DPI = 300
_FOREST = "The effect in each subgroup"
_ROUNDED = (
    "The figures for {} are approximate, since exact ones could tell of a single person. Merge "
    "any small level with another in subgroups=, or read the exact figures from subgroups()."
)


def write_report(verdicts: Sequence[Verdict], path: str | PathLike[str], title: str | None) -> None:
    """Write for the study's own readers, in the format that the path asks for."""
    target = checked_path(path)
    sections = [_first_page(verdicts), *_details(verdicts), *_methods(verdicts)]
    write_document(target, _title(verdicts, title), sections)


def write_manuscript(
    verdicts: Sequence[Verdict], path: str | PathLike[str], title: str | None
) -> None:
    """Write for a journal, led by whatever must be resolved first."""
    target = checked_path(path)
    warnings = [text for each in verdicts for text in warnings_of(each)]
    sections = _paragraphs(verdicts)
    for each in verdicts:
        is_prespecified = bool(each.setup.labels.prespecified)
        table = each.findings.get(PRESPECIFIED if is_prespecified else SUBGROUPS)
        rows = [row for row in forest_rows(each, table)[0] if row.kind != "section"]
        what = f"The effect in {'prespecified ' * is_prespecified}subgroups"
        what += f" ({each.words.arm})" * (len(verdicts) > 1)
        figure = draw_forest(each, rows, OFF_SCREEN)
        note = table_note(each, rows)
        shown = picture(figure, _FOREST, f"{_forest_caption(each, rows)} {note}", _PRINT_DPI)
        sections += [
            Section(f"Table. {what}", [journal_table(each, rows), note], True),
            Section(f"Figure. {what}", [shown], starts_a_page=len(rows) > 14),
        ]
        if rounded := rounded_factors(each.words, rows):
            warnings.append(_ROUNDED.format(rounded))
    if warnings:
        sections.insert(0, Section("To resolve before submitting", [*dict.fromkeys(warnings)]))
    write_document(target, _title(verdicts, title), sections)


def _paragraphs(verdicts: Sequence[Verdict]) -> list[Section]:
    return [
        Section("Methods", [methods_paragraph(verdicts)]),
        Section("Results", [*map(results_paragraph, verdicts)]),
        Section("Reference", [citation()]),
    ]


def _title(verdicts: Sequence[Verdict], given: str | None) -> str:
    words = verdicts[0].words
    treatment = words.setup.labels.treatment
    what = "" if treatment is None else f" of {words.name(treatment)} on {words.outcome}"
    default = f"Does the effect{what} vary with {words.any_modifier}?"
    return default if given is None else str(given)


def _forest_caption(verdict: Verdict, rows: list[ForestRow]) -> str:
    low, high = forest_limits(verdict, rows)
    ends = np.array([row.ends[:2] for row in rows])
    sentences = {
        "Squares mark its estimate, and the diamond and dashed line "
        f"the overall one. Dark lines are {verdict.level} confidence intervals, and pale ones hold "
        "for all subgroups together.": True,
        "An arrow marks a line that runs off the axis.": np.any((ends < low) | (ends > high)),
    }
    return those_that_apply(sentences)


def _first_page(verdicts: Sequence[Verdict]) -> Section:
    first, replies = verdicts[0], answers(verdicts)
    if not has_subgroups(first.findings):
        return Section("", [*replies, *_curves(first, most=3)])
    # What a printed page has left, given about 115 letters to a line.
    lines = sum(len(x.question + text) // 115 + 1.4 for x in replies for text in x.paragraphs)
    room = max(int(48 - 1.1 * lines) // len(verdicts), 6)
    rows, is_short = list[ForestRow](), False
    for each in verdicts:
        heading = "Overall" if len(verdicts) == 1 else " against ".join(each.words.arms)
        table = subgroup_table(each.findings)
        own, has_more = forest_rows(each, table, room, heading)
        rows, is_short = rows + own, is_short or has_more
    figure = draw_forest(first, rows, OFF_SCREEN)
    caption = (
        f"{_forest_caption(first, rows)} The estimates allow for any covariates. Only a small "
        "p-value shows a real difference."
    )
    if is_short:
        caption += " Only the most extreme fit here, partly by chance; a later page lists all."
    return Section("", [*replies, picture(figure, _FOREST, caption)])


def _details(verdicts: Sequence[Verdict]) -> list[Section]:
    if len(verdicts) == 1:
        sections = _details_of(verdicts[0])
    else:
        sections = [arms_section(verdicts)]
        for each in verdicts:
            alone = f"{each.words.arm}: "
            sections += [replace(x, heading=alone + x.heading.lower()) for x in _details_of(each)]
    return [replace(sections[0], starts_a_page=True), *sections[1:]]


def _details_of(verdict: Verdict) -> list[Section]:
    return [
        *confirmed_sections(verdict),
        tests_section(
            verdict,
            "The four tests" + (", not adjusted for other arms" if verdict.n_arms > 1 else ""),
        ),
        *risk_sections(verdict),
        *modifier_section(verdict),
        *_all_subgroups(verdict),
        *targeting_sections(verdict),
        *sensitivity_sections(verdict),
        Section("The effect along each characteristic", _curves(verdict, _MOST_PANELS)),
        Section("Checks", _checks(verdict)),
    ]


def _all_subgroups(verdict: Verdict) -> list[Section]:
    """Give the forest plot's figures as text, which can be copied and read aloud."""
    if not has_subgroups(verdict.findings):
        return []
    rows = forest_rows(verdict, subgroup_table(verdict.findings))[0]
    blocks: list[Block] = [journal_table(verdict, rows), table_note(verdict, rows)]
    return [Section("Every subgroup", blocks), *take_up_sections(verdict)]


def _curves(verdict: Verdict, most: int) -> list[Block]:
    names = list(verdict.setup.labels.modifiers)
    clearest = sorted(names, key=lambda name: verdict.modifier_pvalues.get(name, 2))[:most]
    shown = [name for name in names if name in clearest]
    what = "The estimated effect along each characteristic"
    caption = (
        "The bands show its uncertainty: where the outer band holds the average, a bump or a dip "
        "may be chance. The p-values are adjusted."
    )
    caption += f" These {most} have the smallest p-values." if len(names) > most else ""
    groups = (
        shown[first : first + _PANELS_A_FIGURE] for first in range(0, len(shown), _PANELS_A_FIGURE)
    )
    return [picture(plot_cate(verdict, each, OFF_SCREEN), what, caption) for each in groups]


def _checks(verdict: Verdict) -> list[Block]:
    caption = "Each observed statistic against the values that chance alone would give"
    figures: list[Block] = [picture(plot_null(verdict.findings, None, OFF_SCREEN), caption)]
    if (overlap := verdict.setup.overlap) is not None and overlap.low < overlap.high:
        texts = "The probability of treatment in each arm", "Both should cover the same range."
        figures.append(picture(plot_overlap(verdict.words, OFF_SCREEN), *texts))
    return figures


def _methods(verdicts: Sequence[Verdict]) -> list[Section]:
    setup = verdicts[0].setup
    versions = ", ".join(f"{name} {version}" for name, version in setup.versions.items())
    return [
        Section("Data and settings", [settings_table(each.words) for each in verdicts]),
        *_paragraphs(verdicts),
        Section("To reproduce", [Code(setup.call), f"{capitalised(seeds(setup))}. {versions}."]),
    ]

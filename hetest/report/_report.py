"""The report: answers and the forest plot on the first page, then details, and methods last."""

import io
import itertools
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import numpy as np
from matplotlib.figure import Figure

from .._core import check_destination, write_atomically
from ..analyses import SUBGROUPS, has_subgroups
from ..inference import ArmFindings, Findings
from ._answers import answers
from ._forest_rows import ForestRow, forest_rows
from ._methods import methods, seeds, settings_table
from ._names import Words
from ._numbers import capitalised
from ._summary import tests_section, verdicts_of
from ._tables import arms_section, confirmed_sections, modifier_section, take_up_sections
from ._wording import Verdict
from .formats._document import Block, Code, Picture, Section, Table
from .formats._html import as_page
from .formats._markdown import as_markdown
from .formats._word import as_word, check_word_support
from .plots._axes import OFF_SCREEN
from .plots._checks import plot_null, plot_overlap
from .plots._effects import plot_cate
from .plots._forest import draw_forest, forest_limits

_DPI = 150
WITHHELD = "A subgroup is withheld if an arm has under five people, or clusters, with an outcome."
_PANELS_A_FIGURE, _MOST_PANELS = 6, 12
_SUFFIXES = {".md": "markdown", ".markdown": "markdown", ".docx": "word"}
_OTHER_SUFFIXES = (".pdf", ".doc", ".odt", ".rtf", ".tex", ".xlsx", ".pptx", ".csv", ".png")


def write_report(
    findings: Findings | ArmFindings,
    path: str | os.PathLike[str],
    alpha: float,
    labels: Words,
    better: str | None,
    title: str | None,
) -> None:
    target = check_destination(path)
    if (suffix := target.suffix.lower()) in _OTHER_SUFFIXES:
        raise ValueError(
            f"A report cannot be written as {suffix}. End the path in .html, .md or .docx; a "
            "browser or Word can then print it to PDF."
        )
    if (kind := _SUFFIXES.get(suffix)) == "word":
        check_word_support()
    verdicts = verdicts_of(findings, alpha, labels, better)
    title = _title(verdicts) if title is None else str(title)
    sections = [_first_page(verdicts), *_details(verdicts), *_methods(verdicts)]
    if kind == "markdown":
        _write_markdown(target, title, sections)
    else:
        write_atomically(
            target,
            as_word(title, sections) if kind else as_page(title, sections).encode(errors="replace"),
        )


def _write_markdown(target: Path, title: str, sections: Sequence[Section]) -> None:
    """Put the pictures in a folder beside the file, as notebooks do."""
    folder = target.with_name(f"{target.stem}_files")
    numbers = itertools.count(1)
    folder.mkdir(exist_ok=True)

    def link(picture: Picture) -> str:
        name = f"figure-{next(numbers)}.png"
        write_atomically(folder / name, picture.png)
        return f"{quote(folder.name)}/{name}"

    write_atomically(target, as_markdown(title, sections, link).encode(errors="replace"))


def _title(verdicts: Sequence[Verdict]) -> str:
    words = verdicts[0].words
    treatment = words.setup.labels.treatment
    what = "" if treatment is None else f" of {words.name(treatment)} on {words.outcome}"
    return f"Does the effect{what} vary with {words.any_modifier}?"


def _picture(figure: Figure, caption: str) -> Picture:
    image = io.BytesIO()
    figure.savefig(
        image, format="png", dpi=_DPI, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return Picture(image.getvalue(), figure.get_figwidth(), caption.partition(".")[0], caption)


def _forest_caption(verdict: Verdict, rows: Sequence[ForestRow], is_short: bool) -> str:
    low, high = forest_limits(verdict, rows)
    ends = np.array([row.ends[:2] for row in rows])
    sentences = {
        f"The effect in each subgroup. Dark lines are {verdict.level} intervals, and pale ones "
        "are widened to hold for all subgroups together. Compare each with the dashed average: "
        "only a small p-value shows a real difference.": True,
        "An arrow marks a line that runs off the axis.": np.any((ends < low) | (ends > high)),
        "Each arm's outcome is as observed. The effect is adjusted for how the arms differ in "
        "other ways, so it need not match them.": verdict.setup.labels.treatment is not None,
        "Only the most extreme fit here, partly by chance; a later page lists all.": is_short,
    }
    return " ".join(text for text, applies in sentences.items() if applies)


def _first_page(verdicts: Sequence[Verdict]) -> Section:
    first, replies = verdicts[0], answers(verdicts)
    if not has_subgroups(first.findings):
        return Section("", [*replies, *_curves(first, most=3)])
    # What a printed page has left, given about 115 letters to a line.
    lines = sum(len(x.question + text) // 115 + 1.4 for x in replies for text in x.paragraphs)
    room = max(int(48 - 1.1 * lines) // len(verdicts), 6)
    rows, is_short = list[ForestRow](), False
    for each in verdicts:
        heading = "Everyone" if len(verdicts) == 1 else " against ".join(each.words.arms)
        table = each.findings.get(SUBGROUPS)
        own, has_more = forest_rows(each, table, room, heading)
        rows, is_short = rows + own, is_short or has_more
    figure = draw_forest(first, rows, OFF_SCREEN)
    return Section("", [*replies, _picture(figure, _forest_caption(first, rows, is_short))])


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
        *modifier_section(verdict),
        *_all_subgroups(verdict),
        Section("The effect along each characteristic", _curves(verdict, _MOST_PANELS)),
        Section("Checks", _checks(verdict)),
    ]


def _all_subgroups(verdict: Verdict) -> list[Section]:
    """Give the forest plot's figures as text, which can be copied and read aloud."""
    if not has_subgroups(verdict.findings):
        return []
    subgroups = verdict.findings.get(SUBGROUPS)
    rows = forest_rows(verdict, subgroups)[0]
    cells, heading = [], ""
    for row in rows:
        if row.kind == "heading":
            heading = row.label
        else:
            label = f"{heading}: {row.label}" if heading else row.label
            cells.append([label, row.counts, *row.outcomes, row.estimate])
    has_arms = verdict.setup.labels.treatment is not None
    words = verdict.words
    header = [
        "Subgroup",
        words.rows_header,
        *words.arm_headers,
        f"{words.scale.noun.capitalize()} ({verdict.level} interval)",
    ]
    kept = [0, 1, 2, 3, 4] if has_arms else [0, 1, 4]
    table = Table(
        [[row[at] for at in kept] for row in cells],
        [header[at] for at in kept],
        "l" + "r" * (len(kept) - 1),
    )
    note = f" {WITHHELD}" * bool(np.isnan(subgroups.counts[0]).any())
    sections = [Section("Every subgroup", [table, f"{words.axis_label}.{note}"])]
    return sections + take_up_sections(verdict)


def _curves(verdict: Verdict, most: int) -> list[Block]:
    names = list(verdict.setup.labels.modifiers)
    clearest = sorted(names, key=lambda name: verdict.modifier_pvalues.get(name, 2))[:most]
    shown = [name for name in names if name in clearest]
    caption = (
        "The estimated effect along each characteristic. The bands show its uncertainty: where "
        "the outer band holds the average, a bump or a dip may be chance. The p-values are "
        "adjusted."
    )
    caption += f" These {most} have the smallest p-values." if len(names) > most else ""
    groups = (
        shown[first : first + _PANELS_A_FIGURE] for first in range(0, len(shown), _PANELS_A_FIGURE)
    )
    return [_picture(plot_cate(verdict, each, OFF_SCREEN), caption) for each in groups]


def _checks(verdict: Verdict) -> list[Block]:
    findings, overlap = verdict.findings, verdict.setup.overlap
    figures = [
        (
            plot_null(findings, None, OFF_SCREEN),
            "Each observed statistic against the values that chance alone would give.",
        ),
    ]
    if overlap is not None and overlap.low < overlap.high:
        caption = "The probability of treatment in each arm. Both should cover the same range."
        figures.append((plot_overlap(verdict.words, OFF_SCREEN), caption))
    return list(itertools.starmap(_picture, figures))


def _methods(verdicts: Sequence[Verdict]) -> list[Section]:
    setup = verdicts[0].setup
    versions = ", ".join(f"{name} {version}" for name, version in setup.versions.items())
    texts = [methods(verdicts[0].words)]
    if len(verdicts) > 1:
        texts.append(
            "The other arms were analysed alike, on shared draws. P-values were adjusted over "
            "arms by Westfall and Young's step-down, and those for a change of direction by "
            "Holm's."
        )
    return [
        Section("Data and settings", [settings_table(each.words) for each in verdicts]),
        Section("Methods", texts),
        Section("To reproduce", [Code(setup.call), f"{capitalised(seeds(setup))}. {versions}."]),
    ]

"""The summary of one fit, and of several side by side."""

from collections.abc import Sequence
from dataclasses import replace

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._core import single_threaded_blas
from ..disclosure import disclose
from ..inference import TESTS, ArmFindings, Findings
from ._answers import answers
from ._methods import settings_table
from ._names import Words
from ._tables import (
    arms_section,
    average,
    confirmed_sections,
    figures_of,
    risk_sections,
    take_up_sections,
    tests_section,
)
from ._targeting import Targeted, targeting_blocks
from ._trust import warnings_of
from ._verdict import Verdict
from ._wording import Wording
from .formats._document import Section, Table
from .formats._html import as_html, html_table
from .formats._latex import as_latex, latex_table
from .formats._markdown import as_markdown
from .formats._text import as_csv, as_text, csv_rows

TITLE = "Tests of treatment effect heterogeneity"


class _TextTable(SimpleTable):
    """One of a summary's tables, whose formats keep the analyst's names as text too."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.all_rows)
        self._table = table

    def as_html(self, **formats: object) -> str:
        return html_table(self._table)

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        return latex_table(self._table)

    def as_csv(self, **formats: object) -> str:
        return csv_rows(self._table.all_rows)

    def _repr_latex_(self, **formats: object) -> None:
        """Leave notebooks the HTML."""


class HetTestSummary(Summary):
    """A statsmodels Summary whose every format keeps the analyst's names as text."""

    def __init__(self, title: str, sections: Sequence[Section]) -> None:
        super().__init__()
        self._content = title, sections
        blocks = (block for section in sections for block in section.blocks)
        self.tables = [_TextTable(b) for b in blocks if isinstance(b, Table)]

    def _with_extra_text(self) -> tuple[str, Sequence[Section]]:
        title, sections = self._content
        extra = [Section("Further notes", self.extra_txt.splitlines())] if self.extra_txt else []
        return title, [*sections, *extra]

    def as_text(self) -> str:
        return as_text(*self._with_extra_text())

    def as_html(self) -> str:
        return as_html(*self._with_extra_text())

    def as_latex(self) -> str:
        return as_latex(*self._with_extra_text())

    def as_csv(self) -> str:
        return as_csv(*self._with_extra_text())

    def as_markdown(self) -> str:
        return as_markdown(*self._with_extra_text())

    def _repr_latex_(self) -> None:
        """Leave notebooks the HTML, since MathJax cannot set tables."""

    def __repr__(self) -> str:
        return self.as_text()


def verdicts_of(
    findings: Findings | ArmFindings, alpha: float, labels: Words = None, better: str | None = None
) -> list[Verdict]:
    """Pass one fit, or each arm's, through the gate."""
    if isinstance(findings, Findings):
        return [Verdict(Wording(disclose(findings), labels, better), alpha)]
    every = list(findings.by_arm.values())
    return [
        Verdict(Wording(disclose(each, every), labels, better), alpha, adjusted, len(every))
        for each, adjusted in zip(every, findings.adjusted)
    ]


def summarise(
    findings: Findings | ArmFindings, alpha: float, labels: Words, better: str | None
) -> Summary:
    with single_threaded_blas():
        verdicts = verdicts_of(findings, alpha, labels, better)
        has_arms = isinstance(findings, ArmFindings)
        details, settings = list[Section](), list[Section]()
        for each in verdicts:
            arm = f": {each.words.arm}" * has_arms
            own = confirmed_sections(each) + risk_sections(each) + take_up_sections(each)
            details += [replace(x, heading=x.heading + arm) for x in own]
            settings.append(Section(f"Data and settings{arm}", [settings_table(each.words)]))
        tests = arms_section(verdicts) if has_arms else tests_section(verdicts[0])
        return HetTestSummary(TITLE, [Section("", answers(verdicts)), *details, tests, *settings])


def summarise_targeting(found: Targeted) -> Summary:
    setup = disclose(found.words.findings).setup
    warnings = [f"Warning: {text}" for text in setup.warnings]
    return HetTestSummary(
        "Whom to treat first", [Section("", [*warnings, *targeting_blocks(found)])]
    )


def notebook_table(findings: Findings | ArmFindings) -> str:
    """Show the tests alone, which takes no further work."""
    verdicts = verdicts_of(findings, 0.05)
    if isinstance(findings, ArmFindings):
        return as_html(TITLE, [arms_section(verdicts)])
    warnings = [f"Warning: {text}" for text in warnings_of(verdicts[0])]
    return as_html(TITLE, [Section("", warnings), tests_section(verdicts[0], "")])


def side_by_side(fits: Sequence[Findings], names: Sequence[str] | None, alpha: float) -> Summary:
    verdicts = [Verdict(Wording(each), alpha) for each in fits]
    names = [f"({at + 1})" for at in range(len(fits))] if names is None else [*map(str, names)]
    if len(names) != len(fits):
        raise ValueError(f"names has {len(names)} entries for {len(fits)} results. Give one each.")
    columns = [*map(_column, verdicts)]
    cells = [each.values() for each in columns]
    # Four fits are as many as 80 columns hold.
    tables = [
        Table([*zip(columns[0], *cells[at : at + 4])], ["", *names[at : at + 4]])
        for at in range(0, len(fits), 4)
    ]
    note = "Estimates are maxima, and so biased away from zero. Their bounds are one-sided."
    warnings = [
        f"Warning for {name}: {text}"
        for name, each in zip(names, verdicts)
        for text in warnings_of(each)
    ]
    return HetTestSummary(TITLE, [Section("", [*warnings, *tables, note])])


def _column(verdict: Verdict) -> dict[str, str]:
    words, findings, setup, level = verdict.words, verdict.findings, verdict.setup, verdict.level
    bounds = findings.conf_int(verdict.alpha, "one-sided")
    ate, low, high = average(verdict)
    cells = {
        "Effect": words.effect_name,
        "Contrast": " against ".join(words.arms),
        "Modifiers": ", ".join(map(words.name, setup.labels.modifiers)),
        "Policy": "auto" if setup.automatic else ", ".join(c.label for c in setup.classes),
        "Rows": f"{setup.nobs:,}",
        "Delta": f"{setup.delta:g}",
        "Average effect": ate,
        f"Its {level} interval": f"[{low}, {high}]",
    }
    for test in TESTS:
        names = (f"{test.capitalize()} {x}" for x in ("estimate", f"{level} bound", "p-value"))
        cells |= zip(names, figures_of(findings, bounds, test))
    return cells

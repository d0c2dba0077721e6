"""The summary of one fit, and of several side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._core import Analysis, check_alpha
from ..inference import TESTS, Findings
from . import _document, _words
from ._document import Section, Table

TITLE = "Tests of treatment effect heterogeneity"


class _TextTable(SimpleTable):
    """One of a summary's tables, whose formats keep the analyst's names as text too."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.all_rows)
        self._table = table

    def as_html(self, **formats: object) -> str:
        return _document.html_table(self._table)

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        return _document.latex_table(self._table)

    def as_csv(self, **formats: object) -> str:
        return _document.csv_rows(self._table.all_rows)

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
        return _document.as_text(*self._with_extra_text())

    def as_html(self) -> str:
        return _document.as_html(*self._with_extra_text())

    def as_latex(self) -> str:
        return _document.as_latex(*self._with_extra_text())

    def as_csv(self) -> str:
        return _document.as_csv(*self._with_extra_text())

    def _repr_latex_(self) -> None:
        """Leave notebooks the HTML, since MathJax cannot set tables."""

    def __repr__(self) -> str:
        return self.as_text()


def summarise(findings: Findings, alpha: float) -> Summary:
    alpha = check_alpha(alpha)
    sections = [
        Section("", [analysis_table(findings.analysis)]),
        tests_section(findings, alpha),
        rules_section(findings),
        Section("Reading", reading(findings, alpha, always_bound=False)),
        *warnings_section(findings, alpha),
    ]
    return HetTestSummary(TITLE, sections)


def _sample(analysis: Analysis) -> str:
    text = f"{analysis.nobs:,} rows"
    if analysis.n_treated is not None:
        text += f" ({analysis.n_treated:,} treated, {analysis.nobs - analysis.n_treated:,} control)"
    if analysis.n_clusters:
        text += f" in {analysis.n_clusters:,} clusters"
    if analysis.effective_size is not None:
        text += f"; weighted, worth {analysis.effective_size:,.0f}"
    if analysis.n_censored is not None:
        text += f"; {analysis.n_censored:,} censored before the horizon"
    if analysis.n_unobserved:
        text += f"; {analysis.n_unobserved:,} outcomes missing at random"
    return text


def _overlap(analysis: Analysis) -> str:
    overlap = analysis.overlap
    assert overlap is not None
    low, high = f"{overlap.low:.3g}", f"{overlap.high:.3g}"
    span = low if low == high else f"{low} to {high}"
    if overlap.known:
        return f"known propensity {span}"
    bounds = f"[{overlap.bounds[0]:.3g}, {overlap.bounds[1]:.4g}]"
    return f"propensity {span}; {overlap.n_clipped:,} rows clipped to {bounds}"


def _models(analysis: Analysis) -> str:
    roles: dict[str, list[str]] = {}
    for role, model in analysis.models.items():
        roles.setdefault(model, []).append(role)
    return "; ".join(f"{', '.join(names)}: {model}" for model, names in roles.items())


def _policy(analysis: Analysis) -> str:
    floor = any(each.weighting != "none" for each in analysis.classes)
    text = ("auto: " if analysis.automatic else "") + _words.searched(analysis)
    return text + (f"; rules of {analysis.min_rule_size} rows or more" if floor else "")


def analysis_table(analysis: Analysis) -> Table:
    labels, has_arms = analysis.labels, analysis.labels.treatment is not None
    dropped = "; ".join(f"{count:,} {why}" for why, count in labels.left_out.items())
    rows = {
        "Outcome": labels.outcome if analysis.horizon is not None else "",
        "Effect": _words.effect_name(analysis),
        "Contrast": _words.contrast(analysis) if has_arms else "",
        "Modifiers": ", ".join(labels.modifiers),
        "Covariates": ", ".join(labels.covariates),
        "Sample": _sample(analysis),
        "Dropped": dropped or "none",
        "Nuisance": _models(analysis),
        "Overlap": _overlap(analysis) if has_arms else "",
        "Policy": _policy(analysis),
        "Draws": f"{analysis.n_boot:,} ({analysis.multipliers}), {_words.seeds(analysis)}",
    }
    return Table([[name, text] for name, text in rows.items() if text])


def _nulls(analysis: Analysis) -> dict[str, str]:
    delta = f"{analysis.delta:g}"
    return {
        "quantitative": "the effect is the same for all",
        "qualitative": "it does not change sign"
        if analysis.delta == 0
        else f"it does not cross {delta}",
        "positive": f"it is above {delta} for no one",
        "negative": f"it is below {delta} for no one",
    }


def _bound(findings: Findings, bounds: pd.DataFrame, test: str) -> str:
    end, sign = (1, "<=") if test == "negative" else (0, ">=")
    return f"{sign} {_words.number(bounds.loc[test, end], findings.standard_error)}"


def average(findings: Findings, bounds: pd.DataFrame) -> list[str]:
    values = findings.ate, *bounds.loc["ate"]
    return [_words.number(value, findings.standard_error) for value in values]


def tests_section(findings: Findings, alpha: float) -> Section:
    bounds, level = findings.conf_int(alpha, "one-sided"), _words.confidence(alpha)
    rows = [
        [
            test.capitalize(),
            null,
            _words.number(findings.params[test], findings.standard_error),
            _bound(findings, bounds, test),
            _words.pvalue_of(findings, test),
        ]
        for test, null in _nulls(findings.analysis).items()
    ]
    ate, low, high = average(findings, bounds)
    beyond = "" if findings.analysis.delta == 0 else f", less {findings.analysis.delta:g},"
    return Section(
        "Tests",
        [
            Table(
                rows, ["Test", "Null hypothesis", "Estimate", f"{level} bound", "p-value"], "llrrr"
            ),
            f"Average effect: {ate} ({level} interval {low} to {high}).",
            "Estimates are per person in the whole population. Quantitative: the mean distance of "
            "the effect from its average. Qualitative: the best rule's gain over treating everyone "
            f"or no one. Positive, negative: a subgroup's effect{beyond} times its share. As "
            "maxima they are biased away from zero; the one-sided bounds allow for that and hold "
            "over all rules. The far ends in conf_int() hold only for the best rule in the class.",
        ],
    )


def rules_section(findings: Findings) -> Section:
    delta, rows = f"{findings.analysis.delta:g}", []
    titles = "Above average", f"Above {delta}", f"Below {delta}"
    for title, test in zip(titles, findings.tests.values()):
        rows.append([title, str(test.rule), _words.percent(test.rule.share)])
    header = ["Effect seems", "Subgroup (found by search, so not itself confirmed)", "Share"]
    return Section("Best rules", [Table(rows, header, "llr")])


def reading(findings: Findings, alpha: float, *, always_bound: bool) -> list[str]:
    lines = _words.reading(findings, alpha)
    if not (always_bound or findings.details.is_quick):
        return [*lines, "For bounds on the subgroup effects, call effect_bounds()."]
    bounds = findings.effect_bounds(alpha)
    ends = bounds.max_effect_at_least, bounds.min_effect_at_most
    if not np.isfinite(ends).all():
        return lines
    most, least = (_words.number(end, findings.standard_error) for end in ends)
    text = (
        f"Some subgroup's effect is at least {most}, and some subgroup's is at most {least} "
        f"(each at {_words.confidence(alpha)} confidence)."
    )
    return [*lines, text + (" One common effect could satisfy both." if ends[0] <= ends[1] else "")]


def warnings_section(findings: Findings, alpha: float) -> list[Section]:
    notes = [*findings.analysis.warnings, *_words.monte_carlo_notes(findings, alpha)]
    return [Section("Warnings", notes)] if notes else []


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


def side_by_side(fits: Sequence[Findings], names: Sequence[str] | None, alpha: float) -> Summary:
    alpha = check_alpha(alpha)
    names = [f"({at + 1})" for at in range(len(fits))] if names is None else [*map(str, names)]
    if len(names) != len(fits):
        raise ValueError(f"names has {len(names)} entries for {len(fits)} results. Give one each.")
    columns = [_column(findings, alpha) for findings in fits]
    rows = [[cells[0][0], *(text for _, text in cells)] for cells in zip(*columns)]
    # Four fits are as many as 80 columns hold.
    tables = [
        Table([[row[0], *row[1 + at : 5 + at]] for row in rows], ["", *some], "l" + "r" * len(some))
        for at in range(0, len(fits), 4)
        for some in [names[at : at + 4]]
    ]
    note = "Estimates are maxima, and so biased away from zero. Their bounds are one-sided."
    notes = [
        f"{name}: {text}"
        for name, findings in zip(names, fits)
        for section in warnings_section(findings, alpha)
        for text in section.blocks
    ]
    warnings = [Section("Warnings", notes)] if notes else []
    return HetTestSummary(TITLE, [Section("", [*tables, note]), *warnings])


def _column(findings: Findings, alpha: float) -> list[tuple[str, str]]:
    analysis, level = findings.analysis, _words.confidence(alpha)
    bounds = findings.conf_int(alpha, "one-sided")
    ate, low, high = average(findings, bounds)
    cells = [
        ("Outcome", analysis.labels.outcome),
        ("Modifiers", ", ".join(analysis.labels.modifiers)),
        ("Policy", "auto" if analysis.automatic else ", ".join(c.label for c in analysis.classes)),
        ("Rows", f"{analysis.nobs:,}"),
        ("Delta", f"{analysis.delta:g}"),
        ("Average effect", ate),
        (f"Its {level} interval", f"[{low}, {high}]"),
    ]
    for test in TESTS:
        name = test.capitalize()
        cells += [
            (f"{name} estimate", _words.number(findings.params[test], findings.standard_error)),
            (f"{name} {level} bound", _bound(findings, bounds, test)),
            (f"{name} p-value", _words.pvalue_of(findings, test)),
        ]
    return cells

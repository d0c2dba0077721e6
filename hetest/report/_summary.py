"""The summary of one fit, and of several side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .._checks import check_alpha
from .._record import TESTS, Record, Setup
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


def summarise(record: Record, alpha: float) -> Summary:
    alpha = check_alpha(alpha)
    sections = [
        Section("", [setup_table(record.setup)]),
        tests_section(record, alpha),
        rules_section(record),
        Section("Reading", reading(record, alpha, always_bound=False)),
        *warnings_section(record, alpha),
    ]
    return HetTestSummary(TITLE, sections)


def _sample(setup: Setup) -> str:
    text = f"{setup.nobs:,} rows"
    if setup.n_treated is not None:
        text += f" ({setup.n_treated:,} treated, {setup.nobs - setup.n_treated:,} control)"
    if setup.n_clusters:
        text += f" in {setup.n_clusters:,} clusters"
    if setup.effective_size is not None:
        text += f"; weighted, worth {setup.effective_size:,.0f}"
    if setup.n_censored is not None:
        text += f"; {setup.n_censored:,} censored before the horizon"
    if setup.n_unobserved:
        text += f"; {setup.n_unobserved:,} outcomes missing at random"
    return text


def _overlap(setup: Setup) -> str:
    overlap = setup.overlap
    assert overlap is not None
    low, high = f"{overlap.low:.3g}", f"{overlap.high:.3g}"
    span = low if low == high else f"{low} to {high}"
    if overlap.known:
        return f"known propensity {span}"
    bounds = f"[{overlap.bounds[0]:.3g}, {overlap.bounds[1]:.4g}]"
    return f"propensity {span}; {overlap.n_clipped:,} rows clipped to {bounds}"


def _models(setup: Setup) -> str:
    roles: dict[str, list[str]] = {}
    for role, model in setup.models.items():
        roles.setdefault(model, []).append(role)
    return "; ".join(f"{', '.join(names)}: {model}" for model, names in roles.items())


def _policy(setup: Setup) -> str:
    floor = any(each.weighting != "none" for each in setup.classes)
    text = "auto: " * setup.automatic + _words.searched(setup)
    return text + f"; rules of {setup.min_rule_size} rows or more" * floor


def setup_table(setup: Setup) -> Table:
    labels, has_arms = setup.labels, setup.labels.treatment is not None
    dropped = "; ".join(f"{count:,} {why}" for why, count in labels.left_out.items())
    rows = {
        "Outcome": labels.outcome * (setup.horizon is not None),
        "Effect": _words.effect_name(setup),
        "Contrast": _words.contrast(setup) * has_arms,
        "Modifiers": ", ".join(labels.modifiers),
        "Covariates": ", ".join(labels.covariates),
        "Sample": _sample(setup),
        "Dropped": dropped or "none",
        "Nuisance": _models(setup),
        "Overlap": _overlap(setup) if has_arms else "",
        "Policy": _policy(setup),
        "Draws": f"{setup.n_boot:,} ({setup.multipliers}), {_words.seeds(setup)}",
    }
    return Table([[name, text] for name, text in rows.items() if text])


def _nulls(setup: Setup) -> dict[str, str]:
    delta = f"{setup.delta:g}"
    return {
        "quantitative": "the effect is the same for all",
        "qualitative": "it does not change sign"
        if setup.delta == 0
        else f"it does not cross {delta}",
        "positive": f"it is above {delta} for no one",
        "negative": f"it is below {delta} for no one",
    }


def _bound(record: Record, bounds: pd.DataFrame, test: str) -> str:
    end, sign = (1, "<=") if test == "negative" else (0, ">=")
    return f"{sign} {_words.number(bounds.loc[test, end], record.findings.standard_error)}"


def average(record: Record, bounds: pd.DataFrame) -> list[str]:
    values = record.findings.ate, *bounds.loc["ate"]
    return [_words.number(value, record.findings.standard_error) for value in values]


def tests_section(record: Record, alpha: float) -> Section:
    bounds, level = record.conf_int(alpha, "one-sided"), _words.confidence(alpha)
    rows = [
        [
            test.capitalize(),
            null,
            _words.number(record.params[test], record.findings.standard_error),
            _bound(record, bounds, test),
            _words.pvalue_of(record, test),
        ]
        for test, null in _nulls(record.setup).items()
    ]
    ate, low, high = average(record, bounds)
    beyond = "" if record.setup.delta == 0 else f", less {record.setup.delta:g},"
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


def rules_section(record: Record) -> Section:
    delta, rows = f"{record.setup.delta:g}", []
    titles = "Above average", f"Above {delta}", f"Below {delta}"
    for title, test in zip(titles, record.findings.tests.values()):
        rows.append([title, str(test.rule), _words.percent(test.rule.share)])
    header = ["Effect seems", "Subgroup (found by search, so not itself confirmed)", "Share"]
    return Section("Best rules", [Table(rows, header, "llr")])


def reading(record: Record, alpha: float, *, always_bound: bool) -> list[str]:
    lines = _words.reading(record, alpha)
    if not (always_bound or record.details.is_quick):
        return [*lines, "For bounds on the subgroup effects, call effect_bounds()."]
    bounds = record.effect_bounds(alpha)
    ends = bounds.max_effect_at_least, bounds.min_effect_at_most
    if not np.isfinite(ends).all():
        return lines
    most, least = (_words.number(end, record.findings.standard_error) for end in ends)
    text = (
        f"Some subgroup's effect is at least {most}, and some subgroup's is at most {least} "
        f"(each at {_words.confidence(alpha)} confidence)."
    )
    return [*lines, text + " One common effect could satisfy both." * (ends[0] <= ends[1])]


def warnings_section(record: Record, alpha: float) -> list[Section]:
    notes = [*record.setup.warnings, *_words.monte_carlo_notes(record, alpha)]
    return [Section("Warnings", notes)] if notes else []


def summary_frame(record: Record, alpha: float) -> pd.DataFrame:
    rules = {name: test.rule for name, test in record.findings.tests.items()}
    rules["qualitative"] = rules["positive"]
    bounds = record.conf_int(alpha, "two-sided")
    columns = {
        "estimate": record.params,
        "lower": bounds[0],
        "upper": bounds[1],
        "pvalue": record.pvalues,
        "rule": pd.Series({name: str(rule) for name, rule in rules.items()}),
        "share": pd.Series({name: rule.share for name, rule in rules.items()}),
    }
    return pd.DataFrame(columns, index=bounds.index)


def side_by_side(records: Sequence[Record], names: Sequence[str] | None, alpha: float) -> Summary:
    alpha = check_alpha(alpha)
    names = (
        [f"({at + 1})" for at in range(len(records))] if names is None else list(map(str, names))
    )
    if len(names) != len(records):
        raise ValueError(
            f"names has {len(names)} entries for {len(records)} results. Give one each."
        )
    columns = [_column(record, alpha) for record in records]
    rows = [[cells[0][0], *(text for _, text in cells)] for cells in zip(*columns)]
    # Four fits are as many as 80 columns hold.
    tables = [
        Table([[row[0], *row[1 + at : 5 + at]] for row in rows], ["", *some], "l" + "r" * len(some))
        for at in range(0, len(records), 4)
        for some in [names[at : at + 4]]
    ]
    note = "Estimates are maxima, and so biased away from zero. Their bounds are one-sided."
    notes = [
        f"{name}: {text}"
        for name, record in zip(names, records)
        for section in warnings_section(record, alpha)
        for text in section.blocks
    ]
    return HetTestSummary(
        TITLE, [Section("", [*tables, note])] + [Section("Warnings", notes)] * bool(notes)
    )


def _column(record: Record, alpha: float) -> list[tuple[str, str]]:
    setup, level = record.setup, _words.confidence(alpha)
    bounds = record.conf_int(alpha, "one-sided")
    ate, low, high = average(record, bounds)
    cells = [
        ("Outcome", setup.labels.outcome),
        ("Modifiers", ", ".join(setup.labels.modifiers)),
        ("Policy", "auto" if setup.automatic else ", ".join(c.label for c in setup.classes)),
        ("Rows", f"{setup.nobs:,}"),
        ("Delta", f"{setup.delta:g}"),
        ("Average effect", ate),
        (f"Its {level} interval", f"[{low}, {high}]"),
    ]
    for test in TESTS:
        name = test.capitalize()
        cells += [
            (
                f"{name} estimate",
                _words.number(record.params[test], record.findings.standard_error),
            ),
            (f"{name} {level} bound", _bound(record, bounds, test)),
            (f"{name} p-value", _words.pvalue_of(record, test)),
        ]
    return cells

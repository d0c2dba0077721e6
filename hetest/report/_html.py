"""The self-contained HTML report."""

import base64
import html
import io
import os

from matplotlib.figure import Figure

from .._core import check_alpha, check_destination, write_atomically
from ..inference import TESTS, Findings
from . import _summary, _words
from ._axes import OFF_SCREEN
from ._document import Section, Table, escape_html, html_sections
from ._plot_checks import plot_null, plot_overlap
from ._plot_effects import plot_cate, plot_delta
from ._plot_rules import plot_rule

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 50rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .5rem; break-after: avoid; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums;
        border-block: 1.5px solid #222; break-inside: avoid; }
th, td { padding: .25rem .5rem; vertical-align: top; }
thead th { border-bottom: 1px solid #222; }
tbody th { font-weight: 600; }
figure { margin: 1.5rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
figcaption { font-size: .9rem; color: #555; }
.findings { border-left: 4px solid #0072B2; padding: 0 1rem; }
.findings h2 { margin-top: 1rem; }
.warnings { border-left: 4px solid #E69F00; padding: 0 1rem; }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem; }
@page { margin: 18mm; }
@media print { body { font-size: 10pt; margin: 0; max-width: none; } }
"""


def write_report(findings: Findings, path: str | os.PathLike[str], alpha: float) -> None:
    alpha, target, analysis = check_alpha(alpha), check_destination(path), findings.analysis
    title = f"Does the effect{_of_what(findings)} vary with {_words.modifier_list(analysis)}?"
    lines = _summary.reading(findings, alpha, always_bound=True)
    lines.insert(0, _average_effect(findings, alpha))
    warnings = _summary.warnings_section(findings, alpha)
    if warnings:
        lines.append("Read the warnings below before acting on these findings.")
    tables = [
        _summary.tests_section(findings, alpha),
        _summary.rules_section(findings),
        *_modifier_section(findings),
        Section("Data and settings", [_summary.analysis_table(analysis)]),
    ]
    versions = ", ".join(f"{name} {version}" for name, version in analysis.versions.items())
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape_html(title)}</h1>",
        f'<div class="findings">{html_sections([Section("Findings", lines)], 2)}</div>',
        html_sections(tables, 2),
        "<h2>Figures</h2>",
        *_figures(findings, alpha),
        (f'<div class="warnings">{html_sections(warnings, 2)}</div>' if warnings else ""),
        html_sections([Section("Methods", [_words.methods(findings)])], 2),
        f"<h2>To reproduce</h2>\n<pre>{escape_html(analysis.call)}</pre>",
        f"<p>{escape_html(_words.seeds(analysis).capitalize())}. {escape_html(versions)}.</p>",
        "</body>\n</html>\n",
    ]
    write_atomically(target, "\n".join(parts).encode())


def _of_what(findings: Findings) -> str:
    labels = findings.analysis.labels
    return "" if labels.treatment is None else f" of {labels.treatment} on {labels.outcome}"


def _average_effect(findings: Findings, alpha: float) -> str:
    analysis = findings.analysis
    ate, low, high = _summary.average(findings, findings.conf_int(alpha, "one-sided"))
    what = ""
    if analysis.labels.treatment is not None:
        what = f" ({_words.effect_name(analysis)}, {_words.contrast(analysis)})"
    return (
        f"Among {analysis.nobs:,} observations, the average effect{what} is {ate}, with a "
        f"{_words.confidence(alpha)} interval from {low} to {high}."
    )


def _modifier_section(findings: Findings) -> list[Section]:
    table = findings.by_modifier_if_any()
    if table is None or len(table) == 1:
        return []
    columns = [f"{test}{suffix}" for test in TESTS[:2] for suffix in ("", "_adjusted")]
    rows = [
        [str(name), *(_words.pvalue(p, findings.analysis.n_boot) for p in pvalues)]
        for name, pvalues in table[columns].iterrows()
    ]
    header = ["Modifier", "Quantitative p", "adjusted", "Qualitative p", "adjusted"]
    note = "Adjusted p-values allow for having looked at every modifier."
    return [Section("Each modifier alone", [Table(rows, header, "lrrrr"), note])]


def _figures(findings: Findings, alpha: float) -> list[str]:
    names = findings.analysis.labels.modifiers
    figures = [
        _figure(
            plot_cate(findings, names[first : first + 6], alpha, OFF_SCREEN),
            "The estimated effect along each modifier. The pointwise band holds at one value "
            "chosen in advance; the simultaneous band holds along the whole panel.",
        )
        for first in range(0, len(names), 6)
    ]
    figures += [
        _figure(
            plot_rule(findings, "quantitative", "rule", OFF_SCREEN),
            "The subgroup whose effect stands out most. A search finds one even in pure noise, "
            "so rely on it only as far as the tests do.",
        ),
        _figure(
            plot_delta(findings, alpha, OFF_SCREEN),
            "The one-sided tests, repeated against other effect sizes. Each bound is where its "
            "curve first rises above the dotted level.",
        ),
        _figure(
            plot_null(findings, None, OFF_SCREEN),
            "Each observed statistic against the values that chance alone would give.",
        ),
    ]
    overlap = findings.analysis.overlap
    if overlap is not None and overlap.low < overlap.high:
        caption = "The probability of treatment in each arm. Both should cover the same range."
        figures.append(_figure(plot_overlap(findings, OFF_SCREEN), caption))
    return figures


def _figure(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    width = round(88 * figure.get_figwidth())
    return (
        f'<figure><img src="{source}" width="{width}" alt="{caption.partition(".")[0]}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )

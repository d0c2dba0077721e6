"""A document of headings, paragraphs and tables, written as text, HTML, LaTeX or CSV.

All escaping happens here, so that whatever is put in a document stays text.
"""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 80


@dataclass(frozen=True)
class Table:
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    align: str = ""  # "l" or "r" for each column; left by default

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def sides(self) -> str:
        return self.align.ljust(len(self.all_rows[0]), "l")


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: Sequence[Table | str]


def _one_line(text: str) -> str:
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def _typeset(text: str, is_number: bool = False) -> str:
    """Use the real signs in bounds and p-values, where plain text has to spell them out."""
    where = "^" if is_number else r"(?<=\(p )"
    return re.sub(f"{where}[<>]=(?= )", lambda sign: "\u2264\u2265"[sign[0] == ">="], text)


def _fit_widths(table: Table, total: int) -> list[int]:
    """Give each column its longest cell's width, then narrow the widest until all fit."""
    widths = [max(1, *map(len, column)) for column in zip(*table.all_rows)]
    widths = [min(width, total) for width in widths]
    while sum(widths) + 2 * (len(widths) - 1) > total and max(widths) > 9:
        widths[widths.index(max(widths))] -= 1
    return widths


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(_one_line(text), width, break_on_hyphens=False) or [""]


def _text_table(table: Table) -> list[str]:
    widths, lines = _fit_widths(table, WIDTH), []
    if table.sides[-1] == "r":
        widths[0] += max(WIDTH - sum(widths) - 2 * (len(widths) - 1), 0)
    for number, row in enumerate(table.all_rows):
        cells = [_wrap(cell, width) for cell, width in zip(row, widths)]
        for at in range(max(map(len, cells))):
            pieces = (cell[at] if at < len(cell) else "" for cell in cells)
            padded = (
                piece.rjust(width) if side == "r" else piece.ljust(width)
                for piece, width, side in zip(pieces, widths, table.sides)
            )
            lines.append("  ".join(padded).rstrip())
        if table.header and number == 0:
            lines.append("-" * WIDTH)
    return lines


def as_text(title: str, sections: Sequence[Section]) -> str:
    lines = [title.center(WIDTH).rstrip(), "=" * WIDTH]
    for section in sections:
        if section.heading:
            lines += ["", section.heading]
            if not getattr(section.blocks[0], "header", ()):
                lines.append("-" * WIDTH)
        for number, block in enumerate(section.blocks):
            if number > 0 and isinstance(section.blocks[number - 1], Table):
                lines.append("")
            lines += _wrap(block, WIDTH) if isinstance(block, str) else _text_table(block)
    return "\n".join([*lines, "=" * WIDTH])


def escape_html(text: str) -> str:
    # Notebooks run MathJax over HTML; a dollar sign alone in an element cannot open a formula.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def html_table(table: Table) -> str:
    def row(cells: Sequence[str], is_header: bool) -> str:
        parts = []
        for at, (cell, side) in enumerate(zip(cells, table.sides)):
            tag = "th" if is_header or at == 0 else "td"
            scope = f' scope="{"col" if is_header else "row"}"' if tag == "th" else ""
            style = "text-align:right;white-space:nowrap" if side == "r" else "text-align:left"
            text = escape_html(_typeset(cell, side == "r"))
            parts.append(f'<{tag}{scope} style="{style}">{text}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    head = f"<thead>{row(table.header, True)}</thead>" if table.header else ""
    body = "\n".join(row(cells, False) for cells in table.rows)
    return f"<table>{head}\n<tbody>\n{body}\n</tbody></table>"


def html_sections(sections: Sequence[Section], level: int) -> str:
    parts = []
    for section in sections:
        if section.heading:
            parts.append(f"<h{level}>{escape_html(section.heading)}</h{level}>")
        for block in section.blocks:
            if isinstance(block, str):
                parts.append(f"<p>{escape_html(_typeset(block))}</p>")
            else:
                parts.append(html_table(block))
    return "\n".join(parts)


def as_html(title: str, sections: Sequence[Section]) -> str:
    body = html_sections(sections, 4)
    return f'<div style="max-width:50em">\n<h3>{escape_html(title)}</h3>\n{body}\n</div>'


_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u2264": r"\ensuremath{\leq}",
    "\u2265": r"\ensuremath{\geq}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_OWN_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
# pdfLaTeX reads accented Latin letters by itself, but not Greek ones.
for _at, _name in enumerate(_GREEK.split()):
    _LATEX[chr(0x3B1 + _at)] = "o" if _name == "omicron" else rf"\ensuremath{{\{_name}}}"
    if _name in _OWN_CAPITALS.split():
        _LATEX[chr(0x391 + _at)] = rf"\ensuremath{{\{_name.capitalize()}}}"


def _escape_latex(text: str) -> str:
    escaped = "".join(
        _LATEX.get(char, char) for char in _one_line(text).replace(" <= ", " \u2264 ")
    )
    escaped = re.sub(r"(?<![\w-])-(?=\.?\d)", r"\\ensuremath{-}", escaped)
    return escaped.replace("--", "-{}-")


def latex_table(table: Table) -> str:
    widths = _fit_widths(table, 76)
    longest = [max(map(len, column)) for column in zip(*table.all_rows)]
    columns = "".join(
        side if width >= needed else f"p{{{width / 84:.2f}\\linewidth}}"
        for side, width, needed in zip(table.sides, widths, longest)
    )

    def cell(text: str, wraps: bool) -> str:
        return (r"\raggedright " if wraps else "") + _escape_latex(_typeset(text, is_number=True))

    wrapped = [width < needed for width, needed in zip(widths, longest)]
    lines = [" & ".join(map(cell, row, wrapped)) + r" \tabularnewline" for row in table.all_rows]
    if table.header:
        lines.insert(1, r"\hline")
    opening = r"\noindent\begin{tabular}{@{}" + columns + "@{}}"
    return "\n".join([opening, r"\hline", *lines, r"\hline", r"\end{tabular}\smallskip"])


def as_latex(title: str, sections: Sequence[Section]) -> str:
    parts = [
        r"\begingroup\small\renewcommand{\arraystretch}{1.15}",
        rf"\noindent\textbf{{\large {_escape_latex(title)}}}\medskip",
    ]
    for section in sections:
        if section.heading:
            parts.append(
                rf"\medskip\noindent\textbf{{{_escape_latex(section.heading)}}}\nopagebreak\smallskip"
            )
        for block in section.blocks:
            if isinstance(block, str):
                parts.append(r"\noindent " + _escape_latex(block))
            else:
                parts.append(latex_table(block))
    return "\n\n".join([*parts, r"\endgroup"]) + "\n"


def _escape_cell(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    is_number = re.fullmatch(r"-?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)", text)
    return "'" + text if text.lstrip().startswith(tuple("=+-@")) and not is_number else text


def as_csv(title: str, sections: Sequence[Section]) -> str:
    rows: list[Sequence[str]] = [[title]]
    for section in sections:
        rows += [[], [section.heading]] if section.heading else []
        for block in section.blocks:
            rows += [[block]] if isinstance(block, str) else block.all_rows
    return csv_rows(rows)


def csv_rows(rows: Sequence[Sequence[str]]) -> str:
    width, out = max(map(len, rows)), io.StringIO()
    padded = (
        [*(_escape_cell(_one_line(c)) for c in row), *[""] * (width - len(row))] for row in rows
    )
    csv.writer(out, lineterminator="\n").writerows(padded)
    return out.getvalue()

"""Write a document as LaTeX that needs no package."""

import re
from collections.abc import Sequence

from ._document import Section, Table, fit_widths, one_line, plain_blocks, typeset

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
    escaped = "".join(_LATEX.get(char, char) for char in typeset(one_line(text)))
    escaped = re.sub(r"(?<![\w-])-(?=\.?\d)", r"\\ensuremath{-}", escaped)
    return escaped.replace("--", "-{}-")


def latex_table(table: Table) -> str:
    widths = fit_widths(table, 76)
    longest = [max(map(len, column)) for column in zip(*table.all_rows)]
    columns = "".join(
        side if width >= needed else f"p{{{width / 84:.2f}\\linewidth}}"
        for side, width, needed in zip(table.sides, widths, longest)
    )

    def cell(text: str, wraps: bool) -> str:
        return (r"\raggedright " if wraps else "") + _escape_latex(text)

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
        for block in plain_blocks(section):
            if isinstance(block, str):
                parts.append(r"\noindent " + _escape_latex(block))
            else:
                parts.append(latex_table(block))
    return "\n\n".join([*parts, r"\endgroup"]) + "\n"

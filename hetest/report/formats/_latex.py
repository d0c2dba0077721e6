"""Write a document as LaTeX: a whole article, or a fragment that needs no package."""

import re
import textwrap
from collections.abc import Callable, Sequence

from ._document import (
    Answer,
    Block,
    Code,
    Picture,
    Section,
    Table,
    fit_widths,
    one_line,
    plain_blocks,
    typeset,
)

_PREAMBLE = r"""\documentclass{article}
\usepackage[textwidth=7in,top=0.8in,bottom=0.9in]{geometry}
\usepackage{graphicx,longtable}
\parindent=0pt \parskip=5pt \sloppy \renewcommand{\arraystretch}{1.15}
\begin{document}"""
_ROWS_A_PAGE = 30  # with room for some to wrap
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
    "\u2212": r"\ensuremath{-}",
    "\u2248": r"\ensuremath{\approx}",
    "\u2264": r"\ensuremath{\leq}",
    "\u2260": r"\ensuremath{\neq}",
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


def latex_table(table: Table, total: int = 76, environment: str = "tabular") -> str:
    """`total` is how many letters a line holds."""
    widths = fit_widths(table, total)
    wrapped = [width < max(map(len, own)) for width, own in zip(widths, zip(*table.rows))]

    def paragraph(letters: int) -> str:
        return f"p{{{letters / (total + 8):.3f}\\linewidth}}"

    columns = "".join(
        paragraph(x) if wraps else side for side, x, wraps in zip(table.sides, widths, wrapped)
    )

    def cell(number: int, at: int) -> str:
        text = table.all_rows[number][at]
        if table.header and number == 0 and len(text) > widths[at] and not wrapped[at]:
            return _stacked(text, widths[at], table.sides[at])
        text = _escape_latex(text)
        if at == 0:
            text = rf"\textbf{{{text}}}" if table.is_heading(number) else text
            text = r"\quad " * table.is_indented(number) + text
            if (span := table.span(number)) > 1:
                return rf"\multicolumn{{{span}}}{{@{{}}{paragraph(sum(widths[:span]))}}}{{{text}}}"
        return r"\raggedright " * wrapped[at] + text

    def line(number: int) -> str:
        places = 0, *range(table.span(number), len(widths))
        return " & ".join(cell(number, at) for at in places) + r" \tabularnewline"

    lines = [*map(line, range(len(table.all_rows)))]
    if table.header:
        lines.insert(1, r"\hline" + r"\endhead" * (environment == "longtable"))
    opening = rf"\noindent\begin{{{environment}}}{{@{{}}{columns}@{{}}}}"
    return "\n".join([opening, r"\hline", *lines, r"\hline", rf"\end{{{environment}}}\smallskip"])


def _stacked(text: str, width: int, side: str) -> str:
    lines = (
        x for own in text.split("\n") for x in textwrap.wrap(own, width, break_long_words=False)
    )
    body = r"\\".join(map(_escape_latex, lines))
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{body}\end{{tabular}}"


def as_article(title: str, sections: Sequence[Section], link: Callable[[Picture], str]) -> str:
    """Write a whole document. `link` gives the path of a picture."""
    parts = [_PREAMBLE, rf"\section*{{{_escape_latex(title)}}}"]
    for section in sections:
        parts += [r"\clearpage"] * section.starts_a_page
        parts += [rf"\subsection*{{{_escape_latex(section.heading)}}}"] * bool(section.heading)
        parts += [_block(block, link) for block in section.blocks]
    return "\n\n".join([*parts, r"\end{document}"]) + "\n"


def _block(block: Block, link: Callable[[Picture], str]) -> str:
    if isinstance(block, Table):
        # A longtable's columns line up only on a second run.
        environment = "longtable" if len(block.rows) > _ROWS_A_PAGE else "tabular"
        return "{\\footnotesize\\tabcolsep=4pt\n" + latex_table(block, 124, environment) + "}"
    if isinstance(block, Answer):
        question = rf"\textbf{{{_escape_latex(block.question)}}} "
        return question + "\n\n".join(map(_escape_latex, block.paragraphs))
    if isinstance(block, Picture):
        size = rf"width={min(block.inches, 7):.2f}in,height=0.8\textheight,keepaspectratio"
        caption = _escape_latex(block.caption)
        figure = rf"\includegraphics[{size}]{{{link(block)}}}\par{{\small {caption}}}"
        return rf"\begin{{minipage}}{{\linewidth}}{figure}\end{{minipage}}"
    if isinstance(block, Code):
        return rf"{{\raggedright\ttfamily {_escape_latex(block.text)}\par}}"
    return _escape_latex(block)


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

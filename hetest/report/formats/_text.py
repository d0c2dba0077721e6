"""Write a document as text of 80 columns, or as CSV."""

import csv
import io
import re
import textwrap
from collections.abc import Sequence

from ._document import Answer, Block, Section, Table, fit_widths, one_line, plain_blocks

WIDTH = 80


def _wrap(text: str, width: int) -> list[str]:
    # A p-value stays on one line. No NUL is left after `one_line`, so one can hold it together.
    glued = re.sub(r"\bp (=|<=|>) (?=\d)", "p\0\\1\0", one_line(text))
    lines = textwrap.wrap(glued, width, break_on_hyphens=False) or [""]
    return [line.replace("\0", " ") for line in lines]


def _text_table(table: Table) -> list[str]:
    widths, lines = fit_widths(table, WIDTH), []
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


def _lines(block: Block) -> list[str]:
    if isinstance(block, Answer):
        paragraphs = (line for text in block.paragraphs for line in _wrap(text, WIDTH - 2))
        return [*_wrap(block.question, WIDTH), *("  " + line for line in paragraphs)]
    return _text_table(block) if isinstance(block, Table) else _wrap(str(block), WIDTH)


def as_text(title: str, sections: Sequence[Section]) -> str:
    lines = [*(line.center(WIDTH).rstrip() for line in _wrap(title, WIDTH)), "=" * WIDTH]
    for section in sections:
        if section.heading:
            lines += ["", *_wrap(section.heading, WIDTH)]
            if not getattr(section.blocks[0], "header", ()):
                lines.append("-" * WIDTH)
        for number, block in enumerate(section.blocks):
            if number > 0 and isinstance(section.blocks[number - 1], Table):
                lines.append("")
            lines += _lines(block)
    return "\n".join([*lines, "=" * WIDTH])


def _escape_cell(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    is_number = re.fullmatch(r"-?(\d[\d,]*\.?\d*(e[-+]?\d+)?|inf)", text)
    return "'" + text if text.lstrip().startswith(tuple("=+-@")) and not is_number else text


def as_csv(title: str, sections: Sequence[Section]) -> str:
    rows: list[Sequence[str]] = [[title]]
    for section in sections:
        rows += [[], [section.heading]] if section.heading else []
        for block in plain_blocks(section):
            rows += [[block]] if isinstance(block, str) else block.all_rows
    return csv_rows(rows)


def csv_rows(rows: Sequence[Sequence[str]]) -> str:
    width, out = max(map(len, rows)), io.StringIO()
    padded = (
        [*(_escape_cell(one_line(c)) for c in row), *[""] * (width - len(row))] for row in rows
    )
    csv.writer(out, lineterminator="\n").writerows(padded)
    return out.getvalue()

"""A document of headings, paragraphs, tables and pictures, in no format yet.

Each format's own file does all its escaping, so that whatever is put in a document stays text.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass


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
class Answer:
    question: str
    paragraphs: Sequence[str]
    is_warning: bool = False


@dataclass(frozen=True)
class Picture:
    png: bytes
    inches: float  # its width
    description: str
    caption: str


@dataclass(frozen=True)
class Code:
    text: str


Block = Table | Answer | Picture | Code | str


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: Sequence[Block]
    starts_a_page: bool = False


def plain_blocks(section: Section) -> list[Table | str]:
    """Flatten a section for a format that has only paragraphs and tables."""
    found: list[Table | str] = []
    for block in section.blocks:
        if isinstance(block, Answer):
            found += [f"{block.question} {block.paragraphs[0]}", *block.paragraphs[1:]]
        elif isinstance(block, Table | str):
            found.append(block)
    return found


def one_line(text: str) -> str:
    breaks = "Cc", "Cs", "Zl", "Zp"
    return "".join(
        " " if unicodedata.category(c) in breaks or c in "\ufffe\uffff" else c for c in text
    )


def typeset(text: str) -> str:
    """Use the real signs in bounds and p-values, where plain text has to spell them out."""
    signs = {"<=": "\u2264", ">=": "\u2265", "!=": "\u2260"}
    return re.sub(r"(?<![^ ])[<>!]=(?= )", lambda sign: signs[sign[0]], text)


def fit_widths(table: Table, total: int) -> list[int]:
    """Give each column its longest cell's width, then narrow the widest until all fit."""
    widths = [max(1, *map(len, column)) for column in zip(*table.all_rows)]
    widths = [min(width, total) for width in widths]
    while sum(widths) + 2 * (len(widths) - 1) > total and max(widths) > 9:
        widths[widths.index(max(widths))] -= 1
    return widths

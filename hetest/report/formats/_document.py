"""A document of headings, paragraphs, tables and pictures, in no format yet.

Each format's own file does all its escaping, so that whatever is put in a document stays text.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

_NARROWEST_LABELS, _INDENT = 18, 3  # letters


@dataclass(frozen=True)
class Table:
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()  # a line break in it is kept where the format has them
    align: str = "lr"  # "l" or "r" for each column; the last stands for any others
    headings: frozenset[int] = frozenset()  # places in `rows`; the other rows are then indented

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    def is_indented(self, number: int) -> bool:
        """`number` is a place in `all_rows`."""
        at = number - bool(self.header)
        return bool(self.headings) and at >= 0 and at not in self.headings

    def is_heading(self, number: int) -> bool:
        return number - bool(self.header) in self.headings

    def span(self, number: int) -> int:
        """Return how many columns a row's label may take: a heading's runs over empty cells."""
        row = self.all_rows[number]
        filled = (at for at, cell in enumerate(row) if at and cell)
        return next(filled, len(row)) if self.is_heading(number) else 1

    @property
    def sides(self) -> str:
        return self.align.ljust(len(self.all_rows[0]), self.align[-1])


@dataclass(frozen=True)
class Answer:
    question: str
    paragraphs: Sequence[str]
    is_warning: bool = False


@dataclass(frozen=True)
class Picture:
    image: Callable[[str], bytes]  # as "png" or "pdf"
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
    """Put a space for each control character, line break, lone surrogate or non-character."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def typeset(text: str) -> str:
    """Use the real signs in bounds and p-values, where plain text has to spell them out."""
    signs = {"<=": "\u2264", ">=": "\u2265", "!=": "\u2260"}
    return re.sub(r"(?<![^ ])[<>!]=(?= )", lambda sign: signs[sign[0]], text)


def fit_widths(table: Table, total: int) -> list[int]:
    """Give each column its longest cell's width. Then wrap the header, the labels, and the rest."""
    longest = [max(each.split("\n"), key=len) for each in table.header or [""] * len(table.sides)]
    widths = [min(max(1, *map(len, column)), total) for column in zip(longest, *table.rows)]
    room = total - 2 * (len(widths) - 1)
    if sum(widths) > room and table.rows:
        words = [max(map(len, each.split() or " ")) for each in table.header or longest]
        widths = [min(max(x, *map(len, own)), total) for x, own in zip(words, zip(*table.rows))]
    if table.headings:
        widths[0] = min(widths[0] + _INDENT, max(room - sum(widths[1:]), _NARROWEST_LABELS))
    while sum(widths) > room and max(widths) > 9 and not table.headings:
        widths[widths.index(max(widths))] -= 1
    return widths

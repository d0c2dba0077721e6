"""Write a document as Markdown, with GitHub's tables."""

import html
import re
from collections.abc import Callable, Sequence

from ._document import Answer, Block, Code, Picture, Section, Table, one_line, typeset

# Marks anywhere; what starts a list or a rule; and what turns an address into a link.
_SPECIAL = re.compile(r"[\\`*_\[\]|#$~@]|^[-+=](?![\d.])|(?<=\w):(?=[/\w])|(?<=www)\.")


def _escape(text: str) -> str:
    text = _SPECIAL.sub(r"\\\g<0>", typeset(one_line(text)).strip())
    return re.sub(r"^(\d+)([.)] )", r"\1\\\2", html.escape(text, quote=False))


def _table(table: Table) -> str:
    header, *rows = table.all_rows if table.header else [[""] * len(table.sides), *table.rows]
    sides = ["---:" if side == "r" else "---" for side in table.sides]
    cells = [[*map(_escape, row)] for row in rows]
    for at in table.headings:
        cells[at][0] = f"**{cells[at][0]}**"
    lines = [[*map(_escape, header)], sides, *cells]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _block(block: Block, link: Callable[[Picture], str]) -> str:
    if isinstance(block, Table):
        return _table(block)
    if isinstance(block, Answer):
        return f"**{_escape(block.question)}** " + "\n\n".join(map(_escape, block.paragraphs))
    if isinstance(block, Picture):
        return f"![{_escape(block.description)}]({link(block)})\n\n*{_escape(block.caption)}*"
    if isinstance(block, Code):
        return "    " + one_line(block.text)
    return _escape(block)


def as_markdown(
    title: str, sections: Sequence[Section], link: Callable[[Picture], str] = str
) -> str:
    """`link` gives the address of a picture."""
    parts = [f"# {_escape(title)}"]
    for section in sections:
        parts += [f"## {_escape(section.heading)}"] if section.heading else []
        parts += [_block(block, link) for block in section.blocks]
    return "\n\n".join(parts) + "\n"

"""Write a document as HTML: a fragment for a notebook, or a self-contained, printable page."""

import base64
import html
import re
from collections.abc import Sequence

from ._document import Answer, Block, Code, Picture, Section, Table, typeset

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 50rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5em; line-height: 1.2; margin: 0 0 .6em; }
h2 { font-size: 1.15em; margin: 1.8em 0 .5em; break-after: avoid; }
p { margin: .45em 0; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums;
        border-block: 1.5px solid #222; overflow-wrap: break-word; }
th, td { padding: .2em .5em; vertical-align: top; }
tr { break-inside: avoid; }
thead th { border-bottom: 1px solid #222; vertical-align: bottom; }
tbody th { font-weight: 600; }
figure { margin: 1em 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
figcaption { font-size: .85em; color: #555; }
.table { overflow-x: auto; }
.warning { border-left: 4px solid #D55E00; padding-left: .7em; }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6em; }
@page { margin: 15mm; }
@media print {
  body { font-size: 9.5pt; line-height: 1.3; margin: 0; padding: 0; max-width: none; }
  .table { overflow-x: visible; }
  .new-page { break-before: page; margin-top: 0; }
}
"""


def escape_html(text: str) -> str:
    # Notebooks run MathJax over HTML; a dollar sign alone in an element cannot open a formula.
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def html_table(table: Table) -> str:
    def row(number: int, cells: Sequence[str]) -> str:
        parts, is_header = [], bool(table.header) and number == 0
        for at, (cell, side) in enumerate(zip(cells, table.sides)):
            if 0 < at < table.span(number):
                continue
            tag = "th" if is_header or at == 0 else "td"
            scope = f' scope="{"col" if is_header else "row"}"' if tag == "th" else ""
            scope += f' colspan="{span}"' if at == 0 and (span := table.span(number)) > 1 else ""
            style = "text-align:left" if side == "l" else "text-align:right"
            style += ";white-space:nowrap" if side == "r" and not is_header else ""
            style += ";padding-left:1.5em;min-width:7em;font-weight:normal" * (
                at == 0 and table.is_indented(number)
            )
            text = escape_html(typeset(cell)).replace("\n", " <br>" if is_header else " ")
            parts.append(f'<{tag}{scope} style="{style}">{text}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    rows = [row(*each) for each in enumerate(table.all_rows)]
    head = f"<thead>{rows.pop(0)}</thead>" if table.header else ""
    body, size = "\n".join(rows), ' style="font-size:.8em"' * bool(table.headings)
    return f"<table{size}>{head}\n<tbody>\n{body}\n</tbody></table>"


def _block(block: Block) -> str:
    if isinstance(block, Table):
        return f'<div class="table">{html_table(block)}</div>'
    if isinstance(block, Answer):
        first, *rest = (escape_html(typeset(text)) for text in block.paragraphs)
        texts = f"<strong>{escape_html(block.question)}</strong> {first}", *rest
        kind = "warning" if block.is_warning else "answer"
        return f'<div class="{kind}">{"".join(f"<p>{text}</p>" for text in texts)}</div>'
    if isinstance(block, Picture):
        source = "data:image/png;base64," + base64.b64encode(block.image("png")).decode()
        return (
            f'<figure><img src="{source}" width="{96 * block.inches:.0f}" '
            f'alt="{html.escape(block.description)}">'
            f"<figcaption>{escape_html(block.caption)}</figcaption></figure>"
        )
    if isinstance(block, Code):
        return f"<pre>{escape_html(block.text)}</pre>"
    return f"<p>{escape_html(typeset(block))}</p>"


def _sections(sections: Sequence[Section], level: int) -> str:
    parts = []
    for section in sections:
        if section.heading:
            kind = ' class="new-page"' if section.starts_a_page else ""
            parts.append(f"<h{level}{kind}>{escape_html(section.heading)}</h{level}>")
        parts += map(_block, section.blocks)
    return "\n".join(parts)


def as_html(title: str, sections: Sequence[Section]) -> str:
    body = _sections(sections, 4)
    return f'<div style="max-width:50em">\n<h3>{escape_html(title)}</h3>\n{body}\n</div>'


def as_page(title: str, sections: Sequence[Section]) -> str:
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape_html(title)}</h1>",
        _sections(sections, 2),
        "</body>\n</html>\n",
    ]
    return "\n".join(parts)

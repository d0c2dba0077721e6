"""Write a document as a Word file."""

import io
from collections.abc import Sequence
from typing import Any

from ._document import Answer, Block, Code, Picture, Section, Table, fit_widths, one_line, typeset

_WIDTH, _HEIGHT = 7.0, 8.5  # inches, which A4 and Letter both hold, with a heading and a caption
_SMALL = "Table of Subgroups"  # a paragraph style


def check_word_support() -> None:
    try:
        import docx  # noqa: F401
    except ImportError:
        raise ImportError(
            "A Word report needs python-docx. Run `pip install python-docx`, or write the report "
            "as .html or .md."
        ) from None


def as_word(title: str, sections: Sequence[Section]) -> bytes:
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Inches, Pt, RGBColor

    document = docx.Document()
    properties = document.core_properties
    page = document.sections[0]
    properties.title = one_line(title)[:255]
    properties.author = ""
    properties.comments = ""
    page.left_margin = page.right_margin = Inches(0.75)
    page.top_margin = page.bottom_margin = Inches(0.6)
    for name, size in (("Normal", 9.5), ("Heading 1", 14), ("Heading 2", 11), ("Caption", 8)):
        style = document.styles[name]
        style.font.name = "Arial"
        style.font.size = Pt(size)
        style.font.color.rgb = RGBColor(34, 34, 34)
        style.paragraph_format.space_after = Pt(4)
        style.paragraph_format.line_spacing = 1.0
    document.styles["Caption"].font.bold = False
    small = document.styles.add_style(_SMALL, WD_STYLE_TYPE.PARAGRAPH)
    small.base_style, small.font.size = document.styles["Normal"], Pt(7)
    small.paragraph_format.space_before = small.paragraph_format.space_after = Pt(1.5)
    document.add_heading(one_line(title), 1).paragraph_format.space_before = 0
    for section in sections:
        if section.heading:
            heading = document.add_heading(one_line(section.heading), 2)
            heading.paragraph_format.page_break_before = section.starts_a_page
        for block in section.blocks:
            _add(document, block)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _text(text: str) -> str:
    return typeset(one_line(text))


def _add(document: Any, block: Block) -> None:
    from docx.shared import Inches, RGBColor

    if isinstance(block, Table):
        _add_table(document, block)
    elif isinstance(block, Answer):
        paragraph = document.add_paragraph()
        question = paragraph.add_run(_text(block.question) + " ")
        question.bold = True
        question.font.color.rgb = RGBColor(176, 62, 0) if block.is_warning else None
        paragraph.add_run(_text(block.paragraphs[0]))
        for text in block.paragraphs[1:]:
            document.add_paragraph(_text(text))
    elif isinstance(block, Picture):
        shape = document.add_picture(
            io.BytesIO(block.image("png")), Inches(min(block.inches, _WIDTH))
        )
        shrink = min(Inches(_HEIGHT) / shape.height, 1)  # Word would cut it at the page's end
        shape.width, shape.height = int(shrink * shape.width), int(shrink * shape.height)
        shape._inline.docPr.set("descr", _text(block.description))
        document.paragraphs[-1].paragraph_format.keep_with_next = True
        document.add_paragraph(_text(block.caption), "Caption")
    elif isinstance(block, Code):
        document.add_paragraph().add_run(one_line(block.text)).font.name = "Courier New"
    else:
        document.add_paragraph(_text(block))


def _add_table(document: Any, table: Table) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    made = document.add_table(0, len(table.sides))
    widths = fit_widths(table, 134 if table.headings else 100)
    inches = [Inches(_WIDTH * (width + 3) / (sum(widths) + 3 * len(widths))) for width in widths]
    made.autofit = False
    margins = "".join(f'<w:{side} w:w="50" w:type="dxa"/>' for side in ("left", "right"))
    made._tbl.tblPr.find("{*}tblLook").addprevious(_element("tblCellMar", margins))
    for column, width in zip(made.columns, inches):
        column.width = width
    for number, texts in enumerate(table.all_rows):
        row = made.add_row()
        is_header = bool(table.header) and number == 0
        if is_header:  # repeated on each page
            row._tr.get_or_add_trPr().append(_element("tblHeader"))
        rules = {"top": number == 0, "bottom": is_header or number == len(table.all_rows) - 1}
        lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in rules if rules[edge])
        cells, span = row.cells, table.span(number)
        for at, (cell, text, side) in enumerate(zip(cells, texts, table.sides)):
            if 0 < at < span:
                continue
            paragraph = cell.paragraphs[0]
            run = paragraph.add_run(
                "\n".join(map(_text, text.split("\n") if is_header else [text]))
            )
            run.bold = is_header or (at == 0 and table.is_heading(number))
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if side == "r" else None
            if table.headings:
                paragraph.style = _SMALL
                paragraph.paragraph_format.left_indent = Pt(
                    7 * (at == 0 and table.is_indented(number))
                )
            if lines:
                cell._tc.get_or_add_tcPr().append(_element("tcBorders", lines))
        if span > 1:
            cells[0].merge(cells[span - 1])
    document.add_paragraph()


def _element(tag: str, inside: str = "") -> Any:
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    return parse_xml(f"<w:{tag} {nsdecls('w')}>{inside}</w:{tag}>")

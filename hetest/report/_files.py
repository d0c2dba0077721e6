"""Write a document in the format that its path asks for."""

import functools
import io
import itertools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import quote

from matplotlib import rc_context
from matplotlib.figure import Figure

from .._core import check_destination, write_atomically
from .formats._document import Picture, Section
from .formats._html import as_page
from .formats._latex import as_article
from .formats._markdown import as_markdown
from .formats._word import as_word, check_word_support

_REFUSED = (".pdf", ".doc", ".odt", ".rtf", ".xlsx", ".pptx", ".csv", ".png")


def checked_path(path: str | os.PathLike[str]) -> Path:
    target = check_destination(path)
    if (suffix := target.suffix.lower()) in _REFUSED:
        raise ValueError(
            f"A report cannot be written as {suffix}. End the path in .html, .md, .tex or .docx; a "
            "browser or Word can then print it to PDF."
        )
    if suffix == ".docx":
        check_word_support()
    return target


def picture(figure: Figure, description: str, note: str = "", dpi: int = 150) -> Picture:
    image = functools.partial(_image, figure, dpi)
    return Picture(image, figure.get_figwidth(), description, f"{description}. {note}".strip())


def _image(figure: Figure, dpi: int, kind: str) -> bytes:
    image = io.BytesIO()
    if kind == "png":
        figure.savefig(
            image,
            format=kind,
            dpi=dpi,
            metadata={"Software": None},
            pil_kwargs={"compress_level": 3},
        )
    else:
        with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            figure.savefig(image, format=kind, metadata={"CreationDate": None})
    return image.getvalue()


def _beside(folder: Path, kind: str) -> Callable[[Picture], str]:
    """Put the pictures in a folder beside the file, as notebooks do."""
    numbers = itertools.count(1)
    folder.mkdir(exist_ok=True)

    def link(shown: Picture) -> str:
        name = f"figure-{next(numbers)}.{kind}"
        write_atomically(folder / name, shown.image(kind))
        return f"{quote(folder.name)}/{name}"

    return link


def write_document(target: Path, title: str, sections: Sequence[Section]) -> None:
    suffix = target.suffix.lower()
    if suffix == ".docx":
        return write_atomically(target, as_word(title, sections))
    if suffix == ".tex":
        folder = target.with_name(re.sub(r"[^A-Za-z0-9_-]", "-", target.stem) + "_files")
        text = as_article(title, sections, _beside(folder, "pdf"))
    elif suffix in (".md", ".markdown"):
        text = as_markdown(
            title, sections, _beside(target.with_name(f"{target.stem}_files"), "png")
        )
    else:
        text = as_page(title, sections)
    write_atomically(target, text.encode(errors="replace"))

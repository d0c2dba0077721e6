"""Spot text that was meant as numbers, and labels that were meant as one."""

import difflib
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable

from ..._core import Level, PrivateText, listing

_FEW_LEVELS = 12  # as a rating scale may have
_MOST_CODES = 100  # by judgement
_WHOLE = re.compile(r"\s*[-+]?\d+\s*")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_NUMBER_LIKE = re.compile(r"\s*[<>=$€£~]*\s*[-+]?[\d.,' ]*\d[\d.,]*\s*(%|[a-zA-Z]{0,3})\s*")
_DATE = re.compile(
    r"\s*(\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\2\d{1,4}"
    r"|\d{1,2} ?[A-Za-z]{3,9} ?\d{4})"  # 07APR2020, as SAS and Stata export a date
    r"([ T:]\d.*)?\s*"
)
_MISSING_MARKS = {".", "?", "-", "na", "n/a", "nan", "null", "#n/a"}
# CNSR, PFSCNSR, cens, is_censored, alive or event_free, but not census or licence.
_CENSORING = re.compile(
    r"cnsr|(?<!li)cens(?!us|e)|\b(cen|alive|no event|ltfu|lost to follow ?up)\b"
    r"|^(is |still )?(living|survived|survivor|\w+ ?free)$"
)
_NOT_CENSORING = re.compile(r"\b(un|no|non|not) ?(cnsr|cens|alive)")


class ReadAsTextError(ValueError):
    """A column of numbers or dates was read as text."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def check_not_numbers(name: str, levels: Iterable[object], *, strict: bool = False) -> bool:
    """Refuse text that is mostly numbers or dates; return whether it is many whole-number codes.

    Unless `strict`, a few such labels ("<5", "5-10") and codes ("001") are a category.
    """
    labels = [str(level) for level in levels]
    dates = [label for label in labels if _DATE.fullmatch(label)]
    if 2 * len(dates) > len(labels) > _FEW_LEVELS:
        raise ReadAsTextError(
            f"{name} holds dates read as text, such as {listing(dates[:3])}. Convert it with "
            "pd.to_datetime. If it really is a category, wrap it in C().",
            name,
        )
    numeric = [x for x in labels if _NUMBER.fullmatch(x) or _NUMBER_LIKE.fullmatch(x)]
    if 2 * len(numeric) < len(labels) or not labels:
        return False
    offending = [label for label in labels if not _NUMBER.fullmatch(label)]
    if not strict and not any(x.strip().casefold() in _MISSING_MARKS for x in offending):
        if len(labels) <= _FEW_LEVELS:
            return False
        if len(labels) <= _MOST_CODES and all(map(_WHOLE.fullmatch, labels)):
            return True
    raise ReadAsTextError(
        f"{name} holds numbers read as text, such as {listing(offending or labels, 5)}. "
        "Convert it with pd.to_numeric, or read the file with decimal=, na_values= or skiprows=. "
        "If it really is a category, wrap it in C().",
        name,
    )


def value_label_message(name: str, levels: Collection[object], few: int) -> str:
    """Describe an amount that SPSS or Stata made a category because some values have labels.

    Say nothing unless it has more than `few` numbers, and more numbers than labels.
    """
    labels = [level for level in levels if isinstance(level, str)]
    n_numbers = sum(isinstance(level, numbers.Real) for level in levels)
    if not labels or n_numbers <= max(few, len(labels)):
        return ""
    return (
        f"{name} holds numbers, with the label {listing(labels, 5)} in place of some. Read the "
        "file with convert_categoricals=False, and set any codes for missing values to NaN. "
        "If it really is a category, wrap it in C()."
    )


def check_no_value_labels(name: str, levels: Collection[object], *, strict: bool = False) -> None:
    """Refuse such an amount. Unless `strict`, a short scale may serve as a category."""
    if message := value_label_message(name, levels, 0 if strict else _FEW_LEVELS):
        raise ValueError(message)


def speaks_of_censoring(text: str) -> bool:
    """Say whether a column's name, or a label, means that the event was not seen."""
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold().strip()
    return bool(_CENSORING.search(words)) and not _NOT_CENSORING.search(words)


def looks_mistyped(label: Level, meant: Level) -> bool:
    """Say whether one label could be a slip for another. Other digits make another dose."""
    one, other = (re.sub(r"[\W_]", "", str(each).casefold()) for each in (label, meant))
    same_digits = re.findall(r"\d", one) == re.findall(r"\d", other)
    return same_digits and difflib.SequenceMatcher(None, one, other).ratio() >= 0.75


def near_duplicates(levels: Iterable[object]) -> list[str]:
    """Return the labels that differ from another only by case, spaces or the coding of accents."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            plain = unicodedata.normalize("NFKC", level).casefold()
            groups.setdefault(" ".join(plain.split()), []).append(level)
    return [label for group in groups.values() if len(group) > 1 for label in group]


def near_duplicate_message(name: str, labels: list[str]) -> str:
    text = (
        f"{name} has labels that differ only by case or spaces: {listing(labels)}. They count "
        "as different levels; merge them with .str.strip().str.lower() if they are the same."
    )
    return PrivateText.quoting(text, listing(labels))

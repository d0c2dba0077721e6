"""Spot text that was meant as numbers, and labels that were meant as one."""

import re
from collections.abc import Iterable
from typing import Any

from .._checks import listing

_FEW_LEVELS = 12
_MOST_CODES = 100
_WHOLE = re.compile(r"\s*[-+]?\d+\s*")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_NUMBER_LIKE = re.compile(r"\s*[<>=$€£~]*\s*[-+]?[\d.,' ]*\d[\d.,]*\s*(%|[a-zA-Z]{0,3})\s*")
_DATE = re.compile(r"\s*\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}([ T]\d.*)?\s*")
_MISSING_MARKS = {".", "?", "-", "na", "n/a", "nan", "null", "#n/a"}


def check_not_numbers(name: str, levels: Iterable[Any], *, strict: bool = False) -> bool:
    """Refuse text that is mostly numbers or dates; return whether it is many whole-number codes.

    Unless `strict`, a few such labels ("<5", "5-10") and codes ("001") are a category.
    """
    labels = [str(level) for level in levels]
    dates = [label for label in labels if _DATE.fullmatch(label)]
    if 2 * len(dates) > len(labels) > _FEW_LEVELS:
        raise ValueError(
            f"{name} holds dates read as text, such as {listing(dates[:3])}. Convert it with "
            "pd.to_datetime. If it really is a category, wrap it in C()."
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
    raise ValueError(
        f"{name} holds numbers read as text, such as {listing(offending or labels, 5)}. "
        "Convert it with pd.to_numeric, or read the file with decimal= or na_values=. "
        "If it really is a category, wrap it in C()."
    )


def near_duplicates(levels: Iterable[Any]) -> list[str]:
    """Return the labels that differ from another only by case or spaces."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            groups.setdefault(" ".join(level.casefold().split()), []).append(level)
    return [label for group in groups.values() if len(group) > 1 for label in group]


def near_duplicate_message(name: str, labels: list[str]) -> str:
    return (
        f"{name} has labels that differ only by case or spaces: {listing(labels)}. They count "
        "as different levels; merge them with .str.strip().str.lower() if they are the same."
    )

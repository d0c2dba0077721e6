"""A file's keys are the names of fields, so renaming a field would strand users' files."""

import dataclasses
import typing
from pathlib import Path

from hetest._core import Setup
from hetest.analyses import ANALYSES
from hetest.design import ModifierReader
from hetest.storage._archive import PARTS
from hetest.storage._codec import DECISIONS, saved_fields

FORMAT_3 = Path(__file__).with_name("format3.txt")


def keys():
    """List each analysis, and each saved class's keys, with a mark on those that may be absent."""
    lines = {each.key for each in ANALYSES}
    todo = [Setup, *PARTS.values(), *DECISIONS.values(), *(each.result_type for each in ANALYSES)]
    seen = {ModifierReader}
    while todo:
        todo += typing.get_args(kind := todo.pop())
        if dataclasses.is_dataclass(kind) and kind not in seen:
            seen.add(kind)
            for key, (field, hint) in saved_fields(kind).items():
                todo.append(hint)
                lines.add(
                    f"{kind.__name__}.{key}" + "?" * (field.default is not dataclasses.MISSING)
                )
    return lines


def test_no_key_is_lost_and_a_new_one_has_a_default():
    pinned, now = set(FORMAT_3.read_text("utf-8").split()), keys()
    assert pinned <= now
    classes = {key.partition(".")[0] for key in pinned if "." in key}
    assert all(key.endswith("?") or key.partition(".")[0] not in classes for key in now - pinned)

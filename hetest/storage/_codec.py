"""Dataclasses to plain JSON values and arrays, and back by their type hints, which check a file."""

import dataclasses
import functools
import types
import typing
from typing import Any

import numpy as np

from ..design import ModifierReader
from ..policy import Complement, Constant, Curved, Decision, Described, SplineRule, Split, Steps

# No other class is ever named by a file.
DECISIONS: dict[str, type] = {
    "constant": Constant,
    "complement": Complement,
    "steps": Steps,
    "split": Split,
    "spline": SplineRule,
    "curved": Curved,
    "described": Described,
}
_TAGS = {kind: tag for tag, kind in DECISIONS.items()}


@functools.cache
def saved_fields(kind: type) -> dict[str, tuple[dataclasses.Field, Any]]:
    """Return each key of a dataclass in a file, with its field and its type."""
    hints = typing.get_type_hints(kind)
    return {each.name.lstrip("_"): (each, hints[each.name]) for each in dataclasses.fields(kind)}


def encode(value: Any) -> Any:
    """A dict becomes a list of pairs, so that no key in a file is the analyst's text."""
    if isinstance(value, Decision) and type(value) not in _TAGS:  # it runs the analyst's code
        value = Described(str(value), value.uses)
    if dataclasses.is_dataclass(value):
        tag: dict[str, Any] = {"type": _TAGS[type(value)]} if isinstance(value, Decision) else {}
        fields = saved_fields(type(value)).items()  # type: ignore[arg-type]
        return tag | {
            key: encode(getattr(value, field.name))
            for key, (field, hint) in fields
            if hint is not ModifierReader
        }
    if isinstance(value, list | tuple | dict):
        return [*map(encode, value.items() if isinstance(value, dict) else value)]
    value = value.item() if isinstance(value, np.generic) else value
    is_beyond_json = isinstance(value, float) and not np.isfinite(value)
    return {"float": repr(value)} if is_beyond_json else value


def decode(value: Any, kind: Any, where: str, reader: ModifierReader | None = None) -> Any:
    """Build a value of a type, or raise a TypeError that says where in the file it does not fit."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is ModifierReader:
        return reader
    if origin in (types.UnionType, typing.Union):
        errors = []
        for option in arguments:
            try:
                return decode(value, option, where, reader)
            except TypeError as error:
                errors.append(error)
        raise max(errors, key=lambda error: len(str(error)))  # the one that got furthest
    if isinstance(value, dict) and (kind is Decision or dataclasses.is_dataclass(kind)):
        kind = DECISIONS[value["type"]] if kind is Decision else kind
        found = {
            field.name: decode(value.get(key), hint, f"{where}/{key}", reader)
            for key, (field, hint) in saved_fields(kind).items()
            if value.get(key) is not None or field.default is dataclasses.MISSING
        }
        return kind(**found)
    if origin is dict and isinstance(value, list | dict):
        return {
            decode(key, arguments[0], where): decode(item, arguments[1], f"{where}/{key}", reader)
            for key, item in dict(value).items()
        }
    if origin in (list, tuple) and isinstance(value, list):
        return origin(decode(item, arguments[0], where, reader) for item in value)
    is_numbers = not isinstance(value, np.ndarray) or value.dtype.kind in "iuf"
    if (type(value) is kind and is_numbers) or (kind is float and type(value) is int):
        return value
    raise TypeError(f"{where} is of the wrong type")

"""Check a document against the schema, since a file may have been damaged or edited."""

import functools
import types
import typing
from typing import Annotated, Literal

import numpy as np

from . import _schema


def validate(document: object) -> _schema.Document:
    checked = typing.cast(_schema.Document, _check(document, _schema.Document, "the document"))
    analysis, tests = checked["analysis"], checked["tests"]
    draws = [each["draws"] for test in tests.values() for each in test["classes"]]
    is_whole = [len(test["classes"]) == max(len(test["components"]), 1) for test in tests.values()]
    if len(tests) != 3 or not all(is_whole) or not analysis["classes"]:
        raise ValueError("a test or a class is missing")
    if any(len(each) != analysis["n_boot"] for each in draws):
        raise ValueError("some draws are missing")
    return checked


def validate_arms(document: object) -> _schema.ArmsDocument:
    checked = typing.cast(
        _schema.ArmsDocument, _check(document, _schema.ArmsDocument, "the document")
    )
    for arm in checked["arms"]:
        validate(arm["results"])
    if not checked["arms"] or checked["adjusted"].shape != (len(checked["arms"]), 4):
        raise ValueError("an arm is missing")
    return checked


@functools.cache
def _fields(schema: type) -> dict[str, object]:
    return typing.get_type_hints(schema, include_extras=True)


def _check(value: object, expected: object, where: str) -> object:
    """Return the value, with None for any optional key that it lacks."""
    origin = typing.get_origin(expected)
    arguments = typing.get_args(expected)
    if origin in (types.UnionType, typing.Union):
        errors = []
        for option in arguments:
            try:
                return _check(value, option, where)
            except TypeError as error:
                errors.append(error)
        raise max(errors, key=lambda error: len(str(error)))  # the one that got furthest
    if typing.is_typeddict(expected) and isinstance(value, dict):
        fields = _fields(typing.cast(type, expected)).items()
        return {key: _check(value.get(key), kind, f"{where}/{key}") for key, kind in fields}
    if origin is dict and isinstance(value, dict):
        keys = [_check(key, arguments[0], where) for key in value]
        return {key: _check(value[key], arguments[1], f"{where}/{key}") for key in keys}
    if origin is list and isinstance(value, list):
        return [_check(item, arguments[0], where) for item in value]
    if origin is Annotated and isinstance(value, np.ndarray):
        fits = value.ndim == arguments[1] and value.dtype.kind in "iuf"
    elif origin is Literal:
        fits = isinstance(value, str | int) and value in arguments
    else:
        fits = type(value) is expected or (expected is float and type(value) is int)
    if not fits:
        raise TypeError(f"{where} is of the wrong type")
    return value

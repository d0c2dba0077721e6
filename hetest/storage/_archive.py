"""The file itself: a zip of one JSON document and plain NumPy arrays, which can run no code."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import Level, Setup, check_destination, write_atomically
from ..analyses import ANALYSES
from ..design import ModifierReader
from ..disclosure import disclose_for_saving
from ..inference import NULLS, TESTS, ArmFindings, ClassTest, Findings, SupremumTest
from ..scales import SCALES
from . import _format1, _format2
from ._codec import decode, encode

VERSION = 3
_DOCUMENT = "hetest.json"
_MOST_BYTES = 2**32  # against a zip bomb
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(AttributeError, LookupError, TypeError, ValueError),
)
_RESULT_TYPES = {each.key: each.result_type for each in ANALYSES}
PARTS = {
    "ate": float,
    "standard_error": float,
    "tests": dict[str, SupremumTest],
    "class_tests": dict[str, list[ClassTest]],
}


def _to_document(findings: Findings, other_arms: Sequence[Findings] = ()) -> dict[str, Any]:
    shown = disclose_for_saving(findings, ANALYSES, other_arms)
    document = {"format": "hetest results", "version": VERSION, "analysis": encode(shown.setup)}
    return document | {key: encode(getattr(shown, key)) for key in (*PARTS, "results")}


def _from_document(document: dict[str, Any]) -> Findings:
    setup = decode(document["analysis"], Setup, "analysis")
    reader = ModifierReader.of_columns(setup.modifiers)
    parts = {key: decode(document[key], kind, key, reader) for key, kind in PARTS.items()}
    results = {
        tuple(key): decode(result, _RESULT_TYPES[key[0]], key[0], reader)
        for key, result in document["results"]
    }
    findings = Findings(setup, **parts, fit=None, results=results)
    for null in NULLS:
        classes = findings.class_tests[null]
        if len(classes) != max(len(findings.tests[null].components), 1) or not setup.classes:
            raise ValueError("a class is missing")
        if any(each.draws.shape != (setup.n_boot,) for each in classes):
            raise ValueError("some draws are missing")
    if setup.scale not in SCALES:
        raise ValueError(f"the scale {setup.scale!r} is not known")
    return findings


def _arms_from_document(document: dict[str, Any]) -> ArmFindings:
    by_arm = {
        decode(arm["level"], Level, "level"): _from_document(arm["results"])
        for arm in document["arms"]
    }
    adjusted = decode(document["adjusted"], np.ndarray, "adjusted")
    if not by_arm or adjusted.shape != (len(by_arm), len(TESTS)):
        raise ValueError("an arm is missing")
    return ArmFindings(by_arm, adjusted)


def save_findings(findings: Findings | ArmFindings, path: str | os.PathLike[str]) -> None:
    target = check_destination(path)
    arrays: dict[bytes, int] = {}
    if isinstance(findings, ArmFindings):
        every = list(findings.by_arm.values())
        arms = [
            {"level": encode(arm), "results": _to_document(x, every)}
            for arm, x in findings.by_arm.items()
        ]
        document = {"format": "hetest arms", "version": VERSION, "arms": arms}
        document["adjusted"] = findings.adjusted
    else:
        document = _to_document(findings)
    text = json.dumps(document, allow_nan=False, default=lambda array: _filed(array, arrays))
    members = {_DOCUMENT: text.encode()}
    members |= {f"{number}.npy": array for array, number in arrays.items()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write_atomically(target, content.getvalue())


def load_findings(path: str | os.PathLike[str]) -> Findings | ArmFindings:
    with open(os.path.expanduser(path), "rb") as file:
        found = ""
        try:
            archive = zipfile.ZipFile(file)
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it unpacks to more than 4 GiB")
            document = json.loads(
                archive.read(_DOCUMENT), object_hook=lambda value: _from_json(value, archive)
            )
            if (version := document["version"]) <= VERSION:
                found = f"format version {version}; "
                document = _format1.migrate(document) if version == 1 else document
                document = _format2.migrate(document) if version <= 2 else document
                has_arms = document["format"] == "hetest arms"
                return _arms_from_document(document) if has_arms else _from_document(document)
        except _DAMAGE as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a file that HetTestResults.save wrote "
                f"({found}{type(error).__name__}: {error}). Restore it, fit and save again, or "
                "upgrade hetest."
            ) from error
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this release reads up to "
        f"{VERSION}. It is from a newer release; upgrade hetest."
    )


def _filed(array: np.ndarray, arrays: dict[bytes, int]) -> dict[str, int]:
    """Stand for an array by its number among the archive's members."""
    content = io.BytesIO()
    np.save(content, array, allow_pickle=False)
    return {"array": arrays.setdefault(content.getvalue(), len(arrays))}


def _from_json(value: dict, archive: zipfile.ZipFile) -> object:
    if list(value) == ["float"]:
        return float(value["float"])
    if list(value) == ["array"]:
        return np.load(io.BytesIO(archive.read(f"{value['array']}.npy")), allow_pickle=False)
    return value

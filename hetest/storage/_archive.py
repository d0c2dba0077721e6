"""The file itself: a zip of one JSON document and plain NumPy arrays, which can run no code."""

import io
import json
import math
import os
import zipfile
import zlib

import numpy as np

from .._core import check_destination, write_atomically
from ..disclosure import disclose_for_saving
from ..inference import ArmFindings, Findings
from . import _format1, _format2, _schema
from ._from_document import from_document
from ._to_document import to_document
from ._validate import validate, validate_arms

_DOCUMENT = "hetest.json"
_MOST_BYTES = 2**32
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(AttributeError, LookupError, TypeError, ValueError),
)


def save_findings(findings: Findings | ArmFindings, path: str | os.PathLike[str]) -> None:
    target = check_destination(path)
    arrays: dict[bytes, int] = {}
    document: _schema.Document | _schema.ArmsDocument
    if isinstance(findings, ArmFindings):
        every = list(findings.by_arm.values())
        arms = [
            _schema.Arm(level=arm, results=to_document(disclose_for_saving(each, every)))
            for arm, each in findings.by_arm.items()
        ]
        document = _schema.ArmsDocument(
            format="hetest arms", version=3, arms=arms, adjusted=findings.adjusted
        )
    else:
        document = to_document(disclose_for_saving(findings))
    members = {_DOCUMENT: json.dumps(_encode(document, arrays), allow_nan=False).encode()}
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
                archive.read(_DOCUMENT), object_hook=lambda value: _decode(value, archive)
            )
            if (version := document["version"]) <= _schema.VERSION:
                found = f"format version {version}; "
                document = _format1.migrate(document) if version == 1 else document
                document = _format2.migrate(document) if version <= 2 else document
                if document["format"] != "hetest arms":
                    return from_document(validate(document))
                arms = validate_arms(document)
                by_arm = {arm["level"]: from_document(arm["results"]) for arm in arms["arms"]}
                return ArmFindings(by_arm, arms["adjusted"])
        except _DAMAGE as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a file that HetTestResults.save wrote "
                f"({found}{type(error).__name__}: {error}). Restore it, fit and save again, or "
                "upgrade hetest."
            ) from error
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this release reads up to "
        f"{_schema.VERSION}. It is from a newer release; upgrade hetest."
    )


def _encode(value: object, arrays: dict[bytes, int]) -> object:
    """Replace what JSON cannot hold: arrays, which are filed by number, and NaN and infinity."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if isinstance(value, np.ndarray):
        content = io.BytesIO()
        np.save(content, value, allow_pickle=False)
        return {"array": arrays.setdefault(content.getvalue(), len(arrays))}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {key: _encode(item, arrays) for key, item in value.items()}
    return value


def _decode(value: dict, archive: zipfile.ZipFile) -> object:
    if list(value) == ["float"]:
        return float(value["float"])
    if list(value) == ["array"]:
        return np.load(io.BytesIO(archive.read(f"{value['array']}.npy")), allow_pickle=False)
    return value

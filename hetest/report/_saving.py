"""Save and load results: a zip of one JSON document and plain NumPy arrays.

Only the types in _TYPES are ever rebuilt, so a file can run no code. Their tags and field names
are the format: renaming a field needs a new FORMAT_VERSION and a migration in `load_record`.
"""

import dataclasses
import io
import json
import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from .._pictures import RulePicture
from .._record import ClassRun, Record, Setup
from .._variables import Variable, Variables
from ..design._build import Labels
from ..design._reader import Reader
from ..exceptions import UnavailableError
from ..inference._curves import Curve
from ..inference._evidence import Evidence
from ..inference._findings import EffectBounds, Rule, SupremumTest
from ..inference._run import Findings
from ..nuisance._scores import Overlap
from ..policy import _basis, _cells, _decisions
from ._files import check_destination, write_atomically

FORMAT_VERSION = 1
_DOCUMENT = "hetest.json"
_MOST_BYTES = 2**32


@dataclasses.dataclass(frozen=True)
class _Described(_decisions.Decision):
    """What is left of a rule that called the analyst's code."""

    description: str
    names: tuple[str, ...]

    @property
    def uses(self) -> tuple[str, ...]:
        return self.names

    def __call__(self, modifiers: Variables) -> np.ndarray:
        raise UnavailableError(
            f"The rule {self.description!r} runs your own code, which a saved file does not hold. "
            "Apply it yourself, or fit again."
        )

    def __str__(self) -> str:
        return self.description


_TYPES: dict[str, Any] = {
    "bins": _cells.Bins,
    "class": ClassRun,
    "complement": _decisions.Complement,
    "constant": _decisions.Constant,
    "curve": Curve,
    "described": _Described,
    "effect bounds": EffectBounds,
    "evidence": Evidence,
    "findings": Findings,
    "index": _cells.Index,
    "labels": Labels,
    "overlap": Overlap,
    "picture": RulePicture,
    "rule": Rule,
    "setup": Setup,
    "spline rule": _basis.SplineRule,
    "splines": _basis.BSplines,
    "split": _decisions.Split,
    "steps": _decisions.Steps,
    "test": SupremumTest,
    "variable": Variable,
}
_TAGS = {kind: tag for tag, kind in _TYPES.items()}


def _encode(value: Any, arrays: dict[bytes, int]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        content = io.BytesIO()
        np.save(content, value, allow_pickle=False)
        return {"array": arrays.setdefault(content.getvalue(), len(arrays))}
    if isinstance(value, tuple | list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, Reader):
        return {"reader": None}
    if isinstance(value, _decisions.Decision) and type(value) not in _TAGS:
        value = _Described(str(value), value.uses)
    fields = {f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
    return {_TAGS[type(value)]: fields}


def _decode(value: Any, archive: zipfile.ZipFile, reader: Reader | None) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, archive, reader) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "float":
        return float(content)
    if tag == "array":
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    if tag == "reader":
        return reader
    fields = {key: _decode(item, archive, reader) for key, item in content.items()}
    return fields if tag == "dict" else _TYPES[tag](**fields)


def save_record(record: Record, path: str | os.PathLike[str]) -> None:
    target = check_destination(path)
    record.keep_everything()
    arrays: dict[bytes, int] = {}
    parts = {
        "modifiers": [curve.modifier for curve in record.curves()],
        "setup": record.setup,
        "findings": record.findings,
        "kept": record.kept,
    }
    document = {"format": "hetest results", "version": FORMAT_VERSION}
    document |= {name: _encode(part, arrays) for name, part in parts.items()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        members = {_DOCUMENT: json.dumps(document).encode()}
        members |= {f"{number}.npy": array for array, number in arrays.items()}
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write_atomically(target, content.getvalue())


def load_record(path: str | os.PathLike[str]) -> Record:
    with open(os.path.expanduser(path), "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise ValueError("it unpacks to more than 4 GiB")
            document = json.loads(archive.read(_DOCUMENT))
            if (version := document["version"]) == FORMAT_VERSION:
                return _rebuild(document, archive)
            is_newer = version > FORMAT_VERSION
        except _DAMAGE as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a file that HetTestResults.save wrote "
                f"({type(error).__name__}: {error}). Restore it, or fit and save again."
            ) from error
    fix = "It is from a newer release; upgrade hetest." if is_newer else "It is damaged."
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. {fix}"
    )


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(AttributeError, KeyError, TypeError, ValueError),
)


def _rebuild(document: dict[str, Any], archive: zipfile.ZipFile) -> Record:
    reader = Reader.of_columns(_decode(document["modifiers"], archive, None))
    setup, findings, kept = (
        _decode(document[name], archive, reader) for name in ("setup", "findings", "kept")
    )
    if not (isinstance(setup, Setup) and isinstance(findings, Findings) and isinstance(kept, dict)):
        raise TypeError("its parts are of the wrong kind")
    return Record(setup, findings, None, kept)

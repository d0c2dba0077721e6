"""The variable and value labels that a table carries."""

import re
from collections.abc import Collection, Mapping
from numbers import Real

from ..._core import Table

# Keys of DataFrame.attrs: those that pd.read_spss sets, and those of pandas' Stata reader.
_VARIABLE_KEYS = "column_names_to_labels", "variable_labels", "labels"
_VALUE_KEYS = "variable_value_labels", "value_labels"


def _from_attrs(table: Table, keys: tuple[str, ...], names: Collection[str]) -> dict:
    attrs = getattr(table, "attrs", None) if hasattr(type(table), "attrs") else None
    found = (attrs.get(key) for key in keys) if isinstance(attrs, Mapping) else ()
    pairs = (pair for each in found if isinstance(each, Mapping) for pair in each.items())
    return {str(name): label for name, label in pairs if str(name) in names and label}


def variable_labels(table: Table, names: Collection[str]) -> dict[str, str]:
    found = _from_attrs(table, _VARIABLE_KEYS, names)
    for field in table.schema if hasattr(type(table), "column_names") else ():  # Arrow's
        if field.name in names and (label := (field.metadata or {}).get(b"label")):
            found[field.name] = label.decode(errors="replace")
    return {name: label for name, label in found.items() if isinstance(label, str)}


def value_labels(table: Table, names: Collection[str]) -> dict[str, dict[str, str]]:
    """Each code is written as a table of subgroups writes it."""
    return {
        name: {f"{x:.15g}" if isinstance(x, Real) else str(x): str(text) for x, text in own.items()}
        for name, own in _from_attrs(table, _VALUE_KEYS, names).items()
        if isinstance(own, Mapping)
    }


def label_of_one(table: Table, name: str) -> str:
    """Return what a flag's labels say that 1 means, as "Censor" and "Status (1=censored)" do."""
    label = variable_labels(table, [name]).get(name, "")
    if re.search(r"\b[01]\b", label):
        label = "".join(re.findall(r"\b1 ?[=:] ?([^,;)\d]*)", label))
    return value_labels(table, [name]).get(name, {}).get("1", label)

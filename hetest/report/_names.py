"""The words for columns, terms and rules: the analyst's labels, or else the code read aloud."""

import ast
import functools
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import Labels, Variable
from ..policy import Bins, Decision, Index, Split, Steps

Words = Mapping[str, str | Mapping[Any, str]] | None

_YES_OR_NO, _AS_NUMBER = {"True": "Yes", "False": "No"}, {"True": "1", "False": "0"}
_FUNCTIONS = {
    "I": "{}",
    "C": "{}",
    "log": "log {}",
    "log10": "log10 {}",
    "log2": "log2 {}",
    "sqrt": "root {}",
    "center": "centred {}",
    "standardize": "standardised {}",
}


class Names:
    def __init__(self, labels: Words, of_data: Labels) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise TypeError(
                "labels must be a dict from columns or terms to words, such as {'y': 'death'}."
            )
        self.given, self.labels = labels, dict(of_data.variable_labels or {})
        self.values = {name: dict(own) for name, own in (of_data.value_labels or {}).items()}
        for key, text in ({} if labels is None else labels).items():
            if isinstance(text, Mapping):
                own = self.values.setdefault(str(key), {})
                own |= {_code(value): str(name) for value, name in text.items()}
                continue
            self.labels[_key(str(key))] = str(text)
            match _parsed(str(key)):
                case ast.Compare(ast.Name(column), [ast.Eq()], [ast.Constant(value)]):
                    self.values.setdefault(column, {})[_code(value)] = str(text)

    def value_label(self, column: str, value: object) -> str | None:
        own, code = self.values.get(column, {}), _code(value)
        return own.get(code) or own.get(_AS_NUMBER.get(code, code))

    def value(self, column: str, value: object) -> str:
        return self.value_label(column, value) or _YES_OR_NO.get(str(value), str(value))

    def label(self, term: str) -> str | None:
        forms = term, f"C({term})", f"I({term})", f"Q({term!r})"
        return next((self.labels[key] for key in map(_key, forms) if key in self.labels), None)

    def of_value(self, term: str) -> str | None:
        """Return a term's label, or for a test such as ``status == 2``, that of the value."""
        tree = _parsed(term[1:] if term.startswith("I(") else term)
        match tree:
            case ast.Compare(ast.Name(column), [ast.Eq()], [ast.Constant(value)]):
                return self.label(term) or self.value_label(column, value)
        return self.label(term)

    def __call__(self, term: str) -> str:
        if (label := self.label(term)) is not None:
            return label
        tree = _parsed(term)
        return (self._aloud(tree) if isinstance(tree, ast.Call | ast.Compare) else None) or term

    def _aloud(self, node: ast.expr) -> str | None:
        """Read the simplest code in words, and return None for the rest."""
        if isinstance(node, ast.Name | ast.Constant):
            return self.label(node.id) or node.id if isinstance(node, ast.Name) else str(node.value)
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            signs = {
                ast.Eq: "=",
                ast.NotEq: "is not",
                ast.Gt: ">",
                ast.GtE: ">=",
                ast.Lt: "<",
                ast.LtE: "<=",
            }
            parts = [
                self._aloud(node.left),
                signs.get(type(node.ops[0])),
                self._aloud(node.comparators[0]),
            ]
            return " ".join(map(str, parts)) if all(parts) else None
        if not isinstance(node, ast.Call) or len(node.args) != 1 or node.keywords:
            return None
        name = ast.unparse(node.func).removeprefix("np.")
        (argument,) = node.args
        if name == "Q" and isinstance(argument, ast.Constant):
            return self.label(str(argument.value)) or str(argument.value)
        inner = self._aloud(argument) or (ast.unparse(argument) if name == "I" else None)
        return _FUNCTIONS[name].format(inner) if name in _FUNCTIONS and inner else None

    def rule(self, decision: Decision) -> str:
        if isinstance(decision, Steps | Split):
            return str(self._renamed(decision))
        names = "|".join(map(re.escape, sorted(decision.uses, key=len, reverse=True)))
        pattern = rf"(?<![\w.])({names})(?!\w)"
        return (
            re.sub(pattern, lambda match: self(match[0]), str(decision)) if names else str(decision)
        )

    def _renamed(self, decision: Decision) -> Decision:
        if isinstance(decision, Split):
            return Split(*map(self._renamed, (decision.condition, decision.yes, decision.no)))
        if not isinstance(decision, Steps):
            return decision
        decision = self._on_labelled_codes(decision)
        axis = decision.bins.axis
        if isinstance(axis, Index):
            axis = replace(axis, variables=tuple(map(self._variable, axis.variables)))
        else:
            axis = self._variable(axis)
        return Steps(Bins(axis, decision.bins.cuts), decision.heights)

    def _variable(self, item: Variable) -> Variable:
        name = self(item.name)
        needs_brackets = name != item.name and re.search(r" ([<>]=?|=|is not) ", name)
        levels = tuple(self.value(item.name, level) for level in item.levels)
        return replace(item, name=f"({name})" if needs_brackets else name, levels=levels)

    def _on_labelled_codes(self, rule: Steps) -> Steps:
        """Read a number as a category if its labels are a run of codes, with some in each bin."""
        item = rule.bins.axis
        if not isinstance(item, Variable) or item.levels or item.has_gaps:
            return rule
        codes = sorted(int(x) for x in self.values.get(item.name, ()) if re.fullmatch(r"-?\d+", x))
        places = np.searchsorted(rule.bins.cuts, codes)
        if len(set(places)) < rule.bins.n_cells or np.any(np.diff(codes) != 1):
            return rule
        category = replace(item, kind="category", levels=tuple(codes))
        return Steps(Bins.of_levels(category), rule.heights[places])


def _code(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _parsed(code: str) -> ast.expr | None:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        return None


@functools.lru_cache
def _key(term: str) -> str:
    """Let a term be written with any spaces and quotes."""
    tree = _parsed(term)
    return ast.unparse(tree) if isinstance(tree, ast.Call | ast.Compare) else term


def is_comparison(code: str) -> bool:
    return isinstance(_parsed(code), ast.Compare)

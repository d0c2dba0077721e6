"""The words for columns, terms and rules: the analyst's labels, or else the code read aloud."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace

from .._core import Variable
from ..policy import Bins, Decision, Index, Split, Steps

Words = Mapping[str, str] | None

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
    def __init__(self, labels: Words) -> None:
        if labels is not None and not hasattr(labels, "items"):
            raise TypeError(
                "labels must be a dict from columns or terms to words, such as {'y': 'death'}."
            )
        self.labels = {
            _key(str(key)): str(text) for key, text in ({} if labels is None else labels).items()
        }

    def label(self, term: str) -> str | None:
        forms = term, f"C({term})", f"I({term})", f"Q({term!r})"
        return next((self.labels[key] for key in map(_key, forms) if key in self.labels), None)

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
        axis = decision.bins.axis
        if isinstance(axis, Index):
            axis = replace(axis, variables=tuple(map(self._variable, axis.variables)))
        else:
            axis = self._variable(axis)
        return Steps(Bins(axis, decision.bins.cuts), decision.heights)

    def _variable(self, item: Variable) -> Variable:
        name = self(item.name)
        needs_brackets = name != item.name and re.search(r" ([<>]=?|=|is not) ", name)
        return replace(item, name=f"({name})" if needs_brackets else name)


def _parsed(code: str) -> ast.expr | None:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        return None


def _key(term: str) -> str:
    """Let a term be written with any spaces and quotes."""
    tree = _parsed(term)
    return ast.unparse(tree) if isinstance(tree, ast.Call | ast.Compare) else term


def is_comparison(code: str) -> bool:
    return isinstance(_parsed(code), ast.Compare)

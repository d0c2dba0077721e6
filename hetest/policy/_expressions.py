"""Rules written as text, such as ``age > 65 and site in ['a', 'b']``."""

import ast
import functools
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import Variables
from ._decisions import Decision, FunctionDecision

# As in DataFrame.query, these bind as loosely as the words do.
_AS_WORDS = {"&": " and ", "|": " or ", "~": " not "}
_HELPERS = {
    "np": np,
    "pd": pd,
    "_all": lambda *parts: functools.reduce(np.logical_and, parts),
    "_any": lambda *parts: functools.reduce(np.logical_or, parts),
    "_not": np.logical_not,
    "_isin": lambda values, levels: pd.Series(values).isin(list(levels)),
}


def expression_decision(text: str, name: str, modifiers: Variables) -> Decision:
    spellings = {}
    for item in modifiers:
        for spelling in (item.term, item.name, f"`{item.name}`", f'Q("{item.name}")'):
            spellings[spelling] = spellings[spelling.replace('"', "'")] = item.name
    names = "|".join(map(re.escape, sorted(filter(None, spellings), key=len, reverse=True)))
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[1]:
            return _AS_WORDS.get(match[0], match[0])
        return aliases.setdefault(spellings[match[1]], f"_modifier{len(aliases)}")

    code = re.sub(rf"(?<![\w.])({names})(?!\w)|'[^']*'|\"[^\"]*\"|[&|~]", stand_in, text)
    try:
        code = ast.unparse(_RowWise().visit(ast.parse(f"({code}\n)", mode="eval")))
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read the rule {text!r}: {error.msg}. Write it like 'age > 65 and bmi < 30'."
        ) from None
    evaluate = functools.partial(_evaluate, code=code, aliases=aliases)
    return FunctionDecision(evaluate, name, list(aliases) or modifiers.names)


def _evaluate(frame: pd.DataFrame, code: str, aliases: dict[str, str]) -> ArrayLike:
    return eval(code, _HELPERS | {alias: frame[name] for name, alias in aliases.items()})


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


class _RowWise(ast.NodeTransformer):
    """Make and, or, not, in and chained comparisons work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return _call(
            "_all" if isinstance(node.op, ast.And) else "_any", *map(self.visit, node.values)
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return _call("_not", self.visit(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        parts = []
        for left, operator, right in zip(sides, node.ops, sides[1:]):
            if isinstance(operator, ast.In | ast.NotIn):
                inside = _call("_isin", left, right)
                parts.append(inside if isinstance(operator, ast.In) else _call("_not", inside))
            else:
                parts.append(ast.Compare(left, [operator], [right]))
        return _call("_all", *parts)

"""Conditions written as text, such as ``age > 65 and site in ['a', 'b']``."""

import ast
import re

# As in DataFrame.query, these bind as loosely as the words do.
_AS_WORDS = {"&": " and ", "|": " or ", "~": " not "}


def on_columns(condition: str, written: str) -> str:
    """Rewrite and, or, not, in and chained comparisons so that they work on whole columns."""
    code = re.sub(r"'[^']*'|\"[^\"]*\"|[&|~]", lambda x: _AS_WORDS.get(x[0], x[0]), condition)
    try:
        return ast.unparse(_RowWise().visit(ast.parse(f"({code}\n)", mode="eval")))
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read the rule {written!r}: {error.msg}. Write it like 'age > 65 and bmi < 30'."
        ) from None


def _filled(template: str, *parts: ast.expr) -> ast.expr:
    return ast.parse(template.format(*map(ast.unparse, parts)), mode="eval").body


def _joined(function: str, first: ast.expr, *rest: ast.expr) -> ast.expr:
    return _filled(f"np.{function}({{}}, {{}})", first, _joined(function, *rest)) if rest else first


class _RowWise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        return _joined(function, *map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return _filled("np.logical_not({})", self.visit(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        parts = []
        for left, operator, right in zip(sides, node.ops, sides[1:]):
            if isinstance(operator, ast.In | ast.NotIn):
                negation = "~" * isinstance(operator, ast.NotIn)
                parts.append(_filled(negation + "pd.Series({}).isin([*{}])", left, right))
            else:
                parts.append(ast.Compare(left, [operator], [right]))
        return _joined("logical_and", *parts)

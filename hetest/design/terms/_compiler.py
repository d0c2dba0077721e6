"""Compile one factor of a formula: decide what each name in it means."""

import ast
import builtins
import numbers
import types
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..._core import RowValues, Table
from ..tables._columns import plain_label, standardise
from ..tables._frames import as_series, unknown_column
from ._expression import Expression
from ._gaps import called_name
from ._learned import SUMMARIES, Summary, Transform

EvalEnv: TypeAlias = int | patsy.EvalEnvironment
Scope = Mapping[str, object]


def caller_namespace(eval_env: EvalEnv, depth: int) -> Scope:
    """Return the names in scope `depth` frames above the caller, or further by `eval_env`."""
    if not isinstance(eval_env, EvalEnv) or (isinstance(eval_env, int) and eval_env < -1):
        raise TypeError("eval_env must be a number of frames or a patsy.EvalEnvironment.")
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace


def _categorical(data: Table, contrast: Any = None, levels: Any = None) -> pd.Series:
    """Stand in for Patsy's C(): a category is one modifier, so its contrast plays no part."""
    column = standardise(as_series(data), "C()")
    column = column.astype("category").cat.as_unordered()
    if levels is None:
        return column
    order = list(dict.fromkeys(map(plain_label, levels)))
    column = column.cat.rename_categories(plain_label)
    if not column.dropna().isin(order).all():
        raise ValueError(f"it has values outside levels={levels!r}")
    return column.cat.set_categories(order)


def _exclusive_or(left: Any, right: Any) -> Any:
    if not all(pd.Series(side).dropna().isin([0, 1]).all() for side in (left, right)):
        raise ValueError("in Python ^ is exclusive or; write a power with **, as in I(age**2)")
    return left ^ right


_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BUILTINS |= {"C": _categorical, "np": np, "pd": pd}


class Compiler(ast.NodeTransformer):
    """Decide for each name in a factor whether it is a column or one of the caller's objects."""

    def __init__(self, columns: list[Hashable], scope: Scope, n_rows: int | None) -> None:
        self.available = columns
        # Python folds identifiers, so that the micro sign in a formula arrives as a Greek mu.
        self.by_identifier: dict[object, Hashable] = {
            unicodedata.normalize("NFKC", str(c)): c for c in columns
        }
        self.by_identifier |= {column: column for column in columns}
        self.scope = scope
        self.n_rows = n_rows
        self.outside: dict[Hashable, RowValues] = {}  # the caller's arrays that serve as columns

    def compile(self, text: str) -> Expression:
        self.expression = expression = Expression(text, "", {})
        tree = ast.parse(text, mode="eval")
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        body = self.visit(tree).body
        if not expression.columns:
            raise unknown_column(text, self.available, "The formula")
        expression.code = ast.unparse(body)
        is_ours = expression.namespace.get("C") is _categorical
        if is_ours and isinstance(body, ast.Call) and body.args and ast.unparse(body.func) == "C":
            body, expression.is_nominal = body.args[0], True
        if isinstance(body, ast.Name):
            expression.column = expression.columns[body.id]
        return expression

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", None) == "Q" and len(node.args) == 1:
            return self._quoted(node.args[0])
        function = self._function(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if hasattr(function, "__patsy_stateful_transform__"):
            alias = f"_transform{len(self.expression.namespace)}"
            node.func = self._object(alias, Transform(function.__patsy_stateful_transform__))
        elif function is not None and isinstance(node.func, ast.Name):
            self._object(node.func.id, function)
        elif isinstance(node.func, ast.Name) and node.func.id not in self.bound:
            raise ValueError(
                f"The term {self.expression.text} calls {node.func.id}(), which is not defined "
                "where the test was called. Import or define it; NumPy's are np.log and the like."
            )
        else:
            node.func = self.visit(node.func)
        return self._summary(node) if called_name(node) in SUMMARIES else node

    def _summary(self, call: ast.Call) -> ast.AST:
        """Have a call such as x.median() remember its value, unless it runs row by row."""
        names = {each.id for each in ast.walk(call) if isinstance(each, ast.Name)}
        by_axis = any(keyword.arg == "axis" for keyword in call.keywords)
        if by_axis or names & self.bound or not names & set(self.expression.columns):
            return call
        is_direct = isinstance(getattr(call.func, "value", None), ast.Name)  # not by group
        gives_several = is_direct and called_name(call).endswith(("quantile", "percentile"))
        summary = self._object(f"_summary{len(self.expression.namespace)}", Summary(gives_several))
        return ast.Call(summary, [ast.parse(f"lambda: {ast.unparse(call)}", mode="eval").body], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.BitXor):
            return node
        return ast.Call(self._object("_exclusive_or", _exclusive_or), [node.left, node.right], [])

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        source = self.expression.text.encode()
        for side in (node.left, *node.comparators):
            if not (isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)):
                continue
            before = source[: side.col_offset]
            after = source[side.end_col_offset :]
            bracketed = before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")
            is_bit_mask = side is node.left and isinstance(side.right, ast.Constant)
            if not bracketed and not is_bit_mask:
                raise ValueError(
                    f"In the term {self.expression.text}, Python applies & and | before it "
                    "compares. Bracket each comparison, as in I((age > 50) & (sex == 1))."
                )
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = getattr(node.value, "id", "")
        if isinstance(module := self._lookup(name), types.ModuleType):
            self._object(name, module)
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        if node.id in self.by_identifier:
            return self._column(self.by_identifier[node.id])
        value = self._lookup(node.id)
        if value is None:
            raise unknown_column(node.id, self.available, f"The term {self.expression.text}")
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (self.n_rows,):
            self.outside[node.id] = value
            return self._column(node.id)
        return self._object(node.id, value)

    def _lookup(self, name: str) -> object:
        return self.scope.get(name, _BUILTINS.get(name, getattr(builtins, name, None)))

    def _function(self, node: ast.expr) -> object:
        if isinstance(node, ast.Attribute):
            module = self._lookup(getattr(node.value, "id", ""))
            is_module = isinstance(module, types.ModuleType)
            return getattr(module, node.attr, None) if is_module else None
        name = getattr(node, "id", "")
        found = self._lookup(name)
        return found if callable(found) and found is not patsy.builtins.C else _BUILTINS.get(name)

    def _quoted(self, argument: ast.expr) -> ast.Name:
        name = getattr(argument, "value", None) if isinstance(argument, ast.Constant) else None
        if isinstance(argument, ast.Name):
            name = self._lookup(argument.id)
        if not isinstance(name, str | numbers.Integral) or name not in self.by_identifier:
            shown = ast.unparse(argument) if name is None else str(name)
            raise unknown_column(shown, self.available, f"The term {self.expression.text}")
        return self._column(self.by_identifier[name])

    def _column(self, column: Hashable) -> ast.Name:
        aliases = {known: alias for alias, known in self.expression.columns.items()}
        alias = aliases.get(column, f"_column{len(aliases)}")
        self.expression.columns[alias] = column
        return ast.Name(alias, ast.Load())

    def _object(self, name: str, value: object) -> ast.Name:
        self.expression.namespace[name] = value
        return ast.Name(name, ast.Load())

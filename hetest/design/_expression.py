"""One factor of a formula: the columns it reads, and its value on any rows."""

import ast
import builtins
import types
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._pickling import CloudPickled
from ._columns import standardise, widen
from ._frames import as_series, unknown_column
from ._labels import check_not_numbers

Columns = Mapping[Any, pd.Series]


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """Return the names in scope `depth` frames above the caller, or further by `eval_env`."""
    if not isinstance(eval_env, int | patsy.EvalEnvironment) or (
        isinstance(eval_env, int) and eval_env < -1
    ):
        raise TypeError("eval_env must be a number of frames or a patsy.EvalEnvironment.")
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> pd.Series:
    """Stand in for Patsy's C(): a category is one modifier, so its contrast plays no part."""
    column = standardise(as_series(data), "C()")
    if levels is not None and not column.dropna().isin(list(levels)).all():
        raise ValueError(f"it has values outside levels={levels!r}")
    return column.astype("category")


_BUILTINS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BUILTINS |= {"C": _categorical, "np": np, "pd": pd}


class _Transform:
    """A stateful Patsy transform such as center(), in a form that can be pickled."""

    def __init__(self, factory: Any) -> None:
        self.factory = factory
        self.state: Any = None

    def learn(self, *args: Any, **kwargs: Any) -> None:
        # A NaN made by an inner function must cost one row, not the mean of all of them.
        if args and isinstance(args[0], pd.Series) and args[0].dtype.kind == "f":
            finite = np.isfinite(args[0])
            args = tuple(arg[finite] if isinstance(arg, pd.Series) else arg for arg in args)
        transform = self.factory()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        self.state = type(transform), vars(transform)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.state is None:
            self.learn(*args, **kwargs)
        transform = object.__new__(self.state[0])
        vars(transform).update(self.state[1])
        return transform.transform(*args, **kwargs)


@dataclass(eq=False)
class Expression(CloudPickled):
    """Python code with its column names replaced, so that no name can shadow another."""

    text: str
    code: str
    columns: dict[str, Any]  # stand-in name -> column
    namespace: dict[str, Any] = field(default_factory=dict)
    column: Any = None  # set when the factor is just x, Q("x") or C(x)

    @classmethod
    def of_column(cls, column: Any) -> "Expression":
        return cls(str(column), "_column0", {"_column0": column}, column=column)

    @property
    def name(self) -> str:
        return self.text if self.column is None else str(self.column)

    def forget(self) -> None:
        """Make stateful transforms learn again from the next rows they see."""
        for value in self.namespace.values():
            if isinstance(value, _Transform):
                value.state = None

    def evaluate(self, columns: Columns) -> list[pd.Series]:
        """Return the factor's columns: one, unless it is a matrix such as bs(x, df=4)."""
        inputs = {alias: columns[column] for alias, column in self.columns.items()}
        if self.code in inputs:
            return [inputs[self.code]]
        undefined = np.zeros(len(next(iter(inputs.values()))), dtype=bool)

        def compared(operand: Any) -> Any:
            # NaN compares as False, which would turn log(-1) > 0 into an answer.
            if isinstance(operand, pd.Series | np.ndarray) and operand.shape == undefined.shape:
                undefined[np.asarray(pd.isna(operand))] = True
            return operand

        try:
            with np.errstate(all="ignore"):
                result = eval(self.code, self.namespace | inputs | {"_compared": compared})
        except Exception as error:
            for column in self.columns.values():
                if columns[column].dtype.kind == "O":
                    check_not_numbers(str(column), columns[column].dropna().unique(), strict=True)
            raise ValueError(
                f"The term {self.text} failed ({type(error).__name__}: {error}). "
                "Correct it, or compute it as a column first."
            ) from error
        parts = self._as_columns(result, len(undefined))
        if undefined.any():
            parts = [
                p.astype("category" if p.dtype == bool else p.dtype).mask(undefined) for p in parts
            ]
        return parts

    def _as_columns(self, result: Any, n_rows: int) -> list[pd.Series]:
        if np.ndim(result) not in (1, 2) or len(result) != n_rows:
            raise ValueError(f"The term {self.text} must give one value for each row.")
        parts = [result] if np.ndim(result) == 1 else list(np.asarray(result).T)
        return [widen(standardise(as_series(part), self.text)) for part in parts]


class Compiler(ast.NodeTransformer):
    """Decide for each name in a factor whether it is a column or one of the caller's objects."""

    def __init__(self, columns: list[Any], scope: Mapping[str, Any], n_rows: int | None) -> None:
        self.available = columns
        # Python folds identifiers, so that the micro sign in a formula arrives as a Greek mu.
        self.by_identifier = {unicodedata.normalize("NFKC", str(c)): c for c in columns}
        self.by_identifier |= {column: column for column in columns}
        self.scope = scope
        self.n_rows = n_rows
        self.outside: dict[str, Any] = {}  # the caller's arrays that serve as columns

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
        if isinstance(body, ast.Call) and expression.namespace.get("C") is _categorical:
            body = body.args[0] if body.args and ast.unparse(body.func) == "C" else body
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
            node.func = self._object(alias, _Transform(function.__patsy_stateful_transform__))
        elif function is not None and isinstance(node.func, ast.Name):
            self._object(node.func.id, function)
        elif isinstance(node.func, ast.Name) and node.func.id not in self.bound:
            raise ValueError(
                f"The term {self.expression.text} calls {node.func.id}(), which is not defined "
                "where the test was called. Import or define it; NumPy's are np.log and the like."
            )
        else:
            node.func = self.visit(node.func)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        watch = ast.Name("_compared", ast.Load())
        sides: list[ast.expr] = [
            ast.Call(watch, [self.visit(side)], []) for side in (node.left, *node.comparators)
        ]
        node.left, node.comparators = sides[0], sides[1:]
        return node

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
        is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1
        if is_vector and len(value) == self.n_rows:
            self.outside[node.id] = value
            return self._column(node.id)
        return self._object(node.id, value)

    def _lookup(self, name: str) -> Any:
        return self.scope.get(name, _BUILTINS.get(name, getattr(builtins, name, None)))

    def _function(self, node: ast.expr) -> Any:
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
        if not isinstance(name, str | int) or name not in self.by_identifier:
            shown = ast.unparse(argument) if name is None else str(name)
            raise unknown_column(shown, self.available, f"The term {self.expression.text}")
        return self._column(self.by_identifier[name])

    def _column(self, column: Any) -> ast.Name:
        alias = f"_column{len(self.expression.columns)}"
        self.expression.columns[alias] = column
        return ast.Name(alias, ast.Load())

    def _object(self, name: str, value: Any) -> ast.Name:
        self.expression.namespace[name] = value
        return ast.Name(name, ast.Load())

"""Follow missing values through a factor's code.

NaN compares as False, so ``x > 1`` has a value at a gap, and that value means nothing. A value at a
gap counts only if the code dealt with the gap: it filled it, asked about it, or chose another
branch. So a gap passes up from each part of the code to the whole, except through those.
"""

import ast
import contextlib
import functools
from collections.abc import Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from ._learned import Summary

_GAP_WORDS = frozenset(
    {
        *("isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "fill_value"),
        *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmin", "fmax"),
    }
)
_MISSING_VALUES = ("nan", "NA", "NaT")
_LIBRARIES = ("hetest", "numpy", "pandas", "patsy", "scipy", "sklearn", "statsmodels")
_OWN_SCOPE = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_COMPUTED = ast.Call | ast.BinOp | ast.Compare | ast.UnaryOp | ast.Subscript | ast.Attribute

Namespace = Mapping[str, object]


def required_names(code: str, namespace: Namespace) -> set[str]:
    """Return the names whose gaps always leave the code without a value."""
    by_row: set[str] = set()
    summarised: set[str] = set()

    def required(node: ast.AST) -> set[str]:
        if isinstance(node, ast.Name):
            return {node.id}
        if _is_summary(node, namespace) or _handles_gaps(node, namespace):
            return set()
        parts = _choice(node)[0] or ast.iter_child_nodes(node)
        return set() if _is_guarded(node, namespace) else set().union(*map(required, parts))

    def sort_names(node: ast.AST, names: set[str]) -> None:
        if isinstance(node, ast.Name):
            names.add(node.id)
        for part in ast.iter_child_nodes(node):
            sort_names(part, summarised if _is_summary(node, namespace) else names)

    tree = ast.parse(code, mode="eval").body
    sort_names(tree, by_row)
    return required(tree) | (summarised - by_row)


class Trace:
    """One run of a factor's code, which keeps the value of each part to find the gaps."""

    def __init__(self, code: str, namespace: Namespace, columns: Mapping[str, pd.Series]) -> None:
        self.namespace, self.columns = namespace, columns
        self.n_rows = len(next(iter(columns.values())))
        self.tree, watched = _watched(code)
        self.values: dict[int, Any] = {}
        self.result = eval(watched, {**namespace, **columns, "_watch": self._watch})

    def _watch(self, number: int, value: Any) -> Any:
        self.values[number] = value
        return value

    def _by_row(self, node: ast.AST) -> Any:
        """Return a part's value if it has one for each row, and otherwise None."""
        if isinstance(node, ast.Name):
            return self.columns.get(node.id)
        value = self.values.get(getattr(node, "number", -1))
        if isinstance(value, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray):
            return value if value.shape == (self.n_rows,) else None
        return None

    def _truth(self, node: ast.AST) -> np.ndarray:
        values = self._by_row(node)
        if values is None:
            return np.zeros(self.n_rows, dtype=bool)
        return pd.Series(values).to_numpy(dtype=bool, na_value=False)

    def gaps(self, node: ast.AST | None = None) -> np.ndarray:
        """Mark the rows where a part of the code, or by default the whole, has no true value."""
        node = node or self.tree
        values = self._by_row(node)
        found = np.zeros(self.n_rows, dtype=bool)
        if values is not None:
            found |= np.asarray(pd.isna(values))
        elif _is_summary(node, self.namespace):
            return found
        conditions, branches = _choice(node)
        if conditions:
            return found | self._gaps_of_choice(conditions, branches)
        if _is_guarded(node, self.namespace):
            assert isinstance(node, ast.BinOp)
            left, right = self.gaps(node.left), self.gaps(node.right)
            deciding = isinstance(node.op, ast.BitOr)  # True decides an "or", False an "and"
            decided = ~left & (self._truth(node.left) == deciding)
            decided |= ~right & (self._truth(node.right) == deciding)
            return (left | right) & ~decided
        if not _handles_gaps(node, self.namespace):
            for part in ast.iter_child_nodes(node):
                found |= self.gaps(part)
        elif isinstance(node, ast.Call) and called_name(node) == "fillna" and node.args:
            found |= self.gaps(node.func) & self.gaps(node.args[0])
        return found

    def _gaps_of_choice(self, conditions: list[ast.expr], branches: list[ast.expr]) -> np.ndarray:
        found = self.gaps(branches[-1])
        for condition, branch in reversed(list(zip(conditions, branches))):
            found = np.where(self._truth(condition), self.gaps(branch), found)
            found |= self.gaps(condition)
        return found

    def has_foreign_labels(self) -> bool:
        """Say whether a Series from outside the data would be matched to the wrong rows."""
        mixed = (node for node in ast.walk(self.tree) if self._reads_a_column(node))
        parts = (part for node in mixed for part in ast.iter_child_nodes(node))
        outside = (self._by_row(part) for part in parts if not self._reads_a_column(part))
        ours = pd.RangeIndex(self.n_rows)
        return any(isinstance(each, pd.Series) and not each.index.equals(ours) for each in outside)

    def _reads_a_column(self, node: ast.AST) -> bool:
        return any(getattr(each, "id", None) in self.columns for each in ast.walk(node))


@functools.lru_cache(maxsize=1024)
def _watched(code: str) -> tuple[ast.expr, CodeType]:
    """Return the code's tree with its parts numbered, and a copy that reports each one's value."""
    tree = ast.parse(code, mode="eval")
    copy = ast.parse(code, mode="eval")
    for number, pair in enumerate(zip(ast.walk(tree), ast.walk(copy))):
        for node in pair:
            if isinstance(node, _COMPUTED):
                node.number = number  # type: ignore[union-attr]
    _Watcher().visit(copy)
    return tree.body, compile(ast.fix_missing_locations(copy), code, "eval")


class _Watcher(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, _OWN_SCOPE):
            return node
        self.generic_visit(node)
        if not isinstance(node, _COMPUTED):
            return node
        number = ast.Constant(node.number)  # type: ignore[union-attr]
        return ast.Call(ast.Name("_watch", ast.Load()), [number, node], [])


def called_name(node: ast.AST) -> str:
    """Return f for a call of f(), module.f() or column.f(), and otherwise nothing."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", None) or getattr(function, "id", "")


def _is_summary(node: ast.AST, namespace: Namespace) -> bool:
    return isinstance(namespace.get(called_name(node)), Summary)


def _handles_gaps(node: ast.AST, namespace: Namespace) -> bool:
    if not isinstance(node, ast.Call):
        return False
    name = called_name(node)
    if name in _GAP_WORDS or any(keyword.arg in _GAP_WORDS for keyword in node.keywords):
        return True
    if name.startswith("nan") and any(keyword.arg == "axis" for keyword in node.keywords):
        return True
    if name in ("replace", "isin"):
        return any(_is_missing_value(each) for each in _looked_for(node))
    # The analyst's own function, called or handed to map() or apply(), is judged by its words.
    for function in (node.func, *node.args):
        if isinstance(function, ast.Lambda):
            if any(called_name(each) in _GAP_WORDS for each in ast.walk(function)):
                return True
        elif _speaks_of_gaps(_resolve(function, namespace), set()):
            return True
    return False


def _looked_for(call: ast.Call) -> list[Any]:
    first = call.args[0] if call.args else None
    return getattr(first, "keys", None) or getattr(first, "elts", None) or [first]


def _is_missing_value(node: object) -> bool:
    is_none = isinstance(node, ast.Constant) and node.value is None
    return is_none or getattr(node, "attr", None) in _MISSING_VALUES


def _resolve(node: ast.AST, namespace: Namespace) -> object:
    if isinstance(node, ast.Attribute):
        return getattr(_resolve(node.value, namespace), node.attr, None)
    return namespace.get(node.id) if isinstance(node, ast.Name) else None


def _speaks_of_gaps(function: Any, seen: set[CodeType]) -> bool:
    function = getattr(function, "func", function) if callable(function) else None  # a partial
    if getattr(function, "__name__", None) in _GAP_WORDS:
        return True
    code = getattr(function, "__code__", None)
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    if not isinstance(code, CodeType) or code in seen or library in _LIBRARIES:
        return False
    seen.add(code)
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    words = {word for each in (code, *inner) for word in each.co_names}
    helpers = [function.__globals__.get(word) for word in words]
    with contextlib.suppress(ValueError):  # a cell that is still empty
        helpers += [cell.cell_contents for cell in function.__closure__ or ()]
    return bool(words & _GAP_WORDS) or any(_speaks_of_gaps(each, seen) for each in helpers)


def _is_guarded(node: ast.AST, namespace: Namespace) -> bool:
    """Spot an "and" or an "or" that asks about gaps, as ``x.isna() | (x > 1)`` does."""
    is_logic = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    return is_logic and any(_handles_gaps(each, namespace) for each in ast.walk(node))


def _choice(node: ast.AST) -> tuple[list[ast.expr], list[ast.expr]]:
    """For where(), mask() and select(), return the conditions, and their branches and default."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return [], []
    name, owner = node.func.attr, node.func.value
    given = node.args + [each.value for each in node.keywords if each.arg in ("other", "default")]
    if name == "where" and len(given) == 3:
        return given[:1], given[1:]
    if name in ("where", "mask") and len(given) == 2:
        return given[:1], [owner, given[1]] if name == "where" else [given[1], owner]
    if name == "select" and len(given) > 1 and all(hasattr(each, "elts") for each in given[:2]):
        conditions, branches = (list(each.elts) for each in given[:2])  # type: ignore[attr-defined]
        return conditions, [*branches, *(given[2:] or [ast.Constant(0)])]
    return [], []

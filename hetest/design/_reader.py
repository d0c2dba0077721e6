"""Read the modifiers of new rows as the fit read its own, for a rule's predictions."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import Table, Variable, Variables
from ..exceptions import UnavailableError
from ._coding import Coding, term_variables
from ._expression import Expression
from ._roles import Term, columns_of, complete_rows, evaluate_on, required_by
from .tables._columns import standardise
from .tables._frames import as_table, get_column, unknown_column, usable_names


@dataclass(frozen=True, eq=False)
class ModifierReader:
    terms: dict[str, Term]  # for each modifier, the term that gives it
    codings: dict[Expression, tuple[Coding, ...]]
    loaded: bool = False

    @classmethod
    def of_columns(cls, modifiers: Sequence[Variable]) -> "ModifierReader":
        """Read each modifier from the column of its name; a saved formula is never run."""
        terms = {item.name: (Expression.of_column(item.name),) for item in modifiers}
        codings = {
            terms[item.name][0]: (
                Coding(
                    item.kind,
                    item.levels,
                    gap_fill=item.gap_fill,
                    has_withheld_levels=item.has_withheld_levels,
                ),
            )
            for item in modifiers
        }
        return cls(dict(terms), dict(codings), loaded=True)

    def read(self, data: Table, names: Sequence[str]) -> tuple[Variables | None, np.ndarray]:
        """Return the named modifiers of the rows that have them all, and which rows do."""
        table = as_modifier_table(data, "new_data", list(self.terms))
        terms = list(dict.fromkeys(self.terms[name] for name in names))
        factors = [factor for term in terms for factor in term]
        columns = {key: self._column(table, key) for key in columns_of(factors)}
        for factor in (factor for factor in factors if factor.reads_other_rows):
            raise ValueError(
                f"The term {factor.text} depends on other rows, so it has no value of its own for "
                "a new row. Compute it as a column, with cut points or means that you keep, and "
                "fit again with that column."
            )
        whole = [factor for factor in factors if self.codings[factor][0].gap_fill is None]
        known = complete_rows(columns, required_by(whole), len(table))
        if not terms or not known.any():
            return None, known
        usable = {f: known & complete_rows(columns, f.required, len(table)) for f in factors}
        values = {f: evaluate_on(f, columns, usable[f], learn=False) for f in factors}
        items = [item for term in terms for item in term_variables(term, values, self.codings)]
        known &= ~np.any([np.isnan(item.values) for item in items], axis=0)
        return Variables(tuple(items)).take(known), known

    def _column(self, table: Table, key: Hashable) -> pd.Series:
        available = usable_names(table)
        matches = [name for name in available if str(name) == str(key)]
        if matches:
            return standardise(get_column(table, matches[0]), str(key))
        if self.loaded and not str(key).isidentifier():
            raise UnavailableError(
                f"Loaded results do not run the formula, so new_data needs a column named {key!r} "
                "that holds this modifier's values."
            )
        raise unknown_column(str(key), available, "The rule")


def as_modifier_table(data: Table, argument: str, names: Sequence[str] = ()) -> Table:
    """Also accept a Series or an array, whose columns take `names` or x0, x1 and so on."""
    if isinstance(data, pd.Series):
        default = names[0] if len(names) == 1 else "x0"
        return data.to_frame(default if data.name is None else data.name)
    if isinstance(data, np.ndarray | list | tuple) and np.asarray(data).dtype.names is None:
        if np.ndim(data) not in (1, 2):
            raise ValueError(f"{argument} must have a row a person and a column a modifier.")
        table = pd.DataFrame(data)
        if len(names) != table.shape[1]:
            names = [f"x{at}" for at in range(table.shape[1])]
        return table.set_axis(list(names), axis=1)
    return as_table(data, argument)

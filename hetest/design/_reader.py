"""Read the modifiers of new rows as the fit read its own, for a rule's predictions."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import BASELINE_RISK, Table, Variable, Variables
from ..exceptions import UnavailableError
from ._coding import Coding, term_variables
from ._roles import Term, columns_of, complete_rows, evaluate_on, required_by
from .tables._columns import standardise
from .tables._frames import as_table, get_column, unknown_column, usable_names
from .terms._expression import Expression


@dataclass(frozen=True, eq=False)
class ModifierReader:
    terms: dict[str, Term]  # for each modifier, the term that gives it
    codings: dict[Expression, tuple[Coding, ...]]
    loaded: bool = False
    covariates: "ModifierReader | None" = None  # which reads what the nuisance models saw
    predict_risk: Callable[[Variables], np.ndarray] | None = None  # from those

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
        if self.predict_risk is not None and BASELINE_RISK in names:
            return self._read_with_risk(table, [name for name in names if name != BASELINE_RISK])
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

    def variables_of(self, covariate: str) -> list[str]:
        """Name the nuisance models' variables that come of one modifier or covariate."""
        assert self.covariates is not None
        terms = self.covariates.terms.items()
        names = [x for x, term in terms if covariate in (x, ":".join(each.name for each in term))]
        return names + [f"{name} is missing" for name in names]

    def _read_with_risk(
        self, table: Table, others: Sequence[str]
    ) -> tuple[Variables | None, np.ndarray]:
        assert self.covariates is not None and self.predict_risk is not None
        covariates, known = self.covariates.read(table, list(self.covariates.terms))
        if covariates is None:
            return None, known
        risk = Variable(BASELINE_RISK, self.predict_risk(covariates.without_gaps())[0])
        modifiers, has_own = self.read(table, others)
        items = () if modifiers is None else modifiers.take(known[has_own]).items
        return Variables((*items, risk)), known

    def _column(self, table: Table, key: Hashable) -> pd.Series:
        available = usable_names(table)
        matches = [name for name in available if str(name) == str(key)]
        if matches:
            return standardise(get_column(table, matches[0]), str(key))
        if self.loaded and (key == BASELINE_RISK or not str(key).isidentifier()):
            raise UnavailableError(
                "Loaded results do not run the formula or any model, so new_data needs a column "
                f"named {key!r} that holds this modifier's values."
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

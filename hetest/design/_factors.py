"""Subgroups as a protocol writes them: named factors with named levels, on any baseline columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._core import Table, Variable, on_columns
from ._coding import Coding, term_variables
from .tables._frames import usable_names
from .terms._compiler import Compiler
from .terms._expression import Expression

# Columns; or by heading, a column or each level's condition.
Factors: TypeAlias = str | Sequence[str] | Mapping[str, str | Mapping[str, str]]
_EXAMPLE = "{'Sex': 'sex', 'Age': {'Under 65': 'age < 65', '65 or over': 'age >= 65'}}"


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    levels: tuple[str, ...]  # one for each condition; or none, and a single term gives them
    expressions: tuple[Expression, ...]

    def variable(
        self,
        values: Mapping[Expression, list[pd.Series]],
        codings: Mapping[Expression, tuple[Coding, ...]],
    ) -> Variable:
        """With conditions, the rows that meet none are its gaps."""
        if not self.levels:
            item, *_ = term_variables(self.expressions, values, codings)
            return replace(item, name=self.name, term=item.name)
        inside = np.array(
            [self._met(x, values[each][0]) for x, each in zip(self.levels, self.expressions)]
        )
        if (shared := np.flatnonzero(inside.sum(axis=0) > 1)).size:
            one, other, *_ = np.array(self.levels)[inside[:, shared[0]]].tolist()
            raise ValueError(
                f"The levels {one!r} and {other!r} of {self.name} overlap. Put each person in one "
                "level, or make them separate factors."
            )
        codes = np.arange(1.0, 1 + len(self.levels)) @ inside
        return Variable(self.name, codes, "category", ("", *self.levels), gap_fill=0.0)

    def _met(self, level: str, column: pd.Series) -> np.ndarray:
        if not column.dropna().isin([True, False]).all():
            raise ValueError(
                f"The level {level!r} of {self.name} must be a condition, such as 'age < 65'."
            )
        return column.isin([True]).to_numpy()


def read_factors(given: Factors, table: Table) -> tuple[Factor, ...]:
    given = [given] if isinstance(given, str) else given
    if isinstance(given, Iterable) and not isinstance(given, Mapping):
        given = {str(each): each for each in given}
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"subgroups must be a list of columns, or a dict such as {_EXAMPLE}.")
    columns = usable_names(table)
    compiler, factors = Compiler(columns, {}, None), []
    for name, own in given.items():
        levels = own if isinstance(own, Mapping) else {}
        texts: list[object] = list(levels.values()) or [own]
        if not all(isinstance(text, str) for text in texts):
            raise TypeError(
                f"The factor {name!r} must be a column, or a dict of conditions as text, as in "
                f"{_EXAMPLE}."
            )
        expressions = (
            Expression.of_column(x) if x in columns else compiler.compile(on_columns(x, x))
            for x in map(str, texts)
        )
        factors.append(Factor(str(name), tuple(map(str, levels)), tuple(expressions)))
    return tuple(factors)

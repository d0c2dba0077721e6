"""The table that a design came from, for the analyses that read more of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import RowValues, Table, counted
from ..exceptions import UnavailableError
from ._responses import read_numbers
from ._roles import Roles
from .tables._arguments import clean_values
from .tables._frames import as_table, row_index


@dataclass(frozen=True, eq=False)
class Origin:
    """It refers to the caller's own table, which is neither copied nor pickled."""

    held: Table
    roles: Roles
    stratum_terms: tuple[str, ...] | None
    positions: np.ndarray | None  # of the rows in use, unless the table is a Dask frame
    index: pd.Index | None  # of the whole table

    def __reduce__(self) -> tuple:
        return Origin, (None, self.roles, self.stratum_terms, self.positions, self.index)

    @property
    def table(self) -> Table:
        if self.held is None:
            raise UnavailableError(
                "This reads the data again, and pickled results do not hold it. Fit again."
            )
        if self.index is not None and not row_index(self.held).equals(self.index):
            raise changed()
        return self.held

    def columns(self, given: Mapping[str, RowValues]) -> dict[str, np.ndarray]:
        """Read numbers for the rows in use, each from a column or an array as long as the table."""
        found = {}
        for name, values in given.items():
            table = self.table if isinstance(values, str) else pd.DataFrame(index=self.index)
            is_kept_rows = np.shape(values) == np.asarray(self.positions).shape != (len(table),)
            if is_kept_rows:  # as results.scores has them
                table = pd.DataFrame(index=row_index(table)[self.positions])
            column = clean_values(table, values, name)
            column = column if is_kept_rows else column.iloc[self.positions]
            if count := int(column.isna().sum()):
                raise ValueError(
                    f"{name} is missing in {counted(count, 'row')} in use. Fill it in."
                )
            found[name] = read_numbers(name, column)
        return found


def changed() -> ValueError:
    return ValueError(
        "The data has changed since the fit, so its rows cannot be matched. Fit again."
    )


def read_column(data: Table, name: str, argument: str) -> np.ndarray:
    """Read numbers from a column of new rows, with NaN in its gaps."""
    column = clean_values(as_table(data), name, argument)
    return np.where(column.isna(), np.nan, read_numbers(name, column.fillna(0)))

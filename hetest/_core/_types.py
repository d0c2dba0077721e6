"""Names for what analysts pass in, where no one class describes it."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

Table: TypeAlias = Any  # pandas, Polars, Arrow or Dask, or a dict of arrays
RowValues: TypeAlias = Any  # a column's name, or an array, list or Series with a value a row
Estimator: TypeAlias = Any  # with scikit-learn's fit and predict
Level: TypeAlias = bool | int | float | str
Levels: TypeAlias = Hashable | Sequence[Hashable]
Seed: TypeAlias = (
    int | np.integer | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None
)

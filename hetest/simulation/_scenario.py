"""A way to make data, with the call that analyses it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core import Seed, check_count


@dataclass(frozen=True, eq=False)
class Scenario:
    """A way to make data sets, and the model to fit to each.

    Parameters
    ----------
    name : str
        Labels the scenario in a study, and is part of its seeds.
    generate : callable
        ``generate(n, rng)`` returns a DataFrame, given a numpy Generator.
    formula : str
    options : dict
        Further arguments of `hetest.HetTest.from_formula`.
    """

    name: str
    generate: Callable[[int, np.random.Generator], pd.DataFrame]
    formula: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def sample(self, n: int, rng: Seed = None) -> pd.DataFrame:
        """Draw one data set of `n` rows."""
        return self.generate(check_count("n", n), np.random.default_rng(rng))

"""What the comparators share: their result, their access to scores, and their draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._core import ScoredRows, Seed, as_seed, check_count
from ..inference import GROUP, Multipliers
from ..model import HetTest
from ..results import HetTestResults

Model = HetTest | HetTestResults


@dataclass(frozen=True, eq=False)
class ComparatorResult:
    """The result of a comparator.

    Attributes
    ----------
    method : str
    test : {"quantitative", "qualitative"}
        The null hypothesis that `statistic` and `pvalue` are about.
    statistic, pvalue : float
    pvalues : Series
        The p-value of every null that the method tests, named as in `HetTestResults.pvalues`.
    n_subgroups : int or None
        For a binned test, how many subgroups it used.
    """

    method: str
    test: str
    statistic: float
    pvalue: float
    pvalues: pd.Series = field(repr=False)
    n_subgroups: int | None = None


def as_model(model: Model) -> HetTest:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a HetTest or its results, not {type(model).__name__}.")
    return model if isinstance(model, HetTest) else model.model


def independent_rows(model: Model, method: str) -> ScoredRows:
    """Return the model's scores, with rounding error taken out of constant ones."""
    model = as_model(model)
    rows = model._rows(f"The {method} test")
    if rows.has_denominators:
        scale = model._scores.scale.name
        raise ValueError(f"The {method} test is of differences, so it cannot take scale={scale!r}.")
    for option, values in (("cluster", rows.clusters), ("weights", rows.weights)):
        if values is not None:
            raise ValueError(
                f"The {method} test assumes independent rows of equal weight, so it cannot take "
                f"{option}=. Use the model's own fit(), which can."
            )
    if rows.scores.std() <= model._scores.resolution:
        raise ValueError(
            f"The scores are constant, so the {method} test has no variance to work with. "
            "Check that the outcome is not a function of the treatment alone."
        )
    return rows


def seed_for(model: Model, rng: Seed) -> int:
    return as_model(model).seed if rng is None else as_seed(rng)


def sign_batches(n_rows: int, n_boot: int, seed: int) -> Iterator[np.ndarray]:
    """Yield Rademacher multipliers, shape (rows, draws), in batches of bounded size."""
    multipliers = Multipliers("rademacher", seed, n_rows)
    size = GROUP * int(np.clip(2**21 // n_rows // GROUP, 1, 16))
    for start in range(0, check_count("n_boot", n_boot), size):
        yield multipliers.batch(start, min(start + size, n_boot))


def monte_carlo_pvalue(statistic: float, draws: np.ndarray) -> float:
    return (1 + int(np.sum(draws >= statistic * (1 - 1e-10)))) / (1 + len(draws))

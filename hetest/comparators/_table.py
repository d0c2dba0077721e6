"""The paper's comparators beside hetest's own test."""

import pandas as pd

from .._core import Seed
from ..results import HetTestResults
from ._binned import gail_simon, range_test, unstructured
from ._common import Model, as_model, seed_for
from ._ridge import kernel_ridge, sample_split


def compare(
    model: Model,
    *,
    delta: float | None = None,
    bins: int = 20,
    spacing: str = "uniform",
    n_boot: int = 1999,
    rng: Seed = None,
) -> pd.DataFrame:
    """Run the paper's comparators on one model's scores, beside hetest's own test.

    Choose the test to act on before looking: the smallest of these p-values is not one.

    Parameters
    ----------
    model : HetTest or HetTestResults
        Results stand in the table as they are; a model gets the default test.
    delta : float, optional
        The results' own by default, or 0 for a model.
    bins, spacing
        As in `gail_simon`.
    n_boot : int
    rng : int or numpy.random.Generator, optional
        None uses the model's seed.

    Returns
    -------
    DataFrame
        A row a method, with its quantitative and qualitative p-values; NaN where it has none.
    """
    ours = model if isinstance(model, HetTestResults) else None
    seed = seed_for(model, rng)
    if ours is not None and delta not in (None, ours.delta):
        raise ValueError(f"The results were fitted at delta={ours.delta}. Pass results.model.")
    delta = ours.delta if ours is not None else 0.0 if delta is None else delta
    others = [
        gail_simon(model, delta=delta, bins=bins, spacing=spacing),
        range_test(model, delta=delta, bins=bins, spacing=spacing),
        unstructured(model, bins=bins, spacing=spacing, n_boot=n_boot, rng=seed),
        kernel_ridge(model, delta=delta, n_boot=n_boot, rng=seed),
        sample_split(model, delta=delta, rng=seed),
    ]
    ours = ours or as_model(model).fit(delta=delta, n_boot=n_boot, rng=seed)
    rows = {"hetest": ours.pvalues} | {result.method: result.pvalues for result in others}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"))
    return table[["quantitative", "qualitative"]]

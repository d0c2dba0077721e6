"""Tests on the effects in fixed subgroups: Gail-Simon, the range test, the unstructured test."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, stats

from .._core import (
    GAP,
    ScoredRows,
    Seed,
    Variable,
    Variables,
    check_choice,
    check_count,
    check_real,
    give_warnings,
    is_continuous,
)
from ..exceptions import CalibrationWarning, DataWarning
from ..policy import Bins, make_bins
from ._common import (
    ComparatorResult,
    Model,
    independent_rows,
    monte_carlo_pvalue,
    seed_for,
    sign_batches,
)

Estimates = ArrayLike | Model
_SMALL_SUBGROUP = 30  # rows; below this a standard error is too noisy to be taken as known


def gail_simon(
    estimates: Estimates,
    std_errors: ArrayLike | None = None,
    *,
    delta: float = 0.0,
    bins: int = 20,
    spacing: str = "uniform",
) -> ComparatorResult:
    """Test for qualitative heterogeneity by Gail and Simon's (1985) likelihood ratio.

    Parameters
    ----------
    estimates : array_like, HetTest or HetTestResults
        Independent estimates of the effect in each subgroup, or a model whose scores are
        averaged in bins.
    std_errors : array_like
        Their standard errors. Not given with a model.
    delta : float
        The effect that the subgroups are compared with.
    bins : int
        With a model, the number of bins. Several modifiers share them out and are crossed; a
        category keeps its levels. Bins with fewer than two rows or only one arm are left out,
        with a warning. Bins of fewer than about 30 rows raise false alarms, and also warn.
    spacing : {"uniform", "quantile"}

    Returns
    -------
    ComparatorResult
    """
    z = _z_scores("Gail-Simon", estimates, std_errors, delta, bins, spacing)
    statistic = min(np.sum(z[z > 0] ** 2), np.sum(z[z < 0] ** 2))
    df = np.arange(1, len(z))
    pvalue = stats.binom.pmf(df, len(z) - 1, 0.5) @ stats.chi2.sf(statistic, df)
    pvalue = pvalue if statistic > 0 else 1.0
    return _result("Gail-Simon", "qualitative", statistic, pvalue, len(z))


def range_test(
    estimates: Estimates,
    std_errors: ArrayLike | None = None,
    *,
    delta: float = 0.0,
    bins: int = 20,
    spacing: str = "uniform",
) -> ComparatorResult:
    """Test for qualitative heterogeneity by Piantadosi and Gail's (1993) range test.

    The statistic is the smaller of the largest z-score and minus the smallest. The parameters
    are those of `gail_simon`.

    Returns
    -------
    ComparatorResult
    """
    z = _z_scores("range", estimates, std_errors, delta, bins, spacing)
    statistic = min(z.max(), -z.min())
    pvalue = -np.expm1((len(z) - 1) * stats.norm.logcdf(statistic))
    return _result("Range", "qualitative", statistic, pvalue, len(z))


def unstructured(
    model: Model, *, bins: int = 20, spacing: str = "uniform", n_boot: int = 1999, rng: Seed = None
) -> ComparatorResult:
    """Test for quantitative heterogeneity by summing how far subgroups lie from the average.

    Parameters
    ----------
    model : HetTest or HetTestResults
    bins, spacing
        As in `gail_simon`.
    n_boot : int
        Draws of the null distribution. They flip the signs of the centred scores, which stays
        accurate in small bins where a normal approximation does not.
    rng : int or numpy.random.Generator, optional
        None uses the model's seed.

    Returns
    -------
    ComparatorResult
    """
    rows = independent_rows(model, "unstructured")
    averages = _subgroup_averages(rows, bins, spacing)
    centred = rows.scores - rows.scores.mean()

    def distance(values: np.ndarray) -> np.ndarray:
        return np.abs(averages @ values - values.mean(axis=0)).sum(axis=0)

    batches = sign_batches(len(rows), n_boot, seed_for(model, rng))
    draws = np.concatenate([distance(signs * centred[:, None]) for signs in batches])
    statistic = float(distance(centred))
    pvalue = monte_carlo_pvalue(statistic, draws)
    count = averages.shape[0]
    return _result("Unstructured", "quantitative", statistic, pvalue, count)


def _result(method: str, test: str, statistic: float, p: float, count: int) -> ComparatorResult:
    pvalues = pd.Series({test: float(p)}, name="pvalue")
    return ComparatorResult(method, test, float(statistic), float(p), pvalues, count)


def _z_scores(
    method: str,
    estimates: Estimates,
    std_errors: ArrayLike | None,
    delta: float,
    bins: int,
    spacing: str,
) -> np.ndarray:
    """Return (estimate - delta) / standard error, from given estimates or a model's subgroups."""
    delta = check_real("delta", delta)
    if isinstance(estimates, Model) == (std_errors is not None):
        raise TypeError("Give either estimates and std_errors, or a model and no std_errors.")
    if isinstance(estimates, Model):
        rows = independent_rows(estimates, method)
        averages = _subgroup_averages(rows, bins, spacing)
        estimates = averages @ rows.scores
        sizes = np.diff(averages.indptr)
        if n_small := int(np.sum(sizes < _SMALL_SUBGROUP)):
            other = ", or spacing='quantile'" if spacing == "uniform" else ""
            message = (
                f"{n_small} of the {len(sizes)} subgroups hold fewer than {_SMALL_SUBGROUP} rows, "
                f"so the {method} test's p-value may be far too small. Use fewer bins{other}."
            )
            give_warnings([CalibrationWarning(message)])
        residuals = rows.scores - (averages > 0).T @ estimates
        std_errors = np.sqrt(averages @ residuals**2 / (sizes - 1))
    estimates = np.asarray(estimates, dtype=float)
    std_errors = np.asarray(std_errors, dtype=float)
    if estimates.ndim != 1 or estimates.shape != std_errors.shape or len(estimates) < 2:
        raise ValueError("estimates and std_errors need one value for each of 2 or more subgroups.")
    if not (
        np.isfinite(estimates).all() and np.isfinite(std_errors).all() and std_errors.min() > 0
    ):
        raise ValueError("estimates must be finite, and std_errors finite and above 0.")
    return (estimates - delta) / std_errors


def _grid(item: Variable, modifiers: Variables, count: int, spacing: str) -> Bins:
    check_choice("spacing", spacing, ("uniform", "quantile"))
    if item.levels:
        return Bins.of_levels(item)
    if spacing == "quantile":
        return make_bins(item, modifiers, count - 1)
    known = item.known_values()
    return Bins(
        item,
        np.r_[[GAP / 2] * item.has_gaps, np.linspace(known.min(), known.max(), count + 1)[1:-1]],
    )


def _subgroup_averages(rows: ScoredRows, bins: int, spacing: str) -> sparse.csr_array:
    """Return the matrix that averages the rows of each usable subgroup."""
    modifiers = rows.modifiers
    codes = np.zeros(len(rows), dtype=int)
    n_numeric = sum(map(is_continuous, modifiers))
    each = max(round(check_count("bins", bins, 2) ** (1 / max(n_numeric, 1))), 2)
    for item in modifiers:
        grid = _grid(item, modifiers, each, spacing)
        codes = np.unique(codes * grid.n_cells + grid.codes(modifiers), return_inverse=True)[1]
    sizes = np.bincount(codes)
    residuals = rows.scores - (np.bincount(codes, rows.scores) / sizes)[codes]
    usable = np.bincount(codes, residuals**2) > 1e-20 * sizes * rows.scores.var()
    if rows.treatment is not None:
        treated = np.bincount(codes, rows.treatment)
        usable &= (treated > 0) & (treated < sizes)
    if usable.sum() < 2:
        raise ValueError(
            f"Only {usable.sum()} of the {len(sizes)} subgroups hold both arms and varying scores. "
            "Use fewer bins or fewer modifiers."
        )
    if not usable.all():
        message = (
            f"{np.sum(~usable)} of {len(sizes)} subgroups, with {sizes[~usable].sum():,} rows, "
            "hold one arm or one score only and are left out. Fewer bins would keep them."
        )
        give_warnings([DataWarning(message)])
    averages = sparse.csr_array((1 / sizes[codes], (codes, np.arange(len(rows)))))
    return averages[np.flatnonzero(usable)]

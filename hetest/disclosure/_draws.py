"""Keep the bootstrap's draws from being solved for the rows' scores."""

from dataclasses import replace

import numpy as np

from ..inference import ERROR_DRAWS, ClassTest, Findings, SupremumTest


def without_order(
    findings: Findings, null: str
) -> tuple[SupremumTest, list[ClassTest], np.ndarray]:
    """Return one null's test, its classes and its error draws, with small draws blurred.

    Draws in the seed's order are equations for the scores, which least squares can solve. All
    classes get one new order, since their combination compares them draw by draw.
    """
    test, n_rows = findings.tests[null], findings.setup.nobs
    reach = _reach_of_a_row(findings, null)
    growth = np.sqrt(n_rows / (findings.setup.n_clusters or n_rows))
    classes = [
        _blurred(each, reach / np.sqrt(n_rows), growth) if each.is_unweighted else each
        for each in findings.class_tests[null]
    ]
    order = np.lexsort([each.draws for each in classes][::-1])
    classes = [replace(each, draws=each.draws[order], shares=None) for each in classes]
    sign = -1 if null == "negative" else 1
    parts = tuple(
        replace(
            part, statistic=sign * own.statistic + 0.0, null_distribution=sign * own.draws + 0.0
        )
        for part, own in zip(test.components or [test], classes)
    )
    if test.components:
        test = replace(test, null_distribution=test.null_distribution[order], components=parts)
    error_draws = findings.get(ERROR_DRAWS)[list(findings.tests).index(null)]
    error_draws = np.sort(_by_rank(error_draws, reach / n_rows, growth))
    return test if test.components else parts[0], classes, error_draws


def _reach_of_a_row(findings: Findings, null: str) -> float:
    """Return what a row four standard deviations out would add to a drawn sum."""
    setup = findings.setup
    offset = (setup.mean_denominator or 1.0) * abs(findings.ate - setup.delta)
    spread = findings.se_outcome_scale * np.sqrt(setup.nobs)
    return 8 * spread if null == "quantitative" else 4 * spread + 1.5 * offset


def _blurred(test: ClassTest, limit: float, growth: float) -> ClassTest:
    pooled = _by_rank(np.r_[test.statistic, test.draws], limit, growth)
    return replace(test, statistic=float(pooled[0]), draws=pooled[1:])


def _by_rank(values: np.ndarray, limit: float, growth: float) -> np.ndarray:
    """Keep only the rank of each value that could be one person's score.

    A cluster reaches `growth` times as far as a row. The top fifth of the draws set the bounds.
    """
    top_fifth = np.quantile(values, 0.8, method="higher")
    limit = max(limit, min(limit * growth, top_fifth))
    is_small = (values > 1e-9 * limit) & (values < limit)
    blurred = values.copy()
    distinct, ranks = np.unique((values[is_small] / limit).round(10), return_inverse=True)
    blurred[is_small] = limit * (1 + (ranks + 1) / (len(distinct) + 1)) / 2
    return blurred

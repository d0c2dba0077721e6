"""The effect within each of some groups of rows, with its standard error.

An effect is the mean score, or a ratio of the arms' mean scores. Its variance is the sum over units
(rows or clusters) of squared residual totals, each raised for its leverage (Bell and McCaffrey's
CR2). With v the variance of a unit's total if scores were equally noisy everywhere, the degrees of
freedom are (sum of v)^2 / sum of v^2 - 1. Where events are few, the standard error is raised until
the 95% interval holds the score interval.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from .._core import Analysis, ScoredRows, row_weights, scatter
from ..policy import Cells
from ..support import FEWEST_OUTCOMES, ArmCounts, Support, arm_terms
from ._bootstrap import Bootstrap
from ._precision import arm_free
from ._tables import SCORE_BY_SCORE, WEIGHT_BY_WEIGHT

_PRIOR_FREEDOM = 10  # what the pooled variance counts for, where a group's own is smaller
_FEWEST_UNITS = 3
_MOST_CLUSTERS, _MOST_ENTRIES = 20_000, 2**21


@dataclass(frozen=True)
class Noise:
    """The variance of a score, as a row's own part and a part that its cluster shares."""

    within: float
    between: float

    @classmethod
    def of(cls, bootstrap: Bootstrap) -> "Noise":
        tables = bootstrap.tables
        squares, squared_weights = tables.moments[0, [SCORE_BY_SCORE, WEIGHT_BY_WEIGHT]]
        total, units = squares / squared_weights, tables.unit_totals
        pairs = np.sum(units.weights**2) - squared_weights
        if bootstrap.totals.n_clusters is None or pairs <= 1e-9 * squared_weights:
            return cls(total, 0.0)
        between = min((np.sum(units.scores**2) - squares) / pairs, total)
        # Scores that cancel within a cluster, as in pairs, are less noisy in any sum of clusters.
        if between < 0:
            return cls(np.sum(units.scores**2) / squared_weights, 0.0)
        return cls(total - between, between)


def degrees_of_freedom(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return (sum of v)^2 / sum of v^2 - 1, and at least 1."""
    return np.maximum(total**2 / squares.clip(1e-300) - 1, 1)


def cautious_errors(
    own: np.ndarray, pooled: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return standard errors and their degrees of freedom, given two variances for each estimate.

    A few units that miss a rare outcome must not pass for precise. So an estimate's own variance
    is shrunk towards the pooled one wherever that makes its interval wider.
    """
    more = freedom + _PRIOR_FREEDOM
    shrunk = (freedom * own + _PRIOR_FREEDOM * pooled) / more
    is_wider = stdtrit(more, 0.995) ** 2 * shrunk > stdtrit(freedom, 0.995) ** 2 * own
    return np.sqrt(np.where(is_wider, shrunk, own)), np.where(is_wider, more, freedom)


def widened(
    effect: np.ndarray, errors: np.ndarray, freedom: np.ndarray, support: Support
) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects and standard errors, given what each group's events can support."""
    z, usable = ndtri(0.975), support.usable(effect)
    is_crude = usable != effect
    margin = support.model.scale.margin_to(usable, support.limit(-z), support.limit(z))
    errors, least = np.where(is_crude, 0, errors), margin / stdtrit(freedom, 0.975)
    return usable, np.where(support.is_sparse | is_crude, np.maximum(errors, least), errors)


def possible(ends: np.ndarray, analysis: Analysis) -> np.ndarray:
    """Cut the ends of intervals to the differences that the outcome allows."""
    if analysis.mean_denominator is not None or analysis.labels.treatment is None:
        return ends
    most = analysis.horizon if analysis.estimand in ("rmst", "rmtl") else np.inf
    most = 1.0 if analysis.binary or analysis.estimand == "risk" or most is None else most
    return ends.clip(-most, most)


def pooled_clusters(rows: ScoredRows, n_clusters: int, most: int) -> np.ndarray:
    """Return each row's cluster, or if there are more than `most`, its random pool of clusters."""
    assert rows.clusters is not None
    return rows.clusters if n_clusters <= most else scatter(rows.clusters, 0, most)


@dataclass(frozen=True, eq=False)
class GroupEffects:
    counts: np.ndarray  # (rows, treated rows, controls; groups); the arms are NaN if unknown
    effect: np.ndarray  # NaN where it is not estimable
    standard_error: np.ndarray
    freedom: np.ndarray
    own_error: np.ndarray  # from the group's residuals alone
    support: Support | None


def start_group_effects(bootstrap: Bootstrap, groups: Cells) -> Callable[[], GroupEffects]:
    n_clusters = bootstrap.totals.n_clusters or 0
    n_pools = min(n_clusters, _MOST_CLUSTERS, _MOST_ENTRIES // groups.n_cells)
    tally = functools.partial(
        _sums, groups=groups, mean=bootstrap.tables.mean, n_clusters=n_clusters, n_pools=n_pools
    )
    promised = bootstrap.source.later(tally, bootstrap.plan.options.threads, 2**17)
    return lambda: _effects(bootstrap, *promised())


def _sums(
    rows: ScoredRows, groups: Cells, mean: float, n_clusters: int, n_pools: int
) -> tuple[np.ndarray, ...]:
    """Sum by group; and with clusters, sum w c, w b, w and w^2 by cluster too."""
    codes, loadings = groups.assign(rows.modifiers)
    inside = np.ones(codes.shape) if loadings is None else loadings
    weights = inside * row_weights(rows)
    scores = weights * rows.moment(mean)
    slopes = weights * rows.denominator
    treated = np.nan if rows.treatment is None else rows.treatment
    products = scores**2, scores * slopes, slopes**2

    def by_group(*terms: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(codes.ravel(), x.ravel(), groups.n_cells) for x in terms])

    by_arm = np.empty(0) if rows.outcome_range is None else arm_terms(rows)
    by_cluster = np.zeros(0)
    if n_clusters:
        places = (codes * n_pools + pooled_clusters(rows, n_clusters, n_pools)).ravel()
        terms = scores, slopes, weights, weights**2
        by_cluster = np.array(
            [np.bincount(places, x.ravel(), groups.n_cells * n_pools) for x in terms]
        )
    return (
        by_group(inside > 0, (inside > 0) * treated),
        by_group(scores, slopes, weights, weights**2, weights**4),
        by_group(*products, *(each * arm_free(rows) for each in products)).reshape(2, 3, -1),
        by_cluster.reshape(4, groups.n_cells, -1),
        np.array([by_group(*(inside**power * x for x in by_arm)) for power in (1, 2)]),
    )


def _effects(
    bootstrap: Bootstrap,
    counts: np.ndarray,
    totals: np.ndarray,
    products: np.ndarray,
    by_cluster: np.ndarray,
    arm_sums: np.ndarray,
) -> GroupEffects:
    (score, slope, weight, squared, fourth), mean = totals, bootstrap.tables.mean
    has_controls, slope = slope > 0, slope.clip(1e-100)
    weight = weight.clip(1e-100)
    noise = Noise.of(bootstrap)
    shift, n_units = score / slope, counts[0]

    def squares_about(offset: np.ndarray | float) -> np.ndarray:
        return products[:, 0] + offset * (2 * products[:, 1] + offset * products[:, 2])

    own, arm_free_own = squares_about(-shift).clip(0) / (1 - squared / weight**2).clip(1e-9)
    pooled = noise.within * squared
    freedom = degrees_of_freedom(squared, fourth)
    if by_cluster.size:
        residuals = by_cluster[0] - shift[:, None] * by_cluster[1]
        own = np.sum(residuals**2 / (1 - by_cluster[2] / weight[:, None]).clip(1e-9), axis=1)
        expected = noise.within * by_cluster[3] + noise.between * by_cluster[2] ** 2
        pooled = expected.sum(axis=1)
        n_units = np.count_nonzero(by_cluster[2], axis=1)
        freedom = degrees_of_freedom(pooled, np.sum(expected**2, axis=1))
    else:
        freedom = np.maximum(freedom * _worth_of_a_row(bootstrap), 1)
    if bootstrap.redraw is not None:  # a thin arm may have missed the outcomes that vary most
        own = np.maximum(own, arm_free_own)
    errors, freedom = cautious_errors(own, pooled, freedom)
    errors, own = np.array([errors, np.sqrt(own)]) / slope * bootstrap.totals.grouping.stretch
    effect, support = np.where(has_controls, mean + shift, np.nan), None
    is_estimable = counts[0] >= FEWEST_OUTCOMES
    if (model := bootstrap.tables.variance_model) is not None:
        support = Support(ArmCounts.of(*arm_sums), model)
        is_estimable = support.is_estimable
        effect, errors = widened(effect, errors, freedom, support)
    is_estimable &= n_units >= _FEWEST_UNITS
    effect, errors, freedom = np.where(is_estimable, [effect, errors, freedom], np.nan)
    counts = np.r_[counts, [counts[0] - counts[1]]]
    return GroupEffects(counts, effect, errors, freedom, own, support)


def _worth_of_a_row(bootstrap: Bootstrap) -> float:
    """Rare events say less about a variance than normal rows do, by 2 / (kurtosis - 1)."""
    totals, rows = bootstrap.totals, bootstrap.source.pilot()
    if not (
        totals.binary or totals.follow_up or bootstrap.tables.has_denominators or bootstrap.redraw
    ):
        return 1.0
    squares = rows.moment(bootstrap.tables.mean) ** 2
    return 2 / max(float(np.mean((squares / (squares.mean() or 1)) ** 2)) - 1, 2)

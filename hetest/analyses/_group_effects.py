"""The effect within each of some groups of rows, with its standard error.

An effect is the mean score, or a ratio of the arms' mean scores. Its variance is the sum over units
(rows or clusters) of squared residual totals, each raised for its leverage (Bell and McCaffrey's
CR2). With v the variance of a unit's total if scores were equally noisy everywhere, the degrees of
freedom are (sum of v)^2 / sum of v^2 - 1. Where events are few, the standard error is raised until
the 95% interval holds the score interval.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from .._core import ScoredRows, Setup, divided, few_values, in_one_pass, row_weights, scatter
from ..inference import Fit, arm_free
from ..policy import Bins, Cells
from ..scales import DIFFERENCE
from ..support import FEWEST_OUTCOMES, ArmCounts, Support, arm_terms

_PRIOR_DF = 10  # what the pooled variance counts for, where a group's own is smaller
_FEWEST_UNITS = 3  # clusters, for two degrees of freedom
MOST_POOLS, _MOST_ENTRIES = 20_000, 2**21  # of clusters, and of groups by clusters, for memory


def degrees_of_freedom(total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return (sum of v)^2 / sum of v^2 - 1, and at least 1."""
    return np.maximum(total**2 / squares.clip(1e-300) - 1, 1)


def shrunk_standard_errors(
    own: np.ndarray, pooled: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return standard errors and their degrees of freedom, given two variances for each estimate.

    A few units that miss a rare outcome must not pass for precise. So an estimate's own variance
    is shrunk towards the pooled one wherever that makes its interval wider.
    """
    more = df + _PRIOR_DF
    shrunk = (df * own + _PRIOR_DF * pooled) / more
    is_wider = stdtrit(more, 0.995) ** 2 * shrunk > stdtrit(df, 0.995) ** 2 * own
    return np.sqrt(np.where(is_wider, shrunk, own)), np.where(is_wider, more, df)


def widened(
    effect: np.ndarray, errors: np.ndarray, df: np.ndarray, support: Support
) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects and standard errors, given what each group's events can support."""
    z, usable = ndtri(0.975), support.usable(effect)
    is_crude = usable != effect
    # Anderson and Rubin's interval is not made on the log scale.
    scale = DIFFERENCE if support.model.has_instrument else support.model.scale
    margin = scale.margin_to(usable, support.limit(-z), support.limit(z))
    errors, least = np.where(is_crude, 0, errors), margin / stdtrit(df, 0.975)
    return usable, np.where(support.is_sparse | is_crude, np.maximum(errors, least), errors)


def possible(ends: np.ndarray, setup: Setup) -> np.ndarray:
    """Cut the ends of intervals to the differences that the outcome allows."""
    if setup.mean_denominator is not None or setup.labels.treatment is None:
        return ends
    most = setup.horizon if setup.estimand in ("rmst", "rmtl") else np.inf
    most = 1.0 if setup.binary or setup.estimand == "risk" or most is None else most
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
    df: np.ndarray
    own_error: np.ndarray  # from the group's residuals alone
    totals: np.ndarray  # (sum of w D, sum of w, own variance of the sum at the average; groups)
    support: Support | None
    first_stage: np.ndarray | None  # with an instrument: as `effect_interval` takes it

    def lacking_variance(self, average: float) -> np.ndarray:
        """Return what a sparse group's sum lacks of its variance if its effect is the average."""
        if self.support is None:
            return np.zeros(len(self.effect))
        at_null = self.support.null_variance(average) * self.totals[1] ** 2
        return np.where(self.support.is_sparse, at_null - self.totals[2], 0).clip(0)


class GroupSums:
    """The pass over the rows that gives `GroupEffects`. It holds no rows, since workers get it."""

    def __init__(self, fit: Fit, groups: Cells) -> None:
        self.groups, self.mean, self.model = groups, fit.mean, fit.variance_model
        self.n_clusters = fit.totals.n_clusters or 0
        self.n_pools = min(self.n_clusters, MOST_POOLS, _MOST_ENTRIES // groups.n_cells)
        self.within, self.between = fit.variance_components()
        self.is_redrawn, self.df_correction = fit.is_redrawn, fit.totals.grouping.df_correction
        self.df_factor = fit.shared(kurtosis_df_factor)

    def sums(self, rows: ScoredRows) -> tuple[np.ndarray, ...]:
        """Sum by group; and with clusters, sum w c, w d, w and w^2 by cluster too."""
        (codes, loadings), count = self.groups.assign(rows.modifiers), self.groups.n_cells
        inside = np.ones(codes.shape) if loadings is None else loadings
        weights = inside * row_weights(rows)
        scores, denominators = weights * rows.moment(self.mean), weights * rows.denominator
        treated = np.nan if rows.treatment is None else rows.treatment
        products = scores**2, scores * denominators, denominators**2

        def by_group(
            *terms: np.ndarray, codes: np.ndarray = codes, size: int = count
        ) -> np.ndarray:
            return np.array([np.bincount(codes.ravel(), x.ravel(), size) for x in terms])

        by_arm = np.empty(0) if rows.outcome_range is None else arm_terms(rows)
        hazards: tuple = ()
        if rows.hazard_parts is not None:
            hazards = rows.denominator, rows.numerator, *rows.hazard_parts.T
        by_cluster = np.zeros(0)
        if self.n_clusters:
            places = codes * self.n_pools + pooled_clusters(rows, self.n_clusters, self.n_pools)
            terms = scores, denominators, weights, weights**2
            by_cluster = by_group(*terms, codes=places, size=count * self.n_pools)
        return (
            by_group(inside > 0, (inside > 0) * treated),
            by_group(
                scores,
                denominators,
                weights,
                weights**2,
                weights**4,
                weights * scores,
                weights * denominators,
            ),
            by_group(*products, *(each * arm_free(rows) for each in products)).reshape(2, 3, -1),
            by_cluster.reshape(4, count, -1),
            np.array([by_group(*(inside**power * x for x in by_arm)) for power in (1, 2)]),
            by_group(*(weights * each for each in hazards)),
        )

    def result(self, sums: tuple[np.ndarray, ...]) -> GroupEffects:
        """Estimate mean + S / D for each group, with the variance in the module's docstring."""
        counts, totals, products, by_cluster, arm_sums, hazards = sums
        score, denominator, weight, squared, fourth = totals[:5]
        effect = np.where(denominator > 0, self.mean, np.nan)
        denominator, weight = denominator.clip(1e-100), weight.clip(1e-100)
        shift, n_units = score / denominator, counts[0]
        squares = products[:, 0] - shift * (2 * products[:, 1] - shift * products[:, 2])
        own, arm_free_own = squares.clip(0) / (1 - squared / weight**2).clip(1e-9)
        pooled = self.within * squared
        df = np.maximum(degrees_of_freedom(squared, fourth) * self.df_factor, 1)
        at_average = products[0, 0]
        if by_cluster.size:
            at_average = np.sum(by_cluster[0] ** 2, axis=1)
            residuals = by_cluster[0] - shift[:, None] * by_cluster[1]
            own = np.sum(residuals**2 / (1 - by_cluster[2] / weight[:, None]).clip(1e-9), axis=1)
            expected = self.within * by_cluster[3] + self.between * by_cluster[2] ** 2
            pooled = expected.sum(axis=1)
            n_units = np.count_nonzero(by_cluster[2], axis=1)
            df = degrees_of_freedom(pooled, np.sum(expected**2, axis=1))
        if self.is_redrawn:  # a thin arm may have missed the outcomes that vary most
            own = np.maximum(own, arm_free_own)
        errors, df = shrunk_standard_errors(own, pooled, df)
        errors, own = np.array([errors, np.sqrt(own)]) / denominator * self.df_correction
        effect, support, is_estimable = effect + shift, None, counts[0] >= FEWEST_OUTCOMES
        if hazards.size:
            factor = _hazard_factor(*hazards.reshape(3, 2, -1))
            effect, errors, own = factor * np.array([effect, errors, own])
        if self.model is not None:
            support = Support.of(ArmCounts.of(*arm_sums), self.model, denominator / weight)
            is_estimable = support.is_estimable
            effect, errors = widened(effect, errors, df, support)
        is_estimable &= n_units >= _FEWEST_UNITS
        effect, errors, df = np.where(is_estimable, [effect, errors, df], np.nan)
        first_stage = None
        if self.model is not None and self.model.has_instrument:
            first_stage = _first_stage(totals, products[0], by_cluster, n_units)
            has_compliers = first_stage[0] > ndtri(0.975) ** 2
            effect, errors = np.where(has_compliers, [effect, errors], np.nan)
        return GroupEffects(
            np.r_[counts, [counts[0] - counts[1]]],
            effect,
            errors,
            df,
            own,
            np.r_[totals[1:3], [at_average]],
            support,
            first_stage,
        )


class FirstStageSums(GroupSums):
    """The same pass with D the share of compliers, so that `first_stage` is that of take-up."""

    def sums(self, rows: ScoredRows) -> tuple[np.ndarray, ...]:
        return super().sums(replace(rows, denominator=np.asarray(rows.compliers)))


def _hazard_factor(scores: np.ndarray, expected: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Return the factor that frees a group's hazard ratio from the pull of the outcome model.

    An arm's score is E + O - C: the weighted events that the model expects, those observed, and
    those that it expects of the time actually at risk. Too low a fitted hazard also overstates
    that time, so O - C makes up only part of the error. E O / C makes up all of it, and is the same
    to first order. Each argument has shape (arms, groups).
    """
    rescaled = divided(expected * events, expected + events - scores)
    control, treated = divided(rescaled, scores)
    return np.where(np.minimum(control, treated) > 0, divided(treated, control), 1)


def _first_stage(
    totals: np.ndarray, products: np.ndarray, by_cluster: np.ndarray, n_units: np.ndarray
) -> np.ndarray:
    """Return D^2 / var(D), and cov(N - effect D, D) / D^2, with each unit's D centred."""
    score, denominator, weight, squared, _, score_by_weight, d_by_weight = totals
    share, shift = divided(denominator, weight), divided(score, denominator)
    variance = products[2] - 2 * share * d_by_weight + share**2 * squared
    covariance = products[1] - share * score_by_weight - shift * (products[2] - share * d_by_weight)
    if by_cluster.size:
        centred = by_cluster[1] - share[:, None] * by_cluster[2]
        variance = np.sum(centred**2, axis=1)
        covariance = np.sum(centred * (by_cluster[0] - shift[:, None] * by_cluster[1]), axis=1)
    square = denominator.clip(0) ** 2 * divided(n_units - 1, n_units)
    return np.array(
        [square / np.maximum(variance, 1e-12 * square + 1e-300), divided(covariance, square)]
    )


def group_effects(fit: Fit, groupings: Iterable[Cells]) -> list[GroupEffects]:
    return in_one_pass(fit.source, [GroupSums(fit, x) for x in groupings], fit.options.threads)


def discrete_levels(fit: Fit) -> list[tuple[Bins, GroupEffects]]:
    """Return the levels of each discrete modifier, if they could have few events."""
    bins = [
        Bins.of_values(item, values)
        for item in fit.modifiers.pilot()
        if fit.may_be_sparse and (values := few_values(item)) is not None
    ]
    return list(zip(bins, group_effects(fit, bins)))


def kurtosis_df_factor(fit: Fit) -> float:
    """Rare events say less about a variance than normal rows do, by 2 / (kurtosis - 1).

    The kurtosis is that of the weighted scores over that of the weights, which `degrees_of_freedom`
    has counted. Unweighted, a rate's would be ruled by the rows with least exposure.
    """
    totals, rows = fit.totals, fit.source.pilot()
    if not (totals.binary or totals.follow_up or rows.has_denominators or fit.is_redrawn):
        return 1.0
    weights = row_weights(rows)
    return 2 / max(_kurtosis(weights * rows.moment(fit.mean)) / _kurtosis(weights) - 1, 2)


def _kurtosis(values: np.ndarray) -> float:
    squares = values**2
    return float(np.mean((squares / (squares.mean() or 1)) ** 2))

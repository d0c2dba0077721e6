"""Subgroups that a protocol named: their table, and a test of interaction for each factor.

With S_k and D_k the sums of w (N - effect D) and of w D in a factor's levels, at the effect that
those levels would share, and V the covariance of S from each row's or cluster's part, the score
statistic is the least over t of

    (S - t D)' V^-1 (S - t D),

which over K - 1, for K levels, is referred to F(K - 1, rows or clusters - 1). Holm's method adjusts
over factors.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from .._core import ScoredRows, Variable, row_weights, sum_now
from ..disclosure import Gate
from ..exceptions import UnavailableError
from ..inference import Analysis, Findings, Fit, holm
from ..policy import Cells, FiniteClass
from ._group_effects import MOST_POOLS, group_effects, pooled_clusters
from ._subgroup_table import SubgroupTable
from ._subgroups import (
    SUBGROUPS,
    Subgrouping,
    by_factors,
    declared,
    disclose_table,
    members,
    tabulate,
)


def _by_cluster(rows: ScoredRows, cells: Cells, mean: float, n_clusters: int) -> np.ndarray:
    """Sum each level's moment by cluster; or without clusters, its squares."""
    codes, moments = cells.assign(rows.modifiers)[0][0], row_weights(rows) * rows.moment(mean)
    if not n_clusters:
        return np.array([np.bincount(codes, x, cells.n_cells) for x in (moments, moments**2)])
    count = min(n_clusters, MOST_POOLS)
    places = pooled_clusters(rows, n_clusters, count) * cells.n_cells + codes
    return np.bincount(places, moments, count * cells.n_cells).reshape(count, -1)


def _moments(fit: Fit, cells: Cells, effect: float) -> tuple[np.ndarray, np.ndarray]:
    """Return S and V for all levels, at one effect."""
    count = fit.totals.n_clusters or 0
    sums = sum_now(fit.source, _by_cluster, cells=cells, mean=effect, n_clusters=count)
    return (sums.sum(axis=0), sums.T @ sums) if count else (sums[0], np.diag(sums[1]))


def _interaction_pvalue(fit: Fit, item: Variable, grouping: Subgrouping) -> float:
    (found,) = group_effects(fit, [grouping.cells])
    levels = [at for at in grouping.names if at >= item.has_gaps and not np.isnan(found.effect[at])]
    if len(levels) < 2:
        return np.nan
    # The levels need not hold everyone, so their common effect need not be the average.
    slopes, at_average = found.totals[0, levels], _moments(fit, grouping.cells, fit.mean)[0]
    common = max(fit.mean + at_average[levels].sum() / slopes.sum(), fit.scale.lowest)
    scores, covariance = _moments(fit, grouping.cells, common)
    found = replace(found, totals=np.r_[found.totals[:2], [covariance.diagonal()]])
    covariance += np.diag(found.lacking_variance(common))
    inverse = np.linalg.pinv(covariance[np.ix_(levels, levels)], hermitian=True)
    scores = scores[levels] / fit.totals.grouping.df_correction
    explained = (slopes @ inverse @ scores) ** 2 / (slopes @ inverse @ slopes or 1)
    statistic = max(scores @ inverse @ scores - explained, 0)
    df, n_units = len(levels) - 1, fit.totals.n_clusters or fit.totals.n_rows
    return 1.0 if fit.is_constant else float(fdtrc(df, n_units - 1, statistic / df))


def _table(findings: Findings, fit: Fit, groupings: list[Subgrouping]) -> SubgroupTable:
    raw = np.array([_interaction_pvalue(fit, *each) for each in zip(fit.modifiers, groupings)])
    pvalues = np.repeat([holm(raw), raw], [len(each.names) for each in groupings], axis=1)
    return replace(tabulate(replace(findings, fit=fit), groupings), interaction=pvalues)


class _Prespecified(Analysis[SubgroupTable]):
    key, result_type = "prespecified", SubgroupTable

    def compute(self, findings: Findings) -> SubgroupTable:
        return _table(findings, *findings.live.shared(declared)[0])

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [()] * bool(findings.setup.labels.prespecified)

    def disclose(self, result: SubgroupTable, gate: Gate, *arguments: Any) -> SubgroupTable:
        fit, groupings = gate.whole.live.shared(declared)[0]
        own = Gate(replace(gate.whole, fit=fit), gate.other_arms)
        return disclose_table(self, result, own, groupings)

    def row_sets(self, result: SubgroupTable, fit: Fit) -> list[np.ndarray]:
        return members(result, *fit.shared(declared)[0])

    def coarsen(self, result: SubgroupTable, gate: Gate, marked: np.ndarray) -> SubgroupTable:
        return SUBGROUPS.coarsen(result, gate, marked)


PRESPECIFIED = _Prespecified()


def _are_factors(groups: object, fit: Fit) -> bool:
    """Tell factors from rules: some list their levels, or are columns that no rule can read."""
    given = [groups] if isinstance(groups, str) else groups
    given = given.values() if isinstance(given, Mapping) else given
    return isinstance(given, Collection) and any(
        isinstance(x, Mapping)
        or (isinstance(x, str) and x.isidentifier() and x not in fit.modifiers.names)
        for x in given
    )


def subgroup_table(findings: Findings, groups: Any = None) -> SubgroupTable:
    """Return the prespecified subgroups and then the modifiers' own, or else those of `groups`."""
    if groups is None:
        own, factors = findings.get(SUBGROUPS), findings.setup.labels.prespecified
        if not factors:
            return own
        table = findings.get(PRESPECIFIED)
        repeated = {*factors, *(name.column for name in table.names)}
        return table.followed_by(
            own.take([at for at, x in enumerate(own.names) if x.modifier not in repeated])
        )
    if findings.fit is None:
        raise UnavailableError(
            "A saved file holds no rows, so it cannot tell of new groups. Fit again, and to "
            "have them saved, declare them with subgroups=."
        )
    if _are_factors(groups, findings.fit):
        return _table(findings, *by_factors(findings.fit, groups))
    named = groups if isinstance(groups, FiniteClass) else FiniteClass(groups)
    return tabulate(findings, [Subgrouping.of_named(named, findings.fit.modifiers)])

"""Subgroups that a protocol named: their table, and a test of interaction for each factor.

With S_k and D_k the sums of w (N - effect D) and of w D in a factor's levels, and V the covariance
of S from each row's or cluster's part, the score statistic is the least over t of

    (S - t D)' V^-1 (S - t D),

which is chi-squared with one less degree of freedom than levels. Holm's method adjusts over
factors.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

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


def _interaction_pvalue(fit: Fit, item: Variable, grouping: Subgrouping) -> float:
    (found,), count = group_effects(fit, [grouping.cells]), fit.totals.n_clusters or 0
    sums = sum_now(fit.source, _by_cluster, cells=grouping.cells, mean=fit.mean, n_clusters=count)
    scores, covariance = (sums.sum(axis=0), sums.T @ sums) if count else (sums[0], np.diag(sums[1]))
    covariance += np.diag(found.lacking_variance(fit.mean))
    levels = [at for at in grouping.names if at >= item.has_gaps and not np.isnan(found.effect[at])]
    if len(levels) < 2:
        return np.nan
    inverse = np.linalg.pinv(covariance[np.ix_(levels, levels)], hermitian=True)
    scores, slopes = scores[levels] / fit.totals.grouping.df_correction, found.totals[0, levels]
    statistic = scores @ inverse @ scores - (slopes @ inverse @ scores) ** 2 / (
        slopes @ inverse @ slopes or 1
    )
    return 1.0 if fit.is_constant else float(chdtrc(len(levels) - 1, max(statistic, 0)))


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


def is_protocol(groups: object) -> bool:
    """Tell factors, some of which list their levels, from rules that are named one by one."""
    return isinstance(groups, Mapping) and any(isinstance(x, Mapping) for x in groups.values())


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
    if is_protocol(groups):
        return _table(findings, *by_factors(findings.fit, groups))
    named = groups if isinstance(groups, FiniteClass) else FiniteClass(groups)
    return tabulate(findings, [Subgrouping.of_named(named, findings.fit.modifiers)])

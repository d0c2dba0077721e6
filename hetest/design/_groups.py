"""Number the clusters and strata of all rows, from counts that each table makes of its own.

Rows within a small stratum depend on each other once its arms are made to weigh the same. So it
becomes one cluster, which gives pairs the precision of a paired analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._core import Grouping, Level
from ._coding import MOST_LEVELS
from ._roles import CLUSTER, Argument, KeptRows, Roles
from ._treatment import Contrast
from .tables._columns import plain_label, rows_of

# A stratum is small with fewer rows or clusters than the first, or if strata are many, the second.
_ALWAYS_SMALL, _SMALL_AMONG_MANY, _MANY_STRATA = 5, 10, 30
_ALONE = -1  # in place of a cluster, for rows that are each their own


def combined_codes(columns: Sequence[pd.Series | np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of values in order of appearance."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        more, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + more)[0]
    return codes


def _firsts(codes: np.ndarray) -> np.ndarray:
    """Find where each code first appears, given that they appear in order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


@dataclass(frozen=True, eq=False)
class GroupCounts:
    """A group is a distinct combination of cluster and stratum in one table."""

    labels: pd.DataFrame
    weights: np.ndarray
    by_level: dict[Level | None, np.ndarray]  # of the treatment: rows, and those with an outcome

    @classmethod
    def of(cls, roles: Roles, rows: KeptRows, weights: np.ndarray | None) -> "GroupCounts":
        codes = combined_codes([rows.columns[key] for key in roles.group_keys])
        first = _firsts(codes)
        labels = pd.DataFrame({key: rows_of(rows.columns[key], first) for key in roles.group_keys})
        arms, levels = np.zeros(len(rows), dtype=int), [None]
        if roles.treatment is not None:
            arms, distinct = pd.factorize(rows.values[roles.treatment][0])
            # Past that many levels the treatment is no treatment, and will be refused.
            levels = list(map(plain_label, distinct[:MOST_LEVELS]))  # type: ignore[arg-type]
        by_level: dict[Level | None, np.ndarray] = {}
        for at, level in enumerate(levels):
            counts = [np.bincount(codes, (arms == at) & kept) for kept in (True, rows.observed)]
            by_level[level] = by_level.get(level, 0) + np.array(counts)
        return cls(labels, np.bincount(codes, weights).astype(float), by_level)

    def by_arm(self, contrast: Contrast) -> np.ndarray:
        """Return shape (arm, rows and those with an outcome, groups)."""
        counts = np.zeros((2, 2, len(self.weights)))
        for level, each in self.by_level.items():
            counts[int(level in contrast.treated)] += each
        return counts


@dataclass(frozen=True, eq=False)
class Placement:
    """Where one table's rows and groups stand among all."""

    first_row: int = 0
    first_raw_row: int | None = None  # before any were dropped; set if arms share their draws
    clusters: np.ndarray | None = None  # for each of the table's groups
    strata: np.ndarray | None = None
    keys: np.ndarray | None = None
    first_alone: int = 0  # the cluster of its first row that is alone in one

    def columns(self, roles: Roles, rows: KeptRows) -> dict[str, np.ndarray]:
        """Return each row's cluster, stratum and key, as far as there are any."""
        found = {}
        if self.first_raw_row is not None:
            found["keys"] = self.first_raw_row + rows.positions
        if not roles.group_keys:
            return found
        groups = combined_codes([rows.columns[key] for key in roles.group_keys])
        if self.strata is not None:
            found["strata"] = self.strata[groups]
        if self.clusters is not None:
            is_alone = self.clusters[groups] == _ALONE
            found["clusters"] = self.clusters[groups]
            found["clusters"][is_alone] = self.first_alone + np.arange(is_alone.sum())
            if self.keys is not None and "keys" in found:
                found["keys"] = np.where(is_alone, found["keys"], self.keys[groups])
        return found


class Groups:
    """The groups of all tables, end to end."""

    def __init__(self, roles: Roles, counts: Sequence[GroupCounts], contrast: Contrast) -> None:
        self.roles = roles
        self.ends = np.cumsum([len(each.weights) for each in counts])
        self.labels = pd.concat([each.labels for each in counts], ignore_index=True)
        self.weights = np.concatenate([each.weights for each in counts])
        by_arm = np.concatenate([each.by_arm(contrast) for each in counts], axis=-1)
        self.rows, self.observed = by_arm[:, 0], by_arm[:, 1]
        self.sizes = self.rows.sum(axis=0)
        self.clusters = self._codes([CLUSTER] if CLUSTER in roles.arguments else [])
        self.strata = self._codes(roles.strata)
        self.df_correction, self.has_small_strata = 1.0, False
        self.assigned: np.ndarray | None = None
        if self.strata is not None:
            self._join_small_strata(self.strata)

    def _codes(self, keys: list[Argument]) -> np.ndarray | None:
        return combined_codes([self.labels[key] for key in keys]) if keys else None

    def _join_small_strata(self, strata: np.ndarray) -> None:
        clusters = self.clusters
        n_units = np.bincount(strata, self.sizes)
        if clusters is not None:
            n_units = np.bincount(strata[_firsts(combined_codes([strata, clusters]))])
            by_arm = self.clusters_by_arm()
            self.assigned = n_units if by_arm[0] + by_arm[1] == by_arm[2] else None
        limit = _SMALL_AMONG_MANY if len(n_units) >= _MANY_STRATA else _ALWAYS_SMALL
        is_small = (n_units < limit)[strata]
        factors = np.where(is_small, 1, (n_units / np.maximum(n_units - 1, 1))[strata])
        self.df_correction = float(np.sqrt(np.average(factors, weights=self.weights)))
        if not is_small.any():
            return
        if clusters is None:
            self.clusters = np.full(len(strata), _ALONE)
            self.clusters[is_small] = pd.factorize(strata[is_small])[0]
            self.has_small_strata = True
            return
        shape = clusters.max() + 1, len(n_units)
        links = sparse.csr_array(
            (self.sizes[is_small], (clusters[is_small], strata[is_small])), shape
        )
        joined = connected_components(links @ links.T, directed=False)[1]
        self.clusters = pd.factorize(joined[clusters])[0]
        self.has_small_strata = bool(self.clusters.max() < clusters.max())

    def has_both_arms(self, codes: np.ndarray) -> np.ndarray:
        """Mark the groups whose cluster or stratum has an outcome in each arm."""
        return np.all([np.bincount(codes, arm) > 0 for arm in self.observed], axis=0)[codes]

    def clusters_by_arm(self) -> np.ndarray:
        """Count the clusters that hold controls, that hold treated rows, and that hold any."""
        assert self.clusters is not None
        is_alone = self.clusters == _ALONE
        return np.array(
            [
                np.count_nonzero(np.bincount(self.clusters[~is_alone], rows[~is_alone]))
                + int(rows[is_alone].sum())
                for rows in (*self.rows, self.sizes)
            ]
        )

    def _cluster_keys(self) -> np.ndarray:
        """Hash the label of each cluster that has one."""
        assert self.clusters is not None
        names = [CLUSTER] if CLUSTER in self.roles.arguments else self.roles.strata
        labels = self.labels[names].iloc[_firsts(self.clusters)]
        return pd.util.hash_pandas_object(labels, index=False).to_numpy().view(np.int64)

    def grouping(self) -> Grouping:
        found = Grouping(
            n_strata=None if self.strata is None else int(self.strata.max()) + 1,
            is_randomised=self.strata is not None,
            has_small_strata=self.has_small_strata,
            assigned=self.assigned,
            df_correction=self.df_correction,
        )
        if self.clusters is None:
            return found
        control, treated, count = self.clusters_by_arm()
        joined = self.clusters != _ALONE
        sizes, weights = (
            np.bincount(self.clusters[joined], each[joined], count)
            for each in (self.sizes, self.weights)
        )
        return replace(
            found,
            shares=weights / self.weights.sum(),
            sizes=np.maximum(sizes, 1),
            keys=self._cluster_keys() if self.roles.is_one_of_several else None,
            has_whole_arms=bool(control + treated == count),
        )

    def place(self, placements: Sequence[Placement], keys: np.ndarray | None) -> list[Placement]:
        """Add each table's clusters and strata to its placement."""
        found = []
        first_alone = 0 if self.clusters is None else int(self.clusters.max()) + 1
        for placement, start, stop in zip(placements, np.r_[0, self.ends], self.ends):
            clusters, strata = (
                x if x is None else x[start:stop] for x in (self.clusters, self.strata)
            )
            own_keys = None if keys is None else keys[clusters]
            found.append(
                replace(
                    placement,
                    clusters=clusters,
                    strata=strata,
                    keys=own_keys,
                    first_alone=first_alone,
                )
            )
            first_alone += int(self.sizes[start:stop][clusters == _ALONE].sum())
        return found

"""Round the subgroups' figures that would give away one person's value.

Each figure is a sum over rows. One row's term can be worked out from several sums exactly when
that row has a leverage of 1 among them, as when two subgroups differ by that row alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core import FEWEST_SHOWN, ScoredRows, row_weights
from ..policy import Decision
from ._confirmed import Confirmed
from ._projection import Projection
from ._subgroup_table import NAMED, Subgrouping, SubgroupTable

_MOST_OPERATIONS = 2e10


def coarse(values: np.ndarray | float, errors: np.ndarray | float) -> np.ndarray:
    """Round to about a quarter of a standard error, which is far more than one row's part."""
    step = 2.0 ** np.round(np.log2(np.where(np.greater(errors, 0), errors, 1e-300) / 4))
    return np.where(np.greater(errors, 0), np.round(values / step.clip(1e-100)) * step, values)


def _solving(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that the sums, shape (sums, rows), determine; and give the combinations."""
    sums = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    combinations = np.linalg.pinv(sums @ sums.T, 1e-11, hermitian=True) @ sums
    return np.einsum("ij,ij->j", sums, combinations) > 1 - 1e-6, combinations


def _telling(new: np.ndarray, shown: np.ndarray) -> np.ndarray:
    """Mark the new sums that help to determine a row which those already shown do not."""
    if (len(new) + len(shown)) ** 2 * new.shape[1] > _MOST_OPERATIONS:
        return np.zeros(len(new), dtype=bool)
    is_solved, combinations = _solving(np.r_[new, shown])
    return (np.abs(combinations[: len(new), is_solved & ~_solving(shown)[0]]) > 1e-6).any(axis=1)


def _beside_hidden(table: SubgroupTable) -> np.ndarray:
    """Mark the subgroups of a modifier whose hidden rows, which are the rest, are very few."""
    modifiers = np.array([each.modifier for each in table.names])
    marked = np.zeros(len(table.names), bool)
    for name in set(modifiers):
        own = modifiers == name
        hidden = table.counts[:, own & np.isnan(table.effect)].sum(axis=1)
        marked[own] = np.any((hidden > 0) & (hidden < FEWEST_SHOWN))
    return marked


def protect(
    table: SubgroupTable,
    groupings: Sequence[Subgrouping],
    confirmed: Sequence[Confirmed],
    projection: Projection | None,
    shown: Sequence[Decision],
    rows: ScoredRows,
    error: float,
) -> tuple[SubgroupTable, list[Confirmed], Projection | None]:
    """`shown` are the tests' rules, and `error` is the average effect's."""
    modifiers, everyone = rows.modifiers, np.ones((1, len(rows)))
    members = np.concatenate([each.members(modifiers) for each in groupings])
    rules = np.reshape([each.rule._decision(modifiers) for each in confirmed], (-1, len(rows)))
    columns = everyone[:0] if projection is None else modifiers.matrix().T
    is_small = np.minimum(np.sum(columns == 0, axis=1), np.sum(columns == 1, axis=1))
    is_small = np.isin(columns, (0, 1)).all(axis=1) & (is_small < FEWEST_SHOWN)
    columns = (columns - columns.mean(axis=1, keepdims=True)) * ~is_small[:, None]
    earlier = np.vstack([everyone, *(each(modifiers) for each in shown)])
    telling = _telling(np.r_[members * np.isfinite(table.effect)[:, None], rules, columns], earlier)
    in_table, in_rules, in_projection = np.split(telling, [len(members), len(members) + len(rules)])
    in_table |= _beside_hidden(table)
    for arm in () if rows.treatment is None else (rows.treatment, ~rows.treatment):
        in_table |= _telling(
            (members * np.isfinite(table.means[0])[:, None])[:, arm], everyone[:, arm]
        )
    errors = np.where(in_table, table.standard_error, 0)
    in_units = 1.0 if rows.control_scores is None else table.means[1]
    table = replace(
        table,
        effect=coarse(table.effect, errors),
        standard_error=coarse(table.standard_error, errors / 16),
        means=coarse(table.means, errors * in_units),
    )
    confirmed = [
        _coarse_claim(x, error) if is_telling else x for x, is_telling in zip(confirmed, in_rules)
    ]
    if projection is not None and (
        in_projection.any() or is_small.any() or _beside_hidden(table).any()
    ):
        errors = np.where(np.r_[False, is_small], np.nan, projection.standard_errors)
        estimates = np.where(np.isnan(errors), np.nan, coarse(projection.estimates, errors))
        projection = replace(
            projection, estimates=estimates, standard_errors=coarse(errors, errors / 16)
        )
    # A named group of one or two tells of those people by its name alone.
    is_told = np.array([each.modifier != NAMED for each in table.names]) | (table.counts[0] == 0)
    return table.take(is_told | (table.counts[0] >= FEWEST_SHOWN)), confirmed, projection


def _coarse_claim(found: Confirmed, error: float) -> Confirmed:
    error /= np.sqrt(found.rule.share)
    effect, elsewhere = coarse(np.array([found.effect, found.elsewhere]), error).tolist()
    bound = float(coarse(found.bound, error / 4))
    value = float(f"{found.rule.value:.2g}")
    return Confirmed(found.claim, replace(found.rule, value=value), effect, bound, elsewhere)


def protect_values(
    values: np.ndarray, shown: np.ndarray, rows: ScoredRows, centres: Sequence[float], error: float
) -> np.ndarray:
    """Round out-of-sample values if one is an in-sample value but for a row at the rule's edge."""
    terms = np.concatenate([row_weights(rows) * rows.less(centre) for centre in centres])
    terms = np.sort(np.abs(np.outer([0.5, 1, 2], terms)), axis=None)
    gaps = len(rows) * np.abs(np.abs(values)[:, None] - np.r_[0, np.abs(shown)]).ravel()
    is_a_row = np.searchsorted(terms, gaps * (1 - 1e-9)) < np.searchsorted(terms, gaps * (1 + 1e-9))
    return coarse(values, error) if is_a_row.any() else values

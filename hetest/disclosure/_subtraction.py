"""Round the subgroups' figures that could be subtracted to leave one person's value.

Each figure is a sum over rows. One person's term can be worked out from several sums exactly when
they have a leverage of 1 among them, as when two subgroups differ by that person alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core import ScoredRows, coarse, row_weights
from ..inference import Confirmed, Projection, SubgroupTable

_MOST_OPERATIONS = 2e10


def _solving(sums: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the people whose total the sums, shape (sums, rows), determine; and give the weights."""
    sums = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)
    by_person = np.array([np.bincount(people, each) for each in sums])
    combinations = np.linalg.pinv(sums @ sums.T, 1e-11, hermitian=True) @ by_person
    leverages = np.einsum("ij,ij->j", by_person, combinations) / np.bincount(people)
    return leverages > 1 - 1e-6, combinations


def telling(new: np.ndarray, shown: np.ndarray, rows: ScoredRows, among: np.ndarray) -> np.ndarray:
    """Mark the new sums that help to single out one of some rows, where those shown do not."""
    found = np.zeros(len(new), dtype=bool)
    new, shown = new[:, among], shown[:, among]
    if not 0 < (len(new) + len(shown)) ** 2 * new.shape[1] <= _MOST_OPERATIONS:
        return found
    units = [np.arange(new.shape[1])]
    if rows.clusters is not None:
        units.append(np.unique(rows.clusters[among], return_inverse=True)[1])
    for people in units:
        is_solved, combinations = _solving(np.r_[new, shown], people)
        is_new = is_solved & ~_solving(shown, people)[0]
        found |= (np.abs(combinations[: len(new), is_new]) > 1e-6).any(axis=1)
    return found


def coarse_table(table: SubgroupTable, marked: np.ndarray, unit: float) -> SubgroupTable:
    """Round the marked subgroups. `unit` is the standard error of a mean of one row."""
    errors = np.where(marked, table.standard_error, 0)
    return replace(
        table,
        effect=coarse(table.effect, errors),
        standard_error=coarse(table.standard_error, errors / 16),
        means=coarse(table.means, marked * unit / np.sqrt(table.counts[0].clip(1))),
    )


def coarse_claim(found: Confirmed, error: float) -> Confirmed:
    error /= np.sqrt(found.rule.share)
    effect, elsewhere = coarse(np.array([found.effect, found.elsewhere]), error).tolist()
    bound = float(coarse(found.bound, error / 4))
    value = float(f"{found.rule.value:.2g}")
    return Confirmed(found.claim, replace(found.rule, value=value), effect, bound, elsewhere)


def coarse_projection(projection: Projection, is_withheld: np.ndarray) -> Projection:
    errors = np.where(is_withheld, np.nan, projection.standard_errors)
    estimates = np.where(is_withheld, np.nan, coarse(projection.estimates, errors))
    return replace(projection, estimates=estimates, standard_errors=coarse(errors, errors / 16))


def coarse_values(
    values: np.ndarray, shown: np.ndarray, rows: ScoredRows, centres: Sequence[float], error: float
) -> np.ndarray:
    """Round out-of-sample values if one is an in-sample value but for a person at a rule's edge."""
    terms = [row_weights(rows) * rows.moment(centre) for centre in centres]
    terms += [np.bincount(rows.clusters, each) for each in terms if rows.clusters is not None]
    sizes = np.sort(np.abs(np.outer([0.5, 1, 2], np.concatenate(terms))), axis=None)
    gaps = len(rows) * np.abs(np.abs(values)[:, None] - np.r_[0, np.abs(shown)]).ravel()
    is_one = np.searchsorted(sizes, gaps * (1 - 1e-9)) < np.searchsorted(sizes, gaps * (1 + 1e-9))
    return coarse(values, error) if is_one.any() else values

"""Find the figures that could be subtracted to leave one person's value.

Each figure is a sum over rows. One person's term can be worked out from several sums exactly when
they have a leverage of 1 among them, as when two subgroups differ by that person alone.
"""

import numpy as np

from .._core import ScoredRows

_MOST_OPERATIONS = 2e10  # some seconds; past it the check is skipped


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
    # Take out what is shown already, or every full set of levels would seem to help, by its total.
    left = new - new @ shown.T @ np.linalg.pinv(shown @ shown.T, 1e-11, hermitian=True) @ shown
    new = left * (np.linalg.norm(left, axis=1) > 1e-6 * np.linalg.norm(new, axis=1))[:, None]
    units = [np.arange(new.shape[1])]
    if rows.clusters is not None:
        units.append(np.unique(rows.clusters[among], return_inverse=True)[1])
    for people in units:
        is_solved, combinations = _solving(np.r_[new, shown], people)
        is_new = is_solved & ~_solving(shown, people)[0]
        found |= (np.abs(combinations[: len(new), is_new]) > 1e-6).any(axis=1)
    return found

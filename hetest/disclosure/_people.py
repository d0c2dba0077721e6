"""Count the people in each of some cells. With clusters, a cluster may be one person."""

from dataclasses import dataclass

import numpy as np

from .._core import FEWEST_SHOWN, ScoredRows, Source, fates, sum_now
from ..policy import Cells

_FIRST_ROWS = 2000  # enough to find five people in each arm of a 1% subgroup


@dataclass(frozen=True, eq=False)
class People:
    """Each field has shape (3, cells): everyone, the treated and the controls."""

    present: np.ndarray
    observed: np.ndarray  # those whose outcome is known

    @classmethod
    def of_counts(cls, counts: np.ndarray) -> "People":
        """Go by the rows, which are all that a file tells. A withheld count was a small one."""
        counts = np.nan_to_num(np.where(np.isnan(counts), counts[0], counts), nan=1)
        return cls(counts, counts)

    @classmethod
    def joined(cls, parts: list["People"]) -> "People":
        return cls(np.hstack([x.present for x in parts]), np.hstack([x.observed for x in parts]))

    def take(self, cells: list[int]) -> "People":
        return People(self.present[:, cells], self.observed[:, cells])

    @property
    def is_rare(self) -> np.ndarray:
        return is_few(self.present[0])

    def is_small(self, has_figures: np.ndarray) -> np.ndarray:
        """Mark the cells with a small arm, or with figures that rest on few outcomes."""
        return np.any(is_few(self.present), axis=0) | (self.lacks_outcomes & has_figures)

    @property
    def has_few_outcomes(self) -> np.ndarray:
        return self.is_small(np.any(is_few(self.observed), axis=0))

    @property
    def lacks_outcomes(self) -> np.ndarray:
        return self.observed.min(axis=0) < FEWEST_SHOWN


def is_few(counts: np.ndarray) -> np.ndarray:
    return (counts > 0) & (counts < FEWEST_SHOWN)


def has_outcome(rows: ScoredRows) -> np.ndarray:
    span = rows.outcome_range
    return np.ones(len(rows), bool) if span is None else fates(rows, span.horizon)[0]


def count_people(source: Source[ScoredRows], cells: Cells) -> People:
    """Counts of FEWEST_SHOWN or more are lower bounds, so a few rows often settle them all."""
    pilot = source.pilot()
    first = pilot if len(pilot) <= _FIRST_ROWS else pilot.take(slice(0, _FIRST_ROWS))
    by_length = {len(x): x for x in (first, pilot, source)}
    for rows in by_length.values():
        if (counts := _counted(rows, cells)).min() >= FEWEST_SHOWN:
            break
    return People(*counts.reshape(2, 3, -1))


def _counted(source: Source[ScoredRows], cells: Cells) -> np.ndarray:
    if source.pilot().clusters is None:
        return sum_now(source, _rows_in, cells=cells)
    places = np.unique(np.concatenate(sum_now(source, _members, cells=cells))) >> 40
    return np.bincount(places, minlength=6 * cells.n_cells)


def _places(rows: ScoredRows, cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's cells, whether it is in them, and which of the six counts it is in."""
    codes, loadings = cells.assign(rows.modifiers)
    inside = np.ones(codes.shape, bool) if loadings is None else loadings > 0
    present = np.ones((3, len(rows)), bool)
    if rows.treatment is not None:
        present[1:] = rows.treatment, ~rows.treatment
    return codes, inside, np.concatenate([present, present & has_outcome(rows)])


def _rows_in(rows: ScoredRows, cells: Cells) -> np.ndarray:
    codes, inside, counted = _places(rows, cells)
    return np.concatenate(
        [np.bincount(codes[inside & x], minlength=cells.n_cells) for x in counted]
    )


def _members(rows: ScoredRows, cells: Cells) -> list[np.ndarray]:
    """List a few clusters for each count, each as the count's place times 2^40 plus its number."""
    assert rows.clusters is not None
    codes, inside, counted = _places(rows, cells)
    keys, found = (codes.astype(np.int64) << 40) + rows.clusters, []
    for at, marked in enumerate(counted):
        own = np.unique(keys[inside & marked]) + (at * cells.n_cells << 40)
        is_early = np.arange(len(own)) - np.searchsorted(own >> 40, own >> 40) < FEWEST_SHOWN
        found.append(own[is_early])
    return found


def pooled_bins(counts: np.ndarray, fewest: float) -> np.ndarray:
    """Level each run of a histogram's bins that it takes to hold the fewest rows."""
    used = np.flatnonzero(counts).tolist()
    runs: list[list[int]] = []
    for at in used:
        if not runs or counts[runs[-1]].sum() >= fewest - 1e-6:
            runs.append([])
        runs[-1].append(at)
    if len(runs) > 1 and counts[runs[-1]].sum() < fewest - 1e-6:
        runs[-2:] = [runs[-2] + runs[-1]]
    pooled = np.zeros(len(counts))
    for first, *_, last in ([*run, run[-1]] for run in runs):
        pooled[first : last + 1] = counts[first : last + 1].mean()
    return pooled

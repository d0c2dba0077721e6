"""Spot an outcome that stands alone, as a code such as 9999 does among measurements."""

import re

import numpy as np
import pandas as pd

from .._core import PrivateText, Sample, Source, counted, listing
from ..exceptions import DataWarning

_TAIL = 40  # distinct values kept at each end
_FIRST_LOOK = 2**13  # rows
_MOST_STRAYS = 3  # distinct values
_CODE = re.compile(r"-?(9+|9+[78]|8{2,}|7{2,})(\.9+)?")


def _extremes(values: np.ndarray, counts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the lowest and highest distinct values, with the count and the first row of each."""
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    found = np.array([distinct, np.bincount(codes, counts), rows[first]])
    return np.delete(found, np.s_[_TAIL:-_TAIL], axis=1)


def tails_of(sample: Sample) -> list[np.ndarray]:
    # The tails of all rows lie no further in than those of some, which saves sorting them all.
    some = np.unique(sample.outcome[:_FIRST_LOOK])
    some = some[~np.isnan(some)]
    low, high = (some[_TAIL], some[-_TAIL]) if len(some) > _TAIL else (np.inf, -np.inf)
    rows = np.flatnonzero((sample.outcome <= low) | (sample.outcome >= high))
    return [_extremes(sample.outcome[rows], np.ones(len(rows)), sample.first_row + rows)]


def outlier_warnings(
    source: Source[Sample], tails: list[np.ndarray], name: str, index: pd.Index | None
) -> list[Warning]:
    values, counts, first_rows = _extremes(*np.hstack(tails))
    distances = np.abs(values - np.nanmedian(source.pilot().outcome))
    order = np.argsort(-distances)
    order = order[distances[order] > 0][:_TAIL]
    strays = order[: _count_strays(distances[order], values[order])]
    count = int(counts[strays].sum())
    if not 0 < count <= len(source) / 10:
        return []
    rows = first_rows[strays].astype(int)
    labels = rows if index is None else index[rows]
    where = f"row {listing(labels.tolist())}" + (" of those in use" if index is None else "")
    fact = f"The outcome {name} lies far from all the rest in {counted(count, 'row')}"
    detail = f" ({listing(values[strays].tolist())}, first in {where})"
    advice = ". If that is a code for a missing value or a slip, correct it: it can swamp the rest."
    return [DataWarning(PrivateText(fact + detail + advice, public=fact + advice))]


def _count_strays(distances: np.ndarray, values: np.ndarray) -> int:
    """Count the farthest values that stand apart, given falling distances from the median.

    In a tail as heavy as Pareto's, j log(d[j - 1] / d[j]) are exponential with one mean (Renyi).
    So a gap counts only when it dwarfs the later ones, which lognormal or revenue data rarely do.
    """
    ratios = distances[:-1] / distances[1:]
    spacings = np.arange(1, len(distances)) * np.log(ratios)
    for count in range(min(_MOST_STRAYS, len(ratios)), 0, -1):
        ratio, later = ratios[count - 1], spacings[count:]
        is_code = all(_CODE.fullmatch(f"{value:.10g}") for value in values[:count])
        dwarfs = len(later) >= 15 and np.log(ratio) > 10 * later.mean()
        if (is_code and ratio > 4) or (dwarfs and ratio > 8) or ratio > 1000:
            return count
    return 0

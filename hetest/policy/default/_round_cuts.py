"""Cut a modifier at numbers that an analyst would say aloud."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._core import FEWEST_SHOWN, GAP, Variable, Variables
from .._cells import Bins
from .._grid import ranked_bins
from ._families import FINE

_WIDEST, _NARROWEST = 0.15, 0.02  # shares of the rows in a bin


def round_bins(item: Variable, modifiers: Variables) -> Bins:
    """Split the rows at the roundest number near their middle, and so on within each part."""
    item = item.pilot()
    if item.levels:
        return Bins.of_levels(item)
    values = np.sort(item.known_values())
    # Two subgroups that differ by one row would give its score away.
    taken = np.searchsorted(
        values, ranked_bins(modifiers[item.name], modifiers, FINE)[0].cuts, "right"
    )
    fewest = max(FEWEST_SHOWN, int(_NARROWEST * len(values)))
    all_gaps = 1 + np.flatnonzero(np.diff(values))

    def cuts_within(start: int, stop: int) -> list[float]:
        if stop - start <= _WIDEST * len(values):
            return []
        gaps = all_gaps[(all_gaps >= start + fewest) & (all_gaps <= stop - fewest)]
        if not len(gaps):
            return []
        distances = np.abs(gaps - (start + stop) / 2)
        gaps = gaps[distances <= max((stop - start) / 4, distances.min())]
        for cuts in _round_numbers(values.item(gaps[0] - 1), values.item(gaps[-1]), item.kind):
            places = np.searchsorted(values, cuts, "right")
            is_safe = (np.abs(places[:, None] - taken) != 1).all(axis=1) | (len(gaps) == 1)
            if is_safe.any():
                best = np.argmin(np.where(is_safe, np.abs(places - (start + stop) / 2), np.inf))
                return [
                    *cuts_within(start, places[best]),
                    cuts[best],
                    *cuts_within(places[best], stop),
                ]
        return []

    cuts = [GAP / 2] * item.has_gaps + cuts_within(0, len(values))
    return Bins(item.without_rows(), np.array(cuts, dtype=float))


def _round_numbers(low: float, high: float, kind: str) -> Iterator[np.ndarray]:
    """Yield the numbers from `low` up to but without `high`, in sets of falling roundness."""
    if kind == "date" and high - low > 28:
        days = pd.to_datetime([low, high], unit="D").normalize()
        for period in ("YE", "QE", "ME"):
            ends = np.asarray(
                (pd.date_range(*days, freq=period) - pd.Timestamp(0)).days, dtype=float
            )
            yield ends[(ends >= low) & (ends < high)]
    top = math.ceil(math.log10(max(abs(low), abs(high))))
    for power in range(top, math.floor(math.log10(high - low)) - 3, -1):
        for step in (10, 5):
            size = step * 10.0 ** (power - 1)
            multiples = range(math.floor(low / size), math.ceil(high / size) + 1)
            cuts = (float(f"{each * step}e{power - 1}") for each in multiples)
            if inside := [cut for cut in cuts if low <= cut < high]:
                yield np.array(inside)

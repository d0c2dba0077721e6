"""Place cut points on a modifier."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import GAP, Variable, Variables, check_choice, check_count
from ._cells import Bins, Index

_MOST_CUTS = 1_000_000  # a limit on memory
_POWERS_OF_TEN = 10.0 ** np.arange(303.0)


@dataclass(frozen=True)
class Quantiles:
    """Cuts at given shares of the rows, where evenly spaced ones will not do."""

    shares: tuple[float, ...]

    def __repr__(self) -> str:
        return str(len(self.shares))


_RANKED: WeakKeyDictionary[Variable, dict[object, tuple[object, Bins, np.ndarray]]] = (
    WeakKeyDictionary()
)

Cuts: TypeAlias = Any  # None, a count, Quantiles, a list of cut points, or a dict of those


def check_cuts(cuts: Cuts, spacing: str) -> Cuts:
    check_choice("spacing", spacing, ("quantile", "uniform"))
    if cuts is None or isinstance(cuts, Quantiles):
        return cuts
    if isinstance(cuts, numbers.Number | str):
        if check_count("cuts, unless None or a list of cut points,", cuts) > _MOST_CUTS:
            raise ValueError(f"cuts can be at most {_MOST_CUTS:,}. None takes every value.")
        if spacing == "uniform" and int(cuts) < 3:  # type: ignore[arg-type]
            raise ValueError("Uniform cuts include both ends of the range, so use 3 or more.")
        return int(cuts)  # type: ignore[arg-type]
    if isinstance(cuts, dict):
        return {name: check_cuts(each, spacing) for name, each in cuts.items()}
    if np.ndim(cuts) != 1 or len(cuts) == 0 or pd.isna(list(cuts)).any():
        raise ValueError("cuts must be None, a number of cuts, or a list of cut points.")
    is_numbers = isinstance(cuts, np.ndarray) and cuts.dtype.kind not in "mM"
    return cuts.tolist() if is_numbers else list(cuts)


def make_bins(
    axis: Variable | Index, modifiers: Variables, cuts: Cuts, spacing: str = "quantile"
) -> Bins:
    """Cut a modifier, or an index of several, as a checked `cuts` argument asks."""
    if isinstance(axis, Variable):
        if not axis.is_ordered or 0 < len(axis.levels) <= 2 + axis.has_gaps:
            return Bins.of_levels(axis)
        if axis.has_gaps:
            return _with_gap_cell(axis.without_rows(), modifiers, cuts, spacing)
        axis = axis.without_rows()
    if isinstance(cuts, dict):
        if axis.name not in cuts:
            raise ValueError(f"cuts has no entry for the modifier {axis.name!r}. Add one.")
        cuts = cuts[axis.name]
    if isinstance(cuts, list):
        assert isinstance(axis, Variable)
        return Bins(axis, np.unique(_given_cuts(axis, cuts)))
    if cuts is None and not modifiers.complete and not axis.levels:
        raise ValueError(
            "Cutting at every observed value cannot run on a Dask frame. Give a number of "
            "cuts, such as cuts=100."
        )
    if cuts is None and axis.levels:
        assert isinstance(axis, Variable)
        return Bins.of_levels(axis)
    exact = cuts is None or spacing == "uniform"
    rows = modifiers if exact else modifiers.pilot()
    return Bins(axis, _place(axis.read(rows), rows.weights, cuts, spacing, isinstance(axis, Index)))


def _with_gap_cell(axis: Variable, modifiers: Variables, cuts: Cuts, spacing: str) -> Bins:
    """Cut the rows that have a value, and give the rest a bin of their own below them."""
    rows = modifiers.select([replace(modifiers[axis.name], gap_fill=None)])
    rows = rows if cuts is None or spacing == "uniform" else rows.pilot()
    is_known = ~axis.is_gap(rows.items[0].values)
    known: ArrayLike = (
        make_bins(rows.items[0], rows.take(is_known), cuts, spacing).cuts if is_known.any() else []
    )
    return Bins(axis, np.unique(np.r_[0.0 if axis.levels else GAP / 2, known]))


def _given_cuts(variable: Variable, cuts: list[Any]) -> np.ndarray:
    day = pd.Timedelta(days=1)
    try:
        if variable.levels:
            return np.array([variable.levels.index(cut) for cut in cuts], dtype=float)
        in_days = all(np.asarray(cut).dtype.kind in "iuf" for cut in cuts)
        if variable.kind == "date" and in_days:
            raise ValueError("a number is no date")
        if variable.kind == "date":
            return np.asarray((pd.to_datetime(cuts).tz_localize(None) - pd.Timestamp(0)) / day)
        if variable.kind == "duration" and not in_days:
            return np.asarray(pd.to_timedelta(cuts) / day)
        return np.array(cuts, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"cuts={cuts!r} are not values of the modifier {variable.name}. Give cuts in its "
            "units, or a dict with an entry for each modifier."
        ) from None


def _place(
    values: np.ndarray, weights: np.ndarray | None, cuts: Cuts, spacing: str, computed: bool
) -> np.ndarray:
    order = np.argsort(values)
    values = values[order]
    # In a computed index, values that differ by rounding error are one value.
    gaps = np.flatnonzero(np.diff(values) > computed * 1e-10 * (values[-1] - values[0]))
    if len(gaps) and cuts is not None and spacing == "uniform":
        even = np.linspace(values[0], values[-1], cuts)[:-1]
        nudged = even + 1e-12 * (values[-1] - values[0])
        gaps = np.unique(np.searchsorted(values[:-1], nudged, side="right") - 1)
    elif cuts is not None:
        shares = np.array(getattr(cuts, "shares", None) or np.arange(1, cuts + 1) / (cuts + 1))
        if len(gaps) > len(shares):
            mass = np.arange(1.0, len(values) + 1) if weights is None else weights[order].cumsum()
            gaps = gaps[_nearest(mass[gaps] / mass[-1], shares)]
    low, high = values[gaps], values[gaps + 1]
    margin = computed * (high - low) / 4
    return shortest_between(low + margin, high - margin)


def _nearest(available: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    # A tie goes towards the middle, so that reversing a modifier mirrors its cuts.
    wanted = wanted + np.where(wanted < 0.5, 1e-9, -1e-9)
    return np.unique(np.searchsorted((available[:-1] + available[1:]) / 2, wanted))


def shortest_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return a short decimal in each [low, high), so that a printed rule is the exact rule."""
    cuts, middle = low.copy(), (low + high) / 2
    digits = np.floor(-np.log10(high - low)).clip(-300, 300).astype(int)
    for extra in (2, 1, 0):
        places = digits + extra
        up = _POWERS_OF_TEN[np.maximum(places, 0)]
        down = _POWERS_OF_TEN[np.maximum(-places, 0)]
        # Rounding a half down keeps a cut between two whole numbers on the lower one.
        short = np.ceil(middle * up / down - 0.5 - 1e-6) * down / up
        cuts = np.where((short >= low) & (short < high), short, cuts)
    return cuts + 0.0


def bin_weights(bins: Bins, modifiers: Variables) -> np.ndarray:
    rows = modifiers.pilot()
    return np.bincount(bins.codes(rows), rows.weights, bins.n_cells)


def midranks(bins: Bins, modifiers: Variables) -> np.ndarray:
    """Return the share of the rows that lie below the middle of each bin; for gaps, a half."""
    mass = bin_weights(bins, modifiers)[int(bins.has_gap_cell) :]
    return np.r_[[0.5] * bins.has_gap_cell, (mass.cumsum() - mass / 2) / (mass.sum() or 1)]


def ranked_bins(
    item: Variable, modifiers: Variables, cuts: int | Quantiles
) -> tuple[Bins, np.ndarray]:
    """Return a modifier's bins and their midranks. Several classes ask for the same ones."""
    known = _RANKED.setdefault(item, {})
    if cuts not in known or known[cuts][0] is not modifiers.weights:
        bins = make_bins(item, modifiers, cuts)
        known[cuts] = modifiers.weights, bins, midranks(bins, modifiers)
    return known[cuts][1:]

"""Families of rules on one modifier at a time, in which simpler rules have more weight."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..._core import Variable, Variables, tuning
from .._base import PolicyClass, Search
from .._cells import Bins
from .._grid import Quantiles, bin_weights, ranked_bins
from .._searches import MatrixSearch, Union
from ..classes._shapes import from_0_to_1, graded_peaks, normal_scores
from ..classes._subgroups import subsets

FINE = Quantiles((0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99))
_MOST_SUBSET_LEVELS = 8  # which have 127 splits in two
_MOST_REMEMBERED = 100  # sets of rules, of some kilobytes each

# Rules as rows of heights by bin, and the weight that each of them has.
Weighted = tuple[np.ndarray, float]
Listing = Callable[[Bins, np.ndarray], list[Weighted]]


class Family(Union):
    """Rules in parts, each of which reads one modifier."""

    def __init__(self, parts: Sequence[tuple[Bins, list[Weighted]]]) -> None:
        matrices = [np.concatenate([rules for rules, _ in listed]) for _, listed in parts]
        super().__init__([MatrixSearch.of_steps(b, m) for (b, _), m in zip(parts, matrices)])
        self.bins, self.matrices = [bins for bins, _ in parts], matrices
        weights = [np.full(len(rules), weight) for _, listed in parts for rules, weight in listed]
        self.rule_weights = np.concatenate(weights)


def has_shape(bins: Bins) -> bool:
    return bins.axis.is_ordered and bins.n_cells > 2 + bins.has_gap_cell


def _remembered(listing: Listing) -> Listing:
    """Modifiers without ties have the same ranks, and so the same rules."""
    known: dict[bytes, list[Weighted]] = {}

    @functools.wraps(listing)
    def rules(bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        if not has_shape(bins):
            return listing(bins, ranks)
        if (found := known.get(key := ranks.tobytes())) is None:
            if len(known) > _MOST_REMEMBERED:
                known.clear()
            found = known[key] = listing(bins, ranks)
        return found

    return rules


@_remembered
def trends(bins: Bins, ranks: np.ndarray) -> list[Weighted]:
    if not has_shape(bins):
        # With no shapes to spend its part of the level on, a category spends it all here.
        levels = subsets(bins.n_cells, 2)
        return [(levels, tuning.CATEGORY_WEIGHT / max(len(levels), 1))]
    scores = normal_scores(ranks)
    return [(from_0_to_1(np.array([ranks, scores - scores.min()])), 1.0)]


@_remembered
def tails(bins: Bins, ranks: np.ndarray) -> list[Weighted]:
    if not has_shape(bins):
        sets = subsets(bins.n_cells, _MOST_SUBSET_LEVELS)
        return [(sets, tuning.CATEGORY_WEIGHT / max(len(sets), 1) ** 0.5)]
    starts = np.array([0.25, 0.5, 0.6, 0.75])[:, None]
    ramps = from_0_to_1(np.r_[ranks - starts, 1 - ranks - starts])
    return [(np.tri(len(bins.cuts), bins.n_cells), tuning.THRESHOLD_WEIGHT), (ramps, 1.0)]


@_remembered
def peaks(bins: Bins, ranks: np.ndarray) -> list[Weighted]:
    if not has_shape(bins):
        return [(np.empty((0, bins.n_cells)), 1.0)]
    distances = np.abs(ranks - np.array([0.4, 0.5, 0.6])[:, None])
    valleys = from_0_to_1(np.concatenate([distances - flat for flat in (0.15, 0.25, 0.35)]))
    # Each interval ends at the first bin whose rank is past a decile.
    ends = np.searchsorted(ranks, np.arange(1, 10) / 10)
    ends = np.unique(ends[(ends > 0) & (ends < len(ranks))])
    low, high = (ends[each, None] for each in np.triu_indices(len(ends), 1))
    cell = np.arange(bins.n_cells)
    return [
        (((cell >= low) & (cell < high)).astype(float), tuning.INTERVAL_WEIGHT),
        (from_0_to_1((ranks[None] - 0.5) ** 2), 1.0),
        (np.r_[graded_peaks(ranks), valleys], tuning.PEAK_WEIGHT),
    ]


class OneAtATime(PolicyClass):
    """A family on each modifier's bins: its levels, or 24 that are narrower in the tails."""

    cheaper = "fewer modifiers"
    _is_contrast = False  # if so, gaps get a rule's mean and play no part in it; if not, they get 0

    def __init__(self) -> None:
        """Take no settings."""

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        return Family(self._parts(modifiers))

    def _parts(self, modifiers: Variables) -> list[tuple[Bins, list[Weighted]]]:
        parts = []
        for bins, ranks in (ranked_bins(item, modifiers, FINE) for item in modifiers):
            if bins.has_gap_cell:
                parts.append((bins, self._with_gaps(bins, ranks, modifiers)))
            else:
                parts.append((bins, self._rules(bins, ranks)))
        return parts

    def _with_gaps(self, bins: Bins, ranks: np.ndarray, modifiers: Variables) -> list[Weighted]:
        """Lay the rules over the known values, and set the gaps against them."""
        weights = bin_weights(bins, modifiers)[1:]
        at_gaps = self._is_contrast * weights / (weights.sum() or 1)
        known = self._rules(bins.without_gaps(), ranks[1:])
        gaps = np.eye(1, bins.n_cells), 1.0
        return [*((np.c_[rules @ at_gaps, rules], weight) for rules, weight in known), gaps]

    @abstractmethod
    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]: ...


class MainEffects(OneAtATime):
    """A trend along each ordered modifier, and each level of a category against the rest.

    This is close to the largest of the usual tests of interaction. A trend is a fractional rule
    that rises with the modifier's rank, or with its normal score. The levels of a category share
    its weight, so that a wide one does not drown the others.
    """

    _is_contrast = True

    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        return trends(bins, ranks)


class Tails(OneAtATime):
    """Thresholds and ramps towards either end of a modifier, and sets of a category's levels.

    Thresholds lie at every 5% quantile, and at 1%, 2.5%, 97.5% and 99%. A category of more than
    8 levels has each level against the rest.
    """

    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        return tails(bins, ranks)


class Peaks(OneAtATime):
    """A parabola, graded peaks and valleys, and intervals between deciles, on ordered modifiers."""

    def accepts(self, modifier: Variable) -> bool:
        """Take ordered modifiers with more than two values."""
        return modifier.is_ordered and not modifier.is_binary

    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        return peaks(bins, ranks)

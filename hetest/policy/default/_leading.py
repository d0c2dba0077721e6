"""Select the modifier with the clearest contrast, and its shape, for the one-sided tests."""

from dataclasses import dataclass

import numpy as np

from ..._core import Variable, Variables, check_choice, tuning
from .._base import Search, Selection
from .._cells import Bins
from .._grid import bin_weights, ranked_bins
from .._searches import MatrixSearch
from ._ends import Ends
from ._families import FINE, Family, OneAtATime, Weighted, has_shape, peaks, tails, trends


class _AnyShape(OneAtATime):
    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        bends = [(rules, weight / 2) for rules, weight in peaks(bins, ranks)]
        return tails(bins, ranks) + bends


class LeadingModifier(OneAtATime):
    """Find the modifier with the clearest contrast, and look for a sign along it alone.

    Where an effect changes sign, both of its sides help to pick out the modifier. So the
    one-sided tests need not pay for searching all the others: they pay for how narrowly it led.
    The quantitative test takes the clearest contrast itself.

    Parameters
    ----------
    directed : bool
        Whether the contrast also picks the shape, a trend or a peak, and which of its ends is the
        high one. Each one-sided test then searches four or five rules at its own end.
    """

    _is_contrast = True

    def __init__(self, *, directed: bool = False) -> None:
        check_choice("directed", directed, (True, False))
        self.directed = directed

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        family = Family(self._parts(modifiers))
        if self.directed:
            family.follow_up = _select_a_shape(family, modifiers)
        else:
            alone = [modifiers.select([item]) for item in modifiers]
            family.follow_up = Selection.of(family.owners, lambda at: _AnyShape().search(alone[at]))
        return family

    def _rules(self, bins: Bins, ranks: np.ndarray) -> list[Weighted]:
        shapes = tails(bins, ranks) + peaks(bins, ranks) if has_shape(bins) else []
        return trends(bins, ranks) + [
            (rules, weight * tuning.SHAPE_WEIGHT_IN_SELECTION) for rules, weight in shapes
        ]


@dataclass(frozen=True, eq=False)
class _Shape:
    """An index on one modifier's bins: its rank, a peak, a level, or the gaps."""

    bins: Bins
    index: np.ndarray
    shares: np.ndarray  # of the rows in each bin; 0 for gaps, where those play no part
    is_peak: bool = False

    def correlations(self, rules: np.ndarray) -> np.ndarray:
        """Return each rule's correlation with the index, times a factor of the rule's own."""
        centred = self.index - self.shares @ self.index
        return rules @ (self.shares * centred) / (np.sqrt(self.shares @ centred**2) or 1)

    def search(self) -> Search:
        ends = Ends.of(self.index, self.shares, is_peak=self.is_peak)
        search = MatrixSearch.of_steps(self.bins, ends.at(self.index) * (self.shares > 0))
        search.rule_weights, search.signs = ends.weights, ends.signs
        return search


def _shapes(item: Variable, modifiers: Variables) -> list[_Shape]:
    bins, ranks = ranked_bins(item, modifiers, FINE)
    mass = bin_weights(bins, modifiers)
    gaps = [_Shape(bins, np.eye(len(mass))[0], mass / mass.sum())] * bins.has_gap_cell
    known = mass * (np.arange(len(mass)) >= bins.has_gap_cell)
    shares = known / (known.sum() or 1)
    if not has_shape(bins):
        levels = np.eye(len(mass))[int(bins.has_gap_cell) :]
        return [*(_Shape(bins, x, shares) for x in levels[len(levels) == 2 :]), *gaps]
    tops = (_Shape(bins, -np.abs(ranks - at), shares, is_peak=True) for at in tuning.PEAK_RANKS)
    return [_Shape(bins, ranks, shares), *tops, *gaps]


def _select_a_shape(family: Family, modifiers: Variables) -> Selection:
    """Give each rule to the shape on its modifier with which it is most correlated."""
    shapes: list[_Shape] = []
    groups, is_falling = [], []
    for item, rules in zip(modifiers, family.matrices):
        own = _shapes(item, modifiers)
        correlations = np.array([shape.correlations(rules) for shape in own]).round(9)
        nearest = np.abs(correlations).argmax(axis=0)
        groups.append(len(shapes) + nearest)
        is_falling.append(correlations[nearest, range(len(rules))] < 0)
        shapes += own
    return Selection.directed(
        np.concatenate(groups), np.concatenate(is_falling), lambda at: shapes[at].search()
    )

"""Rules on every pair of modifiers: corners, the product, and shapes along the diagonals."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core import Variable, Variables, check_choice, check_count, row_weights, tuning
from .._base import PolicyClass, Search, Selection
from .._cells import Bins, RuleBlock, RuleCells
from .._decisions import Constant, Curved, Decision, Steps, split, steps
from .._grid import bin_weights, ranked_bins
from .._searches import RuleSearch
from ..classes._shapes import normal_scores
from ..classes._subgroups import subsets
from ..classes._two_way import nearest_pairs
from ._ends import Ends
from ._families import has_shape

MOST_PAIRS = 1225  # every pair of 50 modifiers
MOST_PAIR_RULES = 14_000  # a limit on memory
_MOST_LEVELS = 8  # of a category in a pair; a limit on time
_FEW_PAIRS = 45  # those of 10 modifiers
_CUTS = 0.3, 0.5, 0.7  # the ranks at which the leading pair's corners lie
_RAREST_IN_PRODUCT = 0.1  # a level's share; by judgement


@dataclass(frozen=True, eq=False)
class _Axis:
    """One modifier of a pair."""

    bins: Bins
    ranks: np.ndarray
    shares: np.ndarray
    multiplies_ranks: bool  # in a product, in place of normal scores

    @classmethod
    def of(cls, item: Variable, modifiers: Variables, multiplies_ranks: bool) -> "_Axis":
        bins, ranks = ranked_bins(item, modifiers, 19)
        mass = bin_weights(bins, modifiers)
        return cls(bins, ranks, mass / mass.sum(), multiplies_ranks)

    @functools.cached_property
    def key(self) -> tuple[bool, bool, bytes]:
        """Equal for two modifiers whose rules are the same, bin for bin."""
        return has_shape(self.bins), self.bins.has_gap_cell, self.shares.tobytes()

    def standard(self, heights: np.ndarray) -> np.ndarray:
        centred = heights - self.shares @ heights
        return centred / (np.sqrt(self.shares @ centred**2) or 1)

    @functools.cached_property
    def normal(self) -> np.ndarray:
        return self.standard(normal_scores(self.ranks))

    def sides(self, quantiles: Sequence[float]) -> np.ndarray:
        if not has_shape(self.bins):
            return np.eye(self.bins.n_cells)
        ranks = self.ranks[int(self.bins.has_gap_cell) :]
        ends = np.searchsorted(ranks, quantiles).clip(1, len(ranks) - 1)
        known = np.arange(self.bins.n_cells) - self.bins.has_gap_cell  # -1 for the gaps
        below = known < np.unique(ends)[:, None]
        return np.concatenate([below, ~below]) * (known >= 0) * 1.0

    def graded_sides(self) -> list[tuple[Steps, str]]:
        """Do as `sides` at the median, with ranks in place of a cut, and put each in words."""
        if not has_shape(self.bins):
            return [(Steps(self.bins, x), self.bins.describe(x == 1)) for x in self.sides([])]
        is_known = np.arange(self.bins.n_cells) >= self.bins.has_gap_cell
        return [
            (Steps(self.bins, ranks * is_known), f"{self.bins.axis.name} is {end}")
            for ranks, end in ((1 - self.ranks, "low"), (self.ranks, "high"))
        ]

    def factors(self) -> list[tuple[np.ndarray, str, str]]:
        """List centred scores to multiply, with words for their high and their low end."""
        name = self.bins.axis.name
        if has_shape(self.bins):
            scores = self.standard(self.ranks) if self.multiplies_ranks else self.normal
            return [(scores, f"{name} is high", f"{name} is low")]
        return [
            (self.standard(level), self.bins.describe(level == 1), self.bins.describe(level == 0))
            for level in subsets(self.bins.n_cells, 2)
            if _RAREST_IN_PRODUCT <= level @ self.shares <= 1 - _RAREST_IN_PRODUCT
        ]


@dataclass(frozen=True, eq=False)
class _Pair:
    first: _Axis
    second: _Axis
    correlation: float  # of their normal scores

    @property
    def axes(self) -> tuple[_Axis, _Axis]:
        return self.first, self.second

    def corners(self, quantiles: Sequence[float]) -> list[Decision]:
        sides = ([steps(x.bins, side) for side in x.sides(quantiles)] for x in self.axes)
        return [split(one, other, Constant(0.0)) for one, other in itertools.product(*sides)]

    def products(self, halves: bool) -> Iterator[Curved]:
        """Yield rules that follow a product, or if `halves`, its positive and negative parts."""
        for (one, high, low), (other, up, down) in itertools.product(
            self.first.factors(), self.second.factors()
        ):
            for sign, ends in ((1, (up, down)), (-1, (down, up)))[: 1 + halves]:
                scores = Steps(self.first.bins, one), Steps(self.second.bins, sign * other)
                values = np.outer(one, sign * other)
                knots = np.array([0 if halves else values.min(), values.max()])
                words = f"{high} and {ends[0]}, or {low} and {ends[1]}"
                yield Curved(scores, True, knots, np.array([0.0, 1.0]), words)

    def diagonals(self, shapes: Sequence["_Shape"]) -> Iterator[Curved]:
        """Yield shapes along the standardised sum and difference of the normal scores."""
        first, second = self.first, self.second
        for sign in (1, -1) if has_shape(first.bins) and has_shape(second.bins) else ():
            spread = np.sqrt(2 + 2 * sign * self.correlation)
            one = first.normal / spread
            other = sign * second.normal / spread
            scores = Steps(first.bins, one), Steps(second.bins, other)
            name = f"the {'sum' if sign > 0 else 'difference'} of {{}}'s and {{}}'s ranks"
            name = name.format(first.bins.axis.name, second.bins.axis.name)
            for knots, heights, words in shapes:
                yield Curved(scores, False, np.array(knots), np.array(heights), f"{name} {words}")

    def scanned(self, ramps: bool) -> list[tuple[Decision, float]]:
        """List the few rules that every pair gets, with their weights."""
        kinds: list[tuple[Sequence[Decision], float]] = [
            (self.corners([0.5]), 0.5),
            ([*self.products(halves=False)], 1.0),
            ([*self.diagonals([_peak(0, 1)])], 0.5),
            ([*self.diagonals([_rise(0.3), _fall(0.3)] if ramps else [])], 0.25),
        ]
        return [(rule, weight) for rules, weight in kinds for rule in rules]

    def detailed(self) -> list[Decision]:
        """List the rules that the leading pair gets."""
        return [*self.corners(_CUTS), *self.products(True), *self.diagonals(_DETAILED)]

    def towards_ends(self, place: int) -> tuple[list[Decision], np.ndarray, np.ndarray]:
        """List the rules, weights and signs that follow from the scanned rule at that place."""
        rule, sharp = self.scanned(ramps=False)[place][0], list[Decision]()
        if not isinstance(rule, Curved):
            rule, sharp = self._graded_corner(place)
        is_peak = not rule.is_product
        index = (np.add if is_peak else np.multiply).outer(*(x.heights for x in rule.scores))
        height = -np.abs(index) if is_peak else index
        ends = Ends.of(height, np.outer(self.first.shares, self.second.shares), is_peak=is_peak)
        knots, first = np.unique(index.round(9), return_index=True)
        graded = [
            replace(rule, knots=knots, heights=heights, is_reversed=bool(sign < 0))
            for heights, sign in zip(ends.at(height.ravel()[first]), ends.signs)
        ]
        # Where both modifiers are levels the graded corner is the sharp one, which reads better.
        weight = tuning.CORNER_WEIGHT if len(knots) > 2 else 1
        return (
            [*sharp, *(each.complement() for each in sharp), *graded],
            np.r_[[weight] * 2 * len(sharp), ends.weights],
            np.r_[np.repeat([1, -1], len(sharp)), ends.signs],
        )

    def _graded_corner(self, place: int) -> tuple[Curved, list[Decision]]:
        """Return the product of two ranks that rises towards a corner, and sharp corners there."""
        places = divmod(place, len(self.second.sides([0.5])))
        (one, high), (other, up) = (x.graded_sides()[at] for x, at in zip(self.axes, places))
        sides = (
            [steps(x.bins, side) for side in np.split(x.sides(_CUTS), len(x.sides([0.5])))[at]]
            for x, at in zip(self.axes, places)
        )
        sharp = [split(a, b, Constant(0.0)) for a, b in itertools.product(*sides)]
        return Curved((one, other), True, np.empty(0), np.empty(0), f"{high} and {up}"), sharp

    def table(self, rules: Sequence[Decision]) -> np.ndarray:
        """Return the rules' values in each cell of the pair's grid, shape (cells, rules)."""
        axes = [axis.bins for axis in self.axes]
        mesh = np.meshgrid(*(np.r_[bins.cuts, np.inf] for bins in axes), indexing="ij")
        points = Variables(tuple(Variable(b.uses[0], m.ravel()) for b, m in zip(axes, mesh)))
        return np.column_stack([rule(points) for rule in rules])


# Knots in standard deviations, the heights there, and where the rule is highest.
_Shape = tuple[list[float], list[float], str]


def _rise(start: float) -> _Shape:
    return [start, 3.0], [0.0, 1.0], "is high"


def _fall(start: float) -> _Shape:
    return [-3.0, -start], [1.0, 0.0], "is low"


def _peak(centre: float, reach: float) -> _Shape:
    words = "is middling" if centre == 0 else f"is somewhat {'high' if centre > 0 else 'low'}"
    return [centre - reach, centre, centre + reach], [0.0, 1.0, 0.0], words


def _mirrored(shape: _Shape) -> _Shape:
    knots, heights, words = shape
    return [-knot for knot in knots[::-1]] + knots, heights[::-1] + heights, f"{words} or low"


_DETAILED = [
    *(ramp(start) for ramp in (_rise, _fall) for start in (-0.5, 0, 0.5, 1)),
    *(_peak(0, reach) for reach in (0.6, 1, 1.5)),
    *(_peak(centre, 0.7) for centre in (-1, -0.5, 0.5, 1)),
    *map(_mirrored, [_rise(0.5), _rise(1), _peak(1, 0.7)]),
]


class Pairs(PolicyClass):
    """Interactions of any two modifiers.

    The quantitative test scans each pair's corners at the medians, the product of its centred
    ranks, and a peak along its sum and its difference; with 45 pairs or fewer, also ramps along
    those. The one-sided tests search about 75 rules on the pair with the clearest contrast, and
    pay for how narrowly it led, as in `LeadingModifier`.

    Parameters
    ----------
    max_pairs : int
        Past this many pairs, or 14,000 rules, keep those nearest to each other in the formula,
        taken as a ring. The default is every pair of 50 modifiers.
    directed : bool
        Whether the clearest rule also picks the shape and its direction, so that each one-sided
        test searches a few rules at its own end of it. The scan then has no ramps, and multiplies
        normal scores.
    """

    cheaper = "fewer pairs, such as Pairs(max_pairs=100)"

    def __init__(self, *, max_pairs: int = MOST_PAIRS, directed: bool = False) -> None:
        self.max_pairs = check_count("max_pairs", max_pairs)
        check_choice("directed", directed, (True, False))
        self.directed = directed

    def accepts(self, modifier: Variable) -> bool:
        """Take ordered modifiers, and categories of up to 8 levels."""
        return modifier.is_ordered or len(modifier.levels) <= _MOST_LEVELS

    def for_one_modifier(self, modifier: Variable, modifiers: Variables) -> None:
        """Return None, since every rule reads two modifiers."""

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        if len(modifiers.items) < 2:
            raise ValueError("Pairs needs two modifiers or more. For one, use policy='auto'.")
        axes = [_Axis.of(item, modifiers, multiplies_ranks=not self.directed) for item in modifiers]
        correlations = _correlations(axes, modifiers.pilot())
        places = nearest_pairs(len(axes), self.max_pairs)
        pairs = [_Pair(axes[i], axes[j], correlations[i, j]) for i, j in places]
        return _scan(pairs, len(pairs) <= _FEW_PAIRS and not self.directed, self.directed)


def _correlations(axes: list[_Axis], rows: Variables) -> np.ndarray:
    """Round them, so that most pairs can share one table of rules."""
    scores = np.array([axis.normal[axis.bins.codes(rows)] for axis in axes])
    weights = row_weights(rows)
    return ((scores * weights) @ scores.T / weights.sum()).round(1).clip(-0.9, 0.9) + 0.0


def _scan(pairs: list[_Pair], ramps: bool, directed: bool) -> Search:
    known: dict[object, tuple[np.ndarray, np.ndarray]] = {}
    tables, weights, count = [], [], 0
    for pair in pairs:
        key = pair.first.key, pair.second.key, pair.correlation
        if key not in known:
            rules, of_rules = zip(*pair.scanned(ramps))
            # Each pair has the same weight in all, however many levels it crosses.
            known[key] = pair.table(rules), np.array(of_rules) / sum(of_rules)
        if (count := count + len(known[key][1])) > MOST_PAIR_RULES:
            break
        tables.append(known[key][0])
        weights.append(known[key][1])
    owners = np.repeat(range(len(tables)), [len(each) for each in weights])
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)  # within each pair

    scanned: dict[int, list[tuple[Decision, float]]] = {}

    def rule(index: int) -> Decision:
        if (at := owners[index]) not in scanned:
            scanned[at] = pairs[at].scanned(ramps)
        return scanned[at][places[index]][0]

    def detail(at: int) -> Search:
        rules = pairs[at].detailed()
        return _search([pairs[at]], [pairs[at].table(rules)], rules.__getitem__)

    def ends(index: int) -> Search:
        pair = pairs[owners[index]]
        rules, weights, signs = pair.towards_ends(int(places[index]))
        search = _search([pair], [pair.table(rules)], rules.__getitem__)
        search.rule_weights, search.signs = weights, signs
        return search

    search = _search(pairs, tables, rule)
    search.rule_weights = np.concatenate(weights)
    search.follow_up = Selection.of(owners, detail)
    if directed:
        search.follow_up = Selection.directed(
            np.arange(len(owners)), np.zeros_like(owners, bool), ends
        )
    return search


def _search(
    pairs: list[_Pair], tables: list[np.ndarray], rule: Callable[[int], Decision]
) -> Search:
    grids = [(pair.first.bins, pair.second.bins, table) for pair, table in zip(pairs, tables)]
    count = sum(table.shape[1] for table in tables)
    return RuleSearch(RuleCells(functools.partial(_values, grids=grids), count), rule)


def _values(
    modifiers: Variables, grids: list[tuple[Bins, Bins, np.ndarray]]
) -> Iterator[RuleBlock]:
    codes = functools.cache(lambda bins: bins.codes(modifiers).astype(np.int16))
    for first, second, table in grids:
        yield table, codes(first) * second.n_cells + codes(second)

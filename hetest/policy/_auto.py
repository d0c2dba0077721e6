"""The default: which classes to combine for the modifiers at hand, and how finely."""

from collections.abc import Sequence

from .._core import Variable, Variables
from ._base import PolicyClass, Search
from ._grid import Quantiles
from ._linear import LinearThreshold, Trend
from ._searches import union
from ._shapes import Interval, Ramp
from ._subgroups import Subgroups, subsets
from ._threshold import Threshold
from ._two_way import SUBSET_LEVELS, TwoWay

Choice = tuple[PolicyClass, list[Variable]]

_INTERVAL_BUDGET = 1000
_SUBSET_BUDGET = 2000
_TWO_WAY_BUDGET = 4000
_FINE_TWO_WAY_BUDGET = 600
_MOST_PAIRS = 45
_EXTRA_DIRECTIONS = 10
_TWO_WAY_LEVELS = 8
_THRESHOLD_SHARES = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


class _Together(PolicyClass):
    """Several classes searched as one, so that they share one part of the level."""

    def __init__(self, choices: Sequence[Choice]) -> None:
        self.parts = [(policy, [item.name for item in items]) for policy, items in choices]

    def search(self, modifiers: Variables) -> Search:
        some = (modifiers.select(modifiers[name] for name in names) for _, names in self.parts)
        return union([policy.search(each) for (policy, _), each in zip(self.parts, some)])

    def __repr__(self) -> str:
        return " | ".join(repr(policy) for policy, _ in self.parts)


def default_classes(modifiers: Variables) -> list[Choice]:
    """Choose classes from the number and kinds of the modifiers, and from nothing else."""
    ordered = [x for x in modifiers if x.is_ordered and not x.is_binary]
    categorical = [x for x in modifiers if not x.is_ordered or x.is_binary]
    linear = [x for x in modifiers if x.is_ordered]
    choices = _one_at_a_time(ordered) + _two_way(modifiers)
    if len(linear) > 1 and ordered:
        n_angles, most = 5 if len(linear) == 2 else None, len(linear) + _EXTRA_DIRECTIONS
        choices.append((LinearThreshold(n_angles, 9, max_directions=most, graded=True), linear))
        # The many shapes share one part of the level, so that they cannot crowd out a plain
        # trend, which is what an analyst's interaction model would have found.
        trends = Trend(n_angles, max_directions=most)
        choices = [(_Together(choices), list(modifiers)), (trends, linear)]
    return choices + _subgroups(categorical)


def _subgroups(categorical: list[Variable]) -> list[Choice]:
    sizes = [len(item.levels) for item in categorical]
    most = 10
    while most > 2 and sum(2 ** (size - 1) for size in sizes if size <= most) > _SUBSET_BUDGET:
        most -= 1
    return [(Subgroups(max_listed_levels=most), categorical)] if categorical else []


def _one_at_a_time(ordered: list[Variable]) -> list[Choice]:
    if not ordered:
        return []
    cuts = next((k for k in (19, 9) if len(ordered) * k * (k - 1) / 2 <= _INTERVAL_BUDGET), 4)
    policies = Threshold(Quantiles(_THRESHOLD_SHARES)), Interval(cuts, graded=True), Ramp(cuts)
    return [(policy, ordered) for policy in policies]


def _two_way(modifiers: Variables) -> list[Choice]:
    narrow = [x for x in modifiers if x.is_ordered or len(x.levels) <= _TWO_WAY_LEVELS]
    if len(narrow) < 2:
        return []
    n_pairs = len(narrow) * (len(narrow) - 1) // 2
    cuts = next((k for k in (3, 2) if n_pairs * 4 * k * k <= _FINE_TWO_WAY_BUDGET), 1)
    splits = sorted(
        cuts if x.is_ordered else len(subsets(len(x.levels), SUBSET_LEVELS)) for x in narrow
    )
    most = min(_MOST_PAIRS, _TWO_WAY_BUDGET // (4 * splits[-1] * splits[-2]))
    return [(TwoWay(cuts, max_pairs=most if n_pairs > most else None), narrow)]

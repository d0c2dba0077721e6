"""The default: the classes to combine for the modifiers at hand, and their shares of the level."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import Variable, Variables, tuning
from .._base import PolicyClass, Search
from .._cells import Bins
from ..classes._linear import LinearThreshold
from ..classes._shapes import ramp_search
from ..classes._subgroups import subsets
from ..classes._two_way import SUBSET_LEVELS, TwoWay
from ._dense import Dense
from ._families import MainEffects, Peaks, Tails
from ._leading import LeadingModifier
from ._pairs import MOST_PAIRS, Pairs

_MOST_CORNER_PAIRS = 45  # those of 10 modifiers
_FINE_CORNER_PAIRS = 15  # those of 6
_CORNER_BUDGET = 1000  # rules; a limit on time


@dataclass(frozen=True, eq=False)
class Choice:
    """A class and the modifiers that it takes. Shares are relative; None means equals."""

    policy: PolicyClass
    modifiers: list[Variable]
    quantitative_share: float | None = None
    one_sided_share: float | None = None
    typical_z: float = tuning.TYPICAL_Z


class SumsOfThree(LinearThreshold):
    """With just three modifiers, the four sums of them all cost little to search."""

    def __init__(self) -> None:
        super().__init__(None, 19)

    def _directions(self, n_modifiers: int) -> np.ndarray:
        return np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])

    def _along(self, bins: Bins, rows: Variables) -> list[Search]:
        return [ramp_search(bins, rows, starts=(0, 0.75))]


def default_classes(modifiers: Variables, most_pairs: int = MOST_PAIRS) -> list[Choice]:
    """Choose classes from the number and kinds of the modifiers, and from nothing else."""
    every = list(modifiers)
    shaped = [item for item in every if Peaks().accepts(item)]
    paired = [item for item in every if Pairs().accepts(item)]
    several = len(every) > 1
    has_pairs = len(paired) > 1 and most_pairs > 0
    has_levels = any(not item.is_ordered for item in every)
    pairs = Pairs(max_pairs=min(max(most_pairs, 1), MOST_PAIRS), directed=True)
    takes = {
        MainEffects(): every,
        Tails(): every,
        Peaks(): shaped,
        LeadingModifier(directed=True): every if several else [],
        pairs: paired if has_pairs else [],
        _corners(paired): paired if len(paired) > 1 else [],
        SumsOfThree(): shaped if len(shaped) == len(every) == 3 else [],
        Dense(directed=True): every if several or has_levels else [],
    }
    shares = tuning.SHARES if several else tuning.SHARES_OF_ONE
    choices = [Choice(x, own, *shares[type(x).__name__]) for x, own in takes.items() if own]
    return [
        replace(each, typical_z=tuning.TYPICAL_Z_OF_SHAPES)
        if several and isinstance(each.policy, Tails | Peaks)
        else each
        for each in choices
    ]


def _corners(modifiers: list[Variable]) -> TwoWay:
    """Search corners outright too, in case a stronger modifier takes the lead among the pairs."""
    n_pairs = len(modifiers) * (len(modifiers) - 1) // 2
    cuts = 3 if n_pairs <= _FINE_CORNER_PAIRS else 2
    splits = sorted(
        cuts if x.is_ordered else len(subsets(len(x.levels), SUBSET_LEVELS)) for x in modifiers
    )
    most = min(_MOST_CORNER_PAIRS, _CORNER_BUDGET // (4 * int(np.prod(splits[-2:]))))
    return TwoWay(cuts, max_pairs=most if n_pairs > most else None)

"""The default: the classes to combine for the modifiers at hand, and their shares of the level."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import Variable, Variables, tuning
from .._base import PolicyClass, Search
from .._cells import Bins
from ..classes._linear import LinearThreshold
from ..classes._shapes import ramp_search
from ._dense import Dense
from ._families import LeadingModifier, MainEffects, Peaks, Tails
from ._pairs import MOST_PAIRS, Pairs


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

"""The default: which classes to combine for the modifiers at hand, and how finely."""

from .._variables import Variable, Variables
from ._base import PolicyClass
from ._grid import Quantiles
from ._linear import LinearThreshold
from ._shapes import Interval, Ramp
from ._subgroups import Subgroups
from ._threshold import Threshold
from ._two_way import TwoWay

Choice = tuple[PolicyClass, list[Variable]]

_INTERVAL_BUDGET = 1000
_TWO_WAY_BUDGET = 600
_MOST_PAIRS = 45
_EXTRA_DIRECTIONS = 10
_TWO_WAY_LEVELS = 8
_TAILS = (0.01, 0.025, 0.975, 0.99)


def default_classes(modifiers: Variables) -> list[Choice]:
    """Choose classes from the number and kinds of the modifiers, and from nothing else."""
    ordered = [x for x in modifiers if x.is_ordered and not x.is_binary]
    categorical = [x for x in modifiers if not x.is_ordered or x.is_binary]
    choices: list[Choice] = []
    if ordered:
        cuts = next((k for k in (19, 9) if len(ordered) * k * (k - 1) / 2 <= _INTERVAL_BUDGET), 4)
        shares = sorted([step / 20 for step in range(1, 20)] + list(_TAILS))
        choices.append((Threshold(Quantiles(tuple(shares))), ordered))
        choices += [(Interval(cuts, graded=True), ordered), (Ramp(cuts), ordered)]
    if categorical:
        choices.append((Subgroups(), categorical))
    linear = [x for x in modifiers if x.is_ordered]
    if len(linear) > 1 and ordered:
        most = len(linear) + _EXTRA_DIRECTIONS
        n_angles = 5 if len(linear) == 2 else 3
        choices.append((LinearThreshold(n_angles, 9, max_directions=most, graded=True), linear))
    narrow = [x for x in modifiers if x.is_ordered or len(x.levels) <= _TWO_WAY_LEVELS]
    if len(narrow) > 1:
        n_pairs = len(narrow) * (len(narrow) - 1) // 2
        cuts = next((k for k in (3, 2) if n_pairs * 4 * k * k <= _TWO_WAY_BUDGET), 1)
        most_pairs = _MOST_PAIRS if n_pairs > _MOST_PAIRS else None
        choices.append((TwoWay(cuts, max_pairs=most_pairs), narrow))
    return choices

"""Classes of treatment rules: the subgroups that a test searches.

In: modifiers, and then weights summed over cells. Out: the best rule and its value. It knows no
statistics. Only the names in `__all__` are public.
"""

from .._core import Variable, Variables
from ._base import PolicyClass, Search, Selection
from ._cells import (
    Bins,
    Cells,
    EachRow,
    Everyone,
    Features,
    Index,
    RuleBlock,
    RuleCells,
    side_by_side,
)
from ._decisions import (
    Complement,
    Constant,
    Curved,
    Decision,
    Described,
    FunctionDecision,
    Split,
    Steps,
    both_sides,
)
from ._grid import make_bins, ranked_bins
from ._searches import RuleSearch, Union
from .classes._basis import BasisExpansion, BSplines, SplineRule
from .classes._bounded_variation import BoundedVariation
from .classes._finite import FiniteClass, NamedRule
from .classes._linear import LinearThreshold, Trend
from .classes._shapes import Interval, Ramp, normal_scores
from .classes._subgroups import Subgroups, subsets
from .classes._threshold import Threshold
from .classes._tree import Tree
from .classes._two_way import TwoWay
from .default._auto import Choice, default_classes
from .default._dense import Combinations, Dense, PredictedOutcome
from .default._families import MainEffects, Peaks, Tails, has_shape
from .default._leading import LeadingModifier
from .default._pairs import MOST_PAIRS, Pairs
from .default._readable import Corners, readable_classes

__all__ = [
    "BasisExpansion",
    "BoundedVariation",
    "Decision",
    "Dense",
    "FiniteClass",
    "FunctionDecision",
    "Interval",
    "LeadingModifier",
    "LinearThreshold",
    "MainEffects",
    "Pairs",
    "Peaks",
    "PolicyClass",
    "Ramp",
    "Search",
    "Subgroups",
    "Tails",
    "Threshold",
    "Tree",
    "Trend",
    "TwoWay",
    "Variable",
    "Variables",
]

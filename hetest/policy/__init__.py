"""Classes of treatment rules: the subgroups that a test searches.

In: modifiers, and then weights summed over cells. Out: the best rule and its value. It knows no
statistics. Only the names in `__all__` are public.
"""

from .._core import Variable, Variables
from ._auto import Choice, default_classes
from ._base import Leader, PolicyClass, Search
from ._basis import BasisExpansion, BSplines, SplineRule
from ._bounded_variation import BoundedVariation
from ._cells import Bins, Cells, EachRow, Everyone, Features, Index, RuleBlock, RuleCells
from ._decisions import (
    Complement,
    Constant,
    Curved,
    Decision,
    Described,
    FunctionDecision,
    Split,
    Steps,
)
from ._dense import Blends, Dense, search_of_ramps
from ._families import LeadingModifier, MainEffects, Peaks, Tails, has_shape
from ._finite import FiniteClass, NamedRule
from ._grid import make_bins, ranked_bins
from ._linear import LinearThreshold, Trend
from ._pairs import MOST_PAIRS, Pairs
from ._readable import Corners, readable_classes
from ._searches import Union
from ._shapes import Interval, Ramp, normal_scores
from ._subgroups import Subgroups, subsets
from ._threshold import Threshold
from ._tree import Tree
from ._two_way import TwoWay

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

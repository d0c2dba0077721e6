"""Classes of treatment rules: the subgroups that a test searches.

In: modifiers, and then weights summed over cells. Out: the best rule and its value. It knows no
statistics. Only the names in `__all__` are public.
"""

from .._core import Variable, Variables
from ._auto import Choice, default_classes
from ._base import PolicyClass, Search
from ._basis import BasisExpansion, BSplines, SplineRule
from ._bounded_variation import BoundedVariation
from ._cells import Bins, Cells, EachRow, Index
from ._decisions import Complement, Constant, Decision, Described, FunctionDecision, Split, Steps
from ._finite import FiniteClass
from ._grid import make_bins
from ._linear import LinearThreshold, Trend
from ._shapes import Interval, Ramp
from ._subgroups import Subgroups
from ._threshold import Threshold
from ._tree import Tree
from ._two_way import TwoWay

__all__ = [
    "BasisExpansion",
    "BoundedVariation",
    "Decision",
    "FiniteClass",
    "FunctionDecision",
    "Interval",
    "LinearThreshold",
    "PolicyClass",
    "Ramp",
    "Search",
    "Subgroups",
    "Threshold",
    "Tree",
    "Trend",
    "TwoWay",
    "Variable",
    "Variables",
]

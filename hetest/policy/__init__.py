"""Classes of treatment rules: the subgroups that a test searches."""

from .._variables import Variable, Variables
from ._base import PolicyClass, Search
from ._basis import BasisExpansion
from ._bounded_variation import BoundedVariation
from ._decisions import Decision, FunctionDecision
from ._finite import FiniteClass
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

"""Scores and policy classes to statistics, draws, p-values and bounds.

In: `ScoredRows` and `FitOptions`, by way of a `Plan` and its `Bootstrap`. Out: `Findings`. Inside,
every statistic is turned so that larger is more extreme; the negative test gets the paper's sign
back only in its results.
"""

from ._adapt import adapt_plan
from ._bootstrap import Bootstrap
from ._cautions import cautions
from ._class_test import ClassTest
from ._curves import Curve
from ._details import StoredDetails
from ._findings import TESTS, Findings
from ._multipliers import GROUP, Multipliers
from ._options import FitOptions, Policy
from ._pictures import RulePicture
from ._plan import Plan, make_plan
from ._results import EffectBounds, QualitativeTest, Rule, SupremumTest
from ._run import run_tests

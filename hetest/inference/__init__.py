"""Scores and policy classes to statistics, draws, p-values and bounds.

In: `ScoredRows` and `FitOptions`, by way of a `Plan` and its `Bootstrap`. Out: `Findings`. Inside,
every statistic is turned so that larger is more extreme; the negative test gets the paper's sign
back only in its results.
"""

from ._adapt import adapt_plan
from ._arms import ArmFindings, with_shared_draws
from ._bootstrap import Bootstrap
from ._cautions import cautions
from ._class_test import ClassTest
from ._confirmed import CLAIMS, Confirmed
from ._curves import Curve
from ._details import LiveDetails
from ._findings import TESTS, Findings
from ._group_effects import possible
from ._multipliers import GROUP, Multipliers
from ._options import FitOptions, Policy
from ._pictures import RulePicture, both_sides
from ._plain import NEGATIVE, QUANTITATIVE, SIDES
from ._plan import Plan, make_plan
from ._projection import Projection, projection_terms
from ._results import EffectBounds, QualitativeTest, Rule, SupremumTest
from ._run import run_tests
from ._stored_details import StoredDetails, SubgroupFindings
from ._subgroup_table import NAMED, SubgroupName, SubgroupTable

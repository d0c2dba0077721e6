"""Scores and policy classes to statistics, draws, p-values and bounds.

In: `ScoredRows` and `FitOptions`, by way of a `Plan` and its `Bootstrap`. Out: `Findings`. Inside,
every statistic is turned so that larger is more extreme; the negative test gets the paper's sign
back only in its results.
"""

from ._adapt import adapt_classes, adapt_plan
from ._arms import ArmFindings, with_shared_draws
from ._bootstrap import Bootstrap
from ._class_test import (
    ClassTest,
    allowed_draws,
    calibrated_counts,
    combined_pvalue,
    critical_values,
    holm,
    lower_bound,
    step_down,
)
from ._findings import ERROR_DRAWS, TESTS, Findings
from ._fit import Analysis, Fit
from ._multipliers import GROUP, Multipliers
from ._options import FitOptions, Policy
from ._plan import (
    Plan,
    PlannedClass,
    check_cost,
    choose_classes,
    make_plan,
    plan_classes,
    plan_for,
)
from ._precision import Precision, arm_free
from ._results import QualitativeTest, Rule, SupremumTest
from ._run import run_tests
from ._tables import CellSums
from ._warnings import fit_warnings
from .statistics._plain import NEGATIVE, NULLS, POSITIVE, QUANTITATIVE, SIDES, PlainStatistic
from .statistics._weighted import WeightedStatistic

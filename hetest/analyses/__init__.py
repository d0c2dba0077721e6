"""A file for each question that can be asked of a fit. In: `Findings`. Out: the answer.

Each `Analysis` in ANALYSES is computed when first asked for, and is cached, gated, saved and loaded
by code that serves them all.
"""

from ..inference import ERROR_DRAWS, Analysis
from ._by_modifier import BY_MODIFIER, both_pvalues, by_modifier, modifier_pvalues, untested
from ._by_risk import BY_RISK, by_risk_frame, predict_risk, tables_by_risk
from ._confirmed import CONFIRMED, confirmed_frame
from ._curves import CURVES, Curve
from ._effect_bounds import DELTA_CURVE, EFFECT_BOUNDS, EffectBounds
from ._group_effects import possible
from ._out_of_sample import OUT_OF_SAMPLE, out_of_sample
from ._pictures import PICTURES, RulePicture
from ._prespecified import PRESPECIFIED, subgroup_table
from ._projection import PROJECTION
from ._sensitivity import SENSITIVITY, robustness_value, sensitivity_frame, why_no_sensitivity
from ._subgroup_search import CLAIMS, Confirmed
from ._subgroup_table import NAMED, SubgroupName, SubgroupTable, with_interval
from ._subgroups import SUBGROUPS, has_subgroups
from ._survival_curves import ArmCurve, survival_curves
from .conditional._given_others import GIVEN_OTHERS, given_others
from .targeting._curve import AUTOC, GAIN, OVER_EVERYONE, OVER_RANDOM, QINI, SHARES
from .targeting._targeting import (
    SIGNS,
    TARGETING,
    Gains,
    gains,
    learned_gain,
    ranks_by_risk,
    with_priority_and_cost,
)

ANALYSES: tuple[Analysis, ...] = (
    ERROR_DRAWS,
    EFFECT_BOUNDS,
    DELTA_CURVE,
    BY_MODIFIER,
    SUBGROUPS,
    CONFIRMED,
    CURVES,
    PICTURES,
    OUT_OF_SAMPLE,
    PROJECTION,
    BY_RISK,
    GIVEN_OTHERS,
    PRESPECIFIED,
    TARGETING,
    SENSITIVITY,
)

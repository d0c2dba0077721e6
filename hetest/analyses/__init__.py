"""A file for each question that can be asked of a fit. In: `Findings`. Out: the answer.

Each `Analysis` in ANALYSES is computed when first asked for, and is cached, gated, saved and loaded
by code that serves them all.
"""

from ..inference import ERROR_DRAWS, Analysis
from ._by_modifier import BY_MODIFIER, by_modifier, modifier_pvalues, untested
from ._confirmed import CONFIRMED, confirmed_frame
from ._curves import CURVES, Curve
from ._effect_bounds import DELTA_CURVE, EFFECT_BOUNDS, EffectBounds
from ._group_effects import possible
from ._out_of_sample import OUT_OF_SAMPLE, out_of_sample
from ._pictures import PICTURES, RulePicture
from ._projection import PROJECTION
from ._subgroup_search import CLAIMS, Confirmed
from ._subgroups import NAMED, SUBGROUPS, SubgroupTable, has_subgroups, subgroup_table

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
)

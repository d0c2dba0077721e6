"""A file a scale: how two means make an effect, with its null value, link, checks and words.

Nothing outside this folder asks which scale it is on.
"""

from ._difference import Difference
from ._hazard_ratio import HazardRatio
from ._intervals import effect_interval
from ._odds_ratio import OddsRatio
from ._ratio import Ratio
from ._scale import Scale

DIFFERENCE = Difference()
SCALES: dict[str, Scale] = {
    each.name: each for each in (DIFFERENCE, Ratio(), OddsRatio(), HazardRatio())
}

"""What a set of rows can support: the one rule that tests, bounds, tables and curves all ask.

In: sums of `arm_terms` over any sets of rows. Out: their `Support`, which says whether an effect is
estimable there, and where events are few, how uncertain it is at the least. `find_exclusions` picks
out the levels and ranges that hold no information, and which so can take no part in a fit.
"""

from ._counts import FEWEST_OUTCOMES, N_TERMS, ArmCounts, arm_terms
from ._exclusions import Exclusions, find_exclusions
from ._sparse import FEW_EVENTS, Support, VarianceModel

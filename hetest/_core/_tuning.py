"""The constants of the default test. method.md says how each is used.

None is implied by theory. The shares and weights were chosen on the designs of
benchmarks/modifiers.py. The others were set by judgement, and benchmarks/calibration.py measures
the size that they give. Changing any of them calls for both studies again.
"""

from typing import NamedTuple


class Shares(NamedTuple):
    """A class's relative share of the level."""

    quantitative: float
    one_sided: float


# Simple explanations get most of the quantitative test's level. A trend over everyone says little
# about a sign, so the one-sided tests give theirs to tails and to the selected modifier.
SHARES = {
    "MainEffects": Shares(quantitative=0.28, one_sided=0.10),
    "Tails": Shares(quantitative=0.13, one_sided=0.20),
    "Peaks": Shares(quantitative=0.22, one_sided=0.14),
    "LeadingModifier": Shares(quantitative=0, one_sided=0.26),
    "Pairs": Shares(quantitative=0.20, one_sided=0.13),
    "TwoWay": Shares(quantitative=0.02, one_sided=0.04),
    "SumsOfThree": Shares(quantitative=0.10, one_sided=0.05),
    "Dense": Shares(quantitative=0.15, one_sided=0.13),
}

# The weight of one rule within its class, where a trend or a ramp has 1.
CATEGORY_WEIGHT = 4.0  # which its levels share
THRESHOLD_WEIGHT, INTERVAL_WEIGHT, PEAK_WEIGHT = 0.3, 0.15, 0.3
SHAPE_WEIGHT_IN_SELECTION = 0.2  # shapes are many and trends few, so a shape must be clearer
TYPICAL_Z = 3.0  # a critical value at which a rule's weight is its share of the level

# Ramps along the best linear combination, in its standard deviations.
RAMP_STARTS, RAMP_WIDTH = (0.0, 0.7, 1.3), 2.5

POOLED_ROWS = 25  # the pooled variance's weight in a rule's own: the default min_rule_size
MOST_SKEWNESS = 1.0  # for trusting squared scores that have no arms; 0.2 in a sum of 25 rows

# The copy that weights rows by precision.
PRECISION_SHARE = 1 / 3  # of the level; it is wasted where the effect lies in the noisy rows
LEAST_EFFICIENCY_GAIN = 1.1  # below which the copy is not worth its share
VARIANCE_FLOOR = 0.1  # of the mean variance, so that a few quiet rows cannot take all the weight
VARIANCE_TERMS, VARIANCE_LEVEL = 6, 0.01  # the most terms, and the chance of one under even noise

# Assigning the treatment afresh, for a thin arm.
REDRAW_SKEWNESS = 0.2  # in the sum over the smallest subgroup, past which signs will not do
SMALLEST_SHARE = 0.01  # of the rows in that subgroup: the outermost cut
NOISE_MARGIN = 2.5  # standard errors by which the thin arm must differ in noise
TWO_TAILED = 0.25  # the lesser tail's sum of cubes, over the greater one's

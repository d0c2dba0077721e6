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


# Trends get two thirds of the quantitative test's level. The one-sided tests give most of theirs
# to the patterns that a contrast selects, and keep some for a sign that the clearest one misses.
SHARES = {
    "MainEffects": Shares(quantitative=20, one_sided=0),
    "Tails": Shares(quantitative=10, one_sided=12),
    "Peaks": Shares(quantitative=12, one_sided=4),
    "LeadingModifier": Shares(quantitative=0, one_sided=40),
    "Pairs": Shares(quantitative=14, one_sided=20),
    "TwoWay": Shares(quantitative=0, one_sided=4),
    "SumsOfThree": Shares(quantitative=12, one_sided=16),
    "Dense": Shares(quantitative=60, one_sided=24),
}
# A lone modifier has no rival to be selected from, so its rules are all searched.
SHARES_OF_ONE = SHARES | {
    "MainEffects": Shares(quantitative=20, one_sided=10),
    "Tails": Shares(quantitative=10, one_sided=20),
    "Peaks": Shares(quantitative=20, one_sided=14),
    "Dense": Shares(quantitative=15, one_sided=13),
}
PROGNOSTIC_SHARE = 0.04  # of each test's level, for the direction of the predicted outcome
LEAST_PROGNOSTIC_F = 4.0  # at which three quarters of that direction's variance is not noise
CLEAR_TREND_Z = 3.0  # past which a trend is taken out of the outcome, before shapes are sought
PROGNOSTIC_LEVEL = 0.25  # of that search; a shape found by chance costs only some power

# The weight of one rule within its class, where a trend or a ramp has 1.
CATEGORY_WEIGHT = 4.0  # which its levels share
THRESHOLD_WEIGHT, INTERVAL_WEIGHT, PEAK_WEIGHT = 0.3, 0.15, 0.3
SHAPE_WEIGHT_IN_SELECTION = 0.2  # shapes are many and trends few, so a shape must be clearer
TYPICAL_Z = 3.0  # a critical value at which a rule's weight is its share of the level
TYPICAL_Z_OF_SHAPES = 4.0  # that of Tails and Peaks on several modifiers, at their small shares

# Ramps along the best linear combination, in its standard deviations.
RAMP_STARTS, DIRECTED_RAMP_STARTS, RAMP_WIDTH = (0.0, 0.7, 1.3), (-0.5, 0.3, 1.1), 2.5
# Along a selected index: the ranks at which a rule is 0 and 1, and its weight.
END_RAMPS = ((0.5, 1.0), 1.0), ((0.7, 0.9), 0.7), ((0.2, 0.7), 0.5), ((0.87, 0.97), 0.3)
TROUGH = (0.4, 0.65, 0.9), 0.5  # 0, 1 and 0 again
PEAK_RANKS = 1 / 3, 1 / 2, 2 / 3  # at which a selected peak may lie
CORNER_WEIGHT = 0.1  # of each sharp corner beside those ramps

# The z-score past which the outcome model lets the effect vary: where the test rejects in any case.
VARYING_EFFECT_Z = 3.0

POOLED_ROWS = 25  # the pooled variance's weight in a rule's own: the default min_rule_size
MOST_SKEWNESS = 1.0  # for trusting squared scores that have no arms; 0.2 in a sum of 25 rows

# The copy that weights rows by precision.
# Its share of the level is wasted where the effect lies in the noisy rows.
PRECISION_SHARE, DEFAULTS_PRECISION_SHARE = 1 / 3, 2 / 3
LEAST_EFFICIENCY_GAIN = 1.1  # below which the copy is not worth its share
VARIANCE_FLOOR = 0.1  # of the mean variance, so that a few quiet rows cannot take all the weight
VARIANCE_TERMS, VARIANCE_LEVEL = 6, 0.01  # the most terms, and the chance of one under even noise

# Assigning the treatment afresh, for a thin arm.
REDRAW_SKEWNESS = 0.2  # in the sum over the smallest subgroup, past which signs will not do
SMALLEST_SHARE = 0.01  # of the rows in that subgroup: the outermost cut
NOISE_MARGIN = 2.5  # standard errors by which the thin arm must differ in noise
TWO_TAILED = 0.25  # the lesser tail's sum of cubes, over the greater one's

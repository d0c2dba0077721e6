"""An observational study: does the weight gained on quitting smoking vary between people?

The NHEFS cohort, as used by Hernan and Robins, comes from the causaldata package. The effect is
causal only if the covariates hold every confounder, which no test can check.

Usage: python observational_study.py [REPORT.html]
"""

import sys

from causaldata import nhefs

from hetest import het_test

data = nhefs.load_pandas().data
results = het_test(
    "wt82_71 ~ qsmk | age + smokeintensity + C(sex)",
    data,
    covariates="C(race) + C(education) + smokeyrs + C(exercise) + C(active) + wt71",
    missing="mar",  # some were not weighed at follow-up
    rng=1,
)
print(results.summary())
print(results.by_modifier()[["quantitative", "quantitative_adjusted"]])
if len(sys.argv) > 1:
    results.report(sys.argv[1])

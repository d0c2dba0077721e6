"""A field experiment: do legislators answer fewer emails from outside their district?

Broockman (2013) randomised where a Black sender said he lived, and asked whether the effect
differs for Black legislators. The data come from the causaldata package. Give a path, such as
forest.png, to save the forest plot.
"""

import sys

from causaldata import black_politicians

from hetest import het_test

data = black_politicians.load_pandas().data
data["sender"] = data.treat_out.map({0: "a local sender", 1: "a sender from outside"})
data["legislator"] = data.leg_black.map({0: "not Black", 1: "Black"})
results = het_test(
    "responded ~ sender | legislator", data, control="a local sender", propensity=0.5, rng=1
)
labels = {"responded": "a reply"}
print(results.summary(labels=labels))
if len(sys.argv) > 1:
    results.plot_forest(labels=labels).savefig(sys.argv[1], dpi=130)

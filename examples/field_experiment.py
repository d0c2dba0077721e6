"""A field experiment: do legislators answer fewer emails from outside their district?

Broockman (2013) randomised where a Black sender said he lived, and asked whether the effect
differs for Black legislators. The data come from the causaldata package.
"""

from causaldata import black_politicians

from hetest import het_test

data = black_politicians.load_pandas().data
results = het_test("responded ~ treat_out | C(leg_black)", data, rng=1)
print(results.summary())

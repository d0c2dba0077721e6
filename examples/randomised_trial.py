"""A randomised trial: did a cash incentive's effect depend on distance or age?

Thornton (2008) offered people in rural Malawi a randomly assigned incentive to collect their HIV
test results. The data come from the causaldata package.
"""

from causaldata import thornton_hiv

from hetest import het_test

data = thornton_hiv.load_pandas().data
results = het_test('got ~ Q("any") | distvct + age', data, cluster="villnum", rng=1)
print(results.summary())

"""The default test against its literal implementation, on given multipliers."""

import numpy as np
import pandas as pd
import pytest
from default_oracle import DefaultTest, combined_pvalue, shares_of

from hetest import het_test
from hetest.nuisance import Precomputed

EFFECTS = {
    "none": lambda x: 0,
    "slope": lambda x: 0.1 + 0.7 * x[1],
    "product": lambda x: 0.8 * x[0] * x[1] - 0.4,
    "bump": lambda x: 1.2 * (abs(x[1]) < 0.6) - 0.5,
    "corner": lambda x: 0.5 - 1.8 * (x[0] > 0) * (x[1] < 0),
}


@pytest.mark.parametrize("count, delta", [(2, 0.0), (3, 0.2), (4, 0.0)])
@pytest.mark.parametrize("effect", EFFECTS)
def test_the_default_is_what_the_method_page_says(effect, count, delta):
    rng, n = np.random.default_rng([count, len(effect)]), 400
    x = rng.normal(size=(n, count))
    x[:, 1] += 0.5 * x[:, 0]
    treated, xi = rng.random(n) < 0.4, rng.choice([-1.0, 1.0], (199, n))
    y = (
        (count > 2) * x[:, -1]
        + treated * EFFECTS[effect](x.T)
        + np.exp(x[:, 0] / 2) * rng.normal(size=n)
    )
    data = pd.DataFrame(x).add_prefix("x")
    results = het_test(
        "y ~ A | " + " + ".join(data),
        data.assign(A=treated, y=y),
        nuisance=Precomputed(0, 0),
        propensity=0.4,
        multipliers=xi,
        delta=delta,
        precision_weighting=False,
    )
    psi = y * np.where(treated, 1 / 0.4, -1 / 0.6)
    oracle = DefaultTest(psi, treated, 0.4, xi, delta)
    literal = oracle.classes(x, y)
    for at, null in enumerate(("quantitative", "positive", "negative")):
        test, shares = getattr(results, null), shares_of(literal, at > 0, oracle.halved)
        fast = {
            each.policy.partition("(")[0]: np.abs(np.r_[each.statistic, each.null_distribution])
            for each in test.components
        }
        assert set(fast) == set(shares)
        for name, values in fast.items():
            np.testing.assert_allclose(values, literal[name][at], 1e-5, 1e-5, err_msg=name + null)
        expected = combined_pvalue(
            [literal[k][at] for k in fast], [shares[k] for k in fast], np.max if at else np.sum
        )
        assert test.pvalue == pytest.approx(expected)

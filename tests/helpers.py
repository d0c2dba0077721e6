"""Data and comparisons that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd

from hetest import HetTest, het_test

ROOT = Path(__file__).parent.parent


def make_trial(n=300, seed=0):
    """A trial whose effect rises with age and changes sign at 50."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(20, 80, n),
            "weight": rng.normal(70, 10, n).round(1),
            "site": rng.choice(["north", "south", "east", "west"], n),
            "female": rng.integers(2, size=n),
            "A": rng.integers(2, size=n),
        }
    )
    effect = (data.age - 50) / 20
    return data.assign(y=data.weight / 20 + data.A * effect + rng.normal(size=n))


def run(data, formula="y ~ A | age + site", **options):
    return het_test(formula, data, **{"n_boot": 199, "rng": 1, "eval_env": 1, **options})


def assert_same(one, other, rtol=1e-8):
    np.testing.assert_allclose(one.params, other.params, rtol=rtol, atol=1e-12)
    np.testing.assert_array_equal(one.pvalues, other.pvalues)
    assert one.nobs == other.nobs


def tied_problem(seed, n=60, n_modifiers=1, n_values=9, n_boot=25):
    """A model on given scores whose modifiers have ties, with multipliers for it."""
    rng = np.random.default_rng(seed)
    x = rng.integers(n_values, size=(n, n_modifiers)).astype(float)
    scores = (x[:, 0] - n_values / 2) / 2 + rng.normal(size=n) * 2
    return HetTest.from_scores(scores, x), scores, x, rng.choice([-1.0, 1.0], (n_boot, n))

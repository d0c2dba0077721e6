"""Shapes that predict the outcome get more weight, but only where no bias can follow them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from hetest import het_test

FORMULA = "y ~ A | x1 + x2 + x3"


def bumpy(n=2000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    risk = 0.3 + 0.35 * (data.x2.abs() < 0.5)
    return data.assign(
        A=rng.integers(2, size=n),
        y=1.0 * (rng.random(n) < risk),
        group=np.arange(n) % 100,
        half=np.arange(n) % 2,
        w=rng.uniform(0.5, 2, n),
    )


def heaviest_peak(results):
    """Return the rule with the most weight among the peaks."""
    classes = results._findings.fit.bootstrap.plan.classes
    search = next(each.search for each in classes if each.kind == "Peaks")
    return search.rule(int(search.rule_weights.argmax()))


@pytest.mark.parametrize(
    "options, is_favoured",
    [
        ({"propensity": 0.5}, True),
        ({"strata": "half"}, True),
        ({"propensity": 0.5, "cluster": "group"}, True),
        ({"propensity": 0.5, "weights": "w"}, True),
        ({"propensity": 0.5, "scale": "ratio"}, True),
        ({}, False),
        ({"propensity": 0.5, "scale": "odds_ratio"}, False),
        ({"propensity": 0.5, "exposure": "w"}, False),
        ({"propensity": 0.5, "missing": "mar"}, False),
    ],
)
def test_a_prognostic_bump_is_favoured_only_where_the_scores_need_no_model(options, is_favoured):
    data = bumpy()
    if "missing" in options:
        data.loc[::10, "y"] = np.nan
    results = het_test(FORMULA, data, n_boot=19, rng=0, **options)
    # With no favour, the heaviest is the first modifier's parabola.
    assert heaviest_peak(results).uses == (("x2",) if is_favoured else ("x1",))


def test_dask_favours_the_same_shapes_from_its_pilot():
    data = bumpy(60_000)
    whole, parts = (
        het_test(FORMULA, each, propensity=0.5, n_boot=199, rng=0)
        for each in (data, dd.from_pandas(data, npartitions=3))
    )
    assert heaviest_peak(parts).uses == ("x2",)
    np.testing.assert_allclose(parts.pvalues, whole.pvalues)

"""The quick ways to rank and scale the draws, against the plain ones."""

import functools

import numpy as np
import pandas as pd
import pytest

from hetest import het_test
from hetest.inference._class_test import ClassTest, upper_hull
from hetest.inference._tables import CellSums
from hetest.inference.statistics._scaling import OneSidedScaling, largest_one_sided


@pytest.mark.parametrize("spread", [0, 1e-13, 1e-5, 1e-3, 1])
def test_counts_allow_for_runs_of_near_ties(spread):
    rng = np.random.default_rng(0)
    pooled = rng.integers(1, 6, 400) * (1 + spread * rng.normal(size=400))
    test = ClassTest(pooled[0], pooled[1:], np.empty(0), np.empty(0), 0.5, "Tails", False)
    limits = pooled - 1e-5 * np.maximum(pooled, np.abs(pooled).mean())
    assert test.counts.tolist() == np.sum(pooled >= limits[:, None], axis=1).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_the_hull_holds_the_best_rule_at_every_critical_value(seed):
    rng = np.random.default_rng(seed)
    scales = rng.uniform(0.1, 2, 200).round(2)
    values = np.sqrt(scales) * rng.normal(size=200) - 3 * (seed == 0)
    margins = values - np.linspace(0, 5, 101)[:, None] * scales
    on_hull = margins[:, upper_hull(scales, values)].max(axis=1, initial=0)
    assert on_hull.tolist() == margins.max(axis=1, initial=0).tolist()


@pytest.mark.parametrize("differs", ["nothing", "factors", "noise", "inflation"])
def test_both_one_sided_tests_follow_the_formula(differs):
    rng = np.random.default_rng(0)
    drawn, normal = rng.normal(size=(31, 50)), rng.normal(size=50)

    def some():
        return rng.random((2, 31)) * (rng.random((2, 31)) < 0.5)

    shared, scalings = some(), []
    for sign in (1, -1):
        own = {"factors": sign * shared, "noise": 0 * shared, "inflation": 1 + 0 * shared}
        if differs in own:
            own[differs] = own[differs] + some() * (shared > 0)
        shifts = -some() * (shared > 0)
        unread = dict.fromkeys(["sums", "scales", "eligible", "spreads"])
        scalings.append(OneSidedScaling(**own, **unread, shifts=shifts))
    sums = CellSums(drawn, np.empty(0), normal=normal)
    found = largest_one_sided(np.split(drawn[1:], 3), drawn[0], scalings, sums)
    both = np.array([drawn, drawn[0] - drawn])
    for each, largest in zip(scalings, found):
        z = both * (each.factors * each.inflation)[..., None] + each.noise[..., None] * normal
        assert largest == pytest.approx((z + each.shifts[..., None]).max(axis=(0, 1), initial=0))


def test_delta_may_be_exactly_the_average_when_classes_take_different_modifiers():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(300), "g": rng.choice(list("abc"), 300)})
    data = data.assign(z=rng.random(300), A=rng.integers(2, size=300), y=rng.normal(size=300))
    run = functools.partial(het_test, "y ~ A | x + g + z", data, n_boot=199, rng=0)
    average = run().params["ate"]
    exact, near = (run(delta=average + gap).pvalues for gap in (0, 1e-9))
    assert exact.tolist() == near.tolist()

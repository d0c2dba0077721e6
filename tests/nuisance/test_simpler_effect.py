"""The flexible outcome models keep the simplest effect that the data do not contradict."""

import numpy as np
import pytest
from helpers import make_trial, run

from hetest._core import Sample, Variable, Variables
from hetest.scores._simpler_effect import with_simpler_effect


def simplified(treated_mean, n=4000):
    """Return the propensity, the true means with some error, and what those become."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, n)
    chance, control = 0.3 + 0.1 * x, np.exp(1 + x)
    treated, truth = rng.random(n) < chance, treated_mean(x, control)
    y = rng.poisson(np.where(treated, truth, control)) * 1.0
    means = np.c_[control, truth + 0.05 * np.sin(9 * x)]
    variables = Variables((Variable("x", x),))
    sample = Sample(y, treated, variables, variables, fitted={"means": means, "propensity": chance})
    return chance, means, with_simpler_effect(sample).fitted["means"]


@pytest.mark.parametrize(
    "treated_mean, compare",
    [(lambda x, control: control + 2, np.subtract), (lambda x, control: 2 * control, np.divide)],
)
def test_chance_variation_in_a_constant_effect_goes(treated_mean, compare):
    chance, before, after = simplified(treated_mean)
    np.testing.assert_allclose(compare(after[:, 1], after[:, 0]), 2, atol=0.01)
    assert np.ptp(compare(after[:, 1], after[:, 0])) < 1e-9
    arms = np.c_[1 - chance, chance]
    np.testing.assert_allclose(np.sum(arms * after, axis=1), np.sum(arms * before, axis=1))


def test_clear_variation_stays():
    _, before, after = simplified(lambda x, control: control + 3 * x**2)
    np.testing.assert_allclose(after, before)


def test_the_outcomes_origin_and_direction_do_not_matter():
    data = make_trial(900).assign(y=lambda d: np.exp(d.weight / 15) * (1 + d.A) + 20 * d.y)
    data = data[(data.A == 0) | (data.index % 3 == 0)]
    scores = run(data, "y ~ A | weight").model.scores
    turned = run(data.assign(y=1000 - data.y), "y ~ A | weight").model.scores
    np.testing.assert_allclose(turned, -scores, atol=1e-6)

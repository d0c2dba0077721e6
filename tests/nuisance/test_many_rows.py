"""The spline's shortcuts, for many rows and for many columns, agree with the exact arithmetic."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from hetest import HetTest, het_test
from hetest._core import Variable, Variables
from hetest.nuisance import Regression, Spline
from hetest.nuisance._left_out import predict_left_out
from hetest.nuisance._penalties import GroupPenalties, NormalEquations, _solve_quickly

N = 200_000


def regression(binary):
    """One level has 6 rows, and two covariates differ in only 8, so the pilot hardly sees them."""
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=N), rng.integers(2, size=N).astype(float)
    rare = rng.choice(N, 14, replace=False)
    twin = x.copy()
    level[rare[:6]], twin[rare[6:]] = 2, x[rare[6:]] + 2
    treated = rng.random(N) < 0.4
    mean = np.sin(x) + twin + level + treated * x
    target = 1.0 * (rng.random(N) < expit(mean - 1)) if binary else mean + rng.normal(size=N)
    items = Variable("x", x), Variable("twin", twin), Variable("g", level, "category", (0, 1, 2))
    return Regression("outcome", Variables(items), target, np.ones(N), binary, treated), rare


@pytest.mark.parametrize("binary", [False, True])
def test_a_sampled_fit_is_near_the_exact_one_even_on_rare_rows(binary, monkeypatch):
    problem, rare = regression(binary)
    sampled = Spline()._solve(problem)
    monkeypatch.setattr("hetest.nuisance._linear.can_sample", lambda *_: False)
    exact = Spline()._solve(problem)
    assert sampled.sketch is not None and exact.sketch is None
    errors = predict_left_out(sampled, problem) - predict_left_out(exact, problem)
    assert errors.std() < 0.003 and np.abs(errors[:, rare]).max() < 0.05


def test_rare_rows_are_still_left_out():
    problem, rare = regression(binary=False)
    fit = Spline()._solve(problem)
    design = fit.with_arms(fit.basis(problem.covariates), problem.treatment)
    target = (problem.target - fit.mean) / fit.scale
    gram, moment = design @ design.T + np.diag(fit.penalties), design @ target
    predicted = predict_left_out(fit, problem)
    for row in rare:
        own = design[:, row]
        others = np.linalg.solve(gram - np.outer(own, own), moment - own * target[row])
        found = predicted[int(problem.treatment[row]), row]
        assert found == pytest.approx(fit.mean + fit.scale * own @ others, abs=0.03)


def test_a_sampled_fit_does_not_depend_on_partitions_or_threads():
    rng = np.random.default_rng(1)
    x = rng.normal(size=N)
    data = pd.DataFrame({"x": x, "A": rng.random(N) < expit(x), "y": x**2 + rng.normal(size=N)})
    frames = data, data, dd.from_pandas(data, npartitions=3)
    first, threaded, on_dask = (
        het_test("y ~ A | x", frame, n_boot=199, rng=0, n_jobs=threads).params
        for frame, threads in zip(frames, (1, 2, 1))
    )
    np.testing.assert_array_equal(threaded, first)
    np.testing.assert_allclose(on_dask, first, rtol=1e-7)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_single_precision_adds_nothing_to_the_noise_of_many_rows(noise):
    rng = np.random.default_rng(2)
    x, treated = rng.lognormal(size=N) ** 0.5 + 1e4, rng.random(N) < 0.5
    errors = noise * rng.normal(size=N)
    data = pd.DataFrame({"x": x, "A": treated, "y": x + treated + errors})
    scores = HetTest.from_formula("y ~ A | x", data, propensity=0.5).scores
    np.testing.assert_allclose(scores, 1 + 4 * (treated - 0.5) * errors, atol=1e-8 + noise)
    assert np.std(scores - 4 * (treated - 0.5) * errors) <= 1e-8 + noise / 50


def test_single_precision_keeps_small_degrees_of_freedom_or_declines():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(400, 250)), rng.normal(size=400)
    penalties = np.geomspace(1, 1e11, 250)
    coefficients, variances = _solve_quickly(NormalEquations(x.T @ x, y @ x, y @ y, 400), penalties)
    inverse = np.linalg.inv(x.T @ x + np.diag(penalties))
    np.testing.assert_allclose(coefficients, inverse @ (y @ x), rtol=1e-6)
    np.testing.assert_allclose(1 - penalties * variances, np.diag(inverse @ x.T @ x), rtol=1e-4)
    x[:, 1], penalties[:2] = x[:, 0], 1e-3
    assert _solve_quickly(NormalEquations(x.T @ x, y @ x, y @ y, 400), penalties) is None


@pytest.mark.parametrize("spread", [0.0, 0.02, 0.2])
def test_a_wide_models_penalty_has_nearly_the_largest_marginal_likelihood(spread):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 250))
    y = x @ (spread * rng.normal(size=250)) + rng.normal(size=600)
    penalty = GroupPenalties(np.zeros(250, dtype=int), binary=False)
    penalty.update(NormalEquations(x.T @ x, y @ x, y @ y, 600, may_round=True), np.ones(250))
    sizes, axes = np.linalg.eigh(x @ x.T)

    def deviance(ridge):
        """Give y the covariance noise * (I + x x' / ridge), at the best noise."""
        variances = 1 + sizes / ridge
        return np.log(variances).sum() + 600 * np.log(np.sum((y @ axes) ** 2 / variances))

    least = min(map(deviance, np.geomspace(1, 1e8, 400)))
    assert deviance(np.median(penalty.penalties)) < least + 0.5

"""The highly adaptive lasso and its solver."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from hetest import HetTest
from hetest.exceptions import CostLimitError
from hetest.nuisance import HAL, Regression
from hetest.nuisance._lasso import LassoPath
from hetest.policy import Variable, Variables


def variables(x):
    return Variables(tuple(Variable(f"x{j}", column) for j, column in enumerate(x.T)))


@pytest.mark.parametrize("binary", [False, True])
def test_the_lasso_equals_an_independent_solver(binary):
    rng = np.random.default_rng(0)
    x, weights = rng.uniform(size=(300, 2)), rng.uniform(0.5, 2, 300)
    basis = HAL(n_knots=8)._indicators(variables(x))(variables(x))
    signal = 2 * (x[:, 0] > 0.5) - 3 * x[:, 0] * x[:, 1]
    y = (rng.random(300) < expit(signal)) * 1.0 if binary else signal + rng.normal(size=300)
    path, size, penalty = LassoPath(basis, y, weights, binary), len(basis), 0.004
    path.solve(penalty, 1e-10)

    def objective(parts):  # the intercept, then positive and negative parts
        linear = parts[0] + (parts[1 : size + 1] - parts[size + 1 :]) @ basis
        loss = np.logaddexp(0, linear) - y * linear if binary else (y - linear) ** 2 / 2
        slope = weights * ((expit(linear) if binary else linear) - y) / weights.sum()
        gradient = np.r_[slope.sum(), penalty + basis @ slope, penalty - basis @ slope]
        return np.average(loss, weights=weights) + penalty * parts[1:].sum(), gradient

    bounds = [(None, None)] + [(0, None)] * 2 * size
    best = minimize(objective, np.zeros(2 * size + 1), jac=True, bounds=bounds, tol=1e-15).fun
    ours = np.r_[path.intercept, path.coefficients.clip(0), (-path.coefficients).clip(0)]
    assert objective(ours)[0] == pytest.approx(best, abs=1e-8)
    assert 3 < np.count_nonzero(path.coefficients) < size


def test_the_basis_has_no_duplicates_and_keeps_its_budget():
    x = np.random.default_rng(0).normal(size=(400, 20))
    x[:, 1] = 2 * x[:, 0]
    for model, budget in ((HAL(), 2000), (HAL(3, max_basis=300), 300)):
        basis = model._indicators(variables(x))(variables(x))
        assert budget / 2 < len(np.unique(basis, axis=0)) == len(basis) <= budget
    with pytest.raises(CostLimitError, match=r"HAL\(max_basis=500\)"):
        HAL()._indicators(variables(np.tile(x[:, :6], (2500, 1))))


@pytest.mark.parametrize("degree, low, high", [(1, 0.2, 0.4), (2, 0, 0.05)])
def test_degree_two_finds_an_interaction(degree, low, high):
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (2, 800, 2))
    truth = lambda z: 2.0 * (z > 0).all(axis=1)  # noqa: E731
    y = truth(x) + rng.normal(0, 0.3, 800)
    predict = HAL(degree).fit(Regression("outcome", variables(x), y, np.ones(800), False))
    assert low < np.mean((predict(variables(new)) - truth(new)) ** 2) < high + 0.05


@pytest.mark.parametrize("folds", ["auto", 1])
def test_hal_removes_confounding(folds):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 1500), "site": rng.choice(list("abc"), 1500)})
    shift = 2 * (data.x > 0) + (data.site == "b")
    data["A"] = rng.random(1500) < expit(shift - 1.3)
    data["y"] = rng.random(1500) < expit(shift - 1.3)
    assert data.y[data.A].mean() - data.y[~data.A].mean() > 0.15
    model = HetTest.from_formula("y ~ A | x + site", data, nuisance="hal", folds=folds, rng=0)
    assert abs(model.scores.mean()) < 0.07

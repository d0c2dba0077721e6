"""Each solver against its plain baseline, and the cost of each class. n = 2,000; 9,999 draws."""

import time

import numba
import numpy as np
from common import parse_arguments, publish, seconds
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

from hetest import HetTest, policy

N, DRAWS, BATCH = 2000, 9999, 512
SOLVES = 2 * DRAWS  # the negative statistic follows from the positive one's solve

rng = np.random.default_rng(0)
X, SCORES = rng.uniform(-1, 1, (N, 3)), rng.normal(size=N)
WEIGHTS = rng.normal(size=(N, BATCH))  # one batch of draws


def solver(policy_class, n_modifiers):
    """Return a function that solves WEIGHTS' columns, and the sums over cells that it takes."""
    modifiers = policy.Variables(
        tuple(policy.Variable(f"x{j}", X[:, j]) for j in range(n_modifiers))
    )
    search = policy_class.search(modifiers)
    (cells,) = search.cells
    return search.maximize, np.column_stack([cells.sums(modifiers, column) for column in WEIGHTS.T])


def dense_product():
    below = X[:, 0] <= X[:, :1]
    rules = np.concatenate([below, ~below]).astype(float)
    return lambda: (rules @ WEIGHTS).max(axis=0)


def linear_programs(sums, bound=2):
    size = len(sums)
    difference, slack = np.diff(np.eye(size), axis=0), np.eye(size - 1)
    budget = np.r_[np.zeros(size), np.ones(size - 1)]
    matrix = np.vstack([np.c_[difference, -slack], np.c_[-difference, -slack], budget])
    limits = np.r_[np.zeros(2 * size - 2), bound]
    costs = np.vstack([-sums, np.zeros((size - 1, sums.shape[1]))]).T
    return lambda: np.array([-linprog(cost, matrix, limits, bounds=(0, 1)).fun for cost in costs])


@numba.njit
def quadratic_sweep(weights, orders):
    """For every root split, scan every child feature afresh. Needs untied values."""
    n_features, n = orders.shape
    best = 0.0
    for root in range(n_features):
        sides = np.zeros((2, n_features, n))  # each side's weights, in each child's order
        for child in range(n_features):
            sides[1, child] = weights[orders[child]]
        places = np.empty_like(orders)
        for child in range(n_features):
            places[child, orders[child]] = np.arange(n)
        for row in orders[root]:
            left = right = 0.0
            for child in range(n_features):
                sides[0, child, places[child, row]], sides[1, child, places[child, row]] = (
                    weights[row],
                    0,
                )
                total0 = high0 = low0 = total1 = high1 = low1 = 0.0
                for at in range(n):
                    total0 += sides[0, child, at]
                    total1 += sides[1, child, at]
                    high0, low0 = max(high0, total0), min(low0, total0)
                    high1, low1 = max(high1, total1), min(low1, total1)
                left, right = max(left, high0, total0 - low0), max(right, high1, total1 - low1)
            best = max(best, left + right)
    return best


def ratio_row(name, policy_class, n_modifiers, baseline_name, baseline):
    solve, sums = solver(policy_class, n_modifiers)
    slow = baseline(sums)
    expected = slow()
    np.testing.assert_allclose(solve(sums)[: len(expected)], expected, atol=1e-7)
    ours = seconds(lambda: solve(sums), 9) * SOLVES / BATCH
    theirs = seconds(slow, 3) * SOLVES / len(expected)
    model = HetTest.from_scores(SCORES, X[:, :n_modifiers])
    whole = seconds(lambda: model.fit(policy=policy_class, variance_weighting="none", n_jobs=1), 3)
    ratios = f"{theirs / ours:,.0f}x", f"{whole:.2f}", f"{theirs / whole:,.0f}x"
    return [name, baseline_name, f"{theirs:,.1f}", f"{ours:.3f}", *ratios]


def ratios():
    orders = np.ascontiguousarray(np.argsort(X, axis=0).T)
    cases = [
        ("`Threshold()`", policy.Threshold(), 1, "dense matrix product", lambda _: dense_product()),
        (
            "`BoundedVariation()`, 50 bins",
            policy.BoundedVariation(cuts=49),
            1,
            "`linprog`",
            lambda sums: linear_programs(sums[:, :100]),
        ),
        (
            "exact `Tree(2)`, 3 modifiers",
            policy.Tree(2, cuts=None),
            3,
            "compiled O(p²n²) sweep",
            lambda sums: lambda: [quadratic_sweep(column.copy(), orders) for column in sums.T[:4]],
        ),
    ]
    with threadpool_limits(1):
        rows = [ratio_row(*case) for case in cases]
    return ["class", "baseline", "baseline, s", "solver, s", "ratio", "whole fit, s", "ratio"], rows


def polynomial(frame):
    return np.column_stack([frame, frame**2])


def classes():
    cases = [
        ("'auto'", "auto"),
        ("Threshold()", policy.Threshold()),
        ("BoundedVariation()", policy.BoundedVariation()),
        ("BasisExpansion()", policy.BasisExpansion()),
        ("BasisExpansion(lines and squares)", policy.BasisExpansion(polynomial)),
        ("LinearThreshold()", policy.LinearThreshold()),
        ("Tree(2)", policy.Tree(2)),
        ("Tree(2, cuts=15)", policy.Tree(2, cuts=15)),
        ("Tree(3)", policy.Tree(3)),
    ]
    rows = []
    for name, each in cases:
        rows.append([f"`{name}`"])
        for n_modifiers in (1, 3):
            model = HetTest.from_scores(SCORES, X[:, :n_modifiers])
            model.fit(policy=each, n_boot=9)
            start = time.perf_counter()
            model.fit(policy=each)
            rows[-1].append(f"{time.perf_counter() - start:.2f}")
    return ["policy", "1 modifier, s", "3 modifiers, s"], rows


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, parts=["ratios", "classes"])
    for part in arguments.only:
        publish(part, *globals()[part](), arguments.write)

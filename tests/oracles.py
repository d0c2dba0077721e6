"""Slow, literal versions of the paper's formulas, and rules listed by brute force."""

import itertools

import numpy as np
from scipy.optimize import linprog


def threshold_rules(x):
    rules = [np.zeros(len(x)), np.ones(len(x))]
    for column in np.reshape(x, (len(x), -1)).T:
        for cut in np.unique(column):
            rules += [column >= cut, column <= cut]
    return np.array(rules, dtype=float)


def paper_test(
    psi, rules, xi, delta=0.0, weighting="none", recenter=False, floor=0, w=None, by=None
):
    """Return each test's statistic and draws, one rule and one formula at a time.

    `w` are sampling weights and `by` cluster numbers, with one column of `xi` for each.
    """
    n = len(psi)
    w = np.ones(n) if w is None else w / w.mean()
    by = np.arange(n) if by is None else by
    tau, found = np.mean(w * psi), {}
    sigma = np.sqrt(np.sum((w * (psi - tau)) ** 2) / np.sum(w**2))
    for name, sign in (("quantitative", 1), ("positive", 1), ("negative", -1)):
        statistics, draws = [0.0], [np.zeros(len(xi))]
        for f in rules:
            g = 1 - f if name == "negative" else f
            sides, spread = [g], g
            terms = (psi - delta) * g
            if name == "quantitative":
                sides, spread = [f, 1 - f], 2 * (f - np.mean(w * f))
                terms = (psi - tau) * spread
            theta = np.mean(w * terms)
            influence = np.bincount(by, w * (terms - theta))
            own = np.sqrt(np.sum(influence**2) / n)
            pooled = sigma * np.sqrt(np.mean((w * spread) ** 2))
            scale = {"none": 1, "plugin": own, "pooled": pooled}[weighting]
            if scale < 1e-9 or any(s.sum() ** 2 < floor * np.sum(s**2) for s in sides):
                continue
            value, drawn = sign * np.sqrt(n) * theta, sign * xi @ influence / np.sqrt(n)
            if name == "quantitative":
                value, drawn = abs(value), np.abs(drawn)
            elif recenter and value < -np.sqrt(2 * np.log(np.log(xi.shape[1]))) * max(own, pooled):
                drawn = drawn + value
            statistics.append(value / scale)
            draws.append(drawn / scale)
        found[name] = sign * max(statistics), sign * np.max(draws, axis=0)
    return found


def assert_matches(results, expected):
    for name, (statistic, draws) in expected.items():
        test, sign = getattr(results, name), -1 if name == "negative" else 1
        np.testing.assert_allclose(test.statistic, statistic, atol=1e-8)
        np.testing.assert_allclose(test.null_distribution, draws, atol=1e-8)
        extreme = np.sum(sign * draws >= sign * statistic - 1e-9)
        assert test.pvalue == (1 + extreme) / (1 + len(draws))


def variation_lp(objective, bound, rows=None):
    """Maximise over coefficients of bounded variation: in [0, 1], or with `rows` @ b there."""
    free = 0 if rows is None else 1  # an intercept
    k = len(objective)
    difference = np.diff(np.eye(k)[free:], axis=0)
    rows, slack = np.eye(k) if rows is None else rows, np.eye(len(difference))
    zeros = np.zeros((len(rows), len(slack)))
    matrix = np.block(
        [
            [rows, zeros],
            [-rows, zeros],
            [difference, -slack],
            [-difference, -slack],
            [np.zeros((1, k)), np.ones((1, len(slack)))],
        ]
    )
    limits = np.r_[np.ones(len(rows)), np.zeros(len(rows) + 2 * len(slack)), bound]
    return -linprog(
        np.r_[-objective, np.zeros(len(slack))], matrix, limits, bounds=(None, None)
    ).fun


def best_tree(weights, splits, depth):
    """Try every split at every node."""
    best = max(weights.sum(), 0)
    for left in splits if depth else ():
        both = (best_tree(weights * side, splits, depth - 1) for side in (left, ~left))
        best = max(best, sum(both))
    return best


def splits_of(frame, cuts=None):
    splits = []
    for _, column in frame.items():
        levels = np.unique(column)
        if column.dtype.kind in "if":
            splits += [column.to_numpy() <= cut for cut in (levels if cuts is None else cuts)]
        else:
            sizes = range(1, len(levels) // 2 + 1)
            subsets = (s for size in sizes for s in itertools.combinations(levels, size))
            splits += [column.isin(subset).to_numpy() for subset in subsets]
    return splits

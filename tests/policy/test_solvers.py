"""Each class's solver against enumeration or linprog, and its rule against its value."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracles import best_tree, splits_of, variation_lp
from scipy.interpolate import BSpline

from hetest import HetTest
from hetest.policy import (
    BasisExpansion,
    BoundedVariation,
    FunctionDecision,
    LinearThreshold,
    PolicyClass,
    Search,
    Subgroups,
    Threshold,
    Tree,
    TwoWay,
)


def check(policy, frame, oracle, seed=0, n_boot=3):
    """Compare the statistics and draws with `oracle(weights)`, the best sum over the class."""
    rng, n = np.random.default_rng(seed), len(frame)
    scores, xi = rng.normal(size=n).round(1), rng.normal(size=(n_boot, n))
    model = HetTest.from_scores(scores, frame)
    results = model.fit(policy=policy, variance_weighting="none", multipliers=xi)
    centred = scores - scores.mean()
    assert results.params["positive"] * n == pytest.approx(oracle(scores), abs=1e-8)
    assert results.params["quantitative"] * n == pytest.approx(2 * oracle(centred), abs=1e-8)
    draws = [oracle((row - row.mean()) * scores) for row in xi]
    np.testing.assert_allclose(results.positive.null_distribution * np.sqrt(n), draws, atol=1e-8)
    for name, weights in (
        ("positive", scores),
        ("negative", scores),
        ("quantitative", 2 * centred),
    ):
        test = getattr(results, name)
        values = test.rule.predict(frame)
        assert np.mean(weights * values) == pytest.approx(test.estimate, abs=1e-9)
        assert test.rule.share == pytest.approx(values.mean())
        assert values.min() >= 0 and values.max() <= 1 and str(test.rule)
    return results


def integers(seed, n, sizes):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({f"x{j}": rng.integers(size, size=n) for j, size in enumerate(sizes)})


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("bound", [0.3, 1, 1.5, 2, 2.7, 3, 4, 5.2, 40])
def test_bounded_variation_equals_linprog(bound, seed):
    frame = integers(seed, 50, [3 + 3 * seed])
    codes = np.unique(frame.x0, return_inverse=True)[1]
    oracle = lambda w: variation_lp(np.bincount(codes, w), bound)  # noqa: E731
    rule = check(BoundedVariation(bound), frame, oracle, seed).positive.rule
    assert np.abs(np.diff(rule.predict(frame.sort_values("x0")))).sum() <= bound + 1e-9


@pytest.mark.parametrize("bound", [0.5, 2, 3.3])
def test_default_basis_equals_linprog(bound):
    frame = pd.DataFrame({"x": np.r_[np.arange(1.0, 21), np.arange(1.0, 21)]})
    knots = np.r_[[1.0] * 4, 5, 10, 15, [20.0] * 4]
    basis = BSpline.design_matrix(frame.x, knots, 3).toarray()
    check(BasisExpansion(bound=bound, n_knots=3), frame, lambda w: variation_lp(w @ basis, bound))


BASES = {
    "polynomial": lambda d: np.c_[d.x0 / 9, (d.x0 / 9) ** 2, d.x1 / 5, d.x0 * d.x1 / 40],
    "partition of unity": lambda d: np.eye(5)[d.x1.astype(int)],
    "collinear": lambda d: np.c_[d.x0, d.x1, d.x0 + 2 * d.x1] / 9,
    "one column": lambda d: d.x0,
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("bound", [0.4, 2, 50])
def test_a_users_basis_equals_linprog(name, bound):
    frame = integers(1, 70, [9, 5])
    rows = np.c_[np.ones(70), BASES[name](frame)]
    oracle = lambda w: variation_lp(w @ rows, bound, rows)  # noqa: E731
    check(BasisExpansion(BASES[name], bound), frame, oracle, n_boot=8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("depth", [1, 2])
def test_exact_tree_equals_enumeration(depth, seed):
    frame = integers(seed, 45, [[6, 3, 2], [17, 9], [12], [2, 2, 5]][seed])
    if seed % 2:
        frame["site"] = np.random.default_rng(seed).choice(list("abcd"), 45)
    splits = splits_of(frame)
    check(Tree(depth, cuts=None), frame, lambda w: best_tree(w, splits, depth), seed, n_boot=11)


@pytest.mark.parametrize("n_numeric", [1, 2, 3])
@pytest.mark.parametrize("depth", [2, 3])
def test_grid_tree_equals_enumeration(depth, n_numeric):
    frame = integers(depth, 50, [8] * n_numeric)
    if n_numeric > 1:
        frame["site"] = np.random.default_rng(0).choice(list("abc"), 50)
    splits = splits_of(frame, [2, 4.5])
    check(Tree(depth, cuts=[2, 4.5]), frame, lambda w: best_tree(w, splits, depth))


def test_trees_are_not_greedy():
    frame = pd.DataFrame(list(itertools.product([0, 1], [0, 1], range(10))), columns=list("abc"))
    scores = np.where(frame.a == frame.b, 1.0, -1.0) + 0.1 * (frame.c > 4)
    for cuts in (None, 4):
        rule = (
            HetTest.from_scores(scores, frame)
            .fit(policy=Tree(2, cuts), n_boot=9, min_rule_size=0)
            .positive.rule
        )
        np.testing.assert_array_equal(rule.predict(frame), frame.a == frame.b)


def best_of(rules):
    rules = np.array(rules, dtype=float)
    return lambda w: max((rules @ w).max(), ((1 - rules) @ w).max(), w.sum(), 0)


@pytest.mark.parametrize("n_levels", [2, 5, 12])
def test_subgroups_equal_enumeration(n_levels):
    codes = np.arange(72) % n_levels
    subsets = np.array(list(itertools.product((0, 1), repeat=n_levels)))
    check(Subgroups(), pd.DataFrame({"site": pd.Categorical(codes)}), best_of(subsets[:, codes]))


def test_two_way_equals_enumeration():
    frame = integers(0, 60, [4, 4]).assign(site=list("abc") * 20)
    sides = [
        [s for split in splits_of(frame[[name]]) if not split.all() for s in (split, ~split)]
        for name in frame
    ]
    rules = [a & b for one, other in itertools.combinations(sides, 2) for a in one for b in other]
    check(TwoWay(3), frame, best_of(rules))


def test_threshold_grids():
    x = np.random.default_rng(0).normal(size=80)
    frame, even = pd.DataFrame({"x": x}), np.linspace(x.min(), x.max(), 7)
    check(Threshold(7, spacing="uniform"), frame, best_of(x <= even[:, None]))
    check(Threshold(3), frame, best_of(x <= np.quantile(x, [[0.25], [0.5], [0.75]])))
    check(Threshold([-0.5, 0.25]), frame, best_of([x <= -0.5, x <= 0.25]))
    long = np.random.default_rng(1).normal(size=700)
    check(Threshold(), pd.DataFrame({"x": long}), best_of(long <= long[:, None]))


def sphere(n_angles, p):
    for angles in itertools.product(np.linspace(0, np.pi / 2, n_angles), repeat=p - 1):
        yield np.r_[1, np.cumprod(np.sin(angles))] * np.r_[np.cos(angles), 1]


@pytest.mark.parametrize("p", [2, 3, 4])
def test_linear_threshold_on_the_papers_grid(p):
    x = np.random.default_rng(p).normal(size=(60, p)) * 10 ** np.arange(p)
    cube = (x - x.min(axis=0)) / np.ptp(x, axis=0)
    rules = [cube @ (w / w.sum()) <= v + 1e-12 for w in sphere(4, p) for v in np.linspace(0, 1, 6)]
    policy = LinearThreshold(4, 6, "positive", spacing="uniform")
    check(policy, pd.DataFrame(x).add_prefix("x"), best_of(rules), n_boot=10)


def test_linear_threshold_covers_every_sign_pattern():
    x = np.random.default_rng(0).normal(size=(40, 3)) * [1, 20, 300]
    signs = itertools.product((1, -1), repeat=3)
    indices = [x / x.std(axis=0) @ (w * s) for s in map(np.array, signs) for w in sphere(3, 3)]
    rules = [index <= cut for index in indices for cut in index]
    check(LinearThreshold(3, None), pd.DataFrame(x).add_prefix("x"), best_of(rules), n_boot=10)


def test_many_modifiers_keep_the_axes():
    x = np.random.default_rng(0).normal(size=(200, 12))
    model = HetTest.from_scores(np.sign(x[:, 7] - np.median(x[:, 7])), x)
    results = model.fit(policy=LinearThreshold(cuts=9, max_directions=40), n_boot=9)
    assert results.params["positive"] == pytest.approx(0.5)
    assert str(results.positive.rule).startswith("x7 > ")


class Rings(PolicyClass):
    """A user's class that only solves."""

    def search(self, modifiers):
        return RingSearch(modifiers)


class RingSearch(Search):
    def __init__(self, modifiers):
        self.names = modifiers.names
        self.inside = np.linalg.norm(modifiers.matrix(), axis=1) <= np.arange(1, 6)[:, None]

    def maximize(self, sums):
        return (self.inside @ sums).max(axis=0)

    def best_rule(self, sums):
        radius = 1 + np.argmax(self.inside @ sums)
        rule = lambda frame: np.linalg.norm(frame, axis=1) <= radius  # noqa: E731
        return FunctionDecision(rule, f"within {radius}", self.names)


@pytest.mark.parametrize("seed", range(4))
def test_a_users_class_needs_nothing_else(seed, tmp_path):
    frame = integers(seed, 80, [5, 5])
    rules = np.hypot(frame.x0, frame.x1).to_numpy() <= np.arange(1, 6)[:, None]
    scores = np.random.default_rng(seed).normal(size=80)
    results = HetTest.from_scores(scores, frame).fit(policy=Rings(), n_boot=99, rng=0)
    centred = scores - scores.mean()
    assert results.params["positive"] == pytest.approx(max(*rules @ scores, scores.sum(), 0) / 80)
    assert results.params["quantitative"] == pytest.approx(np.abs(2 * rules @ centred).max() / 80)
    attained = np.mean(2 * centred * results.quantitative.rule.predict(frame))
    assert attained == pytest.approx(results.params["quantitative"])
    results.save(tmp_path / "saved")
    assert str(type(results).load(tmp_path / "saved").summary()) == str(results.summary())

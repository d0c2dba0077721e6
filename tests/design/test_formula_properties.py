"""Seeded properties over generated terms and frames."""

import random

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from hetest import HetTest
from hetest.nuisance import Precomputed
from hetest.policy import Search, Threshold

pytestmark = pytest.mark.filterwarnings("ignore")

BY_ROW = [
    *("({} + {})", "({} * {})", "({} - {} / 3)", "np.abs({})", "np.sqrt({})", "np.round({})"),
    *("({} > {}).astype(float)", "np.maximum({}, {})", "{}.clip(-1, 1)", "{}.fillna(0.5)"),
    *("{}.fillna({})", "{}.isna().astype(float)", "{}.where({} > 0, {})", "{}.mask({}.isna(), 2)"),
]
ACROSS_ROWS = [
    *("({} - {}.median())", "({} / {}.std())", "({} > {}.quantile(0.3)).astype(float)"),
    *("{}.rank()", "{}.cumsum()", "{}.shift()", "{}.ffill()", "capped({})"),
    '{}.groupby(g).transform("max")',
]


def capped(values):
    return values.clip(upper=values.quantile(0.95))


def term(rng, shapes, depth=0):
    if depth == 2 or (depth and rng.random() < 0.4):
        return rng.choice(["u", "v", "k"])
    shape = rng.choice(shapes)
    return shape.format(*(term(rng, shapes, depth + 1) for _ in range(3)))


def frame(seed, gaps):
    rng, n = np.random.default_rng(seed), 160
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["u", "v", "y"])
    data = data.assign(k=rng.integers(-3, 6, n), g=rng.choice(list("abc"), n), A=np.arange(n) % 2)
    if gaps:
        data[["u", "k"]] = data[["u", "k"]].mask(rng.random((n, 2)) < 0.1)
    return data.sort_values("v") if seed % 2 else data.set_axis(rng.permutation(n))


class Spy(Threshold):
    def search(self, modifiers) -> Search:
        self.seen = modifiers.items[0].values
        return super().search(modifiers)


def fit(data, code):
    """Return the results and the modifier's values, or nothing if the term is refused."""
    spy, known = Spy(9), dict(nuisance=Precomputed(0, 0), propensity=0.5)
    try:
        model = HetTest.from_formula(f"y ~ A | I({code})", data, **known)
        return model.fit(policy=spy, n_boot=1, min_rule_size=5), spy.seen
    except ValueError as error:
        assert str(error).endswith((".", "?"))
        return None, None


@pytest.mark.parametrize("seed", range(6))
def test_a_term_is_its_column_computed_beforehand(seed):
    rng, n_compared = random.Random(seed), 0
    for gaps, shapes in [(False, BY_ROW + ACROSS_ROWS), (True, BY_ROW)] * 25:
        data, code = frame(seed, gaps), term(rng, shapes)
        results, values = fit(data, code)
        if results is not None:
            column = eval(code, globals() | dict(data.items()))
            np.testing.assert_allclose(values, column[results.scores.index], err_msg=code)
            has_everything = column.notna() & data[[x for x in "uvk" if x in code]].notna().all(
                axis=1
            )
            assert gaps or results.nobs == has_everything.sum(), code
            assert has_everything.drop(results.scores.index).sum() == 0 or "sqrt" in code, code
            n_compared += 1
    assert n_compared >= 30


@pytest.mark.parametrize("seed", range(6))
def test_a_prediction_does_not_depend_on_the_other_rows(seed):
    rng, n_compared = random.Random(seed), 0
    for _ in range(40):
        data, code = frame(seed, gaps=seed > 2), term(rng, BY_ROW + ACROSS_ROWS)
        results, _ = fit(data, code)
        if results is None:
            continue
        try:
            together = pd.Series(results.quantitative.rule.predict(data), data.index)
        except ValueError as error:
            assert "depends on other rows" in str(error), code
            continue
        assert together[results.scores.index].mean() == pytest.approx(
            results.quantitative.rule.share
        )
        for rows in (data[data.v > 0.5], data.nlargest(3, "u"), data[::-7], data[5:6]):
            apart = results.quantitative.rule.predict(rows)
            np.testing.assert_array_equal(apart, together[rows.index], err_msg=code)
        n_compared += 1
    assert n_compared >= 10


@pytest.mark.parametrize("seed", range(2))
def test_dask_gives_the_in_memory_estimates_or_an_error(seed):
    rng, outcomes = random.Random(seed), set()
    data = frame(1, gaps=bool(seed)).reset_index(drop=True)
    for _ in range(15):
        formula, found = f"y ~ A | I({term(rng, BY_ROW + ACROSS_ROWS)})", []
        for table in (data, dd.from_pandas(data, npartitions=4)):
            try:
                model = HetTest.from_formula(formula, table, nuisance="glm", propensity=0.5)
                found.append(model.fit(policy=Threshold(9), n_boot=1, min_rule_size=5).params)
            except ValueError:
                break
        outcomes.add(len(found))
        if len(found) == 2:
            np.testing.assert_allclose(*found, atol=1e-6, err_msg=formula)
    assert {1, 2} <= outcomes

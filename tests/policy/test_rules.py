"""How rules print and predict, and how classes meet modifiers they cannot take."""

import _thread
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import run

from hetest import HetTest
from hetest.exceptions import CostLimitError
from hetest.policy import (
    BasisExpansion,
    BoundedVariation,
    FiniteClass,
    Interval,
    LinearThreshold,
    PolicyClass,
    Search,
    Subgroups,
    Threshold,
    Tree,
    TwoWay,
)


@pytest.mark.parametrize(
    "policy", [Threshold(), Interval(), LinearThreshold(), Tree(2), Tree(3, cuts=2), TwoWay()]
)
def test_a_printed_rule_is_the_rule(trial, policy):
    results = run(trial, "y ~ A | age + weight", policy=policy, n_boot=9)
    for test in (results.quantitative, results.positive, results.negative):
        for rule in (test.rule, test.test_rule):
            np.testing.assert_array_equal(trial.eval(str(rule)), rule.predict(trial))


def test_rules_use_the_analysts_names_and_levels(trial):
    effects = {
        "age > 41": trial.age > 41,
        "site in {east, west}": trial.site.isin(["east", "west"]),
    }
    for words, inside in effects.items():
        model = HetTest.from_scores(np.where(inside, 1.0, -1.0), trial[["age", "site"]])
        results = model.fit(policy=[Threshold(), Subgroups()], n_boot=9)
        assert str(results.positive.rule) == words
        np.testing.assert_array_equal(results.negative.rule.predict(trial), ~inside)


def test_predict_repeats_the_fits_transforms(trial):
    rule = run(trial, "y ~ A | center(np.log(age))", policy=Threshold()).positive.rule
    new = pd.DataFrame({"age": [21, None, 79, -1]}, index=list("abcd"))
    np.testing.assert_array_equal(rule.predict(new), [0, np.nan, 1, np.nan])
    np.testing.assert_array_equal(rule.predict(trial[:7]), rule.predict(trial)[:7])
    with pytest.raises(ValueError, match=r"'age'.*Did you mean 'Age'"):
        rule.predict({"Age": [3]})


@pytest.mark.parametrize(
    "policy",
    [
        FiniteClass(["age > age.median()"]),
        FiniteClass([lambda d: d.age.rank(pct=True)]),
        BasisExpansion(lambda d: (d - d.mean()) / 100),
    ],
)
def test_a_rule_that_reads_other_rows_is_tested_but_does_not_predict(trial, policy):
    results = run(trial, "y ~ A | age", policy=policy)
    assert results.pvalues["quantitative"] < 0.01
    for test in (results.positive, results.negative):
        with pytest.raises(ValueError, match="depends on other rows"):
            test.rule.predict(trial[:50])


def test_predict_names_an_unseen_level(trial):
    rule = run(trial, "y ~ A | site").quantitative.rule
    with pytest.raises(ValueError, match=r"'mars'.*never saw"):
        rule.predict({"site": ["mars"]})


def test_finite_class_takes_expressions_and_functions(trial):
    data = trial.rename(columns={"weight": "body weight"})
    rules = {
        "old": "age > 50",
        "heavy in the east": 'Q("body weight") > 70 and site == "east"',
        "north": lambda d: d.site == "north",
    }
    results = run(data, 'y ~ A | age + Q("body weight") + C(site)', policy=FiniteClass(rules))
    assert str(results.positive.rule) == "old"
    assert results.params["positive"] == pytest.approx(np.mean(results.scores * (data.age > 50)))
    logged = run(data, "y ~ A | np.log(age)", policy=FiniteClass(["np.log(age) > np.log(50)"]))
    np.testing.assert_array_equal(logged.positive.rule.predict(data), data.age > 50)


@pytest.mark.parametrize(
    "text",
    [
        "age > 50 & site != 'east'",
        "(age > 70) | ~(site == 'east') & (age > 50)",
        "50 < age <= 75 and not site in ['east']",
        "age > 50 and site not in ['age', 'a|b']",
    ],
)
def test_expressions_mean_what_they_do_in_pandas(trial, text):
    rule = run(trial, policy=FiniteClass([text])).positive.rule
    np.testing.assert_array_equal(rule.predict(trial), trial.eval(text, engine="python"))


@pytest.mark.parametrize(
    "rule, message", [("weight > 1", "only the modifiers"), ("age", "between 0 and 1")]
)
def test_a_bad_named_rule(trial, rule, message):
    with pytest.raises(ValueError, match=message):
        run(trial, policy=FiniteClass([rule]))


@pytest.mark.parametrize(
    "policy", [Threshold(), BoundedVariation(), LinearThreshold(), BasisExpansion(), Subgroups()]
)
def test_a_modifier_is_never_skipped_in_silence(trial, policy):
    with pytest.raises(ValueError, match=r"cannot use the modifier '(site|age)'.*policy='auto'"):
        run(trial, policy=policy)
    assert run(trial, "y ~ A | C(female)", policy=policy).nobs == 300


@pytest.mark.parametrize(
    "make",
    [
        lambda: BoundedVariation(0),
        lambda: Threshold(cuts=0),
        lambda: Threshold(cuts=2.5),
        lambda: Threshold(spacing="even"),
        lambda: Tree(4),
        lambda: Tree(3, cuts=None),
        lambda: LinearThreshold(signs="both"),
        lambda: FiniteClass([]),
        lambda: BasisExpansion("bs(x)"),
    ],
)
def test_bad_settings(make):
    with pytest.raises((ValueError, TypeError)):
        make()


def test_a_hopeless_search_is_refused_with_a_setting_that_works():
    rng = np.random.default_rng(0)
    model = HetTest.from_scores(rng.normal(size=5000), rng.normal(size=(5000, 200)))
    for policy in (Tree(2, cuts=None), Tree(3)):
        with pytest.raises(CostLimitError, match=r"limit.*Tree\(depth=1, cuts=10\)"):
            model.fit(policy=policy)
    assert model.fit(policy=Tree(depth=1, cuts=10), n_boot=9).nobs == 5000
    with pytest.raises(CostLimitError, match=r"limit.*Threshold\(cuts=100\)"):
        model.fit(policy=Threshold(), n_boot=10**6)


def test_the_default_is_refused_before_its_cuts_are_placed(monkeypatch):
    model = HetTest.from_scores(
        np.arange(100_000) % 7, np.random.default_rng(0).random((100_000, 200))
    )
    sort, sizes = np.argsort, []
    monkeypatch.setattr(np, "argsort", lambda values: sizes.append(len(values)) or sort(values))
    with pytest.raises(CostLimitError, match="policy='auto' with 200 modifiers"):
        model.fit()
    assert not sizes


def test_progress_bar(trial, capsys):
    run(trial)
    assert capsys.readouterr().err == ""
    run(trial, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.fixture
def ctrl_c_is_heard():
    """A shell starts a background job with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_stops_the_draws(ctrl_c_is_heard):
    class Interrupted(PolicyClass, Search):
        batches = 0

        def search(self, modifiers):
            return self

        def maximize(self, sums):
            if threading.current_thread() is not threading.main_thread():
                self.batches += 1
                if self.batches == 3:
                    _thread.interrupt_main()
            return np.zeros(sums.shape[1])

        best_rule = None

    policy = Interrupted()
    with pytest.raises(KeyboardInterrupt):
        HetTest.from_scores(np.arange(50.0), np.arange(50)).fit(
            policy=policy, n_boot=10**6, n_jobs=2
        )
    assert policy.batches < 100


def test_a_trees_brackets_follow_its_shape_and_not_its_names():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(400, 2)), columns=["cash or card", "age"]) * 1.0
    scores = np.where(data.all(axis=1), 3, -3) + rng.normal(size=400)
    for names in (list(data), list(data)[::-1]):
        rule = HetTest.from_scores(scores, data[names]).fit(policy=Tree(2), n_boot=9).positive.rule
        assert " and " in str(rule) and "(" not in str(rule)


def test_a_condition_that_takes_in_missing_values_is_bracketed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(600, 3)), columns=["x", "z", "A"]) * 1.0
    data.loc[:150, "x"] = np.nan
    effect = np.where((data.x != 1) & (data.z == 1), 3, -3)
    data["y"] = data.A * effect + rng.normal(size=600)
    results = run(data, "y ~ A | x + z", policy=TwoWay(), missing_covariates="keep", n_boot=9)
    code = str(results.positive.rule).replace("missing", "x != x")
    np.testing.assert_array_equal(data.eval(code), effect > 0)

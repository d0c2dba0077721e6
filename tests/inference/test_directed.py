"""The default's second stage, its predicted outcome, and the bound that inverts its average."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import run

import hetest
from hetest.inference import ClassTest, combined_pvalue, lower_bound
from hetest.policy import Dense, LeadingModifier, Pairs

TERMS = "y ~ A | x0 + x1 + x2 + level + flag"


def trial(effect, prognosis=lambda d: 0, n=1200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3))).add_prefix("x")
    data = data.assign(level=rng.choice(list("abc"), n), flag=rng.random(n) < 0.4, A=data.index % 2)
    data["tau"] = effect(data)
    return data.assign(y=prognosis(data) + data.A * data.tau + rng.normal(size=n))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "kind, effect",
    [
        (LeadingModifier, lambda d: d.x1),
        (LeadingModifier, lambda d: 1.5 * (d.x2.abs() - 0.8)),
        (LeadingModifier, lambda d: np.where(d.level == "b", -1, 0.6)),
        (LeadingModifier, lambda d: np.where(d.flag, -0.8, 0.6)),
        (Pairs, lambda d: d.x0 * d.x2),
        (Pairs, lambda d: np.where((d.x0 > 0) & (d.x1 < 0), -1.2, 0.5)),
        (Pairs, lambda d: np.where((d.level == "c") & d.flag, -1.5, 0.5)),
        (Pairs, lambda d: np.where((d.x0 > 0) & d.flag, -1.5, 0.5)),
        (Dense, lambda d: (d.x0 - d.x1 + d.x2) / 2),
    ],
)
def test_each_side_is_found_where_it_lies(kind, effect, sign):
    data = trial(lambda d: sign * effect(d))
    results = run(data, TERMS, policy=kind(directed=True), propensity=0.5)
    assert results.pvalues["qualitative"] <= 0.01
    for test, side in ((results.positive, 1), (results.negative, -1)):
        assert side * np.average(data.tau, weights=test.test_rule.predict(data)) > 0.3


def test_a_harmed_corner_is_found_beside_a_stronger_modifier():
    data = trial(lambda d: np.where((d.x1 > 0.6) & (d.x2 > 0.6), -0.6, 0.3 + 4 * d.flag), n=8000)
    results = run(data, TERMS, propensity=0.5)
    assert results.pvalues["negative"] <= 0.05
    assert np.average(data.tau, weights=results.negative.test_rule.predict(data)) < -0.3


def test_gaps_can_be_the_side_that_differs(tmp_path):
    data = trial(lambda d: np.where(d.index % 8 < 2, -1, 0.6))
    data.loc[data.tau < 0, "x1"] = np.nan
    results = run(data, TERMS, missing_covariates="keep", propensity=0.5)
    (leading,) = (x for x in results.negative.components if x.policy.startswith("Leading"))
    assert leading.pvalue <= 0.01 and str(leading.test_rule) == "x1 is missing"
    results.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(hetest.load(tmp_path / "fit").conf_int(), results.conf_int())


def test_the_predicted_outcome_is_searched_only_if_it_predicts():
    def prognosis(d):
        return (d.x0 + d.x1 - d.x2) / 2

    def searched(data):
        tests = run(data, TERMS, propensity=0.5).quantitative.components
        return [each for each in tests if each.policy.startswith("PredictedOutcome")]

    assert not searched(trial(lambda d: 0.5))
    data = trial(lambda d: 0.5 * prognosis(d), prognosis)
    (test,) = searched(data)
    assert test.pvalue <= 0.01 and np.corrcoef(test.test_rule.predict(data), data.tau)[0, 1] > 0.8


def test_the_bound_of_an_average_is_where_the_test_stops_rejecting():
    rng = np.random.default_rng(0)
    classes = [
        ClassTest(
            statistic=z,
            draws=np.abs(rng.normal(size=19_999)),
            values=np.array([z * scale]),
            scales=np.array([scale]),
            level_share=share,
            kind="",
            is_unweighted=False,
            is_averaged=True,
        )
        for z, scale, share in ((3.2, 0.1, 0.5), (2.9, 0.2, 0.3), (0.5, 0.1, 0.2))
    ]
    bound = lower_bound(classes, 0.05)
    for factor, rejects in ((0.97, True), (1.03, False)):
        shifted = [
            replace(x, statistic=x.statistic - factor * bound / x.scales[0]) for x in classes
        ]
        assert (combined_pvalue(shifted) <= 0.05) == rejects
    alone = lower_bound([replace(each, is_averaged=False) for each in classes], 0.05)
    assert 0 < alone < bound

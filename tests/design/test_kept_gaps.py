"""missing_covariates="keep": a gap in a modifier is a level of its own."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, make_trial, run

import hetest
from hetest import policy
from hetest.exceptions import DataWarning

KEEP = {"missing_covariates": "keep"}


@pytest.fixture(scope="module")
def data():
    """The effect is 2 where age is missing, and otherwise 0."""
    data, rng = make_trial(600), np.random.default_rng(5)
    data = data.mask((rng.random(data.shape) < 0.2) & data.columns.isin(["age", "weight", "site"]))
    return data.assign(y=2 * data.A * data.age.isna() + rng.normal(size=600))


def test_the_default_names_the_columns_that_cost_rows(data):
    lost = data[["age", "site"]].isna().any(axis=1).sum()
    with pytest.warns(
        DataWarning, match=rf"{lost} of 600 rows.*age \({data.age.isna().sum()}\).*'keep'"
    ):
        results = run(data)
    assert f"site ({data.site.isna().sum()})" in " ".join(str(results.summary()).split())


def test_without_gaps_keeping_changes_nothing(trial):
    assert_same(run(trial, **KEEP), run(trial))


@pytest.mark.parametrize(
    "each",
    [
        "auto",
        *(kind() for kind in (policy.Threshold, policy.Tails, policy.MainEffects, policy.Dense)),
        *(
            kind()
            for kind in (policy.BoundedVariation, policy.BasisExpansion, policy.LeadingModifier)
        ),
        policy.Threshold([50]),
        policy.Threshold(5, spacing="uniform"),
        policy.LinearThreshold(3),
        policy.LinearThreshold(3, spacing="uniform"),
        policy.FiniteClass(["age.isna()", "age > 50"]),
        policy.Tree(1),
    ],
    ids=repr,
)
def test_a_rule_can_single_out_the_gaps(data, each, tmp_path):
    results = run(data, "y ~ A | age + weight", policy=each, **KEEP)
    rule = results.quantitative.rule
    assert results.nobs == 600 and results.pvalues["quantitative"] <= 0.01
    assert np.corrcoef(rule.predict(data), data.age.isna())[0, 1] > 0.75
    assert "missing" in str(rule) or "isna" in str(rule)
    results.save(tmp_path / "fit")
    loaded = hetest.load(tmp_path / "fit")
    if not isinstance(each, policy.FiniteClass):
        np.testing.assert_allclose(
            loaded.quantitative.rule.predict(data), rule.predict(data), atol=0.2
        )
    assert loaded.plot_rule().axes and loaded.plot_cate().axes


@pytest.mark.parametrize(
    "each",
    [
        policy.Tree(2),
        policy.Tree(2, 3),
        policy.TwoWay(),
        policy.Pairs(),
        policy.Interval(),
        policy.Peaks(),
        policy.Ramp(),
        policy.Trend(),
    ],
    ids=repr,
)
def test_every_rule_has_the_value_that_it_reports(data, each):
    results = run(data, "y ~ A | age + weight", policy=each, n_boot=9, **KEEP)
    for rule in (results.positive.rule, results.positive.test_rule):
        assert rule.value == pytest.approx(np.mean(rule.predict(data) * results.scores))
        assert "e+" not in str(rule)


@pytest.mark.parametrize(
    "term",
    [
        "age",
        "np.log(age)",
        "center(age)",
        "I(age > 50)",
        "C(age // 20)",
        "grade",
        "when",
        "age:weight",
        "whole",
    ],
)
def test_gaps_in_any_kind_of_term(data, term):
    data = data.assign(
        grade=pd.qcut(data.age, 4),
        when=pd.Timestamp("2020") + pd.to_timedelta(data.age * 30, "D"),
        whole=data.age.astype("Int64"),
    )
    results = run(data, f"y ~ A | {term}", covariates="site + bs(weight, df=4)", **KEEP)
    last, gaps = (
        results.subgroups().iloc[-1],
        data.age.isna() | (data.weight.isna() & (":" in term)),
    )
    assert last.name[1] == "missing" and last.n == gaps.sum()
    assert last.effect == pytest.approx(results.scores[gaps].mean())
    np.testing.assert_array_equal(results.confirmed().rule[0].predict(data), gaps)
    assert np.isfinite(results.projection().estimate).all()


def test_the_nuisance_models_learn_from_a_gap():
    data = make_trial(2000).assign(lab=lambda d: d.weight.mask(d.age > 60))
    data["y"] += 20 * data.lab.isna()
    assert run(data, "y ~ A | female", covariates="lab", **KEEP).scores.std() < 3


def test_a_level_called_missing_stays_apart(data):
    results = run(data.replace("north", "missing"), "y ~ A | site", **KEEP)
    assert results.subgroups().n["site"][["missing", "(missing)"]].tolist() == [
        (data.site == "north").sum(),
        data.site.isna().sum(),
    ]


def test_a_modifier_that_had_no_gaps_predicts_none(data):
    rule = run(
        data.assign(y=data.y + 3 * data.A * data.female), "y ~ A | female", **KEEP
    ).quantitative.rule
    np.testing.assert_array_equal(rule.predict({"female": [1, np.nan]}), [1, np.nan])


def test_a_column_that_is_all_gaps_is_refused(data):
    with pytest.raises(ValueError, match="age is missing in every row"):
        run(data.assign(age=np.nan), **KEEP)

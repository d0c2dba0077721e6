"""No name, operator or gap in a formula is misread: the right numbers, or an error that helps."""

import datetime
import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, make_trial, run

from hetest import HetTest
from hetest.exceptions import DataWarning
from hetest.policy import Threshold

pytestmark = pytest.mark.filterwarnings("error::hetest.exceptions.HetTestWarning")


@pytest.mark.parametrize(
    "formula, meant",
    [
        ("y - weight ~ A | age", "y - weight"),
        ("y - 1 ~ A | age", "y - 1"),
        ("1 - y ~ A | age", "1 - y"),
        ("y**2 ~ A | age", "y**2"),
        ("y * y ~ A | age", "y * y"),
        ("y / 100 ~ A | age", "y / 100"),
        ("y ~ A - female | age", "A - female"),
        ("y ~ A | age - weight", "age - weight"),
        ("y ~ A | site + age - weight", "age - weight"),
        ("y ~ A | weight + age - weight", "age - weight"),
        ("y ~ A | age + age**2", "age**2"),
        ("y ~ A | age + 0 * weight", "0 * weight"),
        ("y ~ A | site + (age - weight)", "age - weight"),
        ("y ~ A | age / 10", "age / 10"),
        ("y ~ A | age:age", "age:age"),
        ("y ~ A | site + weight / age**2", "weight / age**2"),
        ("y ~ A | age > weight + 1", "age > weight + 1"),
    ],
)
def test_no_operator_swallows_a_term(trial, formula, meant):
    with pytest.raises(ValueError) as caught:
        run(trial, formula)
    assert f"I({meant})" in str(caught.value)


@pytest.mark.parametrize("covariates", ["weight - female", ["female", "weight**2"]])
def test_nor_among_the_covariates(trial, covariates):
    with pytest.raises(ValueError, match=r"covariates.*I\(weight"):
        run(trial, covariates=covariates)


@pytest.mark.parametrize(
    "written, same",
    [
        ("y ~ 1 + A | 0 + age + site", "y ~ A | age + site"),
        ("y ~ A | age * weight - age:weight", "y ~ A | age + weight"),
        ("y ~ A | (age + weight)**2", "y ~ A | age + weight + age:weight"),
        ("y ~ A | female / age", "y ~ A | female + female:age"),
        ("y ~ A | I((age > 50) ^ (female == 1))", "y ~ A | I((age > 50) != (female == 1))"),
    ],
)
def test_operators_that_do_their_job(trial, written, same):
    assert_same(run(trial, written), run(trial, same))


def test_nesting_in_an_amount_may_be_a_ratio(trial):
    with pytest.warns(DataWarning, match=r"For a ratio write I\(weight / age\)"):
        run(trial, "y ~ A | weight / age")


@pytest.mark.parametrize(
    "names, given",
    [
        ((0, 1), ["0", "1"]),
        ((0, 1), [0, 1]),
        (("0", "1"), ["0", "1"]),
        ((7, 1), pd.Index([7, 1])),
        (("class", "a-b"), ["class", "a-b"]),
    ],
)
def test_odd_names_as_covariates(trial, names, given):
    data = trial.rename(columns=dict(zip(["weight", "female"], names)))
    assert_same(run(data, covariates=given), run(trial, covariates="weight + female"))


def test_a_number_is_not_taken_for_the_intercept_in_silence(trial):
    with pytest.raises(ValueError, match=r'Q\("1"\)'):
        run(trial.rename(columns={"weight": 1}), "y ~ A | age + 1")
    with pytest.raises(ValueError, match="'0', which is not a column"):
        run(trial, covariates=["0", "1"])


@pytest.mark.parametrize("term", ["I(age^2)", "age^2", "I(weight^2)", "(age + weight)^2"])
def test_a_caret_is_no_power(trial, term):
    with pytest.raises(ValueError, match=r"\*\*"):
        run(trial, f"y ~ A | {term}")


def test_and_binds_before_a_comparison(trial):
    with pytest.raises(ValueError, match="Bracket each comparison"):
        run(trial, "y ~ A | I(age > 50 | female)")


@pytest.mark.parametrize(
    "term",
    [
        "I(age > age.median())",
        "I(age - np.mean(age))",
        "I((age - min(age)) / age.std())",
        "np.digitize(age, np.quantile(age, [0.25, 0.5, 0.75]))",
    ],
)
def test_predict_keeps_the_fits_summaries(trial, term):
    rule, old = run(trial, f"y ~ A | {term}").positive.rule, trial.age > 60
    assert 0 < rule.share < 1
    np.testing.assert_array_equal(rule.predict(trial[old]), rule.predict(trial)[old])


def z_score(values):
    return (values - values.mean()) / values.std()


DEPENDENT = [
    "age.rank()",
    "z_score(age)",
    "pd.qcut(age, 3, labels=False)",
    'age.groupby(site).transform("mean")',
    "age.cumsum()",
]


@pytest.mark.parametrize("term", DEPENDENT)
def test_a_term_that_needs_other_rows_is_refused_where_they_are_absent(trial, term):
    rule = run(trial, f"y ~ A | {term}", policy=Threshold()).quantitative.rule
    with pytest.raises(ValueError, match="depends on other rows"):
        rule.predict(trial[:50])
    with pytest.raises(ValueError, match="depends on other rows"):
        run(dd.from_pandas(trial, npartitions=3), f"y ~ A | {term}")


def test_dask_partitions_share_one_minimum():
    data = make_trial(2000).sort_values("age", ignore_index=True)
    options = dict(formula="y ~ A | I(age - age.min())", policy=Threshold(9))
    found = run(dd.from_pandas(data, npartitions=8), **options)
    np.testing.assert_allclose(found.params, run(data, **options).params)


def test_a_spline_basis_on_more_rows_than_the_sample():
    data = make_trial(120_000).assign(z=np.random.default_rng(0).normal(size=120_000))
    options = dict(formula="y ~ A | female", covariates="bs(z, df=4)", nuisance="glm", n_boot=9)
    found = run(dd.from_pandas(data, npartitions=4), **options)
    np.testing.assert_allclose(found.params, run(data, **options).params, atol=1e-3)


def test_arms_are_not_drawn_again_among_the_rows_kept(trial):
    data = trial.assign(third=pd.qcut(trial.weight, 3, labels=False))
    arms = dict(treated=2, control=0)
    assert_same(
        run(data, "y ~ pd.qcut(weight, 3, labels=False) | age", **arms),
        run(data, "y ~ third | age", **arms),
    )


def follow_up(trial):
    rng = np.random.default_rng(0)
    death, last = rng.exponential(np.exp(trial.A)), rng.uniform(0.5, 3, len(trial))
    data = trial.assign(death=np.where(death < last, death, np.nan), last=last)
    return data.assign(time=data.death.fillna(data["last"]), died=data.death.notna())


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(death.fillna(last), death.notna())",
        "Surv(np.fmin(death, last), ~np.isnan(death))",
        "Surv(np.where(died, death, last), died)",
        "Surv(death.where(died, last), pd.notna(death))",
    ],
)
def test_filling_a_gap_keeps_the_censored(trial, outcome):
    data = follow_up(trial)
    expected = run(data, "Surv(time, died) ~ A | age", horizon=1)
    assert_same(run(data, f"{outcome} ~ A | age", horizon=1), expected)


def filled(values):
    return values.fillna(50)


def is_old(values):
    return values > np.nanmedian(values)


@pytest.mark.parametrize(
    "term, n_rows",
    [
        ("filled(age)", 300),
        ("I(age.fillna(age.median()) > 50)", 300),
        ("I(age.isna() | (age > 50))", 300),
        ("np.where(age.isna(), False, age > 50)", 300),
        ("age.replace(np.nan, 0)", 300),
        ("I(age > 50)", 270),
        ("is_old(age)", 270),
        ("age.between(30, 60)", 270),
        ("np.where(age > 50, 1, 0)", 270),
        ("np.digitize(age, [50])", 270),
        ("I((age > 50) | (weight > 70))", 270),
        ("I(weight.fillna(0) + (age > 50))", 270),
        ("age.fillna(0) + I(age > 50)", 270),
    ],
)
def test_which_terms_handle_gaps(trial, term, n_rows):
    data = trial.assign(age=trial.age.where(trial.index % 10 > 0))
    results = run(data, f"y ~ A | {term}", policy=Threshold())
    assert results.nobs == n_rows
    if "+ I" not in term and "is_old" not in term:
        assert np.isfinite(results.quantitative.rule.predict(data)).sum() == n_rows


def test_c_makes_an_ordered_category_nominal(trial):
    data = trial.assign(site=pd.Categorical(trial.site, trial.site.unique(), ordered=True))
    assert_same(run(data, "y ~ A | C(site)"), run(trial, "y ~ A | site"))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("formula", ["y ~ A | age", "y ~ A | np.log(age)", "age ~ A | weight"])
def test_a_number_with_a_label(trial, formula, ordered):
    labelled = [float(age) if age < 79 else "79 or older" for age in trial.age]
    levels = [*np.arange(20.0, 79), "79 or older"]
    with pytest.raises(ValueError, match="age holds numbers, with the label '79 or older'"):
        run(trial.assign(age=pd.Categorical(labelled, levels, ordered)), formula)


@pytest.mark.parametrize("slip, count", [("drug.", 1), ("durg", 12), ("plcebo", 6), ("x", 2)])
def test_a_mistyped_arm(trial, slip, count):
    arm = np.where(trial.index < count, slip, np.where(trial.A, "drug", "placebo"))
    with pytest.warns(DataWarning, match=f"is '{slip}' in {count} of the rows"):
        run(trial.assign(A=arm), treated="drug", control="placebo")


def test_real_arms_with_like_names_do_not_warn(trial):
    data = trial.assign(A=np.resize(["drug A", "drug B", "placebo"], 300))
    assert run(data, treated="drug A", control="placebo").nobs == 200


def test_units_of_time(trial):
    data = follow_up(trial).assign(days=lambda d: d.time * 365)
    data["span"] = pd.to_timedelta(data.days, unit="D")
    expected = run(data, "Surv(days, died) ~ A | age", horizon=364)
    for horizon in (np.timedelta64(364, "D"), np.timedelta64(52, "W"), datetime.timedelta(364)):
        assert_same(run(data, "Surv(span, died) ~ A | age", horizon=horizon), expected)
    for horizon in (np.timedelta64(12, "M"), np.timedelta64(1, "Y"), pd.DateOffset(years=1)):
        with pytest.raises(ValueError, match="no fixed length"):
            run(data, "Surv(span, died) ~ A | age", horizon=horizon)
    with pytest.warns(DataWarning, match="days has no units"):
        run(data, "Surv(days, died) ~ A | age", horizon=pd.Timedelta(days=364))
    rule = run(data, "y ~ A | span", policy=Threshold([200])).quantitative.rule
    assert str(rule).endswith(" 200 days")


def test_alignment(trial):
    data = trial.assign(w=np.linspace(1, 3, 300)).sort_values("age")
    for frame in (data, data[1:]):
        with pytest.raises(ValueError, match="by its index or by position"):
            run(frame, weights=pd.Series(frame.w.to_numpy()))
    # A copy of the frame's own column shows which reading is meant.
    for series in (data.w.reset_index(drop=True), trial.assign(w=np.linspace(1, 3, 300)).w):
        assert_same(run(data, weights=series), run(data, weights="w"))
    in_order = data.sort_index().drop(7)
    assert_same(run(in_order, weights=pd.Series(list(in_order.w))), run(in_order, weights="w"))
    with pytest.raises(ValueError, match="Series from outside"):
        run(data, "y ~ A | I(age - data.weight)")


@pytest.mark.parametrize("base", [2**60, 2**63 + 2**62])
@pytest.mark.parametrize("storage", ["polars", "arrow", "pandas arrow", "nullable", "list"])
def test_wide_integers_stay_exact(trial, base, storage):
    ids = [None, *(base + row % 50 for row in range(1, 300))]
    expected = run(trial[1:], cluster=np.arange(1, 300) % 50)
    table = pa.Table.from_pandas(trial).append_column("id", pa.array(ids, pa.uint64()))
    data = {
        "polars": pl.from_arrow(table),
        "arrow": table,
        "pandas arrow": table.to_pandas(types_mapper=pd.ArrowDtype),
        "nullable": table.to_pandas(types_mapper={pa.uint64(): pd.UInt64Dtype()}.get),
    }.get(storage, trial)
    assert_same(run(data, cluster=ids if storage == "list" else "id"), expected)


def test_unsigned_integers_keep_their_order(trial):
    data = trial.assign(big=trial.age.to_numpy("uint64") * np.uint64(2**57))
    assert_same(run(data, "y ~ A | big"), run(trial, "y ~ A | age"), rtol=1e-6)


def test_statas_missing_values(trial, tmp_path):
    trial.assign(weight=trial.weight.where(trial.index != 4)).to_stata(tmp_path / "trial.dta")
    data = pd.read_stata(tmp_path / "trial.dta", convert_missing=True)
    assert_same(run(data, "y ~ A | weight"), run(trial.drop(4), "y ~ A | weight"))


def test_event_codes_get_safe_advice(trial):
    data = follow_up(trial)
    for status, wanted, unwanted in [
        (data.died * (1 + data.female), "competing risks", "== 2"),
        (np.where(data.died, "Deceased", "Living"), "Which is the event", '== "Living"'),
    ]:
        with pytest.raises(ValueError, match=wanted) as caught:
            run(data.assign(status=status), "Surv(time, status) ~ A | age", horizon=1)
        assert unwanted not in str(caught.value)
    with pytest.raises(ValueError, match=r"holds dates.*Subtract"):
        run(data.assign(time=pd.Timestamp(0)), "Surv(time, died) ~ A | age", horizon=1)


def test_files_that_were_read_wrongly(trial):
    header, body = trial.to_csv(index=False).split("\n", 1)
    for text, message in [
        (f"{header}\n,kg,,,,\n{body}", "such as 'kg'"),
        (trial.to_csv(index=False, sep=";"), "sep=';'"),
        (trial.to_csv(index=False, sep="\t"), r"sep='\\t'"),
        (f"My trial,,,,,\n{header}\n{body}", "skiprows="),
    ]:
        with pytest.raises(ValueError, match=message):
            run(pd.read_csv(io.StringIO(text)), "y ~ A | weight")


def test_a_name_in_the_index(trial):
    data = trial.assign(village=np.arange(300) % 50)
    expected = run(data, cluster="village")
    assert_same(run(data.set_index(["site", "village"]), cluster=["village"]), expected)
    frame = dd.from_pandas(trial.set_index("age"), npartitions=2, sort=False)
    np.testing.assert_allclose(run(frame).params, run(trial).params)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"formula": "y ~ A | ."}, "all other columns"),
        ({"subset": "age > 40"}, r"not an expression.*data.eval\('age > 40'\)"),
        ({"cluster": ["site", "female"]}, "takes one column.*ngroup"),
    ],
)
def test_the_true_cause_is_named(trial, options, message):
    with pytest.raises(ValueError, match=message):
        run(trial, **options)


@pytest.mark.parametrize("value, rows", [(9999, [17]), (-99, [17, 40, 41]), (1234.5, [17])])
def test_an_outcome_that_stands_alone(trial, value, rows):
    data = trial.set_axis(trial.index + 1000)
    data.loc[np.add(rows, 1000), "y"] = value
    with pytest.warns(DataWarning, match=f"{value}.*row 1017"):
        HetTest.from_formula("y ~ A | age", data, propensity=0.5)


@pytest.mark.parametrize("seed", range(30))
def test_heavy_tails_are_no_outliers(seed):
    rng = np.random.default_rng(seed)
    revenue = (rng.random(600) < 0.2) * rng.lognormal(0, 1.5, 600)
    for scores in (revenue, rng.standard_t(3, 600), rng.poisson(0.3, 600), rng.pareto(1.5, 600)):
        with warnings.catch_warnings(record=True) as caught:
            HetTest.from_scores(scores, rng.normal(size=600))
        assert not caught

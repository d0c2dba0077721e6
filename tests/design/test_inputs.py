"""Data as analysts bring it: each input gives the clean frame's numbers, or a clear error."""

import decimal
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, make_trial, run

from hetest import HetTest, het_test_arms
from hetest.exceptions import DataWarning
from hetest.policy import Threshold

ALL = "y ~ A | age + weight + site + female"
CLEAN = make_trial()


@pytest.fixture(scope="module")
def clean():
    return run(CLEAN, ALL)


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("hole", [np.nan, None, pd.NA])
@pytest.mark.parametrize("column", ["y", "A", "age", "site", "weight", "w", "village", "p"])
def test_missing_rows_are_dropped_once(trial, column, hole):
    data = trial.assign(w=np.linspace(1, 2, 300), village=np.arange(300) // 5, p=0.5)
    holed = data.astype({column: object})
    holed.loc[[3, 77], column] = hole
    before = holed.copy()
    arrays = dict(weights=holed.w.to_numpy(), cluster=holed.village, propensity=list(holed.p))
    results = run(holed, covariates="weight", nuisance="glm", **arrays)
    named = dict(weights="w", cluster="village", propensity="p")
    assert_same(results, run(data.drop([3, 77]), covariates="weight", nuisance="glm", **named))
    assert list(results.scores.index) == list(data.drop([3, 77]).index)
    pd.testing.assert_frame_equal(holed, before)


def test_missing_rows_are_counted_or_named(trial):
    trial.loc[:2, "age"], trial.loc[9, "y"], trial.loc[20, "weight"] = np.nan, np.nan, np.nan
    assert "4 with missing values" in text(run(trial))
    with pytest.raises(ValueError, match=r"age \(3\), y \(1\)"):
        run(trial, missing="raise")


@pytest.mark.parametrize(
    "term", ["center(age)", "standardize(age)", "I(age > 50)", "center(np.log(age))"]
)
def test_missing_under_a_transform(trial, term):
    holed = trial.assign(age=trial.age.where(trial.index != 5))
    assert_same(run(holed, f"y ~ A | {term}"), run(trial.drop(5), f"y ~ A | {term}"))


def test_a_transform_that_makes_nan_costs_that_row(trial):
    trial.loc[5, "age"] = -1
    formula = "y ~ A | I(center(np.log(age)) > 0)"
    assert_same(run(trial, formula), run(trial.drop(5), formula))


STORAGE = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "string[pyarrow]": lambda d: d.astype({"site": "string[pyarrow]"}),
    "str": lambda d: d.astype({"site": str}),
    "category": lambda d: d.astype({"site": "category", "A": "category", "female": "category"}),
    "unused category": lambda d: d.assign(
        site=pd.Categorical(d.site, ["west", "x", "north", "south", "east"])
    ),
    "arrow dictionary": lambda d: d.astype(
        {"site": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "boolean": lambda d: d.astype({"A": "boolean", "female": bool}),
    "small integers": lambda d: d.astype({"age": "int8", "A": "uint8", "female": "float32"}),
    "sparse": lambda d: d.astype({"female": pd.SparseDtype(int, 0), "y": pd.SparseDtype(float)}),
    "decimal": lambda d: d.assign(weight=[decimal.Decimal(str(x)) for x in d.weight]),
    "bytes": lambda d: d.assign(site=[x.encode() for x in d.site]),
    "minus one": lambda d: d.assign(A=2 * d.A - 1),
    "float arms": lambda d: d.astype({"A": float}),
    "unused column": lambda d: d.assign(other=np.nan, lists=[[1]] * len(d)),
    "polars": lambda d: pl.from_pandas(d).with_columns(pl.col("site").cast(pl.Categorical)),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "records": lambda d: d.to_records(),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "duplicated index": lambda d: d.set_axis([7] * len(d)),
    "string index": lambda d: d.set_axis([f"row {i}" for i in d.index]),
    "multi-level index": lambda d: d.set_index(["site", "age"], drop=False),
}


@pytest.mark.parametrize("name", STORAGE)
def test_storage_changes_nothing(clean, name):
    assert_same(run(STORAGE[name](CLEAN), ALL), clean)


def test_small_integers_do_not_overflow(trial):
    formula = "y ~ A | I(age**2)"
    assert_same(run(trial.astype({"age": "int8"}), formula), run(trial, formula))


def test_a_stata_file(trial, tmp_path):
    data = trial.assign(A=pd.Categorical.from_codes(trial.A, ["placebo", "drug"]))
    data.loc[4, "site"] = ""
    data.to_stata(tmp_path / "trial.dta")
    assert_same(run(pd.read_stata(tmp_path / "trial.dta"), treated="drug"), run(trial.drop(4)))


def test_subset(trial):
    data = trial.set_axis(np.random.default_rng(0).permutation(300)).assign(
        w=np.linspace(1, 2, 300)
    )
    mask = data.weight > 62
    expected = run(data[mask], weights="w")
    for subset in (mask, mask.to_numpy(), list(mask), mask.sort_index(), data.index[mask]):
        assert_same(run(data, subset=subset, weights=data.w.sort_index()), expected)
    with pytest.raises(ValueError, match="subset"):
        run(data, subset=mask * 1)


@pytest.mark.parametrize("levels", [(1, 2), ("placebo", "drug"), (b"placebo", b"drug")])
def test_named_arms(clean, levels):
    data = CLEAN.assign(A=[levels[a] for a in CLEAN.A])
    assert_same(run(data, ALL, treated=levels[1]), clean)
    assert_same(run(data, ALL, control=levels[0]), clean)
    with pytest.raises(ValueError, match=r"levels (1, 2|'drug', 'placebo').*treated="):
        run(data)
    with pytest.raises(ValueError, match="treated='other' matches no row"):
        run(data, treated="other")


def test_three_arms(trial):
    data = trial.assign(arm=np.where(trial.A == 0, "none", np.where(trial.female, "low", "high")))
    formula = "y ~ arm | age + site"
    assert_same(run(data, formula, treated=["low", "high"], control="none"), run(trial))
    picked = run(data, formula, treated="low", control="none")
    assert_same(picked, run(trial[data.arm != "high"]))
    assert "in other arms" in text(picked)
    for partial in ({}, {"treated": "low"}):
        with pytest.raises(ValueError, match=r"'high', 'low', 'none'.*treated= and control="):
            run(data, formula, **partial)


@pytest.mark.parametrize("options", [{}, {"control": 0}, {"treated": 1, "control": 0}])
def test_a_dose_is_refused_with_a_cut_that_works(trial, options):
    data = trial.rename(columns={"weight": "dose mg"})
    with pytest.raises(ValueError, match=r"dose mg looks like a dose.*not supported") as caught:
        run(data, 'y ~ Q("dose mg") | age', **options)
    term, cut = re.search(r"(I\(.* > ([\d.]+)\))", str(caught.value)).groups()
    expected = run(trial.assign(A=trial.weight > float(cut)), "y ~ A | age")
    assert_same(run(data, f"y ~ {term} | age"), expected)


@pytest.mark.parametrize("dose", ["weight", "weight * A", "weight // 3 * A"])
def test_a_dose_among_several_arms(trial, dose):
    data = trial.assign(dose=trial.eval(dose))
    with pytest.raises(ValueError, match="dose looks like a dose") as caught:
        het_test_arms("y ~ dose | age", data, control=0)
    term = re.search(r"pd.cut\(.*?False\)", str(caught.value))[0]
    assert list(het_test_arms(f"y ~ {term} | age", data, control=0, n_boot=9)) == [1, 2]


def test_many_numbered_arms_can_still_be_named(trial):
    data = trial.assign(arm=np.where(trial.index < 200, trial.A, 10 * (2 + trial.index % 10)))
    assert_same(run(data, "y ~ arm | age + site", treated=1, control=0), run(trial[:200]))


def test_an_accent_coded_in_two_ways_is_named(trial):
    with pytest.warns(DataWarning, match="differ only by"):
        run(trial.replace({"north": "Z\u00fcrich", "south": "Zu\u0308rich"}))


def test_near_duplicate_labels_are_named(trial):
    trial.loc[:40, "site"] = "North "
    with pytest.warns(DataWarning, match="'North ', 'north'"):
        run(trial)
    arms = np.where(trial.A == 0, "placebo", np.where(trial.female, "Drug ", "drug"))
    with pytest.raises(ValueError, match="case or spaces: 'Drug ', 'drug'"):
        run(trial.assign(A=arms), treated="drug")


@pytest.mark.parametrize("offender", ["71,5", ".", "<5"])
@pytest.mark.parametrize(
    "formula", ["y ~ A | weight", "y ~ A | np.log(weight)", "weight ~ A | age"]
)
@pytest.mark.parametrize("dtype", [str, object])
def test_numbers_read_as_text(trial, offender, formula, dtype):
    data = trial.astype({"weight": dtype})
    data.loc[7, "weight"] = offender
    with pytest.raises(
        ValueError, match=f"weight holds numbers read as text, such as '{offender}'"
    ):
        run(data, formula)


def test_dates_read_as_text(trial):
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(trial.age, unit="D")
    for style in ("%Y-%m-%d", "%d.%m.%Y", "%d-%b-%y"):
        with pytest.raises(ValueError, match=r"when holds dates read as text.*pd.to_datetime"):
            run(trial.assign(when=when.dt.strftime(style)), "y ~ A | when")


def test_outcome_types(trial):
    data = trial.assign(y=(trial.y > 3.5) * 1)
    assert_same(run(data.astype({"y": bool})), run(data))
    words = data.assign(y=np.where(data.y, "yes", "no"))
    with pytest.raises(ValueError, match=r'I\(y == "yes"\)'):
        run(words)
    assert_same(run(words, 'I(y == "yes") ~ A | age + site'), run(data))


@pytest.mark.parametrize(
    "formula",
    ["y ~ A | np.log10(age)", "np.log10(age) ~ A | weight", "y ~ A | center(np.log10(age))"],
)
def test_infinite_values(trial, formula):
    trial.loc[:1, "age"] = 0
    with pytest.raises(ValueError, match=r"np.log10\(age\)\)? is infinite in 2 rows"):
        run(trial, formula)


@pytest.mark.parametrize(
    "convert, shown",
    [
        (lambda days: pd.Timestamp("2020-01-01") + days, "2020-02-20"),
        (lambda days: (pd.Timestamp("2020-01-01") + days).dt.date, "2020-02-20"),
        (lambda days: pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + days, "2020-02-20"),
        (lambda days: days, "50 days"),
    ],
)
def test_dates_and_durations_are_ordered(trial, convert, shown):
    data = trial.assign(when=convert(pd.to_timedelta(trial.age, unit="D")))
    assert_same(run(data, "y ~ A | when"), run(trial, "y ~ A | age"), rtol=1e-6)
    model = HetTest.from_scores(np.sign(trial.age - 50.5), data[["when"]])
    for policy in (Threshold(), Threshold([shown])):
        rule = model.fit(policy=policy, n_boot=9).positive.rule
        assert str(rule) == f"when > {shown}"
        np.testing.assert_array_equal(rule.predict(data), trial.age > 50)


def test_an_ordered_category_is_ordered(trial):
    stage = pd.cut(trial.age, [0, 35, 50, 65, 99], labels=["young", "adult", "older", "aged"])
    results = run(trial.assign(stage=stage), "y ~ A | stage", policy=Threshold())
    assert str(results.positive.rule) in ("stage > adult", "stage > older")


def test_a_level_in_one_arm(trial):
    trial.loc[trial.index[trial.A == 1][:4], "site"] = "moon"
    with pytest.warns(DataWarning, match="only one arm has the level 'moon'"):
        run(trial)


@pytest.mark.parametrize(
    "name, term",
    [
        ("body weight", 'Q("body weight")'),
        ("a|b", "Q('a|b')"),
        ("a~b", "Q('a~b')"),
        ("âge", "âge"),
        ("µg", "µg"),
        ("µg", "I(µg * 1)"),
        ("C", "C"),
        ("I", "I(I)"),
        ("Q", 'Q("Q")'),
        ("np", "np.abs(np)"),
        ("center", "center(center)"),
        ("any", "any"),
    ],
)
def test_awkward_names(trial, name, term):
    assert_same(run(trial.rename(columns={"age": name}), f"y ~ A | {term} + C(site)"), run(trial))


@pytest.mark.parametrize("name", ["body weight", "cd4.0", "dose-mg", "2nd"])
def test_an_unquoted_name_suggests_q(trial, name):
    with pytest.raises(ValueError, match=rf'Q\("{name}"\)'):
        run(trial.rename(columns={"age": name}), f"y ~ A | {name}")


def test_the_callers_functions_and_arrays(trial):
    def decades(values):
        return values // 10

    limit, extra = 50, trial.weight.to_numpy()  # noqa: F841
    data = trial.assign(a=trial.age // 10, b=(trial.age > 50) | (trial.female > 0))
    formula = """y ~ A |
        decades(age)  # a comment with a | in it
        + I((age > limit) | (female > 0))
    """
    assert_same(
        run(trial, formula, covariates="extra"), run(data, "y ~ A | a + b", covariates=["weight"])
    )


def test_interactions_and_matrices_as_modifiers(trial):
    crossed = trial.assign(
        both=trial.site + ":" + trial.female.astype(str), product=trial.age * trial.weight
    )
    assert_same(
        run(trial, "y ~ A | site:C(female) + age:weight"), run(crossed, "y ~ A | both + product")
    )
    assert len(run(trial, "y ~ A | bs(age, df=3)", covariates="site:weight").by_modifier()) == 3


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ A + age", "exactly one bar.*expected form"),
        ("y ~ A | age | site", "exactly one bar.*expected form"),
        ("y | A", "exactly one '~'"),
        ("y ~ A | 1", "no modifier"),
        ("y ~ A + female | age", "one treatment term.*expected form"),
        ("y ~ A | age + A", "treatment column 'A' is used again"),
        ("y ~ A | np.abs(y)", "outcome column 'y' is used again"),
        ("y ~ A | wieght", "Did you mean 'weight'"),
        ("y ~ A | Q('Age')", "Did you mean 'age'"),
        ("y ~ A | log(age)", r"log\(\), which is not defined"),
        ("y ~ A | np.log(age", "closing"),
        ("y ~ A | age + C(age)", "twice"),
        ("y ~ A | age +", "Cannot read the modifiers"),
    ],
)
def test_bad_formulas(trial, formula, message):
    with pytest.raises(ValueError, match=message):
        run(trial, formula)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda d: pd.concat([d, d.age], axis=1), "duplicated column 'age'"),
        (lambda d: d.assign(age=3), "modifier age is constant"),
        (lambda d: d.assign(site="a"), "modifier site is constant"),
        (lambda d: d.assign(y=1.5), "outcome y is constant"),
        (lambda d: d.assign(A=1), "only one arm"),
        (lambda d: d.assign(A=d.index < 2), "at least 5"),
        (lambda d: d[:6], "Only 6 rows"),
        (lambda d: d[:0], "Only 0 rows"),
        (lambda d: d.assign(age=np.nan), r"Only 0 rows.*age \(300\)"),
        (lambda d: d.assign(site=None), r"Only 0 rows.*site \(300\)"),
        (lambda d: d.assign(site=[f"id{i}x" for i in d.index]), "300 levels"),
        (lambda d: d.to_numpy(), "data must be"),
    ],
)
def test_data_that_cannot_be_tested(trial, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(change(trial))


@pytest.mark.parametrize("nuisance", ["spline", "glm", "hal", "boosting"])
@pytest.mark.parametrize("weighting", ["none", "plugin", "pooled"])
@pytest.mark.parametrize("effect", [5, 1, 0.1])
def test_rounding_error_is_no_evidence(trial, nuisance, weighting, effect):
    data = trial.assign(y=effect * trial.A)
    results = run(
        data,
        nuisance=nuisance,
        variance_weighting=weighting,
        folds=2 if nuisance == "boosting" else "auto",
    )
    assert results.pvalues["quantitative"] == results.pvalues["qualitative"] == 1
    assert results.params["ate"] == pytest.approx(effect)
    assert results.effect_bounds().max_effect_at_least == pytest.approx(effect)
    assert "not shown to vary" in text(results)
    assert (results.model.fit(delta=effect, n_boot=99).pvalues == 1).all()


@pytest.mark.parametrize(
    "option",
    [
        {"n_boot": 0},
        {"n_boot": 99.5},
        {"n_bot": 99},
        {"delta": np.nan},
        {"folds": 0},
        {"folds": 301},
        {"missing": "omit"},
        {"nuisance": "splines"},
        {"policy": Threshold},
        {"policy": "threshold"},
        {"policy": []},
        {"multipliers": "normal"},
        {"multipliers": np.ones((199, 7))},
        {"variance_weighting": None},
        {"recenter": "yes"},
        {"rng": -1},
        {"n_jobs": 0},
        {"progress": "on"},
        {"weights": np.ones(7)},
        {"cluster": "vilage"},
        {"horizon": 3},
        {"covariates": "y"},
    ],
)
def test_bad_options_are_named(trial, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        run(trial, **option)


@pytest.mark.parametrize("method", ["conf_int", "effect_bounds", "summary", "summary_frame"])
def test_bad_alpha(clean, method):
    with pytest.raises(ValueError, match=r"alpha=0\.05"):
        getattr(clean, method)(alpha=95)


def test_from_scores_inputs(trial):
    scores = trial.y.set_axis(trial.index + 100)
    expected = HetTest.from_scores(scores, trial.age.to_numpy()).fit(n_boot=99, rng=0)
    assert expected.scores.index.equals(scores.index)
    for modifiers in (
        trial.age,
        trial[["age"]],
        {"age": trial.age},
        list(trial.age),
        pl.from_pandas(trial[["age"]]),
    ):
        assert_same(HetTest.from_scores(list(scores), modifiers).fit(n_boot=99, rng=0), expected)
    for bad in (
        scores[:9],
        scores.where(trial.age.to_numpy() > 25),
        scores * np.inf,
        np.ones((300, 2)),
    ):
        with pytest.raises((ValueError, TypeError), match="scores"):
            HetTest.from_scores(bad, trial.age.to_numpy())

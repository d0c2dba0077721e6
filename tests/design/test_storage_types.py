"""However a library or a file stores a column, it gives the plain column's results."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same, make_trial, run

from hetest import HetTest
from hetest.policy import Threshold

pytestmark = pytest.mark.filterwarnings("error::hetest.exceptions.HetTestWarning")

SAS_ZERO = 5.397605346934028e-79


def nullable(values):
    return pd.arrays.FloatingArray(values, np.zeros(len(values), dtype=bool))


def with_nan(data, column, storage):
    """Put NaN, and not the library's own mark for a gap, in two rows of a column."""
    values = data[column].to_numpy(float, copy=True)
    values[[3, 77]] = np.nan
    if storage == "polars":
        return pl.from_pandas(data).with_columns(pl.Series(column, values))
    if storage == "arrow":
        return data.assign(**{column: pd.arrays.ArrowExtensionArray(pa.array(values))})
    return data.assign(**{column: nullable(values)})


@pytest.mark.parametrize("storage", ["nullable", "arrow", "polars"])
@pytest.mark.parametrize(
    "column", ["time", "died", "A", "age", "weight", "w", "village", "female", "keep", "p", "y"]
)
def test_nan_is_a_gap_in_every_role(trial, column, storage):
    data = trial.assign(time=np.exp(trial.y / 3), died=trial.index % 4 > 0, keep=trial.age > 22)
    data = data.assign(w=np.linspace(1, 2, 300), village=trial.index // 3, p=0.5)
    options = dict(covariates="weight", nuisance="glm", policy=Threshold(3), n_boot=19)
    options |= dict(weights="w", cluster="village", strata="female", subset="keep", propensity="p")
    options["formula"] = "y ~ A | age"
    if column != "y":
        options |= dict(formula="Surv(time, died) ~ A | age", horizon=3)
    found = run(with_nan(data, column, storage), **options)
    assert_same(found, run(data.drop([3, 77]), **options))


@pytest.mark.parametrize("storage", ["nullable", "arrow", "polars"])
def test_nan_beside_scores_and_in_new_rows(trial, storage):
    modifiers, rest = with_nan(trial[["age"]], "age", storage), trial.drop([3, 77])
    found = HetTest.from_scores(trial.y, modifiers).fit(n_boot=19, rng=0)
    assert_same(found, HetTest.from_scores(rest.y, rest[["age"]]).fit(n_boot=19, rng=0))
    predicted = run(trial, "y ~ A | I(age > 50)").positive.rule.predict(modifiers)
    assert list(np.flatnonzero(np.isnan(predicted))) == [3, 77]
    with pytest.raises(ValueError, match="scores is missing in 2 rows"):
        HetTest.from_scores(with_nan(trial, "y", storage)["y"], trial.age)


@pytest.mark.parametrize("dtype", [float, "Float64", object, "category"])
def test_zeros_of_a_sas_transport_file(trial, dtype):
    data = trial.drop(columns="site").assign(y=trial.y > 3.5, keep=trial.age > 25).astype(float)
    data["w"] = (data.index % 20).astype(float)
    read = data.replace(0.0, SAS_ZERO).astype(dict.fromkeys(["y", "A", "keep", "w"], dtype))
    options = dict(formula="y ~ A | C(female) + age", subset="keep")
    options |= {} if dtype == "category" else {"weights": "w"}
    found, expected = run(read, **options), run(data, **options)
    assert_same(found, expected)
    assert str(found.summary()) == str(expected.summary())
    assert_same(run(read, control=SAS_ZERO, **options), expected)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_keeps_its_decimals(trial, dtype):
    data = trial.assign(A=trial.A * 0.1, lab=(trial.age // 10) / 10)
    read = data.astype(dict.fromkeys(["A", "lab", "weight"], dtype))
    for formula in ("y ~ A | I(lab <= 0.3) + weight", "y ~ A | C(lab)", "y ~ A | lab"):
        found, expected = run(read, formula, treated=0.1), run(data, formula, treated=0.1)
        assert_same(found, expected)
        pd.testing.assert_frame_equal(found.subgroups(), expected.subgroups())
    assert_same(run(read, formula, treated=float(np.float32(0.1))), expected)


STAGES = ["Mild", "Moderate", "Advanced"]


def staged(n=300):
    data = make_trial(n)
    return data.assign(stage=np.array(STAGES)[(data.age - 20) // 20])


def listed(results):
    return list(results.subgroups().loc["stage"].index)


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_a_dict_keeps_the_order_of_its_columns(library):
    data = staged().astype({"stage": pd.CategoricalDtype(STAGES, ordered=True)})
    if library == "polars":
        columns = pl.from_pandas(data).cast({"stage": pl.Enum(STAGES)}).to_dict()
    else:
        table = pa.Table.from_pandas(data)
        columns = dict(zip(table.column_names, table.columns))
    columns["y"] = data.y.set_axis(data.index + 1000)  # the others have no index to match
    found = run(columns, "y ~ A | stage")
    assert_same(found, run(data, "y ~ A | stage"))
    assert listed(found) == STAGES


@pytest.mark.parametrize("nuisance", ["spline", "hal", "boosting"])
@pytest.mark.parametrize("formula", ["y ~ A | stage", "y ~ A | stage + weight + site"])
def test_a_category_is_listed_in_its_own_order(formula, nuisance):
    text = staged()
    data = text.astype({"stage": pd.CategoricalDtype(["unused", *STAGES])})
    found = run(data, formula, nuisance=nuisance)
    assert listed(found) == STAGES
    assert_same(found, run(text, formula, nuisance=nuisance), rtol=1e-6)


def test_other_ways_to_give_an_order_or_none():
    text = staged()
    assert listed(run(text, "y ~ A | C(stage, levels=STAGES)")) == STAGES
    in_polars = pl.from_pandas(text).cast({"stage": pl.Categorical})
    assert listed(run(in_polars, "y ~ A | stage")) == sorted(STAGES)


@pytest.mark.parametrize("n_rows", [600, 51_000])
def test_categories_on_dask(n_rows):
    data = staged(n_rows).sort_values("age", ignore_index=True)
    data = data.assign(code=data.age // 15, stage=pd.Categorical(data.stage, STAGES))
    # Dask does not know these categories, and each partition finds only its own.
    frame = dd.from_pandas(data, npartitions=3).astype({"code": "category"})
    options = dict(formula="y ~ A | stage + code", propensity=0.5, nuisance="glm", n_boot=19)
    found, expected = run(frame, **options), run(data.astype({"code": "category"}), **options)
    assert_same(found, expected, rtol=1e-6)
    assert list(found.subgroups().index) == list(expected.subgroups().index)
    assert listed(found) == STAGES
    with pytest.raises(ValueError, match="code has different types or ordered levels"):
        run(frame.assign(code=frame.code.cat.as_ordered()), **options)

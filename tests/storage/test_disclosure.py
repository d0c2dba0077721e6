"""No cell of under five people reaches a saved file or a report."""

import zipfile

import crossings
import numpy as np
import pandas as pd
import pytest
from helpers import make_trial, run
from test_privacy import contents, holds

from hetest import HetTest, het_test_arms, load
from hetest.policy import Subgroups, Threshold

pytestmark = pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
FIGURES = ["mean_treated", "mean_control", "effect", "std_error"]


def all_text(results, folder):
    results.save(folder / "fit")
    results.report(folder / "report.md")
    with zipfile.ZipFile(folder / "fit") as archive:
        document = archive.read("hetest.json").decode()
    return document + (folder / "report.md").read_text("utf-8") + str(results.summary())


def all_numbers(results, folder):
    arrays, numbers = contents(results, folder / "fit")
    return np.concatenate([numbers, *map(np.ravel, arrays)])


@pytest.mark.parametrize("seed, crossing", [*enumerate(crossings.crossings(21, 0))], ids=str)
def test_no_crossing_shows_a_small_cell(seed, crossing, tmp_path):
    outcome, features = crossing
    small = [("MRN7731", [0, 1, 1]), ("thin", [1] * 3 + [0] * 9), ("few", [0, 1] * 6)]
    data = crossings.study(features, seed, small)
    results = crossings.fit(data, outcome, features)
    text = all_text(results, tmp_path)
    assert "MRN7731" not in text
    loaded = load(tmp_path / "fit")
    table = (loaded[1] if "arms" in features else loaded).subgroups()
    column = crossings.OUTCOMES[outcome][0]
    if column.startswith("Surv"):
        known = (data.event == 1) | (data.time >= 1)
    else:
        known = data[column].notna()
    people = data[known & (data.A < 2)].groupby(["g", "A"]).person.nunique().unstack(fill_value=0)
    for level, row in table.loc["g"].iterrows():
        is_large = level in people.index and people.loc[level].min() >= 5
        assert row[FIGURES].notna().all() if is_large else row[FIGURES].isna().all(), level
    assert table.loc["g"].loc["thin", ["n", "n_treated"]].isna().all()
    assert not table[["n", "n_treated", "n_control"]].isin([1, 2, 3, 4]).any(axis=None)
    assert "| thin |  |  | withheld" in text


def test_two_arms_control_means_do_not_give_one_control(tmp_path):
    found = 0
    for seed in range(6):
        data = make_trial(240, seed).assign(arm=np.arange(240) % 3)
        data["weight"] += np.random.default_rng(seed).random(240) / 10
        results = het_test_arms("y ~ arm | weight", data, control=0, n_boot=39, rng=0)
        results.save(tmp_path / "fit")
        for fits in (results, load(tmp_path / "fit")):
            one, two = (
                (table.n_control * table.mean_control).cumsum().to_numpy()[:-1]
                for table in (fits[arm].subgroups() for arm in (1, 2))
            )
            is_told = holds(np.abs(one - two), data.y.abs())
            found += is_told
            assert fits is results or not is_told
    assert found  # the tables in memory do differ by one row


def test_rows_with_no_outcome_are_not_counted(tmp_path):
    data = make_trial(400)
    treated = data.index[(data.site == "west") & (data.A == 1)]
    data.loc[treated[1:], "y"] = np.nan
    results = run(data, missing="mar", n_boot=39)
    assert not holds(all_numbers(results, tmp_path), data.y[treated[0]])
    assert load(tmp_path / "fit").subgroups().loc[("site", "west"), FIGURES].isna().all()


def test_a_cluster_counts_as_one_person(tmp_path):
    data = make_trial(200).rename_axis("person").reset_index()
    data.loc[:7, "site"], data.loc[:7, "A"] = "small", [1] + [0] * 7
    results = run(pd.concat([data] * 10, ignore_index=True), cluster="person", n_boot=39)
    assert results.subgroups().loc[("site", "small"), "mean_treated"] == pytest.approx(data.y[0])
    assert not holds(all_numbers(results, tmp_path), data.y[0])
    assert "| small |  |  | withheld" in all_text(results, tmp_path)


def test_a_rule_that_holds_one_cluster_is_masked(tmp_path):
    scores = np.r_[2.345678, np.random.default_rng(0).normal(size=99) - 9].repeat(10)
    x, person = pd.Series(np.arange(100.0).repeat(10), name="x"), np.arange(100).repeat(10)
    model = HetTest.from_scores(scores, x, cluster=person)
    results = model.fit(policy=Threshold(), variance_weighting="none", n_boot=99, rng=0)
    assert results.params["positive"] == pytest.approx(scores[0] / 100)
    secrets = scores[0] * np.array([1, 0.01, np.sqrt(1000) / 100])
    assert not holds(all_numbers(results, tmp_path), secrets)
    assert str(load(tmp_path / "fit").positive.rule) == "no one"


@pytest.mark.parametrize(
    "column, options",
    [
        ("site", {"strata": "site"}),
        ("site", {"covariates": "site"}),
        ("arm", {"treated": "drug", "control": "placebo"}),
    ],
)
def test_a_label_in_a_warning_stays_out(column, options, tmp_path):
    data = make_trial().assign(arm=lambda d: np.where(d.A, "drug", "placebo"))
    data.loc[7, column] = "MRN7731"
    results = run(data, f"y ~ {'arm' if column == 'arm' else 'A'} | age", n_boot=39, **options)
    assert "MRN7731" in results.warnings[0]
    assert "MRN7731" not in all_text(results, tmp_path)
    assert "MRN7731" not in str(results.targeting().summary())
    assert len(load(tmp_path / "fit").warnings) == len(results.warnings)


def test_the_small_draws_of_a_copy_by_precision_keep_only_their_rank(tmp_path):
    noise, x = np.random.default_rng(0).normal(size=(2, 400))
    model = HetTest.from_scores(noise * np.exp(x), x)
    results = model.fit(
        policy=Threshold(9), variance_weighting="none", precision_weighting=True, n_boot=499, rng=0
    )
    draws = results.positive.components[1].null_distribution
    small = np.sort(draws[draws > 0])[:20]
    assert not holds(all_numbers(results, tmp_path), small)
    assert load(tmp_path / "fit").pvalues.equals(results.pvalues)


def test_a_loaded_rule_cannot_place_a_withheld_level(tmp_path):
    data = make_trial().assign(y=lambda d: d.y + 2 * d.A * (d.site == "west"))
    data.loc[:2, "site"] = "MRN7731"
    results = run(data, "y ~ A | site", policy=Subgroups(), n_boot=39)
    assert "MRN7731" not in all_text(results, tmp_path)
    predicted = load(tmp_path / "fit").quantitative.test_rule.predict(data)
    assert np.isnan(predicted[:3]).all()
    np.testing.assert_array_equal(predicted[3:], results.quantitative.test_rule.predict(data)[3:])


def test_a_histogram_has_no_bar_of_its_own_for_a_few_people(tmp_path):
    data = make_trial(400).assign(weight=lambda d: np.exp(d.weight / 10 - 7))
    results = run(data, "y ~ A | weight", n_boot=39)
    results.save(tmp_path / "fit")
    live, loaded = (
        fit.plot_cate().axes[0].patches[0].get_data().values
        for fit in (results, load(tmp_path / "fit"))
    )
    rows = loaded / loaded.sum() * round(live.sum() / live[live > 0].min())
    runs = np.split(rows, np.flatnonzero(~np.isclose(rows[1:], rows[:-1])) + 1)
    assert live[live > 0].min() < loaded[loaded > 0].min() * 5
    assert all(run.sum() == 0 or run.sum() > 5 - 1e-6 for run in runs)


@pytest.mark.parametrize("seed, crossing", [*enumerate(crossings.crossings(10, 1))], ids=str)
def test_no_crossing_shows_a_small_prespecified_level(seed, crossing, tmp_path):
    outcome, features = crossing
    data = crossings.study(features, seed, [("MRN7731", [0, 1, 1]), ("thin", [1] * 3 + [0] * 9)])
    data = data.assign(ward=data.g, g=data.site % 2)
    results = crossings.fit(data, outcome, features, subgroups={"Ward": "ward"}, n_boot=19)
    results.save(tmp_path / "fit")
    for fit in (results, loaded := load(tmp_path / "fit")):
        fit.manuscript(tmp_path / "paper.md")
        text = (tmp_path / "paper.md").read_text("utf-8")
        assert "MRN7731" not in text and "| thin |  |  | withheld" in text
    table = (loaded[1] if "arms" in features else loaded).subgroups().loc["Ward"]
    assert table.loc["thin", FIGURES].isna().all() and table.loc["a", FIGURES].notna().all()

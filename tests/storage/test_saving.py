"""Saved files and pickles."""

import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, make_trial, run

from hetest import HetTestResults, het_test_arms, load
from hetest.exceptions import UnavailableError
from hetest.policy import BasisExpansion, FiniteClass, LinearThreshold, Threshold, Tree

PLOTS = ["plot_cate", "plot_null", "plot_rule", "plot_delta", "plot_overlap"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.hetest"
    results = run(make_trial(), "y ~ A | age + weight + site")
    results.save(path)
    return results, path


def test_loaded_results_are_the_same(saved):
    results, loaded = saved[0], HetTestResults.load(saved[1])
    assert str(loaded.summary()) == str(results.summary()) and loaded.seed == 1
    for alpha in (0.05, 0.137):
        pd.testing.assert_frame_equal(loaded.summary_frame(alpha), results.summary_frame(alpha))
    assert loaded.effect_bounds(0.1) == results.effect_bounds(0.1)
    pd.testing.assert_frame_equal(loaded.by_modifier(), results.by_modifier())
    np.testing.assert_array_equal(
        np.sort(loaded.negative.null_distribution), np.sort(results.negative.null_distribution)
    )
    with pytest.raises(UnavailableError, match="no rows"):
        loaded.scores  # noqa: B018


def test_an_unsaved_level_gets_a_slightly_wider_bound(saved):
    exact, wider = saved[0].effect_bounds(0.2), load(saved[1]).effect_bounds(0.2)
    assert 0 <= exact.max_effect_at_least - wider.max_effect_at_least < 0.1
    assert 0 <= wider.min_effect_at_most - exact.min_effect_at_most < 0.1


@pytest.mark.parametrize("policy", [Tree(), LinearThreshold(3), BasisExpansion()])
def test_loaded_rules_predict(trial, policy, tmp_path):
    results = run(trial, "y ~ A | age + weight + C(female)", policy=policy, n_boot=39)
    results.save(tmp_path / "fit")
    rule = load(tmp_path / "fit").negative.rule
    np.testing.assert_array_equal(rule.predict(trial), results.negative.rule.predict(trial))


def test_a_file_holds_no_rows(tmp_path):
    data = make_trial(1013).assign(
        weight=lambda d: d.weight + np.random.default_rng(0).random(1013)
    )
    results = run(data, "y ~ A | weight", policy=Threshold(), weights=np.linspace(1, 2, 1013))
    results.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        arrays = [np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()[1:]]
    assert max(max(array.shape) for array in arrays if len(array) != 4000) < 1000
    stored = np.concatenate([array.ravel() for array in arrays])
    assert not np.isin(np.r_[data.y, data.weight, results.scores], stored).any()


def test_a_new_process_needs_neither_the_data_nor_the_callers_functions(trial, tmp_path):
    def decades(age):
        return age / 10

    policy = [Threshold(), FiniteClass([lambda d: d.iloc[:, 0] > 0])]
    results = run(trial, "y ~ A | center(decades(age))", policy=policy)
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(results))
    results.save(tmp_path / "fit.hetest")
    script = f"""
import pickle, hetest, matplotlib
matplotlib.use("agg")
pickled = pickle.load(open("fit.pickle", "rb"))
assert pickled.positive.rule.predict({{"age": [20, 79]}}).tolist() == [0, 1]
for results in (pickled, hetest.load("fit.hetest")):
    print(results.summary(), results.conf_int(), sep="\\n")
    assert all(getattr(results, plot)().axes for plot in {PLOTS})
"""
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout == f"{results.summary()}\n{results.conf_int()}\n" * 2, done.stderr
    with pytest.raises(UnavailableError, match="do not run the formula"):
        load(tmp_path / "fit.hetest").positive.components[0].rule.predict(trial)


def test_models_and_rules_pickle_too(trial):
    results = run(trial, "y ~ A | np.log(age)")
    model, rule = pickle.loads(pickle.dumps((results.model, results.positive.rule)))
    assert model.fit(n_boot=199).pvalues.equals(results.pvalues)
    np.testing.assert_array_equal(rule.predict(trial), results.positive.rule.predict(trial))


def test_damaged_and_newer_files(saved, tmp_path):
    content, path = saved[1].read_bytes(), tmp_path / "bad"
    flipped = content[:3000] + bytes([content[3000] ^ 1]) + content[3001:]
    for damaged in (b"", content[: len(content) // 2], flipped, pickle.dumps([1])):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("hetest.json", json.dumps({"version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade hetest"):
        load(path)


def test_a_failed_save_leaves_the_earlier_file(saved, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    path.write_text("earlier")

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        saved[0].save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder"):
        saved[0].save(tmp_path / "absent" / "fit")


def test_format_version_1_still_opens(tmp_path):
    """Never regenerate these two files: every release must open what an earlier one saved."""
    folder = ROOT / "tests" / "data"
    results, expected = (
        load(folder / "version1.hetest"),
        json.loads((folder / "version1.json").read_text()),
    )
    np.testing.assert_allclose(results.pvalues, expected["pvalues"])
    np.testing.assert_allclose(results.conf_int(), expected["conf_int"])
    np.testing.assert_allclose(results.by_modifier(), expected["by_modifier"])
    assert results.effect_bounds().max_effect_at_least == expected["max_effect_at_least"]
    assert [str(test.rule) for test in results.quantitative.components] == expected["rules"]
    new_data = expected["new_data"] | {
        "when": pd.to_datetime(expected["new_data"]["when"], unit="D")
    }
    predicted = [test.rule.predict(new_data) for test in results.quantitative.components[:-1]]
    np.testing.assert_allclose(predicted, expected["predicted"])
    assert "300 rows" in str(results.summary())
    assert all(getattr(results, plot)().axes for plot in PLOTS)


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    "old, new", [('"seed": 1', '"seed": "<script>"'), ('"nobs": 300', '"nobs": 1.5')]
)
def test_an_edited_file_is_checked(saved, tmp_path, released, old, new):
    original = ROOT / "tests" / "data" / "version1.hetest" if released else saved[1]
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(tmp_path / "edited", "w") as edited:
        for name in source.namelist():
            content = source.read(name)
            is_document = name.endswith(".json")
            edited.writestr(name, content.decode().replace(old, new) if is_document else content)
    with pytest.raises(ValueError, match=r"is damaged.*analysis/(seed|nobs) is of the wrong type"):
        load(tmp_path / "edited")


def test_saving_a_loaded_copy_changes_nothing(saved, tmp_path):
    load(saved[1]).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved[1].read_bytes()


def test_a_file_of_format_2_opens_whole():
    """Never regenerate these two files either. They hold two arms, as ratios, with kept gaps."""
    folder = ROOT / "tests" / "data"
    arms = load(folder / "version2.hetest")
    expected = json.loads((folder / "version2.json").read_text())
    np.testing.assert_allclose(arms.pvalues, expected["pvalues"])
    results = arms["high"]
    for name in ("conf_int", "by_modifier", "subgroups", "projection", "out_of_sample", "balance"):
        np.testing.assert_allclose(getattr(results, name)(), np.array(expected[name], float))
    assert [str(rule) for rule in results.confirmed().rule] == expected["confirmed"]
    assert "Rows that lack age were kept" in " ".join(str(arms.summary()).split())
    assert all(getattr(results, plot)().axes for plot in (*PLOTS, "plot_forest"))


def test_the_results_of_several_arms_can_be_pickled():
    data = make_trial(450).assign(arm=np.arange(450) % 3)
    results = het_test_arms("y ~ arm | age + site", data, control=0, n_boot=39, rng=0)
    again = pickle.loads(pickle.dumps(results))
    assert again.pvalues.equals(results.pvalues) and str(again.summary()) == str(results.summary())

"""Dask frames, on a cluster of worker processes on loopback."""

import itertools
import os
import pickle

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, make_trial, run

from hetest import load
from hetest.exceptions import UnavailableError
from hetest.policy import FiniteClass, LinearThreshold, Threshold, Tree
from hetest.simulation import SETTINGS, run_study

FORMULA = "y ~ A | age + np.log(weight) + site"


@pytest.fixture(scope="module")
def client():
    settings = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def frames(client, tmp_path_factory):
    """Sorted partitions: some hold one arm or lack a level, one is empty, one all missing."""
    data = make_trial(60_000).sort_values(["A", "site", "age"], ignore_index=True)
    data = data.assign(w=1.0 + data.female, p=0.5, keep=data.age > 25, y=data.y > 3.5)
    data.loc[20_000:20_099, "weight"] = np.nan
    folder, edges = (
        tmp_path_factory.mktemp("parquet"),
        [0, 9000, 9000, 20_000, 20_100, 41_000, 60_000],
    )
    parts = []
    for number, (start, stop) in enumerate(itertools.pairwise(edges)):
        data[start:stop].to_parquet(folder / f"{number}.parquet")
        parts.append(dask.delayed(pd.read_parquet)(folder / f"{number}.parquet"))
    # dd.read_parquet would merge such small files into fewer partitions.
    return data, dd.from_delayed(parts, meta=data[:0]), dd.read_parquet(folder)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nuisance": "glm", "folds": 1, "weights": "w", "subset": "keep", "policy": Tree(2, 3)},
        {"propensity": "p", "policy": [LinearThreshold(3), FiniteClass(["site == 'east'"])]},
    ],
)
def test_dask_agrees_with_memory(frames, options):
    expected, found = (run(frame, FORMULA, **options) for frame in frames[:2])
    assert_same(found, expected, rtol=1e-7)
    assert str(found.summary()) == str(expected.summary())
    np.testing.assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-6)


def test_results_work_as_usual(frames, tmp_path):
    expected, found = (run(frame, "y ~ A | age + site", propensity=0.5) for frame in frames[:2])
    found.save(tmp_path / "fit")
    for results in (load(tmp_path / "fit"), pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(results.by_modifier(), expected.by_modifier())
        curves = (each.plot_cate().axes[0].lines[0].get_ydata() for each in (results, expected))
        np.testing.assert_allclose(*curves, atol=1e-8)
    with pytest.raises(UnavailableError, match="stay on its workers"):
        found.scores  # noqa: B018


def test_stateful_transforms_are_agreed(frames):
    formula = "y ~ A | I(standardize(age) > 0.5)"
    expected, found = (run(frame, formula, propensity=0.5) for frame in frames[::2])
    assert_same(found, expected, rtol=1e-7)
    with pytest.raises(ValueError, match="depends on other rows"):
        run(frames[1], "y ~ A | I(age - age.mean())")


def test_losing_a_worker_changes_nothing(frames, client, tmp_path):
    driver, folder = os.getpid(), str(tmp_path)

    def fatal_once(age):
        # Far enough in to be among the regression's passes.
        if os.getpid() != driver:
            with open(f"{folder}/calls", "ab") as file:
                file.write(b".")
                if file.tell() >= 14 and not os.path.exists(f"{folder}/ended"):
                    os.mkdir(f"{folder}/ended")
                    os._exit(1)
        return age

    survived = run(frames[1], "y ~ A | fatal_once(age)", propensity=0.5)
    assert (tmp_path / "ended").exists()
    client.wait_for_workers(2)
    calm = run(frames[1], "y ~ A | age", propensity=0.5)
    np.testing.assert_array_equal(survived.params, calm.params)
    np.testing.assert_array_equal(
        survived.positive.null_distribution, calm.positive.null_distribution
    )


@pytest.mark.parametrize(
    "options",
    [
        {"nuisance": "hal"},
        {"folds": 5},
        {"cluster": "age"},
        {"missing": "mar"},
        {"weights": np.ones(60_000)},
        {"multipliers": "rademacher"},
        {"policy": Threshold()},
        {"policy": FiniteClass(["age > age.mean()"])},
        {"formula": "Surv(weight, y) ~ A | age", "horizon": 70},
    ],
)
def test_options_that_cannot_run_this_way(frames, options):
    with pytest.raises(ValueError, match="Dask frame"):
        run(frames[1], **{"formula": "y ~ A | age", **options})


def test_the_study_runner_on_joblibs_dask_backend(client):
    arguments = dict(methods={"quick": {"n_boot": 39}}, n_sims=25, rng=0)
    with joblib.parallel_config(backend="dask"):
        on_dask = run_study(SETTINGS[4], 80, **arguments)
    pd.testing.assert_frame_equal(
        on_dask.replicates, run_study(SETTINGS[4], 80, n_jobs=1, **arguments).replicates
    )

"""Dask frames, on a cluster of worker processes on loopback."""

import itertools
import os
import pickle
import platform
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, make_trial, run

from hetest import het_test_arms, load
from hetest.design.tables._allocator import reusing_memory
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
        {"weights": np.ones(60_000)},
        {"multipliers": "rademacher"},
        {"policy": Threshold()},
        {"policy": FiniteClass(["age > age.mean()"])},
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


@pytest.fixture(scope="module")
def events(client):
    """Users with many rows, scattered over the partitions, in every kind of study at once."""
    data, rng = make_trial(56_000, 1).drop(columns="weight"), np.random.default_rng(2)
    user, time = (
        rng.integers(3000, size=56_000),
        rng.exponential(np.exp(-data.age / 50 + data.A / 3)),
    )
    data = data.assign(
        user=[f"u{each}" for each in user],
        region=user % 40,
        by_user=user % 2,
        pair=np.arange(56_000) % 28_000,
        in_pair=np.arange(56_000) // 28_000,
        arm=rng.integers(3, size=56_000),
        sold=(data.y > 4) * data.y,
        seen=data.y.mask(rng.random(56_000) < 0.1 + 0.1 * data.A),
        lab=data.age.mask(data.index < 15_000),
        visit=np.ceil(time * 5),
        status=rng.choice(3, 56_000, p=[0.2, 0.6, 0.2]),
    )
    return data, dd.from_pandas(data, npartitions=4)


@pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ by_user | age + site", {"cluster": "user"}),
        ("y ~ A | age", {"cluster": "region", "covariates": "C(region)"}),
        ("y ~ A | age", {"strata": ["site", "female"]}),
        ("y ~ in_pair | age", {"strata": "pair", "subset": "female"}),
        ("y ~ in_pair | female", {"strata": "pair"}),
        ("sold ~ A | age + site", {"scale": "ratio"}),
        ("seen ~ A | lab", {"missing": "mar", "missing_covariates": "keep"}),
        ("Surv(visit, status) ~ A | site", {"horizon": 3, "cause": 1, "propensity": 0.5}),
    ],
)
def test_every_design_agrees_with_memory(events, formula, options):
    expected, found = (run(frame, formula, n_boot=39, **options) for frame in events)
    assert_same(found, expected, rtol=1e-6)
    assert str(found.summary()) == str(expected.summary())
    pd.testing.assert_frame_equal(found.subgroups(), expected.subgroups())
    pd.testing.assert_frame_equal(found.projection(), expected.projection())
    pd.testing.assert_series_equal(found.out_of_sample(), expected.out_of_sample())


@pytest.mark.parametrize("n_rows", [3000, 56_000])
def test_arms_agree_with_memory(events, n_rows):
    data, options = events[0][:n_rows], dict(control=0, cluster="user", n_boot=39, rng=1)
    frames = data, dd.from_pandas(data, npartitions=3)
    expected, found = (het_test_arms("y ~ arm | age", frame, **options) for frame in frames)
    pd.testing.assert_frame_equal(found.pvalues, expected.pvalues)


@pytest.mark.parametrize(
    ("n_rows", "formula", "most"), [(56_000, "age", 4), (56_000, "age + site", 5), (900, "age", 1)]
)
def test_the_passes_are_few(events, n_rows, formula, most):
    reads = []

    def read():
        reads.append(1)
        return events[0][:n_rows]

    with dask.config.set(scheduler="synchronous"):
        run(
            dd.from_delayed([dask.delayed(read)()], meta=events[0][:0], verify_meta=False),
            f"female ~ A | {formula}",
        )
    assert len(reads) == most


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
def test_a_task_leaves_the_workers_trimming_as_it_was(monkeypatch):
    settings = {}
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setattr("ctypes.CDLL", lambda name: SimpleNamespace(mallopt=settings.__setitem__))
    with pytest.raises(ZeroDivisionError), reusing_memory():
        assert settings[-1] > 65536
        raise ZeroDivisionError
    assert settings[-1] == 65536

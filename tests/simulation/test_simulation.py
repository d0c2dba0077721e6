"""The paper's designs and the study runner."""

import itertools
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hetest.exceptions import CalibrationWarning, DataWarning
from hetest.policy import FiniteClass, Subgroups
from hetest.simulation import MULTIVARIABLE_SETTINGS, SETTINGS, Scenario, power_curve, run_study

QUICK = {"quick": {"n_boot": 39}}


def test_estimands_by_calculus():
    np.testing.assert_allclose(SETTINGS[1].estimands(), [0.75, 0, 0, 0.75, 0], atol=1e-8)
    np.testing.assert_allclose(SETTINGS[4].estimands(), [0, 1, 0.5, 0.5, -0.5], atol=1e-8)
    assert SETTINGS[2].estimands()["ate"] == pytest.approx(15 / 16)
    assert SETTINGS[3].estimands()["quantitative"] == pytest.approx(4 / 3**1.5)
    assert SETTINGS[5].estimands()["negative"] == pytest.approx(-4 / np.pi)
    assert MULTIVARIABLE_SETTINGS[2].estimands()["ate"] == pytest.approx(5 / 12)
    assert MULTIVARIABLE_SETTINGS[3].estimands()["positive"] == pytest.approx(0.25)


@pytest.mark.parametrize("setting", [*SETTINGS.values(), *MULTIVARIABLE_SETTINGS.values()])
def test_the_data_follow_the_design(setting):
    d = setting.sample(100_000, rng=0)
    first = (d.x1 + d.x4 + np.sign(d.x5) * d.x5**2) / 2 if setting.multivariable else d.x1
    noise = d.y - first - 1 / (1 + np.exp(-(d.x2 + d.x3) / 2)) - d.A * d.effect
    assert stats.kstest(noise / 3, "norm").pvalue > 1e-3
    assert np.mean((d.A - 0.5) * np.sin(np.pi * d.x2)) == pytest.approx(1 / 32, abs=0.005)
    assert d.effect.clip(0).mean() == pytest.approx(setting.estimands()["positive"], abs=0.025)


def test_workers_and_neighbours_change_nothing():
    both = run_study([SETTINGS[1], SETTINGS[4]], [80, 100], QUICK, n_sims=22, rng=0, n_jobs=2)
    alone = run_study(SETTINGS[4], 100, QUICK, n_sims=22, rng=0, n_jobs=1)
    pd.testing.assert_frame_equal(both.replicates[66:].reset_index(drop=True), alone.replicates)
    row = alone.rates(0.2).set_index("test").loc["quantitative"]
    assert row.rate == np.mean(alone.replicates.quantitative <= 0.2)
    assert row.mc_error == pytest.approx(np.sqrt(row.rate * (1 - row.rate) / 22))


def test_a_study_resumes(tmp_path):
    calls, stop_at = [], [30]

    def method(model):
        calls.append(1)
        if len(calls) == stop_at[0]:
            raise KeyboardInterrupt
        return {"quantitative": model.scores.mean()}

    path, options = tmp_path / "study.jsonl", dict(methods={"m": method}, n_sims=45, n_jobs=1)
    with pytest.raises(KeyboardInterrupt):
        run_study(SETTINGS[1], 80, checkpoint=path, **options)
    with path.open("a") as file:
        file.write('\n{"seed": 1, "scen')
    resumed = run_study(SETTINGS[1], 80, checkpoint=path, **options)
    assert len(calls) == 30 + 25
    fresh = run_study(SETTINGS[1], 80, rng=resumed.seed, **options)
    pd.testing.assert_frame_equal(resumed.replicates, fresh.replicates)
    with pytest.raises(ValueError, match="another seed"):
        run_study(SETTINGS[1], 80, checkpoint=path, rng=resumed.seed + 1, **options)


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("a,b\n")
    with pytest.raises(ValueError, match="not a checkpoint"):
        run_study(SETTINGS[1], 80, checkpoint=path)
    assert path.read_text() == "a,b\n"


def test_refusals_are_counted():
    def sometimes_constant(n, rng):
        return SETTINGS[1].sample(n, rng).assign(x3=lambda d: d.x3 * rng.integers(2))

    scenario = Scenario("s", sometimes_constant, "y ~ A | x3")
    row = run_study(scenario, 80, QUICK, n_sims=12, rng=0, n_jobs=1).rates().iloc[0]
    assert 0 < row.refused == 12 - row.n_sims
    with pytest.raises(ValueError, match=r"Every data set.*Only 5 rows"):
        run_study(scenario, 5, QUICK, n_sims=2, n_jobs=1)


def test_planned_power_is_near_the_textbook_value():
    curve = power_curve(
        lambda d: 0.6 * d["group"],
        [200, 500],
        modifiers=lambda n, rng: {"group": rng.integers(2, size=n)},
        fit_options={"policy": Subgroups(), "n_boot": 199},
        n_sims=100,
        rng=0,
        n_jobs=1,
    )
    textbook = stats.norm.cdf(0.6 * np.sqrt(curve.index / 16) - 1.96)
    assert (
        np.abs(curve.quantitative - textbook) < 3.5 * np.sqrt(textbook * (1 - textbook) / 100)
    ).all()


def test_a_refused_trial_does_not_reject():
    options = dict(
        modifiers=lambda n, rng: {"group": rng.random(n) < 0.05}, n_sims=40, rng=0, n_jobs=1
    )
    curve = power_curve(lambda d: 9 * d["group"], [100, 400], **options)
    assert curve.refused[100] == 40 and curve.quantitative[100] == 0 and "warned" in curve
    assert curve.quantitative[400] == pytest.approx(1 - curve.refused[400] / 40)
    assert curve.quantitative[400] == pytest.approx(stats.binom.sf(24, 400, 0.05), abs=0.17)
    with pytest.warns(DataWarning, match="Every data set was refused"):
        assert power_curve(lambda d: d["group"], [100], **options).refused[100] == 40
    with pytest.raises(ValueError, match="n_boot"):
        power_curve(lambda d: d["group"], [100], fit_options={"n_boot": 0}, **options)


@pytest.mark.parametrize("effect, rule", [(0.003, "x > 0"), (0.001, "x > 0.5")])
def test_a_checkpoint_notices_a_small_change(tmp_path, effect, rule):
    def curve(effect, rule):
        fit_options = {"policy": FiniteClass([rule]), "n_boot": 19}
        study = dict(n_sims=20, rng=0, n_jobs=1, checkpoint=tmp_path / "study.jsonl")
        rare = dict(baseline=0.02, noise_sd=None, fit_options=fit_options)
        return power_curve(lambda d: effect * (d.x > 0), [1000], **rare, **study)

    assert curve(0.001, "x > 0").equals(curve(0.001, "x > 0"))
    with pytest.raises(ValueError, match="another seed, design or options"):
        curve(effect, rule)


def test_a_warning_is_counted_while_another_thread_draws_its_data():
    # pandas uses catch_warnings, which on leaving puts back the whole process's earlier state.
    entered, fitting, left = threading.Event(), threading.Event(), threading.Event()
    calls = itertools.count()

    def generate(n, rng):
        if threading.current_thread() is not threading.main_thread():
            if next(calls) == 0:
                with warnings.catch_warnings():
                    entered.set()
                    fitting.wait(60)
                left.set()
            entered.wait(60)
        return SETTINGS[1].sample(n, rng)

    def always_warns(model):
        fitting.set()
        left.wait(60)
        warnings.warn("unsure", CalibrationWarning, stacklevel=1)
        return {"p": 1.0}

    scenario = Scenario("s", generate, "y ~ A | x3", {"nuisance": "glm"})
    with joblib.parallel_config(backend="threading"):
        study = run_study(scenario, 200, {"warns": always_warns}, n_sims=21, rng=0, n_jobs=2)
    assert study.replicates.warned.all()


def test_warnings_are_counted_on_threads():
    def sometimes_thin(n, rng):
        return SETTINGS[1].sample(n, rng).assign(A=np.arange(n) < rng.choice([20, n // 2]))

    arguments = dict(sizes=120, methods=QUICK, n_sims=60, rng=0)
    scenario = Scenario("s", sometimes_thin, "y ~ A | x3")
    with joblib.parallel_config(backend="threading"):
        on_threads = run_study(scenario, n_jobs=3, **arguments).replicates.warned
    assert on_threads.equals(run_study(scenario, n_jobs=1, **arguments).replicates.warned)
    assert 0.2 < on_threads.mean() < 0.8

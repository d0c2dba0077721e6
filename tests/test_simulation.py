"""The paper's designs and the study runner."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hetest.policy import Subgroups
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

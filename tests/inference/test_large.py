"""The path for many rows, and what importing the package loads."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, assert_same, make_trial, run
from scipy import stats

from hetest import HetTest
from hetest.inference import _tally
from hetest.nuisance import _linear_fit
from hetest.policy import Threshold


@pytest.mark.parametrize("clustered", [False, True])
def test_block_draws_have_the_distribution_of_row_draws(clustered):
    rng, n = np.random.default_rng(0), 44_000 if clustered else 22_000
    x = rng.uniform(size=(n, 2))
    scores = rng.normal(size=n // 2).repeat(2) * (1 + 3 * x[:, 0]) + x[:, 1]
    model = HetTest.from_scores(
        scores, x, weights=1 + x[:, 1], cluster=np.arange(n) // (1 + clustered)
    )
    options = dict(policy=Threshold(10), delta=0.5, n_boot=3000, rng=0)
    blocks, rows = model.fit(**options), model.fit(multipliers="rademacher", **options)
    assert "blocks" in str(blocks.summary()) and "blocks" not in str(rows.summary())
    np.testing.assert_allclose(blocks.params, rows.params)
    for name in ("quantitative", "positive", "negative"):
        draws = (getattr(results, name).null_distribution for results in (blocks, rows))
        assert stats.ks_2samp(*draws).statistic < 0.05


def test_chunks_and_threads_change_nothing(monkeypatch):
    data = make_trial(60_000)
    whole = run(data, n_jobs=1)
    np.testing.assert_array_equal(whole.scores, run(data, n_jobs=2).scores)
    monkeypatch.setattr(_tally, "_CHUNK_ROWS", 7001)
    monkeypatch.setattr(_linear_fit, "_CELLS_A_CHUNK", 10**7)
    assert_same(whole, run(data))


def test_the_default_call_loads_nothing_heavy():
    script = """
import sys, hetest
heavy = {"matplotlib", "numba", "dask", "sklearn", "scipy.optimize"}
assert not heavy & set(sys.modules)
data = hetest.simulation.SETTINGS[4].sample(200, rng=0)
str(hetest.het_test("y ~ A | x1 + x3", data, n_boot=99).summary())
assert not heavy & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

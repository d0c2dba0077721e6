"""strata=: the groups within which treatment was randomised."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, run
from scipy import stats

from hetest.exceptions import DataWarning


def blocks(n_blocks, size, seed=0, treated=lambda block: 1):
    """Blocks whose levels dwarf the noise; the effect is 0.5 for all."""
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(n_blocks), size)
    level, x = rng.normal(size=(2, n_blocks))[:, block]
    arm = (np.tile(np.arange(size), n_blocks) < treated(block)) * 1
    y = 100 + 5 * level + 0.5 * arm + rng.normal(size=len(block))
    return pd.DataFrame(
        {"block": block, "x": x, "z": rng.normal(size=len(block)), "A": arm, "y": y}
    )


@pytest.mark.parametrize("n_pairs", [40, 1500])
def test_pairs_give_the_paired_t_interval(n_pairs):
    data = blocks(n_pairs, 2)
    paired = stats.ttest_rel(data.y[data.A == 1], data.y[data.A == 0]).confidence_interval()
    results = run(data.sample(frac=1, random_state=0), "y ~ A | x", strata="block")
    np.testing.assert_allclose(results.conf_int().loc["ate"], paired)


@pytest.mark.parametrize("nuisance", ["spline", "glm", "hal"])
@pytest.mark.parametrize(("count", "size"), [(4, 300), (60, 20)])
def test_unequal_allocation_gives_the_stratified_difference(count, size, nuisance):
    data = blocks(count, size, treated=lambda block: np.where(block % 2, 0.2, 0.7) * size)
    data["y"] += 10 * (data.block % 2)
    by_arm = data.groupby(["block", "A"]).y
    error = np.sqrt((by_arm.var() / by_arm.size()).sum()) / count
    results = run(data, "y ~ A | z", strata="block", nuisance=nuisance)
    assert results.params["ate"] == pytest.approx(
        by_arm.mean().unstack().diff(axis=1)[1].mean(), abs=error / 5
    )
    assert np.ptp(results.conf_int().loc["ate"]) / 3.92 == pytest.approx(error, rel=0.08)
    assert not results.warnings


def test_a_name_a_list_and_an_array_are_alike():
    data = blocks(12, 40, treated=lambda block: 20).assign(
        a=lambda d: d.block // 3, b=lambda d: d.block % 3
    )
    expected = run(data, "y ~ A | z", strata="block")
    for strata in (
        ["a", "b"],
        data[["a", "b"]],
        data.block.to_numpy(),
        list(data.block.astype(str)),
    ):
        assert_same(run(data, "y ~ A | z", strata=strata), expected)


def test_pairs_of_clusters_are_the_units():
    data = blocks(40, 20, treated=lambda block: 10).assign(village=lambda d: 2 * d.block + d.A)
    data["y"] += np.random.default_rng(1).normal(size=80)[data.village]
    means = data.groupby(["block", "A"]).y.mean().unstack()
    results = run(data, "y ~ A | x", strata="block", cluster="village")
    paired = stats.ttest_rel(means[1], means[0]).confidence_interval()
    np.testing.assert_allclose(results.conf_int().loc["ate"], paired)
    alike = run(data, "y ~ A | x", strata="block", cluster="block")
    np.testing.assert_allclose(alike.conf_int().loc["ate"], paired)


def test_large_strata_of_clusters_keep_their_clusters():
    data = blocks(3, 400, treated=lambda block: 200).assign(village=np.arange(1200) // 20)
    results = run(data, "y ~ A | z", strata="block", cluster="village")
    assert "3 strata" in str(results.summary()) and "60 clusters" in " ".join(
        str(results.summary()).split()
    )


def test_small_and_large_strata_together():
    pairs, site = blocks(100, 2), blocks(1, 200, 1, lambda block: 100).assign(block=-1)
    results = run(pd.concat([pairs, site], ignore_index=True), "y ~ A | x", strata="block")
    assert np.ptp(results.conf_int().loc["ate"]) / 3.92 == pytest.approx(0.1, rel=0.2)


def test_a_shift_of_the_outcome_changes_nothing_within_blocks():
    data = blocks(100, 4, treated=lambda block: 2)
    assert_same(
        *(run(data.assign(y=data.y + by), "y ~ A | z", strata="block") for by in (0, 1000)),
        rtol=1e-6,
    )


def test_strata_with_one_arm_are_named_and_left_out():
    data = blocks(60, 2).assign(block=lambda d: "pair " + d.block.astype(str))
    data.loc[[14, 15], "A"], data.loc[40, "y"] = 1, np.nan
    with pytest.warns(DataWarning, match="3 rows.*'pair 7', 'pair 20'"):
        results = run(data, "y ~ A | x", strata="block")
    assert_same(results, run(data.drop([14, 15, 40, 41]), "y ~ A | x", strata="block"))
    assert list(results.scores.index) == list(data.drop([14, 15, 40, 41]).index)


@pytest.mark.parametrize(
    ("strata", "message"),
    [("A", "No stratum holds both arms"), ([], "empty list"), ("blok", "Did you mean 'block'")],
)
def test_bad_strata_are_refused(strata, message):
    with pytest.raises(ValueError, match=message):
        run(blocks(30, 2), "y ~ A | x", strata=strata)

"""Whom to treat first, against a literal reading of grf's definitions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import make_trial, run

from hetest import HetTest, load
from hetest.exceptions import UnavailableError


def literal(scores, priority, weights):
    """Return the gain at each row, AUTOC and Qini. Tied priorities share their mean score."""
    rows = pd.DataFrame({"w": weights, "ws": weights * scores, "priority": priority})
    tied = rows.groupby("priority").transform("sum")
    rows = rows.assign(s=tied.ws / tied.w).sort_values("priority", ascending=False)
    share = rows.w.cumsum() / rows.w.sum()
    toc = (rows.w * rows.s).cumsum() / rows.w.cumsum() - np.average(scores, weights=weights)
    gain = np.interp(np.arange(1, 21) / 20, share, (rows.w * rows.s).cumsum() / rows.w.sum())
    return gain, np.average(toc, weights=rows.w), np.average(share * toc, weights=rows.w)


@pytest.fixture(scope="module")
def data():
    return make_trial(1500).assign(price=lambda d: 0.2 + 0.6 * d.female)


@pytest.fixture(scope="module")
def results(data):
    return run(data, "y ~ A | age + weight + site", propensity=0.5)


@pytest.mark.parametrize("n_values, has_weights", [(4, False), (10**9, False), (10**9, True)])
def test_a_given_priority_has_grfs_areas(n_values, has_weights):
    rng = np.random.default_rng(0)
    priority, weights = rng.integers(n_values, size=333), rng.uniform(1, 1 + 2 * has_weights, 333)
    scores = priority / n_values + rng.normal(size=333)
    model = HetTest.from_scores(scores, rng.normal(size=333), weights=weights)
    found = model.fit(n_boot=9).targeting(priority)
    gain, *areas = literal(scores, priority, weights)
    np.testing.assert_allclose(found.curve.gain, gain)
    np.testing.assert_allclose([found.autoc.estimate, found.qini.estimate], areas)
    np.testing.assert_allclose(
        found.curve.over_random, gain - found.curve.index * gain[-1], atol=1e-12
    )


def test_standard_errors_are_the_bootstraps(results, data):
    found, scores = results.targeting("age"), results.scores.to_numpy()
    samples = np.random.default_rng(0).integers(len(data), size=(300, len(data)))
    areas = [literal(scores[x], data.age.to_numpy()[x], np.ones(len(x)))[1:] for x in samples]
    widths = [each.upper - each.lower for each in (found.autoc, found.qini)]
    np.testing.assert_allclose(widths, 3.92 * np.std(areas, axis=0), rtol=0.15)
    assert found.qini.pvalue < 1e-6


def test_the_learned_priority_finds_the_effect(results):
    found, new = results.targeting(), make_trial(4000, 1)
    assert np.abs(found.priority(new) - (new.age - 50) / 20).mean() < 0.15
    assert found.assign(new, 0.2).mean() == pytest.approx(0.2, abs=0.03)
    assert new.age[found.assign(new, 0.2) == 1].min() > 62
    np.testing.assert_array_equal(found.assign(new[:5], 0.2), found.assign(new, 0.2)[:5])
    assert found.curve.gain[1.0] == pytest.approx(results.params["ate"])
    text = " ".join(str(found.summary()).split())
    assert "Yes. Treating the top fifth" in text and "beats treating everyone" in text
    assert np.corrcoef(results.targeting(better="lower").priority(new), new.age)[0, 1] < -0.95


def test_noise_is_not_flattered():
    rng, shown = np.random.default_rng(0), []
    for seed in range(25):
        model = HetTest.from_scores(1 + rng.normal(size=400), rng.normal(size=(400, 2)))
        found = model.fit(n_boot=1, rng=seed).targeting()
        shown.append(found.qini.lower > 0)
        assert (found.qini.pvalue <= 0.05) == (not found.qini.lower <= 0 <= found.qini.upper)
    assert sum(shown) <= 2
    assert "No share is shown to beat treating everyone" in " ".join(str(found.summary()).split())


def test_costs(results, data):
    free, flat = (results.targeting("age", cost=cost).curve for cost in (None, 0.5))
    np.testing.assert_allclose(flat.gain, free.gain - 0.5 * free.index)
    np.testing.assert_allclose(flat.over_random_lower, free.over_random_lower)
    by_person = results.targeting("age", cost="price")
    gain = literal(results.scores - data.price, data.age, np.ones(len(data)))[0]
    np.testing.assert_allclose(by_person.curve.gain, gain)
    net = results.targeting(cost="price").priority(data)
    np.testing.assert_allclose(net, results.targeting().priority(data) - data.price)
    assert "treating no one" in str(results.targeting(cost=5).summary())


def test_ties_at_the_edge_are_shared(results, data):
    chosen = results.targeting("female").assign(data, 0.25)
    assert chosen.mean() == pytest.approx(0.25, abs=0.03) and not chosen[data.female == 0].any()


def test_a_priority_follows_the_rows_that_were_kept(data):
    gappy = data.assign(y=data.y.where(data.index % 7 > 0))
    results = run(gappy, propensity=0.5)
    given = "weight", gappy.weight.to_numpy(), gappy.weight[results.scores.index]
    gain = literal(results.scores, given[2], np.ones(results.nobs))[0]
    for each in given:
        np.testing.assert_allclose(results.targeting(each).curve.gain, gain)
    gappy.index = gappy.index[::-1]
    with pytest.raises(ValueError, match="data has changed"):
        results.targeting("weight")


def test_copies_of_a_row_in_one_cluster_add_nothing(data):
    once = HetTest.from_scores(data.y, data.age).fit(n_boot=9).targeting(data.weight)
    copied = data.loc[data.index.repeat(3)].reset_index()
    model = HetTest.from_scores(copied.y, copied.age, cluster=copied["index"])
    thrice = model.fit(n_boot=9).targeting(copied.weight)
    assert thrice.qini.upper - thrice.qini.lower == pytest.approx(
        once.qini.upper - once.qini.lower, rel=0.02
    )


def test_saving_and_pickling(results, data, tmp_path):
    named = results.targeting("female")
    results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.targeting("female").curve, named.curve)
    settings = {"cost": 0.1, "better": "lower", "alpha": 0.2}
    assert str(loaded.targeting(**settings).summary()) == str(
        results.targeting(**settings).summary()
    )
    assert loaded.targeting().plot().axes
    for needs_rows in (lambda: loaded.targeting("y"), lambda: loaded.targeting().priority(data)):
        with pytest.raises(UnavailableError, match="needs the rows"):
            needs_rows()
    again = pickle.loads(pickle.dumps(results.targeting()))
    np.testing.assert_array_equal(again.assign(data, 0.3), results.targeting().assign(data, 0.3))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"priority": "site"}, "must be numbers"),
        ({"priority": [1, 2, 3]}, "3 values"),
        ({"priority": np.r_[np.nan, np.ones(1499)]}, "missing in 1 row"),
        ({"cost": np.inf}, "finite"),
        ({"better": "more"}, "better must be"),
    ],
)
def test_refusals(results, arguments, message):
    with pytest.raises(ValueError, match=message):
        results.targeting(**arguments)


def test_rounding_error_is_no_gain(results, data):
    noiseless = run(data.assign(y=5.0 * data.A), "y ~ A | weight", propensity=0.5)
    for found in (noiseless.targeting("weight"), results.targeting(np.ones(len(data)))):
        assert found.autoc.pvalue == found.qini.pvalue == 1
        assert not found.curve.filter(like="over_random").any(axis=None)


def test_a_priority_that_is_plain_to_see_costs_little_to_learn(results):
    learned, given = (results.targeting(each).qini for each in (None, "age"))
    assert learned.upper - learned.lower < 1.15 * (given.upper - given.lower)


def test_the_learned_priority_follows_waves():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(2000, 6))).add_prefix("x")
    effect = 1.5 * np.sin(3 * x.x0)
    fit = HetTest.from_scores(effect + rng.normal(0, 2, 2000), x).fit(n_boot=1, rng=0)
    areas = [literal(effect, p, np.ones(2000))[2] for p in (fit.targeting().priority(x), effect)]
    assert areas[0] > 0.9 * areas[1]


def test_a_thin_arm_that_missed_the_large_outcomes_is_no_gain():
    """One in ten of the first has a large outcome, which 20 controls miss one time in eight."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"A": np.arange(4000) % 10 > 0, "first": np.arange(4000) < 200})
    is_large = data["first"] & data.A & (rng.random(4000) < 0.1)
    data = data.assign(x=rng.normal(size=4000), y=10 * is_large + rng.normal(size=4000))
    assert run(data, "y ~ A | x", propensity=0.9).targeting("first").qini.pvalue > 0.05


def test_a_tiny_pvalue_is_never_printed_as_zero(data):
    found = run(data, n_boot=9).targeting("age")
    assert found.autoc.pvalue < 1e-15
    assert str(found.summary()).count("p <= 0.0001") == 2

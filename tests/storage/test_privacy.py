"""Nothing in a saved file or a report yields one person's value."""

import html
import io
import itertools
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, make_trial, run

from hetest import HetTest, load
from hetest._core import Variable
from hetest.disclosure._rules import _cuts_moved
from hetest.exceptions import DataWarning
from hetest.inference import ERROR_DRAWS
from hetest.policy import (
    BasisExpansion,
    Bins,
    Constant,
    FiniteClass,
    LinearThreshold,
    Split,
    Steps,
    Subgroups,
    Threshold,
)

RELEASED = ROOT / "tests" / "data" / "version1.hetest"


def contents(results, path):
    """Return every array and every single number in the saved file."""
    results.save(path)
    numbers = []
    with zipfile.ZipFile(path) as archive:
        json.loads(archive.read("hetest.json"), parse_float=lambda x: numbers.append(float(x)))
        return [np.load(io.BytesIO(archive.read(x))) for x in archive.namelist()[1:]], numbers


def holds(stored, secrets):
    return np.isclose(np.ravel(stored)[:, None], np.ravel(secrets), 1e-9, 0).any()


def normal_rows(n, seed=0):
    scores, x, z = np.random.default_rng(seed).normal(size=(3, n))
    return scores, pd.DataFrame({"x": x, "z": z})


def test_no_draws_are_in_the_seeds_order(tmp_path):
    results = run(make_trial(80), "y ~ A | age + weight", n_boot=499)
    tests = results.quantitative, results.positive, results.negative
    in_order = [each.null_distribution for test in tests for each in (test, *test.components)]
    in_order += list(results._findings.get(ERROR_DRAWS))
    stored = [each for each in contents(results, tmp_path / "fit")[0] if each.shape == (499,)]
    assert len(stored) >= 9
    assert np.abs(np.corrcoef(stored, in_order)[: len(stored), len(stored) :]).max() < 0.25


def test_saving_again_cleans_an_older_file(tmp_path):
    old = load(RELEASED)
    old.save(tmp_path / "fit")
    new = load(tmp_path / "fit")
    first = new.positive.components[0].null_distribution
    assert np.all(np.diff(first) >= 0) and np.all(np.diff(new._findings.get(ERROR_DRAWS)) >= 0)
    assert str(new.summary()) == str(old.summary())
    pd.testing.assert_frame_equal(new.summary_frame(0.1), old.summary_frame(0.1))
    ends = new.plot_cate("when").axes[0].lines[0].get_xdata()[[0, -1]]
    np.testing.assert_array_equal(ends, ends.round())


@pytest.mark.parametrize(
    "policy", ["auto", BasisExpansion(), LinearThreshold(3, signs="positive", spacing="uniform")]
)
def test_no_extreme_of_a_modifier_can_be_worked_out(policy, tmp_path):
    scores, modifiers = normal_rows(90)
    results = HetTest.from_scores(scores + modifiers.x, modifiers).fit(
        policy=policy, n_boot=39, rng=0
    )
    arrays, numbers = contents(results, tmp_path / "fit")
    shares = [0, 0.002, 0.01, 0.99, 0.998, 1]
    secrets = np.r_[modifiers.quantile(shares).to_numpy().ravel(), modifiers.to_numpy().ravel()]
    assert not holds(np.concatenate([numbers, *map(np.ravel, arrays)]), secrets)


@pytest.mark.parametrize("weighting", ["none", "pooled"])
@pytest.mark.parametrize("policy", [Threshold(), FiniteClass(["x > 90", "x < 0"])])
def test_a_rule_of_one_row_is_masked(policy, weighting, tmp_path):
    scores, modifiers = normal_rows(100)
    scores, modifiers.x = np.r_[2.345678, scores[1:] - 9], np.r_[99, modifiers.x[1:]]
    options = dict(policy=policy, variance_weighting=weighting, n_boot=99, rng=0)
    results = HetTest.from_scores(scores, modifiers[["x"]]).fit(**options)
    assert results.params["positive"] == pytest.approx(scores[0] / 100)
    arrays, numbers = contents(results, tmp_path / "fit")
    secrets = np.outer([scores[0], scores.sum() - scores[0]], [1, 0.1, 0.01, -0.1, -0.01])
    assert not holds(np.concatenate([numbers, *map(np.ravel, arrays)]), secrets)
    loaded = load(tmp_path / "fit")
    assert str(loaded.positive.rule) == "no one" and loaded.pvalues.equals(results.pvalues)
    results.report(tmp_path / "report.html")
    assert html.escape(str(results.positive.rule)) not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("seed", range(8))
def test_no_two_stored_sums_differ_by_one_row(seed, tmp_path):
    scores, modifiers = normal_rows(120, seed)
    scores = scores + modifiers.x.to_numpy()
    results = HetTest.from_scores(scores, modifiers.x).fit(policy=Threshold(), n_boot=39, rng=0)
    arrays, numbers = contents(results, tmp_path / "fit")
    values = np.concatenate(
        [numbers, *(each for each in arrays if each.ndim == 1 and len(each) < 39)]
    )
    differences = [120 * (one - other) for one, other in itertools.permutations(set(values), 2)]
    assert not holds(differences, np.r_[scores, 2 * (scores - scores.mean())])
    bounds = load(tmp_path / "fit").conf_int()
    np.testing.assert_allclose(bounds, results.conf_int(), atol=2 * np.abs(scores).max() / 120)


def test_small_levels_are_hidden_and_cannot_be_subtracted(tmp_path):
    scores, level = normal_rows(200)[0], np.array(["rare"] * 2 + ["a", "b"] * 99)
    results = HetTest.from_scores(scores, pd.Series(level)).fit(
        policy=Subgroups(), n_boot=39, rng=0
    )
    arrays, _ = contents(results, tmp_path / "fit")
    means = pd.Series(scores).groupby(level).mean()
    assert not holds(np.concatenate(list(map(np.ravel, arrays))), means)


def test_a_warning_that_names_a_row_stays_out(trial, tmp_path):
    trial.loc[123, "y"] = 98765.0
    with pytest.warns(DataWarning):
        results = run(trial, n_boot=39)
    assert "98765" in results.warnings[0] and "row 123" in results.warnings[0]
    results.save(tmp_path / "fit")
    for text in (load(tmp_path / "fit").warnings[0], str(results.summary())):
        assert "far from all the rest" in " ".join(text.split())
        assert "98765" not in text and "row 123" not in text


def test_an_older_files_rules_are_neighbours_only_if_one_cut_has_moved():
    def below(name, cut):
        return Steps(Bins(Variable(name, np.empty(0)), np.array([cut])), np.array([1.0, 0.0]))

    def tree(one, other):
        return Split(below("age", one), below("weight", other), Constant(0.0))

    assert _cuts_moved(below("age", 50), below("age", 51)) == 1
    assert _cuts_moved(tree(50, 70), tree(50, 71)) == 1
    assert _cuts_moved(tree(50, 70), tree(51, 71)) == 2
    assert _cuts_moved(below("age", 50), below("weight", 50)) == np.inf
    assert _cuts_moved(below("age", 50), below("age", 50).complement()) == np.inf

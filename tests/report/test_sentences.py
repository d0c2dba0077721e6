"""The answers never contradict the tables, and say things in the reader's words."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import make_trial, run

from hetest import HetTest
from hetest.report._answers import QUESTIONS
from hetest.report._trust import TRUST

pytestmark = pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")


def answers(summary):
    text = " ".join(re.split(r"\n\n", str(summary))[0].split())
    return re.split("|".join(map(re.escape, (TRUST, *QUESTIONS))), text)[1:]


def random_fit(seed):
    rng, data = np.random.default_rng(seed), make_trial(500, seed)
    effect = rng.choice([-0.6, 0, 0.6]) + rng.choice([0, 0.4, 1]) * (data.age - 50) / 17
    y, scale = data.A * effect + rng.normal(size=500), rng.choice(["difference", "risk", "ratio"])
    options = {"scale": "ratio"} if scale == "ratio" else {}
    data = data.assign(y=y if scale == "difference" else y > 0)
    return run(data, rng.choice(["y ~ A | age", "y ~ A | age + site + female"]), **options), rng


@pytest.mark.parametrize("seed", range(40))
def test_sentences_agree_with_the_tables(seed):
    results, rng = random_fit(seed)
    alpha, better = rng.choice([0.02, 0.05, 0.2]), rng.choice([None, "higher", "lower"])
    _, average, varies, whom, personalising, _ = answers(results.summary(alpha, better=better))
    rejects, (low, high) = results.pvalues <= alpha, results.conf_int(alpha).loc["ate"]
    assert ("No average effect" in average) == (low <= results.delta <= high)
    is_higher = results.params["ate"] > results.delta
    assert (
        re.search(r"is [\d.]+\D*?(higher|lower|as high) \(", average)[1].startswith("lower")
        != is_higher
    )
    if better and "No average" not in average:
        assert ("benefit" in average) == (is_higher == (better == "higher")) != ("harm" in average)
    assert varies.startswith(" Yes") == (rejects["quantitative"] or rejects["qualitative"])
    adjusted = results.by_modifier().quantitative_adjusted
    if rejects["quantitative"] or not rejects["qualitative"]:
        assert all(
            name in varies and "not shown" not in varies
            for name in adjusted.index[adjusted <= alpha]
        )
    assert personalising.startswith(" Yes") == rejects["qualitative"]
    assert ("pays only if" in personalising) == (rejects["positive"] != rejects["negative"])
    if "pays only if" in personalising:
        low, high = results.conf_int(alpha).loc["ate"]
        holds = low > results.delta if rejects["positive"] else high < results.delta
        assert ("on average" if holds else "for at least some") in personalising
    rules = [str(rule) for rule in results.confirmed(alpha).rule if str(rule) != "everyone"]
    assert rules[0] in whom if rules else "No simple subgroup" in whom
    if not better:
        assert not re.search("benefit|harm", str(results.summary(alpha)))


def test_a_lower_risk_of_death_is_a_benefit(trial):
    rng = np.random.default_rng(0)
    data = trial.assign(years=rng.exponential(4 + 8 * trial.A), status="died")
    results = run(data, "Surv(years, status == 'died') ~ A | np.log(age)", horizon=5)
    plain = answers(results.summary())[1]
    assert re.search(
        r"the risk of status = died within 5 years is [\d.]+ percentage points lower", plain
    )
    labels = {'status=="died"': "death", "age": "age at entry", "A": "aspirin"}
    _, average, varies, *_ = answers(results.summary(labels=labels, better="lower"))
    assert "benefit. With aspirin rather than no aspirin, the risk of death within" in average
    assert "log age at entry" in varies


def test_a_ratio_is_a_percentage(trial):
    data = make_trial(3000).assign(y=lambda d: d.weight * (1 - 0.12 * d.A))
    assert re.search(
        r"is 12(\.000\d*)?% lower \(a ratio of 0.88",
        answers(run(data, covariates="weight", scale="ratio").summary())[1],
    )


def test_lost_rows_and_warnings_come_first(trial):
    trust = answers(run(trial.assign(age=trial.age.mask(trial.index < 60))).summary())[0]
    assert (
        trust.startswith(" Take care")
        and "20% were left out: 60 with missing values in age" in trust
    )


def test_a_modifier_that_was_not_tested_says_so(trial, tmp_path):
    results = run(trial.assign(rare=trial.index < 12), "y ~ A | age + rare")
    assert results.plot_cate("rare").axes[0].get_title("left") == "Not tested"
    assert "not tested" in [each.get_text() for each in results.plot_forest().axes[0].texts]


def test_a_pattern_is_named_when_no_subgroup_is():
    x = np.random.default_rng(0).normal(size=(600, 25))
    scores = 0.13 * x.sum(axis=1) + 2 * np.random.default_rng(1).normal(size=600)
    results = HetTest.from_scores(scores, x).fit(n_boot=499, rng=0)
    assert results.pvalues["quantitative"] <= 0.05
    assert "many small changes" in results.confirmed(0.01).attrs["pattern"]
    assert "many small changes" in answers(results.summary(0.01))[3]


def test_a_useless_instrument_could_miss_any_difference(trial):
    data = pd.concat([trial.assign(offer=0), trial.assign(offer=1)], ignore_index=True)
    data.loc[data.index[data.A == 0][-3:], "A"] = 1
    results = run(data, "y ~ A | age", instrument="offer", propensity=0.5)
    assert answers(results.summary())[-1].startswith(" Any, since")
    assert "(95% CI unbounded)" in results.results_paragraph()

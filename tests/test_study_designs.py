"""Clusters, weights, censoring and missing outcomes."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, make_trial, run
from sklearn.dummy import DummyClassifier
from statsmodels.duration.survfunc import SurvfuncRight

from hetest import HetTest, comparators, load
from hetest.exceptions import CalibrationWarning
from hetest.nuisance import Learners, Precomputed
from hetest.policy import (
    BasisExpansion,
    BoundedVariation,
    FiniteClass,
    LinearThreshold,
    Threshold,
    Tree,
)

SURV = "Surv(time, event) ~ A | age"
MEANS = Learners(
    *[DummyClassifier()] * 2, censoring=DummyClassifier(), missingness=DummyClassifier()
)


def survival_trial(n=400, seed=0, censoring=0.5):
    data, rng = make_trial(n, seed), np.random.default_rng(seed + 1)
    risk = (data.age - 50) / 30
    data["true_time"] = rng.exponential(np.exp(-risk + 0.3 * data.A))
    lost = rng.exponential(np.exp(-risk * data.A) / censoring)
    return data.assign(time=np.minimum(data.true_time, lost), event=data.true_time <= lost)


def test_clusters_of_one_change_nothing(trial):
    alone, plain = (
        HetTest.from_scores(trial.y - 3.5, trial[["age"]], cluster=c) for c in (trial.index, None)
    )
    assert_same(alone.fit(n_boot=199, rng=0), plain.fit(n_boot=199, rng=0))


def test_copies_of_a_row_count_once(trial):
    copies = trial.loc[trial.index.repeat(4)]
    options = dict(policy=Threshold(), n_boot=199, rng=0)
    once = HetTest.from_scores(trial.y - 3.5, trial[["age"]]).fit(**options)
    model = HetTest.from_scores(copies.y - 3.5, copies[["age"]], cluster=copies.index)
    repeated = model.fit(min_rule_size=0, min_rule_clusters=25, **options)
    np.testing.assert_allclose(repeated.positive.null_distribution, once.positive.null_distribution)
    np.testing.assert_allclose(repeated.conf_int()[1:], once.conf_int()[1:])


def test_standard_errors_count_clusters(trial):
    village = np.arange(300) // 6
    results = HetTest.from_scores(trial.y, trial[["site"]], cluster=village).fit(n_boot=99)
    robust = dict(cov_type="cluster", cov_kwds={"groups": village}, use_t=True)
    mean = sm.OLS(trial.y, np.ones(300)).fit(**robust)
    np.testing.assert_allclose(results.conf_int().loc["ate"], mean.conf_int().iloc[0])


def test_few_events_in_an_arm_warn():
    data = make_trial(500).assign(A=np.arange(500) % 2, y=np.arange(500) % 200 == 0)
    with pytest.warns(CalibrationWarning, match="treated arm has 0 events") as caught:
        run(data)
    assert caught[0].filename.endswith("helpers.py")  # the caller's line, not the package's


def test_few_clusters(trial):
    with pytest.warns(CalibrationWarning, match="12 clusters"):
        run(trial, cluster=np.arange(300) % 12)
    with pytest.raises(ValueError, match="at least 2"):
        run(trial, cluster="A")


@pytest.mark.parametrize(
    "policy", ["auto", Threshold(), BoundedVariation(cuts=7), LinearThreshold(4), Tree(2, 3)]
)
def test_whole_weights_give_the_estimates_of_repeated_rows(trial, policy):
    counts = np.random.default_rng(0).integers(0, 4, 300)
    scores, columns = trial.y - 3.5, ["age", "weight"]
    weighted = HetTest.from_scores(scores, trial[columns], weights=counts)
    repeated = HetTest.from_scores(
        scores.repeat(counts), trial.loc[trial.index.repeat(counts), columns]
    )
    one, other = (model.fit(policy=policy, n_boot=9) for model in (weighted, repeated))
    np.testing.assert_allclose(one.params, other.params)
    assert one.positive.rule.share == pytest.approx(other.positive.rule.share)


def test_the_scale_of_weights_and_their_zeros(trial):
    weights = np.random.default_rng(0).uniform(0.5, 2, 300) * (trial.index % 10 > 0)
    expected = run(trial[weights > 0], weights=weights[weights > 0])
    for scale in (1, 1e-9, 1e9):
        assert_same(run(trial, weights=weights * scale), expected)
    assert_same(run(trial, weights=np.full(300, 0.1)), run(trial))
    with pytest.warns(CalibrationWarning, match="worth only 1 rows"):
        run(trial, weights=np.r_[1e6, np.ones(299)], propensity=0.5)
    with pytest.raises(ValueError, match="weights is negative"):
        run(trial, weights=weights - 0.1)


@pytest.mark.parametrize("nuisance", ["spline", Precomputed(0.6, 0.5, 0.5)])
def test_without_censoring_the_scores_are_the_plain_outcomes(nuisance):
    data = survival_trial(censoring=1e-12)
    for estimand, outcome in (("risk", "I(time <= 1)"), ("rmst", "np.minimum(time, 1)")):
        censored = run(data, SURV, horizon=1, estimand=estimand, nuisance=nuisance)
        np.testing.assert_allclose(
            censored.scores, run(data, f"{outcome} ~ A | age", nuisance=nuisance).scores
        )


@pytest.mark.parametrize("decimals", [1, 9])
@pytest.mark.parametrize("weighted", [False, True])
def test_without_covariates_the_effect_is_kaplan_meiers(decimals, weighted):
    data = survival_trial().round({"time": decimals})
    data["w"] = 1 + weighted * (np.arange(400) % 3)
    risks, areas = [], []
    for _, arm in data.groupby("A"):
        curve = SurvfuncRight(arm.time, arm.event, freq_weights=arm.w)
        early = curve.surv_times <= 1
        survival = np.r_[1, curve.surv_prob[early]]
        risks.append(1 - survival[-1])
        areas.append(survival @ np.diff(np.r_[0, curve.surv_times[early], 1]))
    for estimand, expected in (("risk", risks), ("rmst", areas)):
        results = run(
            data, SURV, horizon=1, estimand=estimand, nuisance=MEANS, folds=1, weights="w"
        )
        assert results.params["ate"] == pytest.approx(expected[1] - expected[0], abs=2e-3)


@pytest.mark.parametrize("wrong", ["neither", "event", "censoring"])
def test_censored_scores_are_doubly_robust(wrong):
    from sklearn.linear_model import LogisticRegression

    data = survival_trial(20_000, censoring=1.0)
    right, dummy = LogisticRegression(max_iter=999), DummyClassifier()
    pair = {"neither": (right, right), "event": (dummy, right), "censoring": (right, dummy)}[wrong]
    nuisance = Learners(pair[0], censoring=pair[1])
    found = HetTest.from_formula(SURV, data, horizon=1, nuisance=nuisance, propensity=0.5, folds=1)
    rate = np.exp((data.age - 50) / 30)
    errors = found.scores - (np.exp(-rate) - np.exp(-rate * np.exp(-0.3)))
    for half in (data.age > 50, data.age <= 50):
        assert abs(errors[half].mean()) < 3.5 * errors[half].sem()


def test_bad_censored_outcomes():
    data = survival_trial()
    for change, options, message in [
        ({}, {"horizon": 99}, "past the follow-up"),
        ({}, {}, "needs horizon="),
        ({}, {"horizon": 1e-9}, "No event"),
        ({}, {"horizon": 1, "estimand": "hazard"}, "estimand"),
        ({"event": data.event + 1}, {"horizon": 1}, "event == 2"),
        ({"time": data.time - 0.1}, {"horizon": 1}, "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(data.assign(**change), SURV, **options)


def test_missing_at_random_by_hand(trial):
    data = trial.assign(y=trial.y.where(trial.index % 4 > 0) > 3.5).astype({"y": float})
    data.loc[::4, "y"] = np.nan
    results = run(data, nuisance=MEANS, folds=1, missing="mar")
    means, seen = data.groupby("A").y.mean(), data.y.notna().groupby(data.A).mean()
    chance = np.where(data.A, data.A.mean(), data.A.mean() - 1) * seen[data.A].to_numpy()
    expected = means[1] - means[0] + (data.y - means[data.A].to_numpy()).fillna(0) / chance
    np.testing.assert_allclose(results.scores, expected)
    assert "75 outcomes missing" in " ".join(str(results.summary()).split())
    assert_same(run(trial, missing="mar"), run(trial))


@pytest.mark.parametrize(
    "policy",
    [
        "auto",
        Threshold(),
        BoundedVariation(cuts=9),
        LinearThreshold(3),
        Tree(),
        BasisExpansion(),
        FiniteClass(["age > 50"]),
    ],
)
def test_everything_together(policy, tmp_path):
    data = survival_trial().assign(w=np.linspace(1, 3, 400), village=np.arange(400) % 50)
    data.loc[::9, "time"] = np.nan
    options = dict(horizon=1, weights="w", cluster="village", missing="mar", folds=2, n_boot=99)
    results = run(data, SURV + " + weight", policy=policy, **options)
    bounds = results.conf_int()
    assert (
        results.nobs == 400
        and ((bounds[0] <= results.params) & (results.params <= bounds[1])).all()
    )
    results.save(tmp_path / "saved")
    loaded = load(tmp_path / "saved")
    assert len(loaded.plot_cate().axes) == 2 and loaded.plot_rule().axes[0].get_title("left")
    with pytest.raises(ValueError, match="cannot take cluster="):
        comparators.compare(results)

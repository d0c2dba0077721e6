"""For whom, and by how much: the table, confirmed subgroups, honest values and the projection."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import ROOT, make_trial, run
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import hetest
from hetest import HetTest
from hetest.analyses._subgroup_search import SubgroupSearch
from hetest.exceptions import UnavailableError
from hetest.policy import FiniteClass, Tree

FORMULA = "y ~ A | age + weight + site + female"


@pytest.fixture(scope="module")
def data():
    return make_trial(800).assign(clinic=np.arange(800) % 80, sick=lambda d: d.y > 3.5)


@pytest.fixture(scope="module")
def results(data):
    return run(data, FORMULA)


def fit_scores(effect, n=1500, seed=0, count=4, **options):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, count))
    model = HetTest.from_scores(effect(x.T) + 2 * rng.normal(size=n), x)
    return model.fit(**{"n_boot": 199, "rng": seed, **options}), x


def test_the_table_is_that_of_pandas(data, results):
    table, scores = results.subgroups(), results.scores
    assert list(table.index.unique("modifier")) == ["age", "weight", "site", "female"]
    np.testing.assert_allclose(table.n["weight"], 200, atol=4)
    by_arm, sites = data.groupby(["site", "A"]).y, table.loc["site"]
    np.testing.assert_array_equal(sites[["n_control", "n_treated"]], by_arm.size().unstack())
    np.testing.assert_allclose(sites[["mean_control", "mean_treated"]], by_arm.mean().unstack())
    np.testing.assert_allclose(sites.effect, scores.groupby(data.site).mean())
    for columns, level in (
        (["lower", "upper"], 0.95),
        (["lower_simultaneous", "upper_simultaneous"], 0.95 ** (1 / 14)),
    ):
        expected = stats.t.interval(
            level, sites.n - 1, sites.effect, scores.groupby(data.site).sem()
        )
        np.testing.assert_allclose(sites[columns].T, expected, atol=0.005)
    adjusted = results.by_modifier().quantitative_adjusted
    np.testing.assert_array_equal(table.pvalue, adjusted[table.index.get_level_values(0)])


def test_censored_outcomes_are_kaplan_meier(data):
    rng = np.random.default_rng(0)
    data = data.assign(time=rng.exponential(size=800).round(2), event=rng.random(800) < 0.7)
    row = run(data, "Surv(time, event) ~ A | site", horizon=1).subgroups().loc[("site", "east")]
    own = data[(data.site == "east") & (data.A == 0)]
    curve = SurvfuncRight(own.time, own.event)
    assert row.mean_control == pytest.approx(1 - curve.surv_prob[curve.surv_times <= 1][-1])


def test_groups_named_in_advance(data, results):
    table = results.subgroups(
        {"old women": "age > 65 and female == 1", "old": "age > 65", "none": "age > 99"}
    )
    assert list(table.index) == [
        ("named in advance", name) for name in ("old women", "old", "none")
    ]
    assert table.effect.iloc[0] == pytest.approx(
        results.scores[(data.age > 65) & (data.female == 1)].mean()
    )
    assert table.pvalue.notna().tolist() == [False, True, True] and table.n.iloc[2] == 0


def test_a_small_subgroup_has_only_its_counts(data):
    data = data.assign(site=data.site.mask(data.index < 7, "tiny"))
    row = run(data).subgroups().loc[("site", "tiny")]
    assert (
        row.n == 7 == row.n_treated + row.n_control
        and row["mean_treated":"upper_simultaneous"].isna().all()
    )


def test_confirmed_subgroups_are_round_and_hold_their_bounds(data, results):
    found = results.confirmed()
    assert list(found.claim) == ["differs", "positive", "negative"]
    for row in found.itertuples():
        inside, truth = row.rule.predict(data) == 1, (data.age - 50) / 20
        name, _, cut = str(row.rule).split()
        assert name == "age" and int(cut) % 5 == 0 and row.share == pytest.approx(inside.mean())
        assert row.effect == pytest.approx(results.scores[inside].mean())
        true = truth[inside].mean() - (row.claim == "differs") * truth[~inside].mean()
        assert 0 < row.bound / true < 1


def test_nothing_is_confirmed_in_noise():
    counts = [len(fit_scores(lambda x: 0, 300, seed)[0].confirmed()) for seed in range(20)]
    assert np.count_nonzero(counts) <= 4
    assert list(fit_scores(lambda x: 0)[0].confirmed(0.001)) == [
        "claim",
        "rule",
        "share",
        "effect",
        "bound",
        "gap",
    ]


def test_a_constant_effect_confirms_only_everyone():
    found = fit_scores(lambda x: 1)[0].confirmed()
    assert [(row.claim, str(row.rule)) for row in found.itertuples()] == [("positive", "everyone")]


def test_a_second_modifier_must_add_something():
    alone, corner = (
        {str(rule) for rule in fit_scores(effect, 4000)[0].confirmed().rule}
        for effect in (lambda x: 2.0 * (x[1] > 0), lambda x: 2.0 * (x[1] > 0) * (x[2] > 0))
    )
    assert alone <= {"x1 > 0", "x1 <= 0"} and alone and "x1 > 0 and x2 > 0" in corner


def test_a_near_copy_of_a_modifier_is_not_listed_again(data):
    data = data.assign(born=2020 - data.age + data.index % 3)
    assert (run(data, "y ~ A | age + born").confirmed().claim == "differs").sum() == 1


def test_dates_are_cut_at_the_calendars_marks(data):
    data = data.assign(
        when=pd.Timestamp("2015-03-03") + pd.to_timedelta(data.age * 40 + data.index % 40, "D")
    )
    cut = pd.Timestamp(str(run(data, "y ~ A | when").confirmed().rule[0]).split()[-1])
    assert cut.is_quarter_end


@pytest.mark.parametrize("policy", ["auto", Tree(2, cuts=3)], ids=repr)
def test_out_of_sample_values_average_zero_in_noise(policy):
    fits = [fit_scores(lambda x: 0, 200, seed, 2, n_boot=9, policy=policy)[0] for seed in range(40)]
    honest, flattered = (
        pd.DataFrame(map(values, fits)).drop(columns="ate")
        for values in (lambda r: r.out_of_sample(), lambda r: r.params)
    )
    assert (honest.mean().abs() < 3 * honest.sem()).all()
    assert (flattered.mean().abs() > 6 * flattered.sem()).all()


def test_out_of_sample_values_find_a_real_gain():
    values = fit_scores(lambda x: np.where(x[0] > 0, 2, -1), 20_000, n_boot=9)[0].out_of_sample()
    np.testing.assert_allclose(values, [0.5, 1.5, 0.5, 1, -0.5], atol=0.05)


@pytest.mark.parametrize("design", [{}, {"cluster": "clinic"}, {"weights": "weight"}])
def test_the_projection_is_that_of_statsmodels(data, design):
    results = run(data, FORMULA, n_boot=9, **design)
    weights = data.weight if "weights" in design else 1
    errors = (
        dict(cov_type="cluster", cov_kwds={"groups": data.clinic})
        if "cluster" in design
        else dict(cov_type="HC3")
    )
    whitened = smf.wls(
        "s ~ age + weight + site + female", data.assign(s=results.scores), weights=weights
    )
    fit = sm.OLS(whitened.wendog, pd.DataFrame(whitened.wexog, columns=whitened.exog_names)).fit(
        use_t=True, **errors
    )
    expected = pd.concat([fit.params, fit.bse, fit.conf_int(0.1), fit.pvalues], axis=1)
    found = results.projection(0.1)
    np.testing.assert_allclose(
        found, expected.rename(lambda name: name.replace("T.", "")).loc[found.index], rtol=1e-6
    )


def test_a_saturated_projection_of_a_ratio_gives_each_levels(data):
    results = run(data, "sick ~ A | site", scale="ratio", n_boot=9)
    logs, found = np.log(results.subgroups().effect.to_numpy()), results.projection().estimate
    np.testing.assert_allclose(found, np.r_[logs[0], logs[1:] - logs[0]], atol=1e-8)


def test_a_term_that_others_determine_has_no_slope(data):
    found = run(data.assign(months=12 * data.age), "y ~ A | age + months", n_boot=9).projection()
    assert found.estimate.isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "ratio"},
        {"cluster": "clinic"},
        {"policy": [Tree(1, 3), FiniteClass({"old": "age > 65"})]},
    ],
)
def test_all_of_it_is_there_after_loading(data, options, tmp_path):
    results = run(data, "sick ~ A | age + site", **options)
    results.save(tmp_path / "fit")
    loaded = hetest.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.subgroups(alpha=0.2), results.subgroups(alpha=0.2))
    pd.testing.assert_frame_equal(
        *(each.confirmed().astype({"rule": str}) for each in (loaded, results))
    )
    pd.testing.assert_frame_equal(loaded.projection(0.1), results.projection(0.1))
    pd.testing.assert_series_equal(loaded.out_of_sample(), results.out_of_sample())
    np.testing.assert_array_equal(
        *(each.confirmed().rule[0].predict(data) for each in (loaded, results))
    )
    assert (("named in advance", "old") in loaded.subgroups().index) == ("policy" in options)
    with pytest.raises(UnavailableError, match="new groups"):
        loaded.subgroups(["age > 60"])


@pytest.mark.parametrize(
    "method", ["subgroups", "confirmed", "out_of_sample", "projection", "plot_forest"]
)
def test_format_1_has_none_of_it(method):
    with pytest.raises(UnavailableError, match="format 1"):
        getattr(hetest.load(ROOT / "tests" / "data" / "version1.hetest"), method)()


@pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
@pytest.mark.parametrize("formula", ["y ~ A | site", "y ~ A | female + nearly"])
def test_no_row_can_be_had_by_subtracting_subgroups(data, formula, tmp_path):
    data = data.assign(
        site=data.site.mask(data.index == 0, "alone"), nearly=data.female ^ (data.index == 0)
    )
    results = run(data, formula)
    results.save(tmp_path / "fit")
    table, arm = hetest.load(tmp_path / "fit").subgroups(), ["control", "treated"][data.A[0]]
    for sums, values in (
        (table.n * table.effect, results.scores),
        (table[f"n_{arm}"] * table[f"mean_{arm}"], data.y[data.A[0] == data.A]),
    ):
        guess = values.sum() - sums.sum() if "site" in formula else sums.iloc[1] - sums.iloc[3]
        assert abs(abs(guess) - abs(values[0])) > 1e-3


def test_the_first_draws_rule_out_only_what_all_of_them_would():
    results, _ = fit_scores(lambda x: 0, count=8, n_boot=1999)
    fit = results._findings.live
    _, corners = SubgroupSearch(fit).parts
    (test,) = corners.bootstrap.class_tests(fit.mean)["positive"]
    critical = np.sort(test.draws)[-10]  # at a level of 0.005
    found = [
        SubgroupSearch(fit).parts[1]._critical_value("positive", 0.005, z)
        for z in (critical - 1.1, critical - 0.01, critical + 0.01)
    ]
    assert found == [np.inf, critical, critical] and critical - 1.1 > stats.norm.isf(0.005)

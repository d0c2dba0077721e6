"""Survival data as trials hold them: flags for censoring, R's codes and start-stop rows."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same

from hetest import het_test
from hetest.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error::hetest.exceptions.HetTestWarning")

TRUE_DIFFERENCE = np.exp(-12 / 10) - np.exp(-12 / 20)


def make_adtte(n=1000):
    """Event times have mean 20 if treated and 10 if not. CNSR is 1 for the censored."""
    rng, arm = np.random.default_rng(0), np.arange(n) % 2
    death, last = rng.exponential(10 + 10 * arm), rng.uniform(5, 30, n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "A": arm,
            "x": rng.normal(size=n),
            "AVAL": np.minimum(death, last),
            "CNSR": (last < death) * 1,
            "died": (death <= last) * 1,
        }
    )


ADTTE = make_adtte()


def fit(data, outcome, **options):
    options = dict(horizon=12, propensity=0.5, nuisance="glm", n_boot=19, rng=0) | options
    return het_test(f"Surv({outcome}) ~ A | x", data, **options)


@pytest.fixture(scope="module")
def right():
    results = fit(ADTTE, "AVAL, died")
    assert results.params["ate"] == pytest.approx(TRUE_DIFFERENCE, abs=0.07)
    return results


@pytest.mark.parametrize(
    "name",
    [
        "CNSR",
        "censor",
        "is_censored",
        "isCensored",
        "OS_CNSR",
        "PFSCNSR",
        "cens",
        "alive",
        "event_free",
        "ltfu",
    ],
)
def test_a_flag_named_for_censoring_is_questioned(right, name):
    data = ADTTE.rename(columns={"CNSR": name})
    told = f"in {ADTTE.CNSR.sum()} of 1,000 rows.*{name} == 0.*{name} == 1"
    with pytest.warns(DataWarning, match=told):
        fit(data, f"AVAL, {name}")
    assert_same(fit(data, f"AVAL, {name} == 0"), right)


@pytest.mark.parametrize(
    "event",
    ["I(CNSR)", "CNSR.astype(bool)", "CNSR.fillna(1)", "Q('os cnsr')", "CNSR > 0", "I(CNSR != 0)"],
)
def test_however_the_flag_is_wrapped(event):
    with pytest.warns(DataWarning, match="suggests a flag for censoring"):
        fit(ADTTE.assign(**{"os cnsr": ADTTE.CNSR == 1}), f"AVAL, {event}")


@pytest.mark.parametrize(
    "event",
    ["1 - CNSR", "CNSR.eq(0)", "cens == 1", "uncensored", "notCensored", "licensed", "in_census"],
)
def test_an_explicit_reading_or_another_word_passes(right, event):
    names = ["cens", "uncensored", "notCensored", "licensed", "in_census"]
    assert_same(fit(ADTTE.assign(**dict.fromkeys(names, ADTTE.died)), f"AVAL, {event}"), right)


@pytest.mark.parametrize(
    "key, of_censoring, of_event",
    [
        ("variable_labels", "Censor", "Death"),
        ("variable_labels", "Status (0=died, 1=censored)", "Status (1=died, 0=censored)"),
        ("value_labels", {0: "Dead", 1: "Alive"}, {0: "Alive", 1: "Dead"}),
    ],
)
def test_a_flag_labelled_for_censoring_is_questioned(right, key, of_censoring, of_event):
    data = ADTTE.assign(flag=ADTTE.CNSR)
    data.attrs[key] = {"flag": of_censoring, "died": of_event}
    with pytest.warns(DataWarning, match="The label .* suggests a flag for censoring"):
        fit(data, "AVAL, flag")
    assert_same(fit(data, "AVAL, flag == 0"), right)
    assert_same(fit(data, "AVAL, died"), right)


@pytest.mark.parametrize("missing", ["drop", "mar"])
@pytest.mark.parametrize("column", ["AVAL", "died"])
def test_a_blank_that_may_mark_censoring(column, missing):
    data = ADTTE.assign(died=(ADTTE.AVAL < 22) * 1)
    data[column] = data[column].where(data.died == 1)
    with pytest.warns(DataWarning, match="If a blank marks censoring"):
        fit(data, "AVAL, died", missing=missing)


def test_several_rows_a_person_are_noticed(right):
    stacked = pd.concat([ADTTE.assign(PARAMCD=code) for code in ("OS", "PFS")], ignore_index=True)
    with pytest.warns(DataWarning, match="mix 2 endpoints"):
        fit(stacked, "AVAL, died", cluster="id")
    assert_same(fit(stacked, "AVAL, died", subset=stacked.PARAMCD == "OS"), right)
    with pytest.warns(DataWarning, match="id has 1,000 values in .* start-stop"):
        fit(split_at_whole_times(ADTTE).eval("x = id"), "stop, event", propensity=None)


def test_a_flag_with_nobody_censored():
    with pytest.raises(ValueError, match="CNSR == 0"):
        fit(ADTTE.assign(CNSR=0), "AVAL, CNSR")


def test_cause_is_questioned_too(right):
    with pytest.warns(DataWarning, match="CNSR == 0 in Surv.. and leave out cause="):
        fit(ADTTE.assign(CNSR=ADTTE.CNSR * (1 + ADTTE.id % 3)), "AVAL, CNSR", cause=1)
    data = ADTTE.assign(status=ADTTE.died + 1)
    with pytest.warns(DataWarning, match="never 0.*status - 1"):
        fit(data, "AVAL, status", cause=2)
    assert_same(fit(data, "AVAL, status - 1", cause=1), right, rtol=1e-6)


@pytest.mark.parametrize(
    "name, event, censoring, offered",
    [
        ("CNSR", 0, [1, 2, 3], "CNSR == 0"),
        ("CNSR", 0, [2], "CNSR == 0"),
        ("CNSR", "N", ["Y"], "CNSR == 'N'"),
        ("CNSR", "", ["Y"], "CNSR.isna()"),
        ("status", 2, [1], "status == 2"),
        ("status", -1, [0], "status == -1"),
        ("status", "Dead", ["Censored", "Alive"], "status == 'Dead'"),
        ("DTHFL", "Y", ["N"], "DTHFL == 'Y'"),
        ("DTHFL", "Y", [""], "DTHFL.notna()"),
    ],
)
def test_the_advice_on_other_codes_is_right(right, name, event, censoring, offered):
    data = ADTTE.assign(**{name: np.where(ADTTE.died, event, np.resize(censoring, 1000))})
    with pytest.raises(ValueError, match=re.escape(offered)) as caught:
        fit(data, f"AVAL, {name}")
    assert not re.search(r"cause=|[>=!]= .*[>=!]= |> 0", str(caught.value))
    assert_same(fit(data, f"AVAL, {offered}"), right)


@pytest.mark.parametrize(
    "outcome, message",
    [
        ("AVAL, censored", r"censored == \.\.\. with the event's code"),
        ("AVAL, status", "Which code is censoring"),
        ("died, AVAL", "The time comes first"),
    ],
)
def test_codes_that_leave_the_event_in_doubt(outcome, message):
    data = ADTTE.assign(censored=ADTTE.CNSR + 1, status=1 + ADTTE.died * (1 + ADTTE.A))
    with pytest.raises(ValueError, match=message):
        fit(data, outcome)


def test_the_codes_of_all_partitions_are_judged_together():
    data = make_adtte(51_000)
    data = data.assign(reason=data.CNSR * (1 + data.id % 3)).sort_values("reason")
    frame = dd.from_pandas(data.reset_index(drop=True), npartitions=8)
    with pytest.raises(ValueError, match=r"holds 0, 1, 2, 3\..*CNSR == 0"):
        fit(frame.assign(CNSR=frame.reason), "AVAL, CNSR")
    with pytest.warns(DataWarning, match=f"in {data.CNSR.sum():,} of 51,000 rows"):
        fit(frame, "AVAL, CNSR")


def split_at_whole_times(people):
    rows = people.loc[people.index.repeat(np.ceil(people.AVAL).astype(int))]
    start = rows.groupby("id").cumcount().to_numpy()
    stop = np.minimum(start + 1, rows.AVAL)
    rows = rows.assign(start=start, stop=stop, event=rows.died * (stop == rows.AVAL))
    rows["x"] += start * rows.A  # measured again after treatment, so only the first is a modifier
    return rows.drop(columns=["AVAL", "CNSR", "died"]).sample(frac=1, random_state=0)


def follow(advice, data, person):
    """Run the lines of code in a message, and fit the outcome that it names."""
    scope = {"data": data}
    exec("\n".join(re.findall(r"^    (.*)", advice, re.MULTILINE)), scope)
    return fit(scope["data"].sort_values(person), re.search(r"write Surv\((.*?)\)\. ", advice)[1])


@pytest.mark.parametrize(
    "outcome",
    [
        "start, stop, event",
        "time=start, time2=stop, event=event, type='counting'",
        "start, Q('t stop'), event=state == 'x'",
    ],
)
def test_start_stop_rows_are_refused_with_a_recipe_that_works(right, outcome):
    rows = split_at_whole_times(ADTTE).rename(columns={"id": "USUBJID"})
    rows = rows.assign(**{"t stop": rows.stop, "state": np.where(rows.event, "x", "well")})
    with pytest.raises(ValueError, match=r"(?s)one row a person.*late entry") as caught:
        fit(rows, outcome)
    assert_same(follow(str(caught.value), rows, "USUBJID"), right)


@pytest.mark.parametrize("outcome", ["x, AVAL, died, type='interval'", "AVAL, died, type='left'"])
def test_other_censoring_gets_no_such_recipe(outcome):
    with pytest.raises(ValueError, match="Only right censoring"):
        fit(ADTTE, outcome)


def test_start_stop_rows_as_clusters_are_recognised(right):
    rows = split_at_whole_times(ADTTE).rename(columns={"id": "who"})
    with pytest.warns(DataWarning, match="look like start-stop rows") as caught:
        fit(rows.assign(x=rows.who), "stop, event", cluster="who", propensity=None)
    assert_same(follow(str(caught[0].message), rows, "who"), right)


def test_start_stop_rows_across_partitions():
    rows = split_at_whole_times(make_adtte(6000)).reset_index(drop=True)
    frame = dd.from_pandas(rows.assign(x=rows.id), npartitions=3)
    assert len(rows) > 50_000
    with pytest.warns(DataWarning, match="look like start-stop rows"):
        fit(frame, "stop, event", cluster="id", propensity=None)


@pytest.mark.parametrize("kind", ["eyes", "centres", "pairs", "imputations", "late events"])
def test_true_clusters_are_not_taken_for_start_stop_rows(kind):
    rng, data = np.random.default_rng(1), ADTTE.assign(id=ADTTE.id // 2)
    if kind == "eyes":  # which leave the study together
        death, last = rng.exponential(60, 1000), np.repeat(rng.uniform(5, 30, 500), 2)
        data = data.assign(AVAL=np.minimum(death, last), died=death <= last)
    elif kind == "centres":
        data = data.assign(id=data.id // 10)
    elif kind == "imputations":
        data = pd.concat([ADTTE.assign(x=ADTTE.x + rng.normal(size=1000)) for _ in range(3)])
    elif kind == "late events":  # which mostly do come after the other of a pair has left
        death, last = 20 * rng.weibull(5, 1000), rng.uniform(0, 20, 1000)
        data = data.assign(AVAL=np.minimum(death, last), died=death <= last)
    assert not fit(data, "AVAL, died", cluster="id").warnings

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
    ["CNSR", "censor", "is_censored", "isCensored", "OS_CNSR", "PFSCNSR", "cens", "alive"],
)
def test_a_flag_named_for_censoring_is_questioned(right, name):
    data = ADTTE.rename(columns={"CNSR": name})
    told = f"in {ADTTE.CNSR.sum()} of 1,000 rows.*{name} == 0.*{name} == 1"
    with pytest.warns(DataWarning, match=told):
        fit(data, f"AVAL, {name}")
    assert_same(fit(data, f"AVAL, {name} == 0"), right)


@pytest.mark.parametrize(
    "event", ["I(CNSR)", "CNSR.astype(bool)", "CNSR.fillna(1)", "Q('os cnsr')"]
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

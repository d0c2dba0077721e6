"""The readers of Stata and SPSS files put labels in place of the codes that analysts know."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, make_trial, run

from hetest.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error::hetest.exceptions.HetTestWarning")

CODED = make_trial().assign(
    time=lambda data: np.exp(data.y / 3),
    died=lambda data: (data.index % 4 > 0) * 1,
    pain=lambda data: data.index % 11,
)
LABELS = {"died": {0: "Censored", 1: "Died"}, "pain": {0: "None", 10: "Worst"}}


@pytest.fixture
def file(tmp_path):
    CODED.to_stata(tmp_path / "trial.dta", value_labels=LABELS)
    return tmp_path / "trial.dta"


@pytest.mark.parametrize("dtype", ["category", str])
@pytest.mark.parametrize("event", ["died != 0", "1 == died", "died.ne(0)", "died.isin([1, 2])"])
def test_a_code_is_not_compared_with_labels(file, event, dtype):
    options = dict(formula=f"Surv(time, {event}) ~ A | age", horizon=3, nuisance="glm")
    data = pd.read_stata(file).astype({"died": dtype})
    with pytest.raises(ValueError, match=r"died holds the labels.*convert_categoricals=False"):
        run(data, **options)
    expected = run(CODED, "Surv(time, died) ~ A | age", horizon=3, nuisance="glm")
    assert_same(run(pd.read_stata(file, convert_categoricals=False), **options), expected)


def test_a_code_is_not_compared_with_numbers_read_as_text():
    with pytest.raises(ValueError, match="female holds numbers read as text"):
        run(CODED.astype({"female": str}), "y ~ A | age + I((female == 1) | (age > 60))")


def test_a_code_that_has_no_label_can_be_compared(file):
    formula = "y ~ A | I(pain.isin([2, 3, 4]))"
    assert_same(run(pd.read_stata(file), formula), run(CODED, formula))


def test_a_short_scale_with_labels_at_its_ends(file):
    ordered = pd.read_stata(file)
    run(ordered, "y ~ A | pain")
    unordered = ordered.assign(pain=ordered.pain.cat.as_unordered())  # as pd.read_spss gives it
    with pytest.warns(DataWarning, match=r"order of pain is not used.*convert_categoricals"):
        run(unordered, "y ~ A | pain")
    run(unordered, "y ~ A | C(pain)")
    for formula in ("pain ~ A | age", "y ~ A | I(pain > 5)", "y ~ A | I(pain != 0)"):
        with pytest.raises(ValueError, match=r"'None', 'Worst'.*convert_categoricals"):
            run(unordered, formula)


def test_a_table_with_its_metadata():
    with pytest.raises(TypeError, match="Pass its first item"):
        run((CODED, {"labels": LABELS}))


@pytest.mark.parametrize("form", ["%d%b%Y", "%d%b%Y:%H:%M:%S", "%d %B %Y"])
def test_dates_as_sas_and_stata_export_them(form):
    entry = pd.date_range("2020-01-01", periods=60).strftime(form)
    with pytest.raises(ValueError, match="entry holds dates read as text"):
        run(CODED.assign(entry=np.resize(entry, 300)), "y ~ A | entry")

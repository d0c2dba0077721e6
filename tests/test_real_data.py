"""Public trials that install with causaldata."""

import pytest
import statsmodels.formula.api as smf
from causaldata import black_politicians, thornton_hiv

from hetest import het_test


def test_black_politicians():
    data = black_politicians.load_pandas().data
    results = het_test("responded ~ treat_out | C(leg_black)", data, rng=0)
    ols = smf.ols("responded ~ treat_out * leg_black", data).fit(cov_type="HC1")
    assert results.pvalues["quantitative"] == pytest.approx(ols.pvalues.iloc[-1], abs=0.005)
    assert results.pvalues["qualitative"] > 0.5 and results.pvalues["negative"] < 0.001
    assert results.scores[data.leg_black == 0].mean() == pytest.approx(-0.275, abs=0.001)


def test_thornton_hiv_runs_as_it_is():
    data = thornton_hiv.load_pandas().data
    results = het_test('got ~ Q("any") | distvct + age', data, cluster="villnum", n_boot=999, rng=0)
    complete = data.dropna(subset=["got", "any", "distvct", "age", "villnum"])
    ols = smf.ols('got ~ Q("any") + distvct + age', complete).fit(
        cov_type="cluster", cov_kwds={"groups": complete.villnum}
    )
    assert results.nobs == len(complete)
    assert results.conf_int().loc["ate"].tolist() == pytest.approx(
        ols.conf_int().iloc[1].tolist(), abs=0.01
    )

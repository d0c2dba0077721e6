"""Every analysis works with every crossing of options, or refuses by name."""

import crossings
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
FACTORS = {"Site": "site", "Weight": {"Light": "w < 1", "Heavy": "w >= 1"}}
NO_TARGETING = {
    "odds ratio": "scale=",
    "hazard ratio": "scale=",
    "rate": "exposure=",
    "compliers": "instrument=",
    "compliers' ratio": "instrument=",
}


@pytest.mark.parametrize("seed, crossing", [*enumerate(crossings.crossings(21, 1))], ids=str)
def test_the_analyses_that_follow_a_fit(seed, crossing):
    outcome, features = crossing
    data = crossings.study(features, seed, n=500)
    results = crossings.fit(data, outcome, features, baseline_risk=True, subgroups=FACTORS)
    results = results[1] if "arms" in features else results
    table = results.subgroups()
    assert table.loc["Site"].n.sum() == table.loc["baseline_risk"].n.sum() == results.nobs
    declared = table[table.prespecified]
    assert declared[["effect", "pvalue", "unadjusted_lower"]].notna().all(axis=None)
    scale = "ratio" if outcome == "compliers' ratio" else "difference"  # an instrument has only one
    assert results.baseline_risk()[f"{scale}_lower"].notna().all()
    assert results.by_modifier(given_others=True).shape == (3, 2)
    assert "prespecified" in results.results_paragraph()
    if outcome in NO_TARGETING:
        with pytest.raises(ValueError, match=NO_TARGETING[outcome]):
            results.targeting()
    else:
        for found in (results.targeting(), results.targeting("years", cost="w")):
            assert np.all(found.curve.gain_lower < found.curve.gain_upper)
            assert np.nanmean(found.assign(data, 0.3)) == pytest.approx(0.3, abs=0.1)
    if "strata" in features or "ratio" in outcome or outcome == "compliers":
        with pytest.raises(ValueError, match=r"randomised|scale=|instrument="):
            results.sensitivity()
    else:
        assert 0 < results.sensitivity(benchmark="x").robustness_value["ate"] < 1


def test_a_large_dask_frame_agrees_with_memory():
    data = crossings.study((), 0, n=52_000)
    options = {"baseline_risk": True, "subgroups": FACTORS}
    dask, memory = (
        crossings.fit(data, "risk", features, **options) for features in (("dask",), ())
    )
    for view in (
        lambda x: x.subgroups().iloc[:6].astype(float),
        lambda x: x.targeting("years").curve,
        lambda x: x.targeting().curve,
        lambda x: x.sensitivity().iloc[0],
        lambda x: x.baseline_risk().difference,
    ):
        np.testing.assert_allclose(view(dask), view(memory), atol=0.01)
    assert dask.by_modifier(given_others=True).shape == (3, 2)

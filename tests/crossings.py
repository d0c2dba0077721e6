"""One table of the options that can be crossed, and a study that has a column for each."""

import itertools

import numpy as np
import pandas as pd

from hetest import het_test, het_test_arms

# Each kind of outcome: its term in the formula, and its options.
OUTCOMES = {
    "amount": ("y", {}),
    "risk": ("ill", {}),
    "risk ratio": ("ill", {"scale": "ratio"}),
    "rate ratio": ("visits", {"scale": "ratio"}),
    "odds ratio": ("ill", {"scale": "odds_ratio"}),
    "hazard ratio": ("Surv(time, event)", {"scale": "hazard_ratio", "horizon": 1}),
    "rate": ("visits", {"exposure": "years"}),
    "compliers": ("y", {"instrument": "A"}),
    "censored": ("Surv(time, event)", {"horizon": 1}),
    "restricted mean ratio": (
        "Surv(time, event)",
        {"horizon": 1, "estimand": "rmst", "scale": "ratio"},
    ),
    "compliers' ratio": ("visits", {"instrument": "A", "scale": "ratio"}),
}
FEATURES = {
    "clusters": {"cluster": "person"},
    "weights": {"weights": "w"},
    "strata": {"strata": "site"},
    "kept outcomes": {"missing": "mar"},
    "kept covariates": {"missing_covariates": "keep"},
    "arms": {},
    "dask": {},
}


def crossings(count, seed):
    """Return outcomes with features. Every two features meet, as far as `count` allows."""
    rng = np.random.default_rng(seed)
    pairs = rng.permutation([*itertools.combinations(FEATURES, 2)])
    extra = [name for name in FEATURES if name != "dask"]
    return [
        (outcome, tuple(sorted({*map(str, pair), str(rng.choice(extra))})))
        for outcome, pair in zip(itertools.cycle(OUTCOMES), pairs[:count])
    ]


def study(features, seed, small_levels=(), n=700):
    """Simulate people. `small_levels` lists each one's label and its people's arms."""
    rng = np.random.default_rng(seed)
    arms = 3 if "arms" in features else 2
    data = pd.DataFrame({"g": rng.choice(["a", "b"], n), "A": rng.integers(arms, size=n)})
    small = [pd.DataFrame({"g": label, "A": arms}) for label, arms in small_levels]
    data = pd.concat([data, *small], ignore_index=True)
    n = len(data)
    x, effect = rng.normal(size=n), (data.A > 0) * (1 + (data.g == "b"))
    ends, last = rng.exponential(np.exp(0.3 * effect)), rng.uniform(0.5, 4, n)
    data = data.assign(
        person=np.arange(n),
        site=rng.integers(4, size=n),
        w=rng.uniform(0.5, 2, n),
        x=np.where(rng.random(n) < 0.1 * ("kept covariates" in features), np.nan, x),
        y=x + effect + rng.normal(size=n),
        ill=(rng.random(n) < 0.3 + 0.15 * effect) * 1.0,
        visits=rng.poisson(3 * np.exp(0.3 * effect)) * 1.0,
        time=np.minimum(ends, last),
        event=(ends <= last) * 1.0,
        years=rng.uniform(0.5, 2, n),
        took=(data.A > 0) * (rng.random(n) < 0.9) * 1,
    )
    if "kept outcomes" in features:
        data.loc[rng.random(n) < 0.3, ["y", "ill", "visits", "time", "event"]] = np.nan
    return data.loc[data.index.repeat(4)].reset_index(drop=True) if "clusters" in features else data


def fit(data, outcome, features, **options):
    term, own = OUTCOMES[outcome]
    for name in features:
        own = own | FEATURES[name]
    if "dask" in features:
        import dask.dataframe

        data = dask.dataframe.from_pandas(data, npartitions=2)
    own = {"n_boot": 99, "rng": 0, "nuisance": "glm"} | own | options
    formula = f"{term} ~ {'took' if 'instrument' in own else 'A'} | g + x"
    if "arms" in features:
        return het_test_arms(formula, data, control=0, **own)
    return het_test(formula, data, **own)

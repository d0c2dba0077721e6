"""Size and power of baseline_risk=True, and of by_modifier(given_others=True)."""

from functools import partial

import numpy as np
from calibration import TESTS, size_row
from common import DEFAULT, DRAWS, parse_arguments, publish, study
from outside import frame, terms
from scipy.special import expit

from hetest.policy import MainEffects
from hetest.simulation import Scenario


def constant_effect(n, rng, count, slope=0.0, share=0.5, size=1, is_binary=False, spread=1):
    """The effect is one standard deviation of the noise, which makes any leak show."""
    x, cluster = rng.normal(size=(count, n)), np.arange(n) // size
    x = (x > 0) * 1.0 if is_binary else x
    treated = (rng.random(n) < share)[cluster] * 1
    shared = 0.5 * rng.normal(size=n)[cluster] * (size > 1)
    y = slope * x[0] + treated + shared + spread**treated * rng.normal(size=n)
    return frame(x).assign(A=treated, y=y, cluster=cluster)


def constant_odds_ratio(n, rng, count, slope, intercept, log_ratio):
    x, treated = rng.normal(size=(count, n)), rng.integers(2, size=n)
    chance = expit(intercept + slope * x.sum(axis=0) + log_ratio * treated)
    return frame(x).assign(A=treated, y=(rng.random(n) < chance) * 1)


def by_risk(name, generate, count, options=None, **design):
    fixed = {
        "covariates": terms(1, count),
        "baseline_risk": True,
        "propensity": design.get("share", 0.5),
    }
    return Scenario(
        name, partial(generate, count=count, **design), "y ~ A", fixed | (options or {})
    )


ODDS = {"slope": 0.7, "intercept": -1, "log_ratio": -0.8}
RISK_NULLS = [
    (by_risk("30 useless covariates", constant_effect, 30), 200, 1.0),
    (by_risk("10 useless covariates, 3:1", constant_effect, 10, share=0.75), 200, 1.0),
    (by_risk("10 useless covariates, SDs of 3 and 1", constant_effect, 10, spread=3), 400, 1.0),
    (
        by_risk("One covariate with two values", constant_effect, 1, slope=0.5, is_binary=True),
        200,
        1.0,
    ),
    (
        by_risk(
            "Risk in 80 clusters", constant_effect, 3, {"cluster": "cluster"}, slope=1, size=10
        ),
        800,
        1.0,
    ),
    (
        by_risk("A constant odds ratio", constant_odds_ratio, 4, {"scale": "odds_ratio"}, **ODDS),
        1500,
        np.exp(-0.8),
    ),
]
GUSTO = {"slope": 0.35, "intercept": -2.5, "log_ratio": -0.5}


def risk_size(n_sims):
    rows = [size_row(x, n, n_sims, options={"delta": float(delta)}) for x, n, delta in RISK_NULLS]
    return ["design", "n", *TESTS, "warned"], rows


def risk_power(n_sims):
    score = by_risk("Ten weak risk factors", constant_odds_ratio, 10, **GUSTO)
    factors = Scenario(score.name, score.generate, f"y ~ A | {terms(1, 10)}", {"propensity": 0.5})
    rows = []
    for label, scenario in (("the risk score", score), ("the ten factors", factors)):
        rates = study(scenario, 4000, {label: DEFAULT}, n_sims // 8).rates().set_index("test").rate
        rows.append([label, f"{rates['quantitative']:.3f}"])
    return ["modifiers", "power"], rows


def proxy(n, rng, correlation, effect):
    """x2 is a proxy of x1, and the effect does not depend on it."""
    x, treated = rng.normal(size=(3, n)), rng.integers(2, size=n)
    x[1] = correlation * x[0] + np.sqrt(1 - correlation**2) * x[1]
    return frame(x).assign(A=treated, y=x[0] + treated * effect(x) + rng.normal(size=n))


def jumping_proxy(n, rng):
    """x2 marks where the effect steps, but for one row in twenty."""
    data = proxy(n, rng, 0, step)
    return data.assign(x2=1 * ((data.x1 > 0.3) ^ (rng.random(n) < 0.05)))


def three_pairs(n, rng, slope):
    x, treated = rng.normal(size=(6, n)), rng.integers(2, size=n)
    x[1::2] = 0.5 * x[::2] + np.sqrt(0.75) * x[1::2]
    effect = x[0] + 2 * x[1] + x[2] + np.abs(x[2]) / 2 + slope * x[3]
    return frame(x).assign(A=treated, y=x[4] + treated * effect + 3 * rng.normal(size=n))


def line(x):
    return x[0]


def step(x):
    return 2.0 * (x[0] > 0.3)


def product(x):
    return x[0] * x[2]


class GivenOthers:
    """The rules of this test do not depend on the policy, so the fit takes a quick one."""

    def __init__(self, modifier):
        self.modifier = modifier

    def __repr__(self):
        return f"GivenOthers({self.modifier!r})"

    def __call__(self, model):
        results = model.fit(policy=MainEffects(), n_boot=DRAWS, n_jobs=1)
        return {"given": results.by_modifier(given_others=True).quantitative[self.modifier]}


def given_others(n_sims):
    cells = [
        (
            f"A proxy at {r}, of a {effect.__name__}",
            partial(proxy, correlation=r, effect=effect),
            3,
            1000,
            "x2",
            n_sims,
        )
        for effect in (line, step, product)
        for r in (0.5, 0.9)
    ]
    cells.append(("A proxy that jumps with a step", jumping_proxy, 3, 1000, "x2", n_sims))
    cells.append(("Three pairs, x4 a proxy", partial(three_pairs, slope=0), 6, 1500, "x4", n_sims))
    cells.append(
        ("Three pairs, x4 a modifier", partial(three_pairs, slope=0.6), 6, 1500, "x4", n_sims // 4)
    )
    rows = []
    for name, generate, count, n, modifier, sets in cells:
        scenario = Scenario(name, generate, f"y ~ A | {terms(1, count)}", {"propensity": 0.5})
        found = study(scenario, n, {"hetest": GivenOthers(modifier)}, sets).replicates
        rows.append([name, f"{n:,}", f"{np.mean(found.given <= 0.05):.3f}"])
    return ["design", "n", "flagged given the others"], rows


PARTS = {part.__name__: part for part in (risk_size, risk_power, given_others)}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 2000, list(PARTS))
    for name in arguments.only:
        publish(name, *PARTS[name](arguments.n_sims), arguments.write)

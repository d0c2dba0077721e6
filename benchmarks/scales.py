"""Size and power for odds ratios, hazard ratios, rates and the effect among compliers.

There are four standard normal modifiers. x1 or x4 predicts the outcome strongly, and for power the
effect follows x2. Where treatment is confounded, its log odds are 0.6 x1 - 0.4 x3.
"""

from functools import partial

import numpy as np
from calibration import TESTS, size_row
from common import DEFAULT, parse_arguments, publish, study
from outside import frame, terms
from scipy.special import expit

from hetest.simulation import Scenario


def people(n, rng, confounded):
    x = rng.normal(size=(4, n))
    return x, (rng.random(n) < expit(confounded * (0.6 * x[0] - 0.4 * x[2]))) * 1


def compliers(n, rng, slope=0, confounded=False, take_up=None):
    x, assigned = people(n, rng, confounded)
    hidden = rng.normal(size=n)
    taken = assigned * (hidden + 1.2 * x[0] > 0)
    if take_up is not None:
        taken = (take_up * assigned + hidden > 0) * 1
    y = taken * (1 + slope * x[1]) + 0.7 * hidden + confounded * x[0] + rng.normal(size=n)
    return frame(x).assign(Z=assigned, A=taken, y=y)


def complier_risks(n, rng, slope=0, confounded=False, intercept=-1, one_sided=False):
    x, assigned = people(n, rng, confounded)
    hidden = rng.normal(size=n)
    taken = (2 * assigned + hidden + 0.5 * x[0] > 1.2) * (assigned if one_sided else 1)
    chance = 0.7 * expit(intercept + x[0] + 0.7 * hidden) * np.exp(taken * (-0.5 + slope * x[1]))
    return frame(x).assign(Z=assigned, A=taken, y=(rng.random(n) < chance) * 1)


def odds(n, rng, slope=0, confounded=False, intercept=-1):
    x, treated = people(n, rng, confounded)
    chance = expit(intercept + 1.3 * x[0] + 0.5 * x[2] + treated * (-0.8 + slope * x[1]))
    return frame(x).assign(A=treated, y=(rng.random(n) < chance) * 1)


def hazards(n, rng, slope=0, confounded=False, intercept=0, visits=None):
    x, treated = people(n, rng, confounded)
    rate = np.exp(intercept + 0.9 * x[0] + 0.4 * x[2] + treated * (-0.6 + slope * x[1]))
    time, last = rng.exponential(1 / rate), rng.uniform(0.5, 2, n)
    if visits:  # times are known only to the next visit
        time, last = (np.ceil(each * visits) / visits for each in (time, last))
    return frame(x).assign(A=treated, time=np.minimum(time, last), event=time <= last)


def clicks(n, rng, slope=0, confounded=False):
    x, treated = people(n, rng, confounded)
    views = 1 + rng.poisson(np.exp(1 + 0.6 * treated * (x[3] > 0)))
    chance = np.exp(-1.8 + 0.35 * x[3] + 0.3 * confounded * x[0] + treated * (0.1 + slope * x[1]))
    return frame(x).assign(A=treated, T=views, y=rng.binomial(views, chance.clip(max=1)))


def infections(n, rng):
    x, treated = people(n, rng, False)
    years, frailty = rng.uniform(0.2, 3, n), rng.gamma(0.5, 2, n)
    y = rng.poisson(years * frailty * np.exp(0.7 * x[0] - 0.5 * treated))
    return frame(x).assign(A=treated, T=years, y=y)


# Each kind's outcome, options and number of rows.
KINDS = {
    compliers: ("y", {"instrument": "Z"}, 2000),
    complier_risks: ("y", {"instrument": "Z", "scale": "ratio"}, 2000),
    odds: ("y", {"scale": "odds_ratio"}, 3000),
    hazards: ("Surv(time, event)", {"scale": "hazard_ratio"}, 1200),
    clicks: ("y", {"scale": "ratio", "exposure": "T"}, 3000),
    infections: ("y", {"scale": "ratio", "exposure": "T"}, 1000),
}


def design(name, generate, **settings):
    outcome, options, n = KINDS[generate]
    options = options | ({} if settings.get("confounded") else {"propensity": 0.5})
    formula = f"{outcome} ~ A | {terms(1, 4)}"
    return Scenario(name, partial(generate, **settings), formula, options), n


# Each with its constant effect, which the one-sided tests take as delta.
NULLS = [
    (design("Compliers", compliers), 1.0),
    (design("Odds ratio", odds), np.exp(-0.8)),
    (design("Hazard ratio", hazards), np.exp(-0.6)),
    (design("Rate ratio", clicks), np.exp(0.1)),
    (design("Compliers, confounded", compliers, confounded=True), 1.0),
    (design("Odds ratio, confounded", odds, confounded=True), np.exp(-0.8)),
    (design("Hazard ratio, confounded", hazards, confounded=True), np.exp(-0.6)),
    (design("Rate ratio, confounded", clicks, confounded=True), np.exp(0.1)),
    (design("Compliers, a weak instrument", compliers, take_up=0.1), 1.0),
    (design("Odds ratio, a 3% outcome", odds, intercept=-4), np.exp(-0.8)),
    (design("Hazard ratio, four distinct times", hazards, visits=2), np.exp(-0.6)),
    (design("Hazard ratio, 7% with an event", hazards, intercept=-3), np.exp(-0.6)),
    (
        design("Hazard ratio, long follow-up, confounded", hazards, intercept=3, confounded=True),
        np.exp(-0.6),
    ),
    (design("Rate ratio, overdispersed", infections), np.exp(-0.5)),
    (design("Compliers' risk ratio", complier_risks), np.exp(-0.5)),
    (design("Compliers' risk ratio, confounded", complier_risks, confounded=True), np.exp(-0.5)),
    (
        design(
            "Compliers' risk ratio, a 7% outcome", complier_risks, intercept=-2.5, one_sided=True
        ),
        np.exp(-0.5),
    ),
]
ALTERNATIVES = [
    design("Compliers, varying", compliers, slope=0.35),
    design("Odds ratio, varying", odds, slope=0.3),
    design("Hazard ratio, varying", hazards, slope=0.25),
    design("Rate ratio, varying", clicks, slope=0.14),
]


def scales_size(n_sims):
    rows = [size_row(*cell, n_sims, options={"delta": float(delta)}) for cell, delta in NULLS]
    return ["design", "n", *TESTS, "warned"], rows


def scales_power(n_sims):
    rows = []
    for scenario, n in ALTERNATIVES:
        rates = study(scenario, n, {"hetest": DEFAULT}, n_sims // 4).rates().set_index("test").rate
        rows.append([scenario.name, f"{n:,}", f"{rates['quantitative']:.3f}"])
    return ["design", "n", "power"], rows


PARTS = {part.__name__: part for part in (scales_size, scales_power)}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 2000, list(PARTS))
    for name in arguments.only:
        publish(name, *PARTS[name](arguments.n_sims), arguments.write)

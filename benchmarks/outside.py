"""Designs from outside the paper that raise false alarms unless adjustment and draws are right.

No treatment has any effect in them. Each comes with its number of rows.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from hetest.simulation import Scenario


def frame(x):
    return pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(x))])


def terms(first, last):
    return " + ".join(f"x{j}" for j in range(first, last + 1))


def observed(x, propensity, mean, rng):
    n = x.shape[1]
    return frame(x).assign(A=(rng.random(n) < propensity) * 1, y=mean + rng.normal(size=n))


# Thin arms


def thin(n, rng, outcome, share, count=3):
    x = rng.normal(size=(count, n))
    treated = rng.random(n) < (share(x) if callable(share) else share)
    return frame(x).assign(A=treated * 1, y=outcome(x, treated, rng))


def rare(x, treated, rng, risk=0.05):
    return (rng.random(len(treated)) < risk) * 1


def revenue(x, treated, rng):
    buys = rng.random(len(treated)) < expit(-1.2 + 0.6 * x[0])
    return buys * np.exp(0.5 * x[0] + 0.8 * rng.normal(size=len(treated)))


def noisier_thin_arm(x, treated, rng):
    return np.where(treated, 3, 1) * (rng.exponential(size=len(treated)) - 1)


def stretched(x, treated, rng):
    return np.where(treated, 2, 1) * (rng.lognormal(size=len(treated)) - np.exp(0.5))


def fewer_but_larger(x, treated, rng):
    """Treatment halves the chance of a sale, and doubles its size."""
    buys = rng.random(len(treated)) < np.where(treated, 0.2, 0.4)
    return buys * np.where(treated, 2, 1) * rng.gamma(2, np.exp(0.3 * x[0]))


def clumped(x, treated, rng):
    shape = np.where(treated, 5, 0.3)
    return rng.poisson(3 * rng.gamma(shape, 1 / shape))


def opposite_risks(x, treated, rng):
    return (rng.random(len(treated)) < np.where(x[0] > 0, 0.95, 0.05)) * 1


def counts(x, treated, rng):
    return rng.poisson(0.3 * np.exp(0.5 * x[0]) * rng.gamma(0.5, 2, len(treated)))


def uneven_share(x):
    return 0.05 + 0.9 * expit(2 * x[0])


def thin_clusters(n, rng):
    """Randomise 12 of 80 villages; the risk of a rare outcome is skewed between them."""
    village = np.arange(n) % 80
    data = frame(rng.normal(size=(2, n))).assign(village=village)
    risk = 0.04 * rng.gamma(2, 0.5, 80)[village]
    return data.assign(A=(rng.permutation(80) < 12)[village] * 1, y=(rng.random(n) < risk) * 1)


def rare_events_censored(n, rng):
    data = thin(n, rng, rare, 0.85, count=2)
    event, lost = rng.exponential(14, n), rng.exponential(4, n)
    return data.assign(time=np.minimum(event, lost), event=event <= lost)


def thin_trial(name, outcome, share, n):
    known = {} if callable(share) else {"propensity": share}
    return Scenario(
        name, partial(thin, outcome=outcome, share=share), f"y ~ A | {terms(1, 3)}", known
    ), n


RARE = thin_trial("Rare, 9:1", rare, 0.9, 500)
REVENUE = thin_trial("Revenue, 1:4", revenue, 0.2, 1500)
THIN_ARMS = [
    thin_trial("Skewed, thin arm noisier", noisier_thin_arm, 0.15, 600),
    thin_trial("Risks of 5% and 95%, 1:9", opposite_risks, 0.1, 600),
    thin_trial("Counts, thin arm changes sides", counts, uneven_share, 1000),
    thin_trial("0.5% outcome, 2% held out", partial(rare, risk=0.005), 0.98, 30_000),
    (
        Scenario(
            "Rare, 12 of 80 villages", thin_clusters, "y ~ A | x1 + x2", {"cluster": "village"}
        ),
        1600,
    ),
    (
        Scenario(
            "Rare and censored, 17:3",
            rare_events_censored,
            "Surv(time, event) ~ A | x1 + x2",
            {"horizon": 1},
        ),
        600,
    ),
]


# Confounding


def nie_wager_a(n, rng):
    """Setup A of Nie and Wager (2021), without its effect."""
    x = rng.random((6, n))
    wave = np.sin(np.pi * x[0] * x[1])
    return observed(x, wave.clip(0.1, 0.9), wave + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2, rng)


def nie_wager_c(n, rng):
    x = rng.normal(size=(6, n))
    return observed(x, expit(-x[1] - x[2]), 2 * np.logaddexp(0, x[:3].sum(axis=0)), rng)


def kang_schafer(n, rng):
    """Kang and Schafer (2007): the analyst sees only transforms of the true confounders."""
    z = rng.normal(size=(4, n))
    x = [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    propensity = expit(np.dot([-1, 0.5, -0.25, -0.1], z))
    return observed(np.array(x), propensity, 210 + np.dot([27.4, 13.7, 13.7, 13.7], z), rng)


def late_pair(n, rng):
    """Of 30 covariates, the last two confound through a surface with no linear part."""
    x = rng.normal(size=(30, n))
    surface = np.cos(1.5 * x[28]) * np.tanh(2 * x[29])
    return observed(x, expit(1.5 * surface), 2 * surface + x[0], rng)


def faint_pair(n, rng):
    """A surface so faint in both models that the search finds it only some of the time."""
    x = rng.uniform(-1, 1, (8, n))
    surface = np.cos(np.pi * x[0]) * x[7]
    return observed(x, expit(0.8 * surface), 0.4 * surface, rng)


def fast_wave(n, rng):
    x = rng.uniform(-1, 1, (3, n))
    return observed(x, expit(np.sin(14 * x[1])), np.sin(14 * x[1]), rng)


def corner(n, rng):
    """A jump, which no smooth surface can follow."""
    x = rng.uniform(-1, 1, (4, n))
    inside = (x[0] > 0) & (x[1] > 0.3)
    return observed(x, 0.35 + 0.4 * inside, 1.5 * inside, rng)


def confounded(name, generate, modifiers, count, n):
    return Scenario(name, generate, f"y ~ A | {modifiers}", {"covariates": terms(1, count)}), n


CONFOUNDED = [
    confounded("Nie-Wager A", nie_wager_a, "x1 + x2", 6, 1000),
    confounded("Nie-Wager A", nie_wager_a, "x1 + x2", 6, 10_000),
    confounded("Nie-Wager C", nie_wager_c, "x2", 6, 1000),
    confounded("Kang-Schafer", kang_schafer, "x1", 4, 1000),
]
HARDER_CONFOUNDED = [
    confounded("A curved pair among 30", late_pair, "x29", 30, 1000),
    confounded("A faint pair among 8", faint_pair, "x1", 8, 1000),
    confounded("A fast wave", fast_wave, "x2", 3, 2000),
    confounded("A corner", corner, "x1 + x2", 4, 2000),
]


# Sites, pairs and visits


def sites(n, rng, size=50):
    """Odd sites favour the treatment that flatters them."""
    site = np.arange(n) // size
    level, odd = rng.normal(size=site[-1] + 1)[site], site % 2
    propensity = np.where(odd, np.where(level > 0, 0.7, 0.3), 0.5)
    treated = (rng.random(n) < propensity) * 1
    return pd.DataFrame({"site": site, "x1": odd, "A": treated, "y": level + rng.normal(size=n)})


def sites_and_people(n, rng):
    """A person's x1 confounds too, and goes with the site's level; sites are of uneven size."""
    shares = rng.lognormal(0, 0.6, 50)
    site = rng.choice(50, n, p=shares / shares.sum())
    level = rng.normal(size=50)[site]
    x = np.array([level + rng.normal(size=n), rng.normal(size=n)])
    return observed(x, expit(0.6 * x[0] - level), x[0] + 2 * level, rng).assign(site=site)


def blocks(n, rng, size=2):
    """Blocks share x1 and a level, and half of each is treated."""
    block = np.arange(n) // size
    x, level = rng.normal(size=(2, n // size))[:, block]
    treated = rng.permuted(np.arange(n).reshape(-1, size) % 2, axis=1).ravel()
    y = x + level + rng.normal(size=n)
    return pd.DataFrame({"block": block, "x1": x, "x2": rng.normal(size=n), "A": treated, "y": y})


def visits(n, rng):
    """Times are whole visits, and most treated people at high risk never return."""
    x, treated = rng.integers(2, size=(2, n))
    event = rng.geometric(np.where(x, 0.6, 0.1))
    lost = rng.random(n) < np.where(x & treated, 0.7, 0.05)
    return pd.DataFrame({"x1": x, "A": treated, "time": event * ~lost, "event": ~lost})


BY_SITE = {"covariates": "C(site)", "cluster": "site"}
BY_BLOCK = {"covariates": "C(block)"}
SITES = Scenario("60 sites", sites, "y ~ A | x1", BY_SITE), 3000
PAIRS = [
    (Scenario("Pairs", blocks, "y ~ A | x1", BY_BLOCK), 300),
    (Scenario("Pairs, GLM", blocks, "y ~ A | x1", BY_BLOCK | {"nuisance": "glm"}), 300),
]
VISITS = (
    Scenario("Visits", visits, "Surv(time, event) ~ A | x1", {"horizon": 1, "propensity": 0.5}),
    10_000,
)
GROUPED = [
    (Scenario("200 sites of 6", partial(sites, size=6), "y ~ A | x1", BY_SITE), 1200),
    (
        Scenario(
            "100 sites of 12, no cluster=",
            partial(sites, size=12),
            "y ~ A | x1",
            {"covariates": "C(site)"},
        ),
        1200,
    ),
    (Scenario("Sites and people confound", sites_and_people, "y ~ A | x1 + x2", BY_SITE), 2000),
    (
        Scenario(
            "Blocks of 4, a modifier within", partial(blocks, size=4), "y ~ A | x1 + x2", BY_BLOCK
        ),
        400,
    ),
]


# Trials in which a shape predicts the outcome, and the treatment changes the noise along it


def noisier_bump(n, rng):
    """The bump is faint enough for chance to decide whether it is favoured."""
    x, treated = rng.normal(size=(4, n)), rng.integers(2, size=n)
    inside = np.abs(x[0]) < 0.5
    return frame(x).assign(A=treated, y=0.4 * inside + (1 + treated * inside) * rng.normal(size=n))


def skewed_product(n, rng):
    x, treated = rng.normal(size=(4, n)), (rng.random(n) < 0.7) * 1
    spread = np.exp(treated * x[0] * x[1] / 4)
    return frame(x).assign(A=treated, y=0.2 * x[0] * x[1] + spread * (rng.exponential(size=n) - 1))


PROGNOSTIC = [
    (Scenario(name, generate, f"y ~ A | {terms(1, 4)}", {"propensity": share}), 600)
    for name, generate, share in [
        ("A prognostic bump, noisier if treated", noisier_bump, 0.5),
        ("A prognostic product, skewed, 7:3", skewed_product, 0.7),
    ]
]

# The arms have the same mean and differ in spread, which skews the scores.
SKEWED = [
    thin_trial("Lognormal, twice as wide if treated", stretched, 0.5, 400),
    thin_trial("Fewer sales, but larger", fewer_but_larger, 0.5, 600),
    thin_trial("Counts, overdispersed in the controls", clumped, 0.6, 400),
]

KNOWN_HARD = [RARE, REVENUE, *CONFOUNDED, SITES, VISITS, *PAIRS]
# These were written to break each remedy.
HARDER = [*THIN_ARMS, *HARDER_CONFOUNDED, *GROUPED, *PROGNOSTIC, *SKEWED]

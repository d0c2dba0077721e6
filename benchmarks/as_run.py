"""Designs of studies as they are run: ratios, strata, gaps, competing causes and several arms.

Every null is true in them. A ratio is constant, and is tested against itself as delta.
"""

from functools import partial

import numpy as np
import pandas as pd
from outside import blocks, frame, observed, rare, revenue
from scipy.special import expit

from hetest.simulation import Scenario

TWO = "y ~ A | x1 + x2"


def constant_ratio(n, rng, ratio, outcome, share=0.5):
    x = rng.normal(size=(2, n))
    treated = rng.random(n) < (share(x) if callable(share) else share)
    return frame(x).assign(A=treated * 1, y=outcome(x, np.where(treated, ratio, 1), rng))


def steep_risk(x, factor, rng):
    return (rng.random(len(factor)) < factor * 0.8 * expit(2 * x[0] - 1)) * 1


def low_risk(x, factor, rng):
    return (rng.random(len(factor)) < factor * 0.12 * expit(x[0])) * 1


def lifted(x, factor, rng):
    return factor * revenue(x, factor, rng)


def visits(x, factor, rng):
    return rng.poisson(factor * np.exp(0.6 * x[0] + 0.3 * x[1]))


def ratio_design(name, n, ratio, outcome, share=0.5):
    options = {"scale": "ratio"} | ({} if callable(share) else {"propensity": share})
    generate = partial(constant_ratio, ratio=ratio, outcome=outcome, share=share)
    return Scenario(name, generate, TWO, options), n, {"delta": ratio}


def allocated(n, rng):
    """Eight strata allocate 20% to 80%. Their levels, and x1, go with the allocation."""
    stratum = np.arange(n) % 8
    share = np.linspace(0.2, 0.8, 8)[stratum]
    place = rng.permutation(n // 8)[np.arange(n) // 8]
    x = rng.normal(size=(2, n)) + np.outer([1, 0], stratum / 3)
    y = 4 * (share - 0.4) * (stratum % 2) + x[0] + rng.normal(size=n)
    return frame(x).assign(stratum=stratum, A=(place < share * (n // 8)) * 1, y=y)


def paired_villages(n, rng):
    """Forty pairs of villages of uneven size; x1 belongs to the village."""
    village = np.r_[np.arange(160) % 80, rng.choice(80, n - 160, p=rng.dirichlet([3] * 80))]
    pair = village // 2
    level, x = rng.normal(size=(2, 80))
    y = 2 * rng.normal(size=40)[pair] + level[village] / 2 + rng.normal(size=n)
    data = frame(np.array([x[village], rng.normal(size=n)]))
    return data.assign(
        village=village, pair=pair, A=(village + rng.integers(2, size=40)[pair]) % 2, y=y
    )


def gaps(n, rng):
    """High values of x1 go missing. A gap predicts the outcome, and steers the treatment."""
    x = rng.normal(size=(2, n))
    is_gap = rng.random(n) < expit(2 * x[0] - 1)
    propensity = expit(np.where(is_gap, 0.8, 0.6 * x[0]))
    data = observed(x, propensity, x[0] + 1.5 * is_gap + x[1] / 2, rng)
    return data.assign(x1=data.x1.mask(is_gap), x2=data.x2.mask(rng.random(n) < 0.15))


def competing(n, rng):
    """The treatment hastens the second cause, more so at high x1, and leaves the first alone."""
    x, treated = rng.uniform(-1, 1, (2, n)), rng.integers(2, size=n)
    is_first = rng.random(n) < expit(x[0] + x[1] / 2)
    time = rng.exponential(np.where(is_first, 1, np.exp(-treated * (1 + x[0]))))
    lost = rng.exponential(3 * np.exp(-treated * x[0]))
    return frame(x).assign(
        A=treated, time=np.minimum(time, lost), status=(2 - is_first) * (time < lost)
    )


def arms(n, rng, shares, outcome):
    x = rng.normal(size=(2, n))
    arm = rng.choice(len(shares), n, p=shares)
    return frame(x).assign(A=arm, y=outcome(x, arm, rng))


def normal(x, arm, rng):
    return x[0] + rng.normal(size=len(arm))


KEEP = {"missing_covariates": "keep"}
CAUSE = {"horizon": 1, "cause": 1, "propensity": 0.5}


def imputed(n, rng, with_outcome):
    """Stack five imputations of x1, which a third lack, more often where x2 is high."""
    x, treated = rng.normal(size=(2, n)), rng.integers(2, size=n)
    x[0] = 0.5 * x[1] + 0.87 * x[0]
    y, is_lost = x[0] + rng.normal(size=n), rng.random(n) < expit(x[1] - 0.8)
    known, copies = np.c_[np.ones(n), x[1], y][:, : 2 + with_outcome], []
    for _ in range(5):
        filled = x[0].copy()
        for arm in (treated == 0, treated == 1) if with_outcome else (treated >= 0,):
            sample = rng.choice(np.flatnonzero(arm & ~is_lost), np.sum(arm & ~is_lost))
            slopes, lost = np.linalg.lstsq(known[sample], x[0, sample])[0], arm & is_lost
            spread = np.std(x[0, sample] - known[sample] @ slopes)
            filled[lost] = known[lost] @ slopes + rng.normal(0, spread, lost.sum())
        copies.append(frame(np.array([filled, x[1]])).assign(A=treated, y=y, person=range(n)))
    return pd.concat(copies, ignore_index=True)


# Each with its number of rows, and the options of its fit.
IMPUTED = [
    (
        Scenario(
            name, partial(imputed, with_outcome=has), TWO, {"cluster": "person", "propensity": 0.5}
        ),
        300,
        {},
    )
    for name, has in (
        ("Imputed without the outcome", False),
        ("Imputed by arm, with the outcome", True),
    )
]
AS_RUN = [
    ratio_design("Risk ratio 0.6, steep baseline", 1500, 0.6, steep_risk),
    ratio_design("Revenue up 30%", 1500, 1.3, lifted),
    ratio_design("Risk ratio 0.4, 6% outcome, 3:1", 2000, 0.4, low_risk, 0.75),
    ratio_design("Rate ratio 2, confounded", 800, 2, visits, lambda x: expit(0.7 * x[0])),
    (Scenario("Unequal allocation by stratum", allocated, TWO, {"strata": "stratum"}), 800, {}),
    (Scenario("Pairs as strata", blocks, TWO, {"strata": "block"}), 300, {}),
    (
        Scenario(
            "Pairs of villages", paired_villages, TWO, {"strata": "pair", "cluster": "village"}
        ),
        1000,
        {},
    ),
    (Scenario("Gaps that predict the outcome", gaps, TWO, KEEP), 800, {}),
    (Scenario("A competing cause", competing, "Surv(time, status) ~ A | x1", CAUSE), 800, {}),
    *IMPUTED,
]
ARMS = [
    (Scenario("Three arms", partial(arms, shares=[1 / 3] * 3, outcome=normal), "y ~ A | x1"), 900),
    (
        Scenario(
            "Four arms, 7:1:1:1, 5% outcome",
            partial(arms, shares=[0.7, 0.1, 0.1, 0.1], outcome=rare),
            "y ~ A | x1",
        ),
        1000,
    ),
]

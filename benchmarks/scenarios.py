"""Designs for the size study. In each, the effect is constant unless its name says otherwise."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from hetest.simulation import Scenario

ONE = "y ~ A | x1"
TWO = "y ~ A | x1 + x2"


def covariates(n, rng, count=3):
    return pd.DataFrame({f"x{j + 1}": rng.uniform(-1, 1, n) for j in range(count)})


def trial(n, rng, outcome, share=0.5, count=3):
    data = covariates(n, rng, count)
    data["A"] = (rng.random(n) < share).astype(int)
    data["y"] = outcome(data, rng)
    return data


def normal(d, rng):
    return d.x1 + rng.normal(size=len(d))


def zero_on_half(d, rng):
    return normal(d, rng) + d.A * 2 * np.maximum(d.x1, 0)


def lognormal(d, rng):
    return np.exp(0.3 * d.x1 + rng.normal(size=len(d)))


def unequal_variances(d, rng):
    return d.x1 + (1 + d.A) * np.exp(d.x1) * rng.normal(size=len(d))


def rare(d, rng):
    return (rng.random(len(d)) < 0.05).astype(int)


def confounded(n, rng, by):
    data = covariates(n, rng, 2)
    term = data.x1**2 if by == "square" else data.x1 * data.x2
    data["A"] = (rng.random(n) < expit(2 * (term - (by == "square") / 3))).astype(int)
    data["y"] = 3 * term + rng.normal(size=n)
    return data


def with_category(n, rng, n_levels):
    data = trial(n, rng, normal)
    data["site"] = pd.Categorical(rng.integers(n_levels, size=n))
    return data


def clustered(n, rng):
    """Randomise 60 clusters of lognormal size; x1 is shared by a cluster and x2 is not."""
    shares = rng.lognormal(0, 0.7, 60)
    sizes = 2 + rng.multinomial(n - 120, shares / shares.sum())
    cluster = np.repeat(np.arange(60), sizes)
    data = covariates(n, rng, 2).assign(cluster=cluster)
    data["x1"] = rng.uniform(-1, 1, 60)[cluster]
    data["A"] = rng.permutation(np.arange(60) % 2)[cluster]
    data["y"] = 0.5 * data.x2 + rng.normal(0, 0.5, 60)[cluster] + rng.normal(size=n)
    return data


def informative_weights(n, rng):
    """Sample people by how well they respond, the more so at high x1."""
    people = covariates(4 * n, rng, 2)
    response = rng.normal(size=4 * n)
    chance = 0.15 + 0.7 * expit(2 * response * people.x1)
    people["A"] = rng.integers(2, size=4 * n)
    people["y"] = people.x2 + people.A * response + rng.normal(size=4 * n)
    return people.assign(w=1 / chance)[rng.random(4 * n) < chance].iloc[:n]


def censored(n, rng):
    """Censor treated people with high x1, who are also at high risk, more often."""
    data = trial(n, rng, normal, count=2)
    event_time = rng.exponential(np.exp(-0.7 * data.x1 - 0.5 * data.x2) / 0.5)
    censor_time = rng.exponential(np.exp(-data.A * (0.5 + 1.2 * data.x1) - 0.5 * data.x2) / 0.3)
    data["time"] = np.minimum(event_time, censor_time)
    data["event"] = event_time <= censor_time
    data["y"] = np.where(censor_time < np.minimum(event_time, 1), np.nan, event_time <= 1)
    return data


def missing_outcomes(n, rng):
    """Lose treated outcomes by x2, which predicts them, the more so at high x1."""
    data = trial(n, rng, lambda d, rng: d.x1 + 2 * d.x2 + rng.normal(size=len(d)), count=2)
    lost = rng.random(n) < expit(-1 + 2 * data.A * data.x2 * data.x1)
    data.loc[lost, "y"] = np.nan
    return data


def risk_changes_sign(d, rng):
    return (rng.random(len(d)) < 0.1 + 0.09 * d.A * d.x1).astype(int)


def risk_rises_for_some(d, rng):
    return (rng.random(len(d)) < 0.1 + 0.17 * d.A * (d.x1 > 0.4)).astype(int)


def randomised(name, outcome, formula=ONE, **design):
    count = design.get("count", 3)
    options = {"covariates": " + ".join(f"x{j + 1}" for j in range(count))}
    return Scenario(name, partial(trial, outcome=outcome, **design), formula, options)


TEN = "y ~ A | " + " + ".join(f"x{j + 1}" for j in range(10))
SURVIVAL = {"covariates": "x2", "horizon": 1.0}

# Each scenario with its number of rows.
HARD_NULLS = [
    (randomised("No effect", normal), 250),
    (randomised("Effect zero on half the range", zero_on_half), 500),
    (randomised("Lognormal outcome", lognormal), 500),
    (randomised("Unequal variances", unequal_variances), 500),
    (Scenario("Confounding by a square", partial(confounded, by="square"), TWO), 1000),
    (Scenario("Confounding by a product", partial(confounded, by="product"), TWO), 1000),
    (randomised("5% outcome, 3:1", rare, share=0.75), 500),
    (randomised("5% outcome, 3:1, 3 modifiers", rare, TWO + " + x3", share=0.75), 500),
    (randomised("10 modifiers", normal, TEN, count=10), 500),
    (Scenario("50-level category", partial(with_category, n_levels=50), ONE + " + site"), 2000),
    (randomised("2% treated", normal, share=0.02), 5000),
    (randomised("5% outcome, 9:1", rare, share=0.9), 500),
    (randomised("Lognormal outcome, 9:1", lognormal, share=0.9), 500),
]
STUDY_DESIGNS = [
    (Scenario("60 clusters", clustered, TWO, {"cluster": "cluster"}), 1200),
    (Scenario("60 clusters, ignored", clustered, TWO), 1200),
    (Scenario("Weights", informative_weights, ONE, {"covariates": "x2", "weights": "w"}), 1000),
    (Scenario("Weights, ignored", informative_weights, ONE, {"covariates": "x2"}), 1000),
    (Scenario("Censoring, risk", censored, "Surv(time, event) ~ A | x1", SURVIVAL), 1000),
    (
        Scenario(
            "Censoring, RMST",
            censored,
            "Surv(time, event) ~ A | x1",
            SURVIVAL | {"estimand": "rmst"},
        ),
        1000,
    ),
    (Scenario("Censoring, rows dropped", censored, ONE, {"covariates": "x2"}), 1000),
    (
        Scenario("Missing outcomes", missing_outcomes, ONE, {"covariates": "x2", "missing": "mar"}),
        1000,
    ),
    (Scenario("Missing outcomes, rows dropped", missing_outcomes, ONE), 1000),
]
RARE_ALTERNATIVES = [
    randomised("10% risk, from 9 points down to 9 up", risk_changes_sign, share=0.75),
    randomised("10% risk, 17 points up for 30%", risk_rises_for_some, share=0.75),
]

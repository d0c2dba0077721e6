"""Designs with few clusters or small levels, for the coverage of plot_cate's simultaneous band."""

import numpy as np
import pandas as pd

from hetest.analyses import CURVES
from hetest.simulation import Scenario

EFFECT = 0.3


def villages(n, rng):
    """Randomise 40 villages of lognormal size. x1 and region belong to the village."""
    shares = rng.lognormal(0, 0.5, 40)
    village = np.repeat(np.arange(40), 2 + rng.multinomial(n - 80, shares / shares.sum()))
    treated = rng.permutation(np.arange(40) % 2)[village]
    x = rng.normal(size=40)[village]
    y = EFFECT * treated + rng.normal(0, 0.5, 40)[village] + rng.normal(size=n)
    return pd.DataFrame({"village": village, "region": village % 8, "x1": x, "A": treated, "y": y})


def people(n, rng, shares, risk=None):
    treated = rng.integers(2, size=n)
    y = EFFECT * treated + rng.normal(size=n) if risk is None else rng.random(n) < risk
    return pd.DataFrame({"level": rng.choice(len(shares), n, p=shares), "A": treated, "y": y})


def by_level(name, shares, n, risk=None):
    return Scenario(name, lambda n, rng: people(n, rng, shares, risk), "y ~ A | C(level)"), n


def by_village(name, modifier):
    return Scenario(name, villages, f"y ~ A | {modifier}", {"cluster": "village"}), 800


# Each scenario with its number of rows and its true effect.
BANDS = [
    (*by_village("40 clusters, a cluster-level modifier", "x1"), EFFECT),
    (*by_village("40 clusters in 8 regions", "C(region)"), EFFECT),
    (*by_level("Two levels of 1%", [0.49, 0.49, 0.01, 0.01], 500), EFFECT),
    (*by_level("20 sites", np.full(20, 0.05), 400), EFFECT),
    (*by_level("20 sites, a 5% outcome", np.full(20, 0.05), 600, risk=0.05), 0.0),
]


class Covers:
    def __init__(self, effect):
        self.effect = effect

    def __repr__(self):
        return f"Covers({self.effect})"

    def __call__(self, model):
        # The band depends on neither the draws nor the rules.
        results = model.fit(n_boot=1, min_rule_size=0, min_rule_clusters=0, n_jobs=1)
        (curve,) = results._findings.get(CURVES)
        shown = ~np.isnan(curve.effect)
        low, high = (
            end[shown] for end in curve.band(0.05, simultaneous=True, scale=results._findings.scale)
        )
        return {
            "covers": np.all((low <= self.effect) & (self.effect <= high)),
            "shown": shown.mean(),
        }

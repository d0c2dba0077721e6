"""Designs in which small levels have few events, for size and for the coverage of bounds."""

from functools import partial

import numpy as np
import pandas as pd
from common import DRAWS

from hetest.simulation import Scenario

HORIZON = 1.0


def levels(n, rng, shares, control, treated, outcome="binary", treated_share=0.5):
    """Give each level its own means. Levels have fixed sizes, and arms are coin flips."""
    level = np.searchsorted(np.cumsum(shares) / np.sum(shares), (np.arange(n) + 0.5) / n)
    data = pd.DataFrame({"g": level.astype(str), "x": rng.normal(size=n)})
    data["A"] = (rng.random(n) < treated_share).astype(int)
    mean = np.where(data.A, np.array(treated)[level], np.array(control)[level])
    if outcome == "count":
        return data.assign(y=rng.poisson(mean * rng.gamma(1, 1, n)))
    if outcome == "clustered":  # four rows a person, who share half of their risk
        data["person"] = np.arange(n) // 4
        data["A"] = data.groupby("person").A.transform("first")
        mean = np.where(data.A, np.array(treated)[level], np.array(control)[level])
        draw = np.where(rng.random(n) < 0.7, rng.random(n)[data.person], rng.random(n))
        return data.assign(y=(draw < mean).astype(int))
    if outcome == "censored":  # half are lost by the horizon
        event, last = rng.exponential(-HORIZON / np.log1p(-mean)), rng.uniform(0, 2 * HORIZON, n)
        return data.assign(time=np.minimum(event, last), event=event <= last)
    return data.assign(y=(rng.random(n) < mean).astype(int))


def design(name, n, shares, control, treated, *, scale="difference", modifiers="g", **kind):
    control, treated = (np.broadcast_to(each, len(shares)) for each in (control, treated))
    options = {"scale": scale, "propensity": kind.get("treated_share", 0.5)}
    outcome = "y"
    if kind.get("outcome") == "censored":
        outcome, options["horizon"] = "Surv(time, event)", HORIZON
    if kind.get("outcome") == "clustered":
        options["cluster"] = "person"
    sample = partial(levels, shares=shares, control=control, treated=treated, **kind)
    return Scenario(name, sample, f"{outcome} ~ A | {modifiers}", options), n, (control, treated)


ONE_SMALL, MANY_SMALL = [4000, 50], [1000] + [50] * 20
RATIO, CENSORED = {"scale": "ratio"}, {"outcome": "censored"}

# The effect is the same in every level. Each has its number of rows and the true means.
SPARSE_NULLS = [
    design("One small level, 4% and 2%", 4050, ONE_SMALL, 0.04, 0.02),
    design("One small level, ratio", 4050, ONE_SMALL, 0.04, 0.02, **RATIO),
    design("One small level, 3:1", 4050, ONE_SMALL, 0.04, 0.02, treated_share=0.75),
    design("One small level, 98% and 96%", 4050, ONE_SMALL, 0.98, 0.96),
    design("One small level, censored", 4100, [4000, 100], 0.04, 0.02, **CENSORED),
    design("One small level, censored, ratio", 4100, [4000, 100], 0.06, 0.03, **CENSORED, **RATIO),
    design("One small level, counts", 2050, [2000, 50], 0.1, 0.05, outcome="count"),
    design("One small level, clusters", 4160, [4000, 160], 0.06, 0.02, outcome="clustered"),
    design("20 small levels", 2000, MANY_SMALL, 0.06, 0.02, modifiers="g + x"),
    design("20 small levels, ratio", 2000, MANY_SMALL, 0.06, 0.02, modifiers="g + x", **RATIO),
    design("A low-risk level", 1100, [1000, 100], [0.3, 0.035], [0.27, 0.005]),
    design("A low-risk level, ratio", 1200, [1000, 200], [0.3, 0.02], [0.15, 0.01], **RATIO),
]
THIRDS = [1, 1, 1]
SPARSE_EFFECTS = [
    design("A level nearly cured", 600, THIRDS, 0.25, [0.375, 0.375, 0.01]),
    design("A level nearly cured, ratio", 600, THIRDS, 0.25, [0.375, 0.375, 0.01], **RATIO),
    design("Few control events, ratio", 600, THIRDS, [0.25, 0.25, 0.015], 0.25, **RATIO),
    design("Nearly cured, censored", 900, THIRDS, 0.25, [0.375, 0.375, 0.01], **CENSORED),
    design(
        "Nearly cured, censored, ratio",
        900,
        THIRDS,
        0.25,
        [0.375, 0.375, 0.01],
        **CENSORED,
        **RATIO,
    ),
]


class BoundsCover:
    """Say whether each kind of bound holds, given each level's true means."""

    def __init__(self, means):
        self.control, self.treated = means

    def __repr__(self):
        return f"BoundsCover({self.control.tolist()}, {self.treated.tolist()})"

    def __call__(self, model):
        results = model.fit(n_boot=DRAWS, n_jobs=1)
        compare = np.divide if results.delta == 1 else np.subtract
        table = results.subgroups().loc["g"]
        table = table.iloc[np.argsort(table.index.astype(int))]
        effects = compare(self.treated, self.control)
        rows = pd.DataFrame({"g": table.index.repeat(table.n), "x": 0.0})

        def effect_in(inside):
            weights = np.bincount(rows.g.astype(int), inside)
            return compare(weights @ self.treated, weights @ self.control)

        claims = dict.fromkeys(["differs", "positive", "negative"], True)
        for each in results.confirmed().itertuples():
            # The effect does not depend on x, so a rule that reads it has no truth worked out here.
            inside = each.rule.predict(rows) if "x" not in str(each.rule) else None
            if inside is None:
                claims[each.claim] &= each.claim != "differs"
                continue
            truth, estimate = effect_in(inside), each.effect
            if each.claim == "differs":
                truth, estimate = compare(truth, effect_in(1 - inside)), each.gap
            claims[each.claim] &= bool((truth - each.bound) * np.sign(estimate - each.bound) >= 0)
        bounds = results.effect_bounds()
        misses = (effects < table.lower) | (effects > table.upper)
        together = (effects < table.lower_simultaneous) | (effects > table.upper_simultaneous)
        return {
            "small level": not misses.iloc[-1],
            "all levels": not together.any(),
            "most": bounds.max_effect_at_least <= effects.max(),
            "least": bounds.min_effect_at_most >= effects.min(),
            **claims,
        }

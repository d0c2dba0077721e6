"""Designs whose true effects are known, and a judge of the subgroups that a fit reports."""

import functools
from dataclasses import dataclass

import numpy as np
from common import DRAWS
from outside import frame, terms
from scipy.special import expit, ndtri

from hetest.analyses._subgroups import default_subgroupings
from hetest.simulation import Scenario

CLAIMS = ["differs", "positive", "negative"]
POPULATION = 40_000


def trial(n, rng, count, effect, share=0.5, risk=None, n_clusters=0):
    """Return the data, with each row's true means as mu0 and mu1."""
    x = rng.normal(size=(count, n))
    treated = rng.random(n) < share
    shared = 0
    cluster = np.arange(n) * n_clusters // n
    if n_clusters:
        # The truth is taken from a large sample, which must not be one of 60 clusters.
        cluster = np.arange(n) if n == POPULATION else cluster
        x[0] = x[0][: cluster.max() + 1][cluster]
        treated = treated[cluster]
        shared = rng.normal(size=n)[cluster] / 2
    data = frame(x).assign(region=rng.choice(list("abcdefgh"), n), cluster=cluster, A=treated * 1)
    data["device"] = rng.choice(list("pqr"), n, p=[0.4, 0.5, 0.1])
    mu0 = data.x1 / 2 if risk is None else 2 * risk * expit(data.x1)
    mu1 = mu0 + effect(data) if risk is None else mu0 * effect(data)
    mean = np.where(treated, mu1, mu0)
    y = mean + shared + rng.normal(size=n) if risk is None else (rng.random(n) < mean) * 1
    return data.assign(mu0=mu0, mu1=mu1, y=y)


@dataclass(frozen=True)
class Design:
    name: str
    n: int
    modifiers: str
    matter: tuple  # the modifiers that the effect varies with
    scenario: Scenario

    @classmethod
    def of(cls, name, n, count, effect, matter, modifiers=None, scale="difference", **design):
        modifiers = modifiers or terms(1, count)
        options = {"propensity": design.get("share", 0.5), "scale": scale}
        options |= {"cluster": "cluster"} if "n_clusters" in design else {}
        generate = functools.partial(trial, count=count, effect=effect, **design)
        return cls(
            name, n, modifiers, matter, Scenario(name, generate, f"y ~ A | {modifiers}", options)
        )


DESIGNS = {
    each.name: each
    for each in (
        Design.of("Noise, 3 modifiers", 400, 3, lambda d: 0, ()),
        Design.of(
            "A level, of 5",
            1000,
            3,
            lambda d: np.where(d.device == "p", -0.25, 0.18),
            ("device",),
            terms(1, 3) + " + region + device",
        ),
        Design.of("A slope, 1 of 5", 600, 5, lambda d: 0.3 * d.x2, ("x2",)),
        Design.of(
            "A corner, 2 of 4", 600, 4, lambda d: 0.9 * ((d.x2 > 0) & (d.x3 > 0)), ("x2", "x3")
        ),
        Design.of("A step, 1 of 30", 400, 30, lambda d: 0.9 * (d.x9 > 0.4), ("x9",)),
        Design.of(
            "A step, 60 clusters", 900, 2, lambda d: 1.0 * (d.x1 > 0), ("x1",), n_clusters=60
        ),
        Design.of(
            "A step, 5% outcome, 3:1",
            1500,
            2,
            lambda d: 1 + 1.5 * (d.x2 > 0),
            ("x1", "x2"),
            risk=0.05,
            share=0.75,
        ),
        Design.of(
            "A step in a risk ratio",
            1500,
            2,
            lambda d: 1 - 0.6 * (d.x2 > 0),
            ("x2",),
            scale="ratio",
            risk=0.2,
        ),
    )
}


@functools.cache
def population(name):
    return DESIGNS[name].scenario.sample(POPULATION, rng=0)


def true_effect(people, inside, is_ratio):
    mu0, mu1 = (inside @ people[arm].to_numpy() / inside.sum(axis=-1) for arm in ("mu0", "mu1"))
    return mu1 / mu0 if is_ratio else mu1 - mu0


def is_false(row, people, is_ratio):
    """Say whether a claim's bound is past the truth, as it is whenever the claim is false."""
    inside = row.rule.predict(people)
    truth = true_effect(people, inside, is_ratio)
    none = float(is_ratio)
    if row.claim != "differs":
        return (truth - row.bound) * (1 if row.claim == "positive" else -1) < 0
    rest = true_effect(people, 1 - inside, is_ratio)
    return ((truth / rest if is_ratio else truth - rest) - row.bound) * (row.bound - none) < 0


def found_by_halves(rows, rng):
    """Choose the clearest decile cut or level on half the units, and test it on the others."""
    units = np.arange(len(rows)) if rows.clusters is None else rows.clusters
    rules = np.concatenate(
        [
            x.values == np.arange(len(x.levels))[:, None]
            if x.levels
            else x.values > np.quantile(x.values, np.arange(1, 10) / 10)[:, None]
            for x in rows.modifiers
        ]
    )
    z = []
    for half in np.array([0, 1])[:, None] == rng.permutation(units.max() + 1)[units] % 2:
        own = rows.take(half)
        denominators = np.broadcast_to(own.denominator, len(own))
        shares = rules[:, half] @ denominators / denominators.sum()
        by_row = (rules[:, half] - shares[:, None]) * own.moment(own.average_effect())
        by_unit = np.array([np.bincount(units[half], each) for each in by_row])
        z.append(by_unit.sum(axis=1) / np.linalg.norm(by_unit, axis=1).clip(1e-12))
    best = np.abs(z[0]).argmax()
    return np.sign(z[0][best]) * z[1][best] > ndtri(0.95)


@dataclass(frozen=True)
class Judge:
    name: str

    def __call__(self, model):
        design, people = DESIGNS[self.name], population(self.name)
        results = model.fit(n_boot=DRAWS, n_jobs=1)
        is_ratio = "ratio" in self.name
        confirmed = results.confirmed()
        wrong = {row.claim for row in confirmed.itertuples() if is_false(row, people, is_ratio)}
        fit = results._findings.fit
        modifiers = fit.reader.read(people, fit.modifiers.names)[0]
        members = np.concatenate([each.members(modifiers) for each in default_subgroupings(fit)])
        low, high = results.subgroups()[["lower_simultaneous", "upper_simultaneous"]].to_numpy().T
        truths = true_effect(people, members * 1.0, is_ratio)
        found = {claim: claim in wrong for claim in CLAIMS} | {
            "covers": not np.any((truths < low) | (truths > high)),
            "rejects": results.pvalues["quantitative"] <= 0.05,
            "found": confirmed.claim.eq("differs").any(),
            "named": len(confirmed) and confirmed.rule[0]._decision.uses == design.matter,
            "halves": found_by_halves(model._rows("The split"), np.random.default_rng(model.seed)),
        }
        if not design.matter:
            found |= dict(results.out_of_sample().add_prefix("out ")) | dict(
                results.params.add_prefix("in ")
            )
        return found

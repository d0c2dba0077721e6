"""Coverage and power of targeting(), and the bound of sensitivity() under a hidden confounder."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
from common import DEFAULT, HERE, SEED, parse_arguments, publish, study
from outside import frame, terms
from scipy.special import expit

from hetest import HetTest
from hetest.policy import MainEffects
from hetest.simulation import Scenario

ROWS, POPULATION = 2000, 20_000
# Each design's effect, number of modifiers, rows to a cluster, and priority if it is given.
TARGETING = {
    "No effect": (lambda x: 0 * x[0], 10, 1, None),
    "Weak": (lambda x: 0.16 * x[0] + 0.1 * x[1], 10, 1, None),
    "Strong and smooth": (lambda x: x[0] + 0.5 * x[1] ** 2, 5, 1, None),
    "A step": (lambda x: 2.0 * (x[0] > 0.5), 5, 1, None),
    "100 clusters": (lambda x: 0.5 * x[0], 3, 20, None),
    "Given, with four values": (
        lambda x: 0.5 * x[0],
        3,
        1,
        lambda x: np.digitize(x[0], [-1, 0, 1]),
    ),
    "Given, 100 clusters": (lambda x: 0.5 * x[0], 3, 20, lambda x: x[0] + x[1]),
}


def true_figures(priority, effect):
    """Return the gain and the gain over random at each share, AUTOC and Qini."""
    shared = pd.Series(effect).groupby(priority).transform("mean").to_numpy()
    gain = np.cumsum(shared[np.argsort(-priority)]) / len(effect)
    shares = np.arange(1, len(effect) + 1) / len(effect)
    over, step = gain - shares * gain[-1], len(effect) // 20
    return gain[step - 1 :: step], over[step - 1 :: step], np.mean(over / shares), over.mean()


def targeted(name, number):
    """The scores have a noise SD of 2. With clusters, x1 and a tenth of the noise are shared."""
    effect, count, size, given = TARGETING[name]
    rng, cluster = np.random.default_rng([SEED, number]), np.arange(ROWS) // size
    x, people = rng.normal(size=(count, ROWS)), rng.normal(size=(count, POPULATION))
    x[0] = x[0, cluster]
    noise = 0.1**0.5 * rng.normal(size=ROWS)[cluster] + 0.9**0.5 * rng.normal(size=ROWS)
    model = HetTest.from_scores(
        effect(x) + 2 * noise, frame(x), cluster=cluster if size > 1 else None
    )
    found = model.fit(policy=MainEffects(), n_boot=1, rng=number, n_jobs=1).targeting(
        given and given(x)
    )
    priority = given(people) if given else found.priority(frame(people))
    gain, over, *areas = true_figures(priority, effect(people))
    curve, best = found.curve, true_figures(effect(people), effect(people))[3]
    return [
        curve.gain_lower.le(gain).all() and curve.gain_upper.ge(gain).all(),
        curve.over_random_lower.le(over + 1e-9).all()
        and curve.over_random_upper.ge(over - 1e-9).all(),
        *(
            each.lower <= truth <= each.upper
            for each, truth in zip((found.autoc, found.qini), areas)
        ),
        curve.over_random_at_least[0.2] > 0,
        areas[1] / best if best else np.nan,
    ]


@joblib.Memory(HERE / "checkpoints", verbose=0).cache
def targeted_batch(name, first):
    return [targeted(name, number) for number in range(first, first + 50)]


def targeting(n_sims, names=TARGETING):
    rows = []
    for name in names:
        batches = (joblib.delayed(targeted_batch)(name, at) for at in range(0, n_sims, 50))
        means = np.concatenate(joblib.Parallel(-1)(batches)).mean(axis=0)
        rows.append([name, *("" if np.isnan(x) else f"{x:.3f}" for x in means)])
    header = (
        "gain's band",
        "band over random",
        "AUTOC",
        "Qini",
        "top fifth shown",
        "share of best Qini",
    )
    return ["design", *header], rows


def hidden(n, rng, sways):
    """A hidden coin sways the treatment and the outcome. The treatment has no effect."""
    x, coin = rng.normal(size=(2, n)), rng.choice([-1, 1], n)
    chance, bias = expit(0.3 * x[1] + 0.5 * coin), 0.5 * coin * sways(x[0])
    treated = (rng.random(n) < chance) * 1
    data = frame(x).assign(A=treated, y=x[1] + bias + rng.normal(size=n))
    return data.assign(chance=chance, bias=bias)


def strength(generate):
    """Return the R with R / sqrt(1 - R) equal to the hidden coin's own bias factor."""
    data = generate(10**6, np.random.default_rng(0))
    observed = (expit(0.3 * data.x2 + 0.5) + expit(0.3 * data.x2 - 0.5)) / 2
    long, short = (np.mean(1 / (p * (1 - p))) for p in (data.chance, observed))
    left = data.bias**2 * 4 * (data.chance * (1 - data.chance)) / (4 * observed * (1 - observed))
    square = left.mean() / (1 + left.mean()) * (long / short - 1)
    return (np.sqrt(square**2 + 4 * square) - square) / 2


class Undone:
    def __repr__(self):
        return "Undone()"

    def __call__(self, model):
        results = model.fit(n_jobs=1, **DEFAULT)
        bounds = results.sensitivity().robustness_value_alpha
        return {
            "p": results.pvalues["quantitative"],
            "varies": bounds["quantitative"],
            "any": bounds.max(),
        }


HIDDEN = {"Opposite ways in two halves": np.sign, "In one half": partial(np.less, 0)}


def sensitivity(n_sims):
    rows = []
    for name, sways in HIDDEN.items():
        generate = partial(hidden, sways=sways)
        scenario, known = Scenario(name, generate, f"y ~ A | {terms(1, 2)}"), strength(generate)
        found = study(scenario, ROWS, {"bound": Undone()}, n_sims // 2).replicates
        rates = (found.p <= 0.05), (found.varies <= known), (found["any"] <= known)
        rows.append([name, f"{known:.3f}", *(f"{each.mean():.3f}" for each in rates)])
    return [
        "the confounder acts",
        "its strength",
        "false alarms",
        "covers: variation",
        "covers: all",
    ], rows


PARTS = {part.__name__: part for part in (targeting, sensitivity)}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 2000, list(PARTS))
    for name in arguments.only:
        publish(name, *PARTS[name](arguments.n_sims), arguments.write)

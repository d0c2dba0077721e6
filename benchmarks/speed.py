"""Time from call to printed page, for each scale and analysis, and for the nuisance models."""

import itertools
import subprocess
import sys
import timeit
import warnings
from functools import partial

import numpy as np
from common import parse_arguments, publish, seconds
from last_release import run_script
from timing import trial

from hetest import HetTest, het_test
from hetest.exceptions import CalibrationWarning
from hetest.simulation import SETTINGS

DATA = SETTINGS[4].sample(2000, rng=0)


def timed(*arguments):
    """Return the least time, since other work on the machine only adds to it."""
    return min(run_script("timing.py", *arguments)["seconds"])


# What follows the fit, the rows, the modifiers, and how many calls to time.
CALLS = [
    ("summary", 2000, 3, 5),
    ("summary", 10**6, 3, 2),
    ("report", 2000, 3, 2),
    ("report", 2000, 30, 2),
    ("report", 20_000, 10, 2),
]


def calls():
    rows = [
        [f"fit and {then}", f"{n:,} x {count}", f"{timed(then, n, count, repeats):.2f}"]
        for then, n, count, repeats in CALLS
    ]
    return ["", "rows x modifiers", "seconds"], rows


def features():
    """Time each scale's fit, and each analysis that follows a fit, against a plain fit."""
    rows = {}
    for n in (5000, 50_000):
        formula, data = trial(n, 8)
        rng, modifiers = np.random.default_rng(1), formula.partition("|")[2]
        data = data.assign(
            ill=data.y > 0,
            time=rng.exponential(np.exp(data.y / 3)),
            seen=rng.random(n) < 0.7,
            years=rng.uniform(0.5, 2, n),
            visits=rng.poisson(np.exp(data.y / 3)),
            took=data.A * (rng.random(n) < 0.7),
        )
        fits = {
            "difference": ("y ~ A", {}),
            "a skewed outcome": ("np.exp(y) ~ A", {}),
            "odds ratio": ("ill ~ A", {"scale": "odds_ratio"}),
            "hazard ratio": ("Surv(time, seen) ~ A", {"scale": "hazard_ratio"}),
            "rate ratio": ("visits ~ A", {"scale": "ratio", "exposure": "years"}),
            "compliers": ("y ~ took", {"instrument": "A"}),
            "with baseline risk": ("y ~ A", {"baseline_risk": True}),
        }
        for name, (start, options) in fits.items():
            fit = partial(het_test, f"{start} | {modifiers}", data, rng=0, **options)
            rows.setdefault(f"fit, {name}", []).append(seconds(fit, 3 if n == 5000 else 1))
        results = het_test(formula, data, rng=0)
        for name, options in (
            ("by_modifier", {"given_others": True}),
            ("targeting", {}),
            ("sensitivity", {}),
        ):
            took = timeit.timeit(partial(getattr(results, name), **options), number=1)
            rows.setdefault(f"`{name}`" + " given the others" * bool(options), []).append(took)
    table = [[name, *(f"{x:.2f}" for x in times)] for name, times in rows.items()]
    return ["", "5,000 rows, s", "50,000 rows, s"], table


def growth():
    sizes = 100, 500, 2000, 10_000, 50_000, 200_000
    # Going round the sizes keeps a slow minute on the machine from falling on one of them.
    rounds = [[timed("summary", n, 10, 2) for n in sizes] for _ in range(2)]
    times = np.min(rounds, axis=0)
    return ["rows", *(f"{n:,}" for n in sizes)], [["seconds", *(f"{x:.2f}" for x in times)]]


NOISE = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(2)": lambda rng, n: rng.standard_t(2, n),
    "about 12 events": lambda rng, n: (rng.random(n) < 12 / n) * 1,
}


def close_call(noise, n):
    """Return the first trial with no effect whose quantitative p-value is near 0.05."""
    formula, data = trial(n, 3)
    for seed in itertools.count():
        data["y"] = noise(np.random.default_rng(seed), len(data))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)  # few events are the point
            model = HetTest.from_formula(formula, data, rng=0)
        if 0.03 < model.fit(n_boot=999).quantitative.pvalue < 0.08:
            return model


def seeds(n_seeds=200):
    """Show what sharing signs among draws does to a p-value, and to its Monte Carlo error."""
    rows = []
    for n, (name, noise) in itertools.product((128, 512), NOISE.items()):
        model = close_call(noise, n)
        rows.append([n, name])
        for n_boot in (8000, 7999):  # sharing starts at 8,000, and nothing else differs
            fits = (model.fit(n_boot=n_boot, rng=seed) for seed in range(n_seeds))
            pvalues = [fit.quantitative.pvalue for fit in fits]
            rows[-1].append(f"{np.mean(pvalues):.4f} ({np.std(pvalues, ddof=1):.4f})")
    return ["rows", "noise", "8,000 draws from shared signs", "7,999 separate draws"], rows


LARGE_HAL = """
import resource, time, numpy as np, pandas as pd
from hetest import HetTest
rng, n = np.random.default_rng(0), 50_000
data = pd.DataFrame(rng.uniform(-1, 1, (n, 20))).add_prefix("x")
terms = " + ".join(data)
data["A"] = rng.random(n) < 0.5 + data.x0 / 8
data["y"] = data.x0 + data.x1 * data.x2 + data.A * data.x3 + rng.normal(0, 3, n)
start = time.perf_counter()
HetTest.from_formula("y ~ A | x3", data, covariates=terms, nuisance="hal", rng=0)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def nuisance():
    def fit(name, folds):
        return HetTest.from_formula(
            "y ~ A | x3", DATA, covariates="x1 + x2", nuisance=name, folds=folds, rng=0
        )

    cases = [("glm", "auto"), ("spline", "auto"), ("boosting", "auto"), ("hal", "auto"), ("hal", 1)]
    rows = []
    for name, folds in cases:
        took = seconds(partial(fit, name, folds), 3)
        rows.append([f"`{name!r}`", f"`{folds!r}`", "2,000 x 3", f"{took:.2g}", ""])
    time, memory = map(float, subprocess.check_output([sys.executable, "-c", LARGE_HAL]).split())
    rows.append(["`'hal'`", "`'auto'`", "50,000 x 20", f"{time:.0f}", f"{memory:.1f}"])
    return ["nuisance", "folds", "rows x covariates", "seconds", "peak GiB"], rows


if __name__ == "__main__":
    parts = ["calls", "features", "growth", "seeds", "nuisance"]
    arguments = parse_arguments(__doc__, parts=parts)
    for part in arguments.only:
        publish(part, *globals()[part](), arguments.write)

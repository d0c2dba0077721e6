"""From call to printed page, beside the last release and EconML; and the nuisance models."""

import itertools
import json
import subprocess
import sys
import timeit
import warnings
from functools import partial

import numpy as np
from common import HERE, parse_arguments, publish, seconds
from last_release import run_in_last_release
from timing import trial

from hetest import HetTest, het_test
from hetest.exceptions import CalibrationWarning
from hetest.simulation import SETTINGS

DATA = SETTINGS[4].sample(2000, rng=0)


def timed(*arguments):
    command = [sys.executable, str(HERE / "timing.py"), *map(str, arguments)]
    return json.loads(subprocess.check_output(command))


# What follows the fit, the rows, the modifiers, and how many calls to time.
CALLS = [
    ("summary", 2000, 3, 5),
    ("summary", 19_000, 10, 2),
    ("summary", 21_000, 10, 2),
    ("summary", 2000, 30, 3),
    ("report", 2000, 3, 2),
    ("report", 2000, 30, 1),
    ("report", 19_000, 10, 1),
    ("report", 21_000, 10, 1),
    ("nothing", 10**7, 3, 2),
    ("summary", 10**7, 3, 2),
]


def row(case, *figures):
    """Each time is the least of some calls, since other work on the machine only adds time."""
    then, n, count, _ = case
    what = "fit" if then == "nothing" else f"fit and {then}"
    return [what, f"{n:,} x {count}", *(f"{min(times):.2f}" for times in figures)]


def calls():
    return ["", "rows x modifiers", "seconds"], [row(case, timed(*case)) for case in CALLS]


def first_calls():
    rows = [row(case, [timed(*case[:3], 1)[0] for _ in range(5)]) for case in CALLS[:5]]
    return ["first call", "rows x modifiers", "seconds"], rows


def release():
    rows = [row(case, run_in_last_release("timing.py", *case), timed(*case)) for case in CALLS]
    return ["", "rows x modifiers", "last release, s", "now, s"], rows


class LinearEffect:
    """The cheapest model of the effect that DRTester can validate."""

    def __init__(self, x, treatment, y):
        design = np.c_[np.ones(len(x)), x]
        self.slopes = np.linalg.lstsq(design, 4 * (treatment - 0.5) * y, rcond=None)[0]

    def effect(self, X, T0, T1):
        return self.slopes[0] + X @ self.slopes[1:]


def dr_tester(data):
    """Learn on half the rows and validate on the rest, with linear models. Only time matters."""
    from econml.validate import DRTester
    from sklearn.linear_model import LinearRegression, LogisticRegression

    train, validate = (
        (half.filter(like="x").to_numpy(), half.A.to_numpy(), half.y.to_numpy())
        for half in (data[::2], data[1::2])
    )
    tester = DRTester(
        model_regression=LinearRegression(),
        model_propensity=LogisticRegression(),
        cate=LinearEffect(*train),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tester.fit_nuisance(*validate, *train)
        return tester.evaluate_all(validate[0], train[0], n_bootstrap=9999).summary()


def econml():
    rows = []
    for count in (1, 3, 10):
        formula, data = trial(2000, count)
        ours = seconds(lambda: str(het_test(formula, data, rng=0).summary()))  # noqa: B023
        theirs = seconds(partial(dr_tester, data))
        rows.append([count, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}x"])
    return ["modifiers", "fit and summary, s", "EconML, s", "ratio"], rows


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
    sizes = 100, 250, 500, 1000, 2000, 4000, 8000, 19_000, 21_000, 50_000, 100_000
    # Going round the sizes keeps a slow minute on the machine from falling on one of them.
    rounds = [[min(timed("summary", n, 10, 3)) for n in sizes] for _ in range(5)]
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
    """Show what eight draws to a set of signs do to a p-value, and to its Monte Carlo error."""
    rows = []
    for n, (name, noise) in itertools.product((128, 600), NOISE.items()):
        model = close_call(noise, n)
        rows.append([n, name])
        for n_boot in (8000, 7999):  # sharing starts at 8,000, and nothing else differs
            fits = (model.fit(n_boot=n_boot, rng=seed) for seed in range(n_seeds))
            pvalues = [fit.quantitative.pvalue for fit in fits]
            rows[-1].append(f"{np.mean(pvalues):.4f} ({np.std(pvalues, ddof=1):.4f})")
    return ["rows", "noise", "8,000 draws, eight to a set", "7,999 separate draws"], rows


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
    parts = ["calls", "release", "first_calls", "econml", "features", "growth", "seeds", "nuisance"]
    arguments = parse_arguments(__doc__, parts=parts)
    for part in arguments.only:
        publish(part, *globals()[part](), arguments.write and part != "release")

"""The default call on a small trial beside EconML's DRTester, and the time that HAL takes."""

import subprocess
import sys
import warnings
from functools import partial

import numpy as np
from common import parse_arguments, publish, seconds

from hetest import HetTest, het_test
from hetest.simulation import SETTINGS

PAGE = "performance.md"
DATA = SETTINGS[4].sample(2000, rng=0)
COVARIATES = ["x1", "x2", "x3"]

FIRST_CALL = """
import time
from hetest import het_test
from hetest.simulation import SETTINGS
data = SETTINGS[4].sample(2000, rng=0)
start = time.perf_counter()
het_test({formula!r}, data, covariates="x1 + x2", rng=0)
print(time.perf_counter() - start)
"""


class LinearEffect:
    """The cheapest model of the effect that DRTester can validate."""

    def __init__(self, columns, x, treatment, y):
        self.columns = columns
        design = np.c_[np.ones(len(x)), x[:, columns]]
        self.slopes = np.linalg.lstsq(design, 4 * (treatment - 0.5) * y, rcond=None)[0]

    def effect(self, X, T0, T1):
        return self.slopes[0] + X[:, self.columns] @ self.slopes[1:]


def dr_tester(modifiers):
    """Validate on all the rows, as hetest does, with linear nuisance models. Only time matters."""
    from econml.validate import DRTester
    from sklearn.linear_model import LinearRegression, LogisticRegression

    train = validate = DATA[COVARIATES].to_numpy(), DATA.A.to_numpy(), DATA.y.to_numpy()
    effect = LinearEffect([COVARIATES.index(name) for name in modifiers], *train)
    tester = DRTester(
        model_regression=LinearRegression(), model_propensity=LogisticRegression(), cate=effect
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tester.fit_nuisance(*validate, *train)
        return tester.evaluate_all(validate[0], train[0], n_bootstrap=9999)


def in_new_process(script):
    runs = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(3))
    return np.median([[float(word) for word in output.split()] for output in runs], axis=0)


def small():
    rows = []
    for modifiers in (["x3"], COVARIATES):
        formula = "y ~ A | " + " + ".join(modifiers)
        ours = seconds(partial(het_test, formula, DATA, covariates="x1 + x2", rng=0))
        theirs = seconds(partial(dr_tester, modifiers))
        (first,) = in_new_process(FIRST_CALL.format(formula=formula))
        rows.append(
            [
                len(modifiers),
                f"{first:.2f}",
                f"{ours:.2f}",
                f"{theirs:.2f}",
                f"{theirs / ours:.1f}x",
            ]
        )
    return ["modifiers", "first call, s", "later calls, s", "EconML, s", "ratio"], rows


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
    arguments = parse_arguments(__doc__, parts=["small", "nuisance"])
    for part in arguments.only:
        publish(PAGE, part, *globals()[part](), arguments.write)

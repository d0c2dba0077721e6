"""A fit and its summary, side by side with EconML and with the last release. Linux only."""

import time
import warnings
from functools import partial

import numpy as np
from common import parse_arguments, publish, seconds
from last_release import COMMIT, run_script
from timing import trial

HEADER = ["against", "rows x modifiers", "theirs", "hetest", "ratio"]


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


def row(against, n, count, theirs, ours, unit="s"):
    shown = (f"{each:.3g} {unit}" for each in (theirs, ours))
    return [against, f"{n:,} x {count}", *shown, f"{theirs / ours:.1f}"]


def in_turn(theirs, ours, rounds):
    """Return the least of each. Taking turns keeps a slow minute from falling on one of them."""
    return np.min([(theirs(), ours()) for _ in range(rounds)], axis=0)


def both_releases(measure, rounds):
    return in_turn(partial(measure, True), partial(measure, False), rounds)


def call(n, count, repeats, is_last):
    found = run_script("timing.py", "summary", n, count, repeats, in_last_release=is_last)
    return min(found["seconds"]), found["peak GiB"]


def new_process(is_last):
    start = time.perf_counter()
    call(2000, 3, 1, is_last)
    return time.perf_counter() - start


def in_memory():
    rows = []
    for count in (3, 10):
        theirs = partial(seconds, partial(dr_tester, trial(2000, count)[1]), 3)
        times = in_turn(theirs, lambda: call(2000, count, 4, False)[0], 3)  # noqa: B023
        rows.append(row("EconML", 2000, count, *times))
    for n, count, repeats in ((200, 10, 8), (2000, 10, 6), (2000, 30, 4)):
        rows.append(
            row(COMMIT, n, count, *both_releases(partial(call, n, count, repeats), 3)[:, 0])
        )
    rows.append(row(f"{COMMIT}, a new process", 2000, 3, *both_releases(new_process, 5)))
    times, peaks = both_releases(partial(call, 10**7, 3, 1), 1).T
    rows.append(row(COMMIT, 10**7, 3, *times))
    rows.append(row(f"{COMMIT}, peak memory", 10**7, 3, *peaks, unit="GiB"))
    return HEADER, rows


def on_dask(n=10**8):
    theirs, ours = (run_script("on_dask.py", n, in_last_release=each) for each in (True, False))
    units = {"seconds": "s", "a worker's peak": "GiB", "the client's peak": "GiB"}
    return HEADER, [row(f"{COMMIT}, {x}", n, 3, theirs[x], ours[x], units[x]) for x in units]


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, parts=["in_memory", "on_dask"])
    for part in arguments.only:
        publish(part, *globals()[part](), arguments.write)

"""Time one call from data to printed page, in a new process and with either release."""

import json
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from hetest import het_test


def trial(n, count):
    """The effect changes sign along one modifier, so that a summary has the most to say."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, count))
    treated = rng.integers(2, size=n)
    y = x[:, 0] + treated * (0.1 + 0.4 * x[:, -1]) + rng.normal(size=n)
    data = pd.DataFrame(x).add_prefix("x")
    return "y ~ A | " + " + ".join(data), data.assign(A=treated, y=y)


def peak_gib():
    """Read it from /proc, since getrusage would count the parent process's peak too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20


def seconds_for(then, formula, data):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        results = het_test(formula, data, rng=0)
        if then == "report":
            results.report(f"{folder}/report.html")
        else:
            str(results.summary())
        return time.perf_counter() - start


if __name__ == "__main__":
    then, n, count, repeats = sys.argv[1], *map(int, sys.argv[2:])
    call = trial(n, count)
    times = [seconds_for(then, *call) for _ in range(repeats)]
    print(json.dumps({"seconds": times, "peak GiB": peak_gib()}))

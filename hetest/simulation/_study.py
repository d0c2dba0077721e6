"""Run methods on many simulated data sets."""

import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd

from .._checks import check_alpha, check_count
from .._parallel import check_progress, count_threads, with_progress
from .._random import as_seed
from .._record import TESTS
from ..exceptions import CalibrationWarning
from ..model import HetTest
from ._checkpoint import Checkpoint
from ._scenario import Scenario

Method = Mapping[str, Any] | Callable[[HetTest], Any]

_BATCH = 20
_CELL = ["scenario", "n", "method"]


@dataclass(frozen=True, eq=False)
class Study:
    """The results of `run_study`.

    Attributes
    ----------
    replicates : DataFrame
        A row for each scenario, size, method and data set, with the method's values. ``warned``
        marks a calibration warning, and ``error`` holds the message of a refusal.
    seed : int
        Passing it as ``rng`` repeats the study.
    """

    replicates: pd.DataFrame
    seed: int

    def rates(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the share of data sets in which each test rejects.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            A row for each scenario, n, method and test, with its ``rate``, that rate's Monte
            Carlo standard error ``mc_error``, the ``n_sims`` behind it, the count of data sets
            ``refused``, and the share ``warned`` about.
        """
        alpha, rows = check_alpha(alpha), []
        for cell, group in self.replicates.groupby(_CELL, sort=False):
            for test in (name for name in TESTS if name in group and group[name].notna().any()):
                pvalues = group[test].dropna()
                rate, count = (pvalues <= alpha).mean(), len(pvalues)
                error = np.sqrt(rate * (1 - rate) / count)
                rows.append(
                    [*cell, test, rate, error, count, len(group) - count, group.warned.mean()]
                )
        columns = [*_CELL, "test", "rate", "mc_error", "n_sims", "refused", "warned"]
        return pd.DataFrame(rows, columns=columns)


def run_study(
    scenarios: Scenario | Iterable[Scenario],
    sizes: int | Iterable[int],
    methods: Mapping[str, Method] | None = None,
    *,
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | str = "auto",
) -> Study:
    """Run each method on simulated data sets, for each scenario and size.

    Every data set has its own seed, made from `rng`, the scenario's name, its size and its
    number. So results do not depend on the workers, or on what else is in the study.

    Parameters
    ----------
    scenarios : Scenario or list of Scenario
    sizes : int or list of int
    methods : dict, optional
        By name, either the options of `hetest.HetTest.fit`, or a function that takes the
        `HetTest` and returns results with ``pvalues``, or a dict of numbers. All share a data
        set's scores. The default is the default test with 999 draws.
    n_sims : int
        Data sets for each scenario and size.
    rng : int or numpy.random.Generator, optional
    n_jobs : int, optional
        joblib workers; None uses every core, or the whole of an active Dask backend.
    checkpoint : path, optional
        A file that keeps finished work. Calling again resumes from it, and may add sizes,
        scenarios, methods or data sets.
    progress : "auto" or bool

    Returns
    -------
    Study
    """
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else list(scenarios)
    sizes = [check_count("sizes", n) for n in (sizes if isinstance(sizes, Iterable) else [sizes])]
    methods = {"default": {"n_boot": 999}} if methods is None else dict(methods)
    _check_study(scenarios, sizes, methods, n_sims, n_jobs, progress)
    store = Checkpoint(checkpoint)
    seed = store.batches[0]["seed"] if rng is None and store.batches else as_seed(rng)
    marks = {(s.name, m): _fingerprint(s, methods[m], seed) for s in scenarios for m in methods}
    done = _finished(store, marks)
    tasks = []
    for first in range(0, n_sims, _BATCH):
        for scenario, n in ((scenario, n) for scenario in scenarios for n in sizes):
            todo = {
                number: [m for m in methods if (scenario.name, n, m, number) not in done]
                for number in range(first, min(first + _BATCH, n_sims))
            }
            if any(todo.values()):
                tasks.append(joblib.delayed(_run_batch)(scenario, n, methods, todo, seed))
    for name, n, rows in with_progress(_in_parallel(tasks, n_jobs), len(tasks), "Study", progress):
        used = {method: marks[name, method] for method in methods}
        store.append({"seed": seed, "scenario": name, "n": n, "marks": used, "rows": rows})
    done = _finished(store, marks)
    keys = [
        (s.name, n, m, k) for s in scenarios for n in sizes for m in methods for k in range(n_sims)
    ]
    replicates = pd.DataFrame([{"scenario": key[0], "n": key[1], **done[key]} for key in keys])
    if replicates.error.notna().all():
        raise ValueError(f"Every data set was refused, the first with: {replicates.error[0]}")
    return Study(replicates, seed)


def _check_study(
    scenarios: list[Scenario],
    sizes: list[int],
    methods: dict,
    n_sims: int,
    n_jobs: Any,
    progress: Any,
) -> None:
    check_count("n_sims", n_sims)
    count_threads(n_jobs)
    check_progress(progress)
    if not (scenarios and sizes and methods) or not all(isinstance(s, Scenario) for s in scenarios):
        raise ValueError("A study needs at least one Scenario, one size and one method.")
    if len({s.name for s in scenarios}) < len(scenarios) or len(set(sizes)) < len(sizes):
        raise ValueError("Scenarios need distinct names, and sizes must be distinct.")


def _in_parallel(tasks: list[Any], n_jobs: int | None) -> Iterable[Any]:
    parallel = joblib.Parallel(n_jobs or -1, return_as="generator_unordered", batch_size=1)
    return parallel(tasks) if tasks else ()


def _fingerprint(scenario: Scenario, method: Method, seed: int) -> int:
    """Sum up what decides a result, so that a checkpoint is not mixed with another study's."""
    data = scenario.sample(200, rng=0).select_dtypes("number").round(6).to_csv()
    described = repr((data, scenario.formula, dict(scenario.options), method, seed))
    return zlib.crc32(re.sub(r" at 0x[0-9a-fA-F]+", "", described).encode())


def _finished(store: Checkpoint, marks: dict[tuple[str, str], int]) -> dict[tuple, dict]:
    done: dict[tuple, dict] = {}
    for batch in store.batches:
        name = batch["scenario"]
        for method, mark in batch["marks"].items():
            if marks.get((name, method), mark) != mark:
                raise ValueError(
                    f"The checkpoint holds {method!r} on {name!r} from another seed, design or "
                    "options. Give a new path, or delete the file."
                )
        done |= {(name, batch["n"], row["method"], row["replicate"]): row for row in batch["rows"]}
    return done


def _run_batch(
    scenario: Scenario, n: int, methods: dict[str, Method], todo: dict[int, list[str]], seed: int
) -> tuple[str, int, list[dict]]:
    rows = []
    options = {"eval_env": -1, "n_jobs": 1, **scenario.options}
    for number in filter(todo.get, todo):
        key = zlib.crc32(scenario.name.encode()), n, number
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        data = scenario.sample(n, rng)
        model, start = _attempt(HetTest.from_formula, scenario.formula, data, rng=rng, **options)
        for name in todo[number]:
            values, end = (None, start) if model is None else _attempt(_apply, methods[name], model)
            end = end | {"warned": start["warned"] or end["warned"]}
            rows.append({"method": name, "replicate": number, **(values or {}), **end})
    return scenario.name, n, rows


def _attempt(func: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, dict]:
    """Call, noting a refusal or a calibration warning, which small data sets may well draw."""
    result, message = None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = func(*args, **kwargs)
        except ValueError as error:
            message = str(error)
    warned = any(issubclass(each.category, CalibrationWarning) for each in caught)
    return result, {"warned": warned, "error": message}


def _apply(method: Method, model: HetTest) -> dict[str, float]:
    result: Any = (
        method(model)
        if callable(method)
        else model.fit(**{"n_jobs": 1, "progress": False, **method})
    )
    return {name: float(value) for name, value in getattr(result, "pvalues", result).items()}

"""Run methods on many simulated data sets."""

import itertools
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd

from .._core import Seed, as_seed, check_alpha, check_count, check_running, with_progress
from ..inference import TESTS
from ..model import HetTest
from . import _fingerprints
from ._attempt import apart_from_other_threads, attempt
from ._checkpoint import Checkpoint
from ._scenario import Scenario

Method = Mapping[str, Any] | Callable[[HetTest], Any]

_BATCH = 20  # data sets in a task, and in a line of the checkpoint
_CHECKED_SETS, _CHECKED_ROWS = 200, 500_000  # of each scenario and size, on resuming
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
            Carlo standard error ``mc_error``, the counts of data sets analysed (``n_sims``) and
            ``refused``, and the share ``warned`` about. A refused data set does not reject.
        """
        alpha, rows, every = check_alpha(alpha), [], self.replicates
        given = every.filter(items=TESTS).notna().groupby(every.method).any()
        for cell, group in every.groupby(_CELL, sort=False):
            answered = given.loc[cell[-1]]
            never_ran = every.error[every.method == cell[-1]].notna().all()
            for test in TESTS if never_ran else answered.index[answered]:
                pvalues = group.get(test, pd.Series(np.nan, group.index))
                rate, count = (pvalues <= alpha).mean(), int(pvalues.count())
                error = np.sqrt(rate * (1 - rate) / len(group))
                refused = len(group) - count
                rows.append([*cell, test, rate, error, count, refused, group.warned.mean()])
        columns = [*_CELL, "test", "rate", "mc_error", "n_sims", "refused", "warned"]
        return pd.DataFrame(rows, columns=columns)


class AllRefusedError(ValueError):
    def __str__(self) -> str:
        return f"Every data set was refused, the first with: {self.args[0].replicates.error[0]}"


def run_study(
    scenarios: Scenario | Iterable[Scenario],
    sizes: int | Iterable[int],
    methods: Mapping[str, Method] | None = None,
    *,
    n_sims: int = 1000,
    rng: Seed = None,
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
    check_count("n_sims", n_sims)
    check_running(n_jobs, progress)
    _check_study(scenarios, sizes, methods)
    store = Checkpoint(checkpoint)
    seed = store.batches[0]["seed"] if rng is None and store.batches else as_seed(rng)
    pairs = {(s.name, name): (s, method) for s in scenarios for name, method in methods.items()}
    marks = {
        "marks": {key: _fingerprints.of_design(*pair, seed) for key, pair in pairs.items()},
        "settings": {key: _fingerprints.of_settings(*pair) for key, pair in pairs.items()},
    }
    _check_same_study(store, marks, scenarios, sizes, seed)
    done = _finished(store)
    tasks = []
    for first in range(0, n_sims, _BATCH):
        for scenario, n in ((scenario, n) for scenario in scenarios for n in sizes):
            todo = {
                number: [m for m in methods if (scenario.name, n, m, number) not in done]
                for number in range(first, min(first + _BATCH, n_sims))
            }
            if any(todo.values()):
                tasks.append(joblib.delayed(_run_batch)(scenario, n, methods, todo, seed))
    for batch in with_progress(_in_parallel(tasks, n_jobs), len(tasks), "Study", progress):
        name = batch["scenario"]
        store.append(batch | {kind: {m: marks[kind][name, m] for m in methods} for kind in marks})
    done = _finished(store)
    keys = itertools.product([s.name for s in scenarios], sizes, methods, range(n_sims))
    replicates = pd.DataFrame([{"scenario": key[0], "n": key[1], **done[key]} for key in keys])
    if replicates.error.notna().all():
        raise AllRefusedError(Study(replicates, seed))
    return Study(replicates, seed)


def _check_study(scenarios: list[Scenario], sizes: list[int], methods: dict) -> None:
    if not (scenarios and sizes and methods) or not all(isinstance(s, Scenario) for s in scenarios):
        raise ValueError("A study needs at least one Scenario, one size and one method.")
    if len({s.name for s in scenarios}) < len(scenarios) or len(set(sizes)) < len(sizes):
        raise ValueError("Scenarios need distinct names, and sizes must be distinct.")


def _in_parallel(tasks: list[Any], n_jobs: int | None) -> Iterable[Any]:
    parallel = joblib.Parallel(n_jobs or -1, return_as="generator_unordered", batch_size=1)
    return parallel(tasks) if tasks else ()


def _check_same_study(
    store: Checkpoint,
    marks: dict[str, dict[tuple[str, str], int]],
    scenarios: list[Scenario],
    sizes: list[int],
    seed: int,
) -> None:
    by_name = {each.name: each for each in scenarios}
    n_checked = Counter[tuple[str, int]]()
    for batch in store.batches:
        name, n = batch["scenario"], batch["n"]
        same = all(
            marks[kind].get((name, method), mark) == mark
            for kind in marks
            for method, mark in batch.get(kind, {}).items()
        )
        # A change to a rare outcome can leave any one data set as it was, so draw many again.
        for number, mark in batch.get("data", {}).items() if name in by_name and n in sizes else ():
            if same and n_checked[name, n] < min(_CHECKED_SETS, _CHECKED_ROWS / n):
                n_checked[name, n] += 1
                data = by_name[name].sample(n, _generator(name, n, int(number), seed))
                same = _fingerprints.of_data(data) == mark
        if not same:
            raise ValueError(
                f"The checkpoint holds {name!r} from another seed, design or options. Give a new "
                "path, or delete the file."
            )


def _finished(store: Checkpoint) -> dict[tuple, dict]:
    return {
        (batch["scenario"], batch["n"], row["method"], row["replicate"]): row
        for batch in store.batches
        for row in batch["rows"]
    }


def _generator(name: str, n: int, number: int, seed: int) -> np.random.Generator:
    key = zlib.crc32(name.encode()), n, number
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def _run_batch(
    scenario: Scenario, n: int, methods: dict[str, Method], todo: dict[int, list[str]], seed: int
) -> dict[str, Any]:
    rows, data_marks = [], {}
    options = {"eval_env": -1, "n_jobs": 1, **scenario.options}
    with apart_from_other_threads():
        for number in filter(todo.get, todo):
            rng = _generator(scenario.name, n, number, seed)
            data = scenario.sample(n, rng)
            data_marks[number] = _fingerprints.of_data(data)
            model, start = attempt(HetTest.from_formula, scenario.formula, data, rng=rng, **options)
            for name in todo[number]:
                method = methods[name]
                values, end = (None, start) if model is None else attempt(_apply, method, model)
                end = end | {"warned": start["warned"] or end["warned"]}
                rows.append({"method": name, "replicate": number, **(values or {}), **end})
    return {"seed": seed, "scenario": scenario.name, "n": n, "data": data_marks, "rows": rows}


def _apply(method: Method, model: HetTest) -> dict[str, float]:
    quiet = {"n_jobs": 1, "progress": False}
    result: Any = method(model) if callable(method) else model.fit(**{**quiet, **method})
    return {name: float(value) for name, value in getattr(result, "pvalues", result).items()}

"""Power against sample size, for a trial that is being planned."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import Table, check_alpha, check_real, give_warnings
from ..exceptions import DataWarning
from ..model import HetTest
from ._scenario import Scenario
from ._study import AllRefusedError, run_study

Modifiers = Callable[[int, np.random.Generator], Table]
Surface = Callable[[pd.DataFrame], ArrayLike]

_AMPLE = 20_000  # rows


def power_curve(
    effect: Surface,
    sizes: Iterable[int],
    *,
    modifiers: Modifiers | None = None,
    baseline: Surface | float = 0.0,
    noise_sd: float | None = 1.0,
    treated_share: float = 0.5,
    alpha: float = 0.05,
    fit_options: Mapping[str, Any] | None = None,
    **study_options: Any,
) -> pd.DataFrame:
    """Simulate a randomised trial's power at several sizes.

    Parameters
    ----------
    effect : callable
        Takes a DataFrame of the modifiers and returns each row's true effect.
    sizes : list of int
    modifiers : callable, optional
        ``modifiers(n, rng)`` returns a DataFrame or dict of modifiers. The default is one
        column, ``x``, uniform on [-1, 1].
    baseline : float or callable
        The mean outcome under control.
    noise_sd : float or None
        The standard deviation of normal noise. None makes the outcome 0/1, with `baseline` and
        `effect` as a risk and a risk difference.
    treated_share : float
        The chance of treatment, which the analysis takes as known.
    alpha : float
    fit_options : dict, optional
        For `hetest.HetTest.fit`; ``n_boot`` is 999 unless given.
    **study_options
        ``n_sims``, ``rng``, ``n_jobs``, ``checkpoint`` and ``progress``, as in `run_study`.

    Returns
    -------
    DataFrame
        A row for each size. Each test has a column of power, and one of its Monte Carlo
        standard error with the suffix ``_mc_error``. ``refused`` counts the trials that could
        not be analysed, as when a subgroup is too small; they do not reject. ``warned`` is the
        share that drew a `CalibrationWarning`.
    """
    alpha = check_alpha(alpha)
    if not 0 < check_real("treated_share", treated_share) < 1:
        raise ValueError(f"treated_share must lie between 0 and 1, not {treated_share!r}.")
    if noise_sd is not None:
        check_real("noise_sd", noise_sd, positive=True)
    draw = modifiers or _one_uniform
    generator = np.random.default_rng(0)
    names = list(pd.DataFrame(draw(10, generator)))
    generate = functools.partial(_trial, draw, effect, baseline, noise_sd, treated_share)
    formula = "_outcome ~ _treated | " + " + ".join(f"Q({name!r})" for name in names)
    scenario = Scenario("trial", generate, formula, {"propensity": treated_share})
    methods = {"hetest": {"n_boot": 999, **(fit_options or {})}}
    try:
        study = run_study(scenario, sizes, methods, **study_options)
    except AllRefusedError as error:
        # Small trials may all be refused, but so would any trial be under a faulty option.
        ample = HetTest.from_scores(np.arange(_AMPLE) % 7, pd.DataFrame(draw(_AMPLE, generator)))
        ample.fit(**{"n_boot": 9, **(fit_options or {})})
        give_warnings([DataWarning(str(error))])
        (study,) = error.args
    rates = study.rates(alpha)
    power, errors = (rates.pivot(index="n", columns="test", values=v) for v in ("rate", "mc_error"))
    order = list(rates.test.unique())
    table = power[order].join(errors[order].add_suffix("_mc_error")).rename_axis(columns=None)
    return table.join(rates.groupby("n")[["refused", "warned"]].first())


def _one_uniform(n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"x": rng.uniform(-1, 1, n)}


def _trial(
    draw: Modifiers,
    effect: Surface,
    baseline: Surface | float,
    noise_sd: float | None,
    treated_share: float,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    data = pd.DataFrame(draw(n, rng))
    treated = (rng.random(n) < treated_share).astype(int)
    mean = np.asarray(baseline(data) if callable(baseline) else baseline, dtype=float)
    mean = mean + treated * np.asarray(effect(data), dtype=float)
    if noise_sd is not None:
        return data.assign(_treated=treated, _outcome=rng.normal(mean, noise_sd))
    if mean.min() < 0 or mean.max() > 1:
        raise ValueError(
            "With noise_sd=None, baseline and baseline + effect must be risks in [0, 1]."
        )
    return data.assign(_treated=treated, _outcome=(rng.random(n) < mean).astype(int))

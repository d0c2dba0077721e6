"""Write down how a fit was called and set up, for summaries, reports and saved files."""

import functools
import inspect
import platform
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from ._record import ClassRun, Setup
from ._version import __version__
from .design._build import Design
from .inference._plan import Plan
from .nuisance._scores import Recipe, Scoring


def describe_call(name: str, function: Callable[..., Any], given: Mapping[str, Any]) -> str:
    """Write a call with its arguments that differ from their defaults, and no row's data."""
    parts = []
    for key, parameter in _parameters(function).items():
        if key not in given:
            continue
        text = _show(key, given[key])
        if parameter.default is inspect.Parameter.empty:
            parts.append(text)
        elif text != repr(parameter.default):
            parts.append(f"{key}={text}")
    return f"{name}({', '.join(parts)})"


_parameters = functools.cache(lambda function: inspect.signature(function).parameters)


def _show(key: str, value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    is_setting = key in ("covariates", "treated", "control", "policy", "nuisance")
    if value is None or isinstance(value, str | int | float) or is_setting:
        return " ".join(repr(value).split()) if key == "nuisance" else repr(value)
    return key


@functools.cache
def _versions() -> dict[str, str]:
    names = "numpy", "scipy", "pandas", "patsy", "statsmodels", "scikit-learn"
    found = {name: metadata.version(name) for name in names}
    return {"hetest": __version__, "Python": platform.python_version()} | found


def describe_setup(
    design: Design,
    recipe: Recipe | None,
    scoring: Scoring,
    plan: Plan,
    call: str,
    notes: Sequence[Warning],
) -> Setup:
    profile, options = design.profile, plan.options
    return Setup(
        labels=design.labels,
        nobs=profile.n_rows,
        n_treated=profile.n_treated,
        n_clusters=profile.n_clusters,
        n_unobserved=profile.n_unobserved,
        n_censored=scoring.n_censored,
        effective_size=None if plan.modifiers.weights is None else profile.kish_size,
        binary=profile.binary,
        horizon=None if recipe is None else recipe.horizon,
        estimand=None if recipe is None else recipe.estimand,
        models=scoring.models,
        overlap=scoring.overlap,
        automatic=options.policies is None,
        classes=tuple(
            ClassRun(each.label, each.weighting, each.recenter, int(each.search.n_rules))
            for each in plan.classes
        ),
        delta=options.delta,
        n_boot=options.n_boot,
        multipliers=str(plan.multipliers),
        min_rule_size=options.min_rule_size,
        seed=options.seed,
        nuisance_seed=recipe.seed
        if recipe and scoring.is_random and recipe.seed != options.seed
        else None,
        call=call,
        versions=_versions(),
        warnings=tuple(note.args[0] for note in (*design.notes, *scoring.notes, *notes)),
    )

"""Write down how a fit was called and set up, for summaries, reports and saved files."""

import functools
import inspect
import platform
from collections.abc import Callable, Sequence
from importlib import metadata

import numpy as np

from .._core import BASELINE_RISK, ClassSummary, Setup, __version__
from ..design import Design
from ..inference import Bootstrap
from ..scales import Scale
from ..scores import Scores


def describe_call(name: str, function: Callable[..., object], *options: object) -> str:
    """Write a call with its arguments that differ from their defaults, and no row's data."""
    given = {key: value for each in options for key, value in vars(each).items()}
    parts = []
    for key, parameter in _parameters(function).items():
        is_no_effect = key == "delta" and key in given and given[key] == given["scale"].null_value
        if key not in given or is_no_effect:
            continue
        text = _show(key, given[key])
        if parameter.default is inspect.Parameter.empty:
            parts.append(text)
        elif text != repr(parameter.default):
            parts.append(f"{key}={text}")
    return f"{name}({', '.join(parts)})"


_parameters = functools.cache(lambda function: inspect.signature(function).parameters)


def _show(key: str, value: object) -> str:
    if isinstance(value, Scale):
        value = value.name
    if isinstance(value, np.generic):
        value = value.item()
    is_setting = key in ("covariates", "treated", "control", "policy", "nuisance", "subgroups")
    is_setting |= isinstance(value, dict) and all(np.isscalar(each) for each in value.values())
    is_setting |= key == "strata" and isinstance(value, list) and len(value) < 20
    if value is None or isinstance(value, str | int | float) or is_setting:
        return " ".join(repr(value).split()) if key == "nuisance" else repr(value)
    return key


@functools.cache
def _versions() -> dict[str, str]:
    names = "numpy", "scipy", "pandas", "patsy", "statsmodels", "scikit-learn"
    found = {name: metadata.version(name) for name in names}
    return {"hetest": __version__, "Python": platform.python_version()} | found


def describe_setup(
    design: Design, scores: Scores, bootstrap: Bootstrap, call: str, notes: Sequence[Warning]
) -> Setup:
    totals, plan, options = design.totals, bootstrap.plan, bootstrap.plan.options
    follow_up, checks = totals.follow_up, scores.checks
    redrawn = "" if bootstrap.redraw is None else ", and the treatment redrawn"
    terms = dict.fromkeys(design.labels.modifiers + design.labels.covariates)
    unseen = (*design.source.pilot().stratum_terms, *[BASELINE_RISK] * bool(design.risk_model))
    return Setup(
        labels=design.labels,
        modifiers=tuple(item.without_rows() for item in plan.modifiers),
        nobs=totals.n_rows,
        n_treated=totals.n_treated,
        n_clusters=totals.n_clusters,
        n_strata=totals.grouping.n_strata if totals.grouping.is_randomised else None,
        has_small_strata=totals.grouping.has_small_strata,
        n_unobserved=totals.n_unobserved,
        n_not_estimable=bootstrap.tables.n_without_weight,
        n_censored=None if follow_up is None else follow_up.n_censored,
        n_competing=None if follow_up is None or follow_up.cause is None else follow_up.n_competing,
        n_events=None if follow_up is None else (follow_up.n_events, follow_up.n_events_ever),
        at_risk=None if follow_up is None else follow_up.at_risk,
        effective_size=None if plan.modifiers.weights is None else totals.kish_size,
        binary=totals.binary,
        horizon=totals.horizon,
        cause=None if follow_up is None else follow_up.cause,
        estimand=scores.estimand,
        scale=options.scale.name,
        mean_denominator=bootstrap.tables.mean_denominator
        if bootstrap.tables.has_denominators
        else None,
        first_stage=None
        if checks.take_up is None
        else np.r_[checks.take_up, bootstrap.first_stage],
        proportional_hazards=checks.proportional_hazards,
        conditional_on=(
            *(x for x in terms if x not in unseen),
            *["stratum"] * scores.models_strata,
        ),
        risk_model=design.risk_model,
        models=scores.models,
        overlap=checks.overlap,
        balance=checks.balance,
        automatic=options.method.has_default_classes,
        classes=tuple(
            ClassSummary(repr(each.policy), each.weighting, each.recenter)
            for each in plan.classes
            if each.precision is None
        ),
        precision=next((each.precision.uses for each in plan.classes if each.precision), ()),
        is_untested=not bootstrap.has_a_contrast,
        delta=options.delta,
        n_boot=options.n_boot,
        multipliers=f"{plan.multipliers}{redrawn}",
        min_rule_size=options.min_rule_size,
        seed=options.rng,
        nuisance_seed=None if scores.seed == options.rng else scores.seed,
        call=call,
        versions=_versions(),
        warnings=tuple(note.args[0] for note in (*design.warnings, *checks.warnings, *notes)),
    )

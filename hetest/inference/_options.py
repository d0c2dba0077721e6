"""The options of a fit, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_choice, check_count, check_real
from .._parallel import check_progress
from ..exceptions import CostLimitError
from ..policy import PolicyClass

DEFAULT_DRAWS = 9999
MOST_DRAWS = 10_000_000


@dataclass(frozen=True, eq=False)
class Options:
    policies: tuple[PolicyClass, ...] | None  # None for the default
    variance_weighting: str
    recenter: bool | str
    delta: float
    n_boot: int
    multipliers: str | np.ndarray
    min_rule_size: int
    min_rule_clusters: int
    seed: int
    threads: int
    progress: bool | str


def make_options(
    *,
    policy: Any,
    variance_weighting: Any,
    recenter: Any,
    delta: Any,
    n_boot: Any,
    multipliers: Any,
    min_rule_size: Any,
    min_rule_clusters: Any,
    seed: int,
    threads: int,
    progress: Any,
) -> Options:
    check_choice("variance_weighting", variance_weighting, ("auto", "none", "plugin", "pooled"))
    recenter = bool(recenter) if isinstance(recenter, np.bool_) else recenter
    check_choice("recenter", recenter, ("auto", True, False))
    check_progress(progress)
    n_boot = check_count("n_boot", n_boot)
    if n_boot > MOST_DRAWS:
        raise CostLimitError(f"n_boot is past the limit of {MOST_DRAWS:,}. Use n_boot=99999.")
    if isinstance(multipliers, str):
        check_choice("multipliers", multipliers, ("auto", "rademacher", "gaussian"))
    else:
        multipliers = _given_multipliers(multipliers, n_boot)
        n_boot = len(multipliers)
    return Options(
        _as_policies(policy),
        variance_weighting,
        recenter,
        check_real("delta", delta),
        n_boot,
        multipliers,
        check_count("min_rule_size", min_rule_size, 0),
        check_count("min_rule_clusters", min_rule_clusters, 0),
        seed,
        threads,
        progress,
    )


def _as_policies(policy: Any) -> tuple[PolicyClass, ...] | None:
    if isinstance(policy, str):
        if policy != "auto":
            raise ValueError(
                f"policy must be 'auto' or a class such as policy.Threshold(), not {policy!r}."
            )
        return None
    policies = tuple(policy) if isinstance(policy, list | tuple) else (policy,)
    if not policies:
        raise ValueError("policy is an empty list. Give at least one class, or 'auto'.")
    for each in policies:
        if not isinstance(each, PolicyClass):
            raise TypeError(
                "policy must be 'auto', an instance of a PolicyClass such as Threshold() with "
                f"its brackets, or a list of them, not {each!r}."
            )
    return policies


def _given_multipliers(multipliers: Any, n_boot: int) -> np.ndarray:
    array = np.array(multipliers)
    if array.ndim != 2 or array.dtype.kind not in "iuf" or not array.size:
        raise ValueError(
            "multipliers must be 'auto', 'rademacher', 'gaussian' or an array of numbers "
            "with shape (n_boot, nobs)."
        )
    if not np.isfinite(array).all():
        raise ValueError("multipliers holds NaN or infinity. Give finite numbers.")
    if n_boot not in (DEFAULT_DRAWS, len(array)):
        raise ValueError(
            f"multipliers has {len(array):,} rows, but n_boot={n_boot}. Leave n_boot out."
        )
    return array

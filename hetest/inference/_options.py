"""The options of a fit, checked."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core import check_choice, check_count, check_real, check_running, count_threads
from ..exceptions import CostLimitError
from ..policy import PolicyClass
from ..scales import Scale

DEFAULT_DRAWS = 9999
MOST_DRAWS = 10_000_000

Policy = str | PolicyClass | Sequence[PolicyClass] | Mapping[PolicyClass, float]
Shared = tuple[tuple[PolicyClass, float | None], ...]


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of `HetTest.fit`, checked."""

    policy: Policy
    variance_weighting: str
    precision_weighting: bool | str
    recenter: bool | str
    delta: float
    n_boot: int
    multipliers: ArrayLike
    min_rule_size: int
    min_rule_clusters: int
    scale: Scale
    rng: int
    n_jobs: int | None
    progress: bool | str

    def __post_init__(self) -> None:
        weightings = "auto", "none", "plugin", "pooled", "local"
        check_choice("variance_weighting", self.variance_weighting, weightings)
        for name in ("recenter", "precision_weighting"):
            if not isinstance(getattr(self, name), np.bool_):
                check_choice(name, getattr(self, name), ("auto", True, False))
        check_running(self.n_jobs, self.progress)
        check_count("min_rule_size", self.min_rule_size, 0)
        check_count("min_rule_clusters", self.min_rule_clusters, 0)
        settle = functools.partial(object.__setattr__, self)
        settle("delta", self.scale.checked_delta(self.delta))
        settle("n_boot", check_count("n_boot", self.n_boot))
        if self.n_boot > MOST_DRAWS:
            raise CostLimitError(f"n_boot is past the limit of {MOST_DRAWS:,}. Use n_boot=99999.")
        if isinstance(self.multipliers, str):
            check_choice("multipliers", self.multipliers, ("auto", "rademacher", "gaussian"))
        else:
            settle("multipliers", given := _given_multipliers(self.multipliers, self.n_boot))
            settle("n_boot", len(given))
        self.policies  # noqa: B018  (it raises if the policy is faulty)

    @functools.cached_property
    def policies(self) -> Shared | None:
        """The classes, each with its share of the level if given; None for the default."""
        return _as_policies(self.policy)

    @property
    def has_auto_multipliers(self) -> bool:
        return isinstance(self.multipliers, str) and self.multipliers == "auto"

    @property
    def has_a_multiplier_a_unit(self) -> bool:
        """Whether blocks are ruled out, however many the rows."""
        return not isinstance(self.multipliers, str) or self.multipliers == "rademacher"

    @property
    def threads(self) -> int:
        return count_threads(self.n_jobs)


def _as_policies(policy: object) -> Shared | None:
    if isinstance(policy, str):
        if policy != "auto":
            raise ValueError(
                f"policy must be 'auto' or a class such as policy.Threshold(), not {policy!r}."
            )
        return None
    policies = tuple(policy) if isinstance(policy, list | tuple | Mapping) else (policy,)
    if not policies:
        raise ValueError("policy is an empty list. Give at least one class, or 'auto'.")
    for each in policies:
        if not isinstance(each, PolicyClass):
            raise TypeError(
                "policy must be 'auto', an instance of a PolicyClass such as Threshold() with "
                f"its brackets, or a list or dict of them, not {each!r}."
            )
    if not isinstance(policy, Mapping):
        return tuple((each, None) for each in policies)
    for each, share in policy.items():
        if check_real(f"The share of {each!r}", share) <= 0:
            raise ValueError(
                f"The share of {each!r} must be above 0, not {share!r}. To leave a class "
                "out, remove it."
            )
    return tuple((each, float(share)) for each, share in policy.items())


def _given_multipliers(multipliers: ArrayLike, n_boot: int) -> np.ndarray:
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

"""The options of a fit, checked."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core import check_choice, check_count, check_real, check_running, count_threads, tuning
from ..exceptions import CostLimitError
from ..policy import PolicyClass
from ..scales import Scale

DEFAULT_DRAWS = 9999  # which fixes p near 0.05 to about 0.002
MOST_DRAWS = 10_000_000  # a limit on memory

Policy = str | PolicyClass | Sequence[PolicyClass] | Mapping[PolicyClass, float]
Shared = tuple[tuple[PolicyClass, float | None], ...]


@dataclass(frozen=True)
class Method:
    """What the options come to. No later step asks whether an option was "auto"."""

    has_default_classes: bool
    weighting: str | None  # None gives each class its own
    recenter: bool | None  # None for exactly the weighted classes
    weights_by_precision: bool  # in a copy of the classes, if the noise is uneven
    precision_share: float  # that copy's, of the level
    tempers_precision: bool  # to 1 / sd, for outcomes whose effects grow with their noise
    averages_pvalues: bool  # of the classes in the quantitative test, in place of the least
    insists_on_precision: bool  # even on skewed scores that have no arms
    multipliers: str | None  # None leaves signs or normal numbers to the count of units
    adapts_draws: bool  # to few events, and to a thin arm
    inflates_ratios: bool  # to the variance of a score test at delta
    corrects_for_skewness: bool  # of the scores, in the one-sided tests
    allows_blocks: bool  # of rows that share a multiplier
    economises_draws: bool  # by blocks from fewer rows, and several draws to a set of signs
    corrects_for_centring: bool  # of scores and of signs, which each take a degree of freedom
    centres_among_clusters: bool  # the quantitative test's multipliers, as given ones may need
    single_precision: bool
    allows_tiny_rules: bool  # that set apart under five rows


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
    bounds_only: bool = False  # whether delta is merely where the draws are centred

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

    @functools.cached_property
    def method(self) -> Method:
        """Resolve each "auto"."""
        is_default, weighting = self.policies is None, self.variance_weighting
        kind = self.multipliers if isinstance(self.multipliers, str) else "given"
        may_weight_rows = is_default and weighting in ("auto", "local")
        is_precision_auto = self.precision_weighting == "auto"
        return Method(
            has_default_classes=is_default,
            weighting=None if weighting == "auto" else weighting,
            recenter=None if self.recenter == "auto" else bool(self.recenter),
            weights_by_precision=may_weight_rows
            if is_precision_auto
            else bool(self.precision_weighting),
            precision_share=tuning.DEFAULTS_PRECISION_SHARE
            if is_default
            else tuning.PRECISION_SHARE,
            tempers_precision=is_default,
            averages_pvalues=is_default,
            insists_on_precision=not is_precision_auto,
            multipliers=None if kind == "auto" else kind,
            adapts_draws=kind == "auto",
            inflates_ratios=kind == "auto" and not self.bounds_only,
            corrects_for_skewness=is_default and kind == "auto" and not self.bounds_only,
            allows_blocks=kind in ("auto", "gaussian"),
            economises_draws=is_default and kind == "auto",
            corrects_for_centring=is_default and kind == "auto" and not self.bounds_only,
            centres_among_clusters=not is_default or kind == "given" or self.bounds_only,
            single_precision=is_default and kind != "given",
            allows_tiny_rules=not is_default,
        )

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

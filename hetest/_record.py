"""Everything that results know about a fit, whether it is live or was loaded from a file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from ._checks import check_alpha, check_choice
from ._pictures import RulePicture, picture_of
from .design._build import Labels
from .exceptions import UnavailableError
from .inference import _by_modifier, _inversion
from .inference._curves import Curve, effect_curves
from .inference._engine import Engine
from .inference._evidence import lower_bound, upper_bound
from .inference._findings import EffectBounds, QualitativeTest
from .inference._run import Findings
from .inference._solved import KINDS
from .nuisance._scores import Overlap

Value = TypeVar("Value")

TESTS = ("quantitative", "qualitative", "positive", "negative")
_QUICK_OPERATIONS = 1.5e8


@dataclass(frozen=True)
class ClassRun:
    label: str
    weighting: str
    recenter: bool
    n_rules: int


@dataclass(frozen=True)
class Setup:
    """What was run, on what, in plain values."""

    labels: Labels
    nobs: int
    n_treated: int | None
    n_clusters: int | None
    n_unobserved: int
    n_censored: int | None
    effective_size: float | None  # set when there are weights
    binary: bool
    horizon: float | None
    estimand: str | None
    models: dict[str, str]
    overlap: Overlap | None
    automatic: bool
    classes: tuple[ClassRun, ...]
    delta: float
    n_boot: int
    multipliers: str
    min_rule_size: int
    seed: int
    call: str
    versions: dict[str, str]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """A fit's findings. What costs another pass is worked out when asked for, and kept."""

    setup: Setup
    findings: Findings
    engine: Engine | None = None
    kept: dict[str, Any] = field(default_factory=dict)

    def _keep(self, key: str, compute: Callable[[Engine], Value]) -> Value:
        if key not in self.kept:
            if self.engine is None:
                raise UnavailableError(
                    f"These results were saved without {key}, which needs the rows. Fit again."
                )
            self.kept[key] = compute(self.engine)
        return self.kept[key]

    @property
    def qualitative(self) -> QualitativeTest:
        positive, negative = self.findings.tests["positive"], self.findings.tests["negative"]
        return QualitativeTest(
            min(positive.estimate, -negative.estimate) + 0.0, max(positive.pvalue, negative.pvalue)
        )

    def _of_tests(self, attribute: str) -> dict[str, float]:
        tests = self.findings.tests | {"qualitative": self.qualitative}
        return {name: getattr(tests[name], attribute) for name in TESTS}

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(self._of_tests("pvalue"), name="pvalue")

    @property
    def params(self) -> pd.Series:
        return pd.Series({"ate": self.findings.ate} | self._of_tests("estimate"), name="estimate")

    def normal_quantile(self, alpha: float) -> float:
        """Return the two-sided critical value, from Student's t when clusters are the units."""
        if self.setup.n_clusters is None:
            return float(special.ndtri(1 - alpha / 2))
        return float(special.stdtrit(self.setup.n_clusters - 1, 1 - alpha / 2))

    def conf_int(self, alpha: float, alternative: str) -> pd.DataFrame:
        alpha = check_alpha(alpha)
        check_choice("alternative", alternative, ("two-sided", "one-sided"))
        findings, each_end = self.findings, alpha if alternative == "one-sided" else alpha / 2
        near = [lower_bound(findings.evidence[kind], each_end) for kind in KINDS]
        far = [np.inf] * len(KINDS)
        if alternative == "two-sided":
            far = [
                upper_bound(abs(findings.tests[kind].estimate), shortfalls, each_end)
                for kind, shortfalls in zip(KINDS, self.shortfalls())
            ]
        margin = self.normal_quantile(alpha) * findings.standard_error
        ends = {
            "ate": (findings.ate - margin, findings.ate + margin),
            "quantitative": (near[0], far[0]),
            "qualitative": (min(near[1:]), min(far[1:])),
            "positive": (near[1], far[1]),
            "negative": (-far[2], 0.0 - near[2]),
        }
        return pd.DataFrame.from_dict(ends, orient="index")

    def shortfalls(self) -> np.ndarray:
        return self._keep("shortfalls", Engine.shortfalls)

    @property
    def is_quick(self) -> bool:
        """Whether testing again at a dozen values of delta takes only moments."""
        return self._keep("is_quick", lambda engine: bool(engine.repeat_cost <= _QUICK_OPERATIONS))

    def effect_bounds(self, alpha: float) -> EffectBounds:
        alpha = check_alpha(alpha)
        key = f"effect_bounds({alpha!r})"
        if key not in self.kept and self.engine is None:
            known = [value for value in self.kept.values() if isinstance(value, EffectBounds)]
            return _inversion.bounds_from_curve(self.delta_curve(), known, alpha)
        return self._keep(key, lambda engine: _inversion.effect_bounds(engine, alpha))

    def delta_curve(self) -> np.ndarray:
        n_points = 41 if self.is_quick else 11
        return self._keep(
            "delta_curve",
            lambda engine: _inversion.delta_curve(engine, self.effect_bounds(0.05), n_points),
        )

    def by_modifier(self) -> pd.DataFrame:
        if len(self.setup.labels.modifiers) == 1:
            table = np.tile(self.pvalues.to_numpy(), (1, 2))
        else:
            table = self._keep("by_modifier", _by_modifier.pvalues_by_modifier)
        columns = [*TESTS, *(f"{name}_adjusted" for name in TESTS)]
        index = pd.Index(self.setup.labels.modifiers, name="modifier")
        return pd.DataFrame(table, index, columns, copy=True)

    def by_modifier_if_any(self) -> pd.DataFrame | None:
        """Return the table, or None for a class whose rules cannot be taken apart."""
        try:
            return self.by_modifier()
        except ValueError:
            return None

    def curves(self) -> list[Curve]:
        return self._keep("curves", effect_curves)

    def picture(self, test: str, which: str) -> RulePicture:
        decision = getattr(self.findings.tests[test], which)._decision
        return self._keep(
            f"picture({test}, {which})", lambda engine: picture_of(decision, engine.plan.modifiers)
        )

    def keep_everything(self) -> None:
        """Work out all that a loaded copy could be asked for."""
        if self.engine is None:
            return
        with self.engine.keeping_draws():
            self.shortfalls()
            for alpha in (0.01, 0.025, 0.05, 0.1) if self.is_quick else (0.05,):
                self.effect_bounds(alpha)
            self.delta_curve()
        self.by_modifier_if_any()
        self.curves()
        for test in KINDS:
            for which in ("rule", "test_rule"):
                self.picture(test, which)

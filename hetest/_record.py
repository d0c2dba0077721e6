"""Everything that results know about a fit, whether it is live or was loaded from a file."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ._checks import check_alpha, check_choice
from ._details import LiveDetails, StoredDetails
from ._pictures import RulePicture
from ._sample import Scored
from .design._build import Labels
from .exceptions import UnavailableError
from .inference._evidence import lower_bound, upper_bound
from .inference._findings import EffectBounds, QualitativeTest
from .inference._masking import mask_findings
from .inference._run import Findings
from .inference._solved import KINDS
from .nuisance._scores import Overlap

TESTS = ("quantitative", "qualitative", "positive", "negative")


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
    nuisance_seed: int | None  # set when random folds or learners had a seed of their own
    call: str
    versions: dict[str, str]
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """A fit's findings. What costs another pass is worked out when asked for, and kept."""

    setup: Setup
    findings: Findings
    details: LiveDetails | StoredDetails

    def shareable(self) -> "Record":
        """Return these findings without any rule or warning that tells of one person."""
        setup, rows = self.setup, None
        if isinstance(self.details, LiveDetails):
            source = self.details.engine.source
            rows = source if isinstance(source, Scored) else source.pilot()
        warnings = tuple(getattr(text, "public", text) for text in setup.warnings)
        findings = mask_findings(self.findings, setup.delta, setup.nobs, rows)
        return Record(replace(setup, warnings=warnings), findings, self.details)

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
                for kind, shortfalls in zip(KINDS, self.details.shortfalls)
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

    def effect_bounds(self, alpha: float) -> EffectBounds:
        return self.details.effect_bounds(check_alpha(alpha))

    def by_modifier(self) -> pd.DataFrame:
        if len(self.setup.labels.modifiers) == 1:
            table: np.ndarray | None = np.tile(self.pvalues.to_numpy(), (1, 2))
        elif (table := self.details.by_modifier) is None:
            raise UnavailableError(
                "These results were saved without by_modifier, since their rules cannot be taken "
                "apart. Fit again with policy='auto'."
            )
        columns = [*TESTS, *(f"{name}_adjusted" for name in TESTS)]
        index = pd.Index(self.setup.labels.modifiers, name="modifier")
        return pd.DataFrame(table, index, columns, copy=True)

    def by_modifier_if_any(self) -> pd.DataFrame | None:
        """Return the table, or None for a class whose rules cannot be taken apart."""
        try:
            return self.by_modifier()
        except ValueError:
            return None

    def picture(self, test: str, which: str) -> RulePicture:
        return self.details.picture(
            test, which, getattr(self.findings.tests[test], which)._decision
        )

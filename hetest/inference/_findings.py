"""Everything that a fit found, whether it is live or was loaded from a file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._core import Setup, check_alpha, check_choice, single_threaded_blas
from ..exceptions import UnavailableError
from ..scales import SCALES, Scale, effect_interval
from ._class_test import ClassTest, critical_values, lower_bound, upper_bound
from ._fit import Analysis, Fit, Result
from ._results import QualitativeTest, SupremumTest
from .statistics._plain import NULLS, SIDES

TESTS = ("quantitative", "qualitative", "positive", "negative")


class _ErrorDraws(Analysis[np.ndarray]):
    """Draws, for each null, of the most by which any rule's estimate falls short of its value."""

    key, result_type = "error_draws", np.ndarray

    def compute(self, findings: "Findings") -> np.ndarray:
        return findings.live.bootstrap.error_draws()


ERROR_DRAWS = _ErrorDraws()


@dataclass(frozen=True, eq=False)
class Findings:
    setup: Setup
    ate: float
    standard_error: float  # of the average effect
    tests: dict[str, SupremumTest]  # by null
    class_tests: dict[str, list[ClassTest]]
    fit: Fit | None  # None once loaded
    results: dict[tuple, Any] = field(default_factory=dict)  # by key, and then any arguments
    gate: Callable[..., Any] | None = None  # gives each result as it may be shown

    def get(self, analysis: Analysis[Result], *arguments: Any) -> Result:
        if (key := (analysis.key, *arguments)) not in self.results:
            if self.gate is not None:
                self.results[key] = self.gate(analysis, *arguments)
            elif self.fit is None:
                return analysis.from_saved(self, *arguments)
            else:
                with single_threaded_blas():
                    self.results[key] = analysis.compute(self, *arguments)
        return self.results[key]

    def known(self, analysis: Analysis) -> list[tuple]:
        """List the arguments for which there is already a result."""
        return sorted(key[1:] for key in self.results if key[0] == analysis.key)

    @property
    def live(self) -> Fit:
        """The fit, which an analysis can count on while it is computed."""
        assert self.fit is not None
        return self.fit

    @property
    def scale(self) -> Scale:
        return SCALES[self.setup.scale]

    @property
    def se_outcome_scale(self) -> float:
        """The standard error in the outcome's units, which those of a ratio are not."""
        return self.standard_error * (self.setup.mean_denominator or 1)

    @property
    def qualitative(self) -> QualitativeTest:
        positive = self.tests["positive"]
        negative = self.tests["negative"]
        return QualitativeTest(
            min(positive.estimate, -negative.estimate) + 0.0, max(positive.pvalue, negative.pvalue)
        )

    def of_tests(self, attribute: str) -> dict[str, float]:
        tests = self.tests | {"qualitative": self.qualitative}
        return {name: getattr(tests[name], attribute) for name in TESTS}

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(self.of_tests("pvalue"), name="pvalue")

    @property
    def params(self) -> pd.Series:
        return pd.Series({"ate": self.ate} | self.of_tests("estimate"), name="estimate")

    def deciding_null(self, test: str) -> str:
        """Return the null whose p-value a test has: for the qualitative one, the weaker side."""
        return max(SIDES, key=lambda x: self.tests[x].pvalue) if test == "qualitative" else test

    def leading_pvalue(self, test: str) -> float:
        """Return the p-value that the class which decides a test would have alone.

        In a harmonic mean the classes' relative errors, 1 / sqrt(p), are averaged by their parts.
        """
        classes = self.class_tests[self.deciding_null(test)]
        parts = [1 / each.shared_counts[0] for each in classes]
        if not classes[0].is_averaged:
            return classes[np.argmax(parts)].pvalue
        return float(np.average([each.pvalue**-0.5 for each in classes], weights=parts) ** -2)

    def _critical_value(self, alpha: float) -> float:
        """Return the two-sided critical value, from Student's t when clusters are the units."""
        if self.setup.n_clusters is None:
            return float(special.ndtri(1 - alpha / 2))
        return float(special.stdtrit(self.setup.n_clusters - 1, 1 - alpha / 2))

    def average_interval(self, alpha: float) -> tuple[float, float]:
        error, critical = self.standard_error, self._critical_value(alpha)
        low, high = effect_interval(self.scale, self.ate, error, critical, self.setup.first_stage)
        return float(low), float(high)

    def least_size(self, null: str, alpha: float) -> float:
        """Return the one-sided bound on the size of what a test estimates."""
        # A bound may rest on a rule, such as one weighted by precision, that no estimate does.
        return min(lower_bound(self.class_tests[null], alpha), abs(self.tests[null].estimate))

    def conf_int(self, alpha: float, alternative: str) -> pd.DataFrame:
        """Return bounds for `params`; the qualitative ones are the smaller of the one-sided."""
        alpha = check_alpha(alpha)
        check_choice("alternative", alternative, ("two-sided", "one-sided"))
        each_end = alpha if alternative == "one-sided" else alpha / 2
        near = [self.least_size(null, each_end) for null in NULLS]
        far = [np.inf] * len(NULLS)
        if alternative == "two-sided":
            far = [
                upper_bound(abs(self.tests[null].estimate), error_draws, each_end)
                for null, error_draws in zip(NULLS, self.get(ERROR_DRAWS))
            ]
        ends = {
            "ate": self.average_interval(alpha),
            "quantitative": (near[0], far[0]),
            "qualitative": (min(near[1:]), min(far[1:])),
            "positive": (near[1], far[1]),
            "negative": (-far[2], 0.0 - near[2]),
        }
        return pd.DataFrame.from_dict(ends, orient="index")

    def detectable(self, alpha: float) -> float:
        """Return about the gap between two halves' effects that is found four times in five.

        Its standard error is twice the average effect's. For a ratio the gap is in logs.
        """
        classes = self.class_tests["quantitative"]
        spread = self.se_outcome_scale * np.sqrt(self.setup.nobs) or 1
        z = [
            critical / (spread if test.is_unweighted else 1)
            for critical, test in zip(critical_values(classes, alpha), classes)
        ]
        error = self.standard_error * self.scale.link_derivative(self.ate)
        finite = [each for each in z if np.isfinite(each)]
        return float(2 * error * (np.median(finite) + special.ndtri(0.8))) if finite else np.inf

    def balance(self) -> pd.DataFrame:
        if (balance := self.setup.balance) is None:
            raise UnavailableError(
                "These results hold no balance: they came from from_scores, which has no arms, or "
                "from a file of format 1. Fit again from the data."
            )
        index = pd.Index(balance.covariates, name="covariate")
        return pd.DataFrame(balance.differences, index, ["before", "after"], copy=True)

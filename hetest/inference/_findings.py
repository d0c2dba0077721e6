"""Everything that a fit found, whether it is live or was loaded from a file."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._core import Analysis, check_alpha, check_choice
from ..exceptions import UnavailableError
from ..policy import FiniteClass
from ..scales import SCALES, Scale
from ._class_test import ClassTest, critical_values, lower_bound, upper_bound
from ._confirmed import Confirmed
from ._details import LiveDetails
from ._pictures import RulePicture
from ._plain import NULLS
from ._results import EffectBounds, QualitativeTest, SupremumTest
from ._stored_details import StoredDetails

TESTS = ("quantitative", "qualitative", "positive", "negative")


@dataclass(frozen=True, eq=False)
class Findings:
    analysis: Analysis
    ate: float
    standard_error: float  # of the average effect
    tests: dict[str, SupremumTest]  # by null
    class_tests: dict[str, list[ClassTest]]
    details: LiveDetails | StoredDetails

    @property
    def scale(self) -> Scale:
        return SCALES[self.analysis.scale]

    @property
    def unit(self) -> float:
        """The standard error in the outcome's units, which those of a ratio are not."""
        return self.standard_error * (self.analysis.mean_denominator or 1)

    @property
    def qualitative(self) -> QualitativeTest:
        positive = self.tests["positive"]
        negative = self.tests["negative"]
        return QualitativeTest(
            min(positive.estimate, -negative.estimate) + 0.0, max(positive.pvalue, negative.pvalue)
        )

    def _of_tests(self, attribute: str) -> dict[str, float]:
        tests = self.tests | {"qualitative": self.qualitative}
        return {name: getattr(tests[name], attribute) for name in TESTS}

    @property
    def pvalues(self) -> pd.Series:
        return pd.Series(self._of_tests("pvalue"), name="pvalue")

    @property
    def params(self) -> pd.Series:
        return pd.Series({"ate": self.ate} | self._of_tests("estimate"), name="estimate")

    def leading_pvalue(self, test: str) -> float:
        """Return the p-value that the class which decides a test would have alone."""
        if test == "qualitative":
            test = max("positive", "negative", key=lambda null: self.tests[null].pvalue)
        return min(self.class_tests[test], key=lambda each: each.shared_counts[0]).pvalue

    def _critical_value(self, alpha: float) -> float:
        """Return the two-sided critical value, from Student's t when clusters are the units."""
        if self.analysis.n_clusters is None:
            return float(special.ndtri(1 - alpha / 2))
        return float(special.stdtrit(self.analysis.n_clusters - 1, 1 - alpha / 2))

    def average_interval(self, alpha: float) -> tuple[float, float]:
        margin = self._critical_value(alpha) * self.standard_error
        low, high = self.scale.interval(self.ate, margin)
        return float(low), float(high)

    def conf_int(self, alpha: float, alternative: str) -> pd.DataFrame:
        """Return bounds for `params`; the qualitative ones are the smaller of the one-sided."""
        alpha = check_alpha(alpha)
        check_choice("alternative", alternative, ("two-sided", "one-sided"))
        each_end = alpha if alternative == "one-sided" else alpha / 2
        # A bound may rest on a rule, such as one weighted by precision, that no estimate does.
        near = [
            min(lower_bound(self.class_tests[null], each_end), abs(self.tests[null].estimate))
            for null in NULLS
        ]
        far = [np.inf] * len(NULLS)
        if alternative == "two-sided":
            far = [
                upper_bound(abs(self.tests[null].estimate), shortfalls, each_end)
                for null, shortfalls in zip(NULLS, self.details.shortfalls)
            ]
        ends = {
            "ate": self.average_interval(alpha),
            "quantitative": (near[0], far[0]),
            "qualitative": (min(near[1:]), min(far[1:])),
            "positive": (near[1], far[1]),
            "negative": (-far[2], 0.0 - near[2]),
        }
        return pd.DataFrame.from_dict(ends, orient="index")

    def effect_bounds(self, alpha: float) -> EffectBounds:
        return self.details.effect_bounds(check_alpha(alpha))

    def by_modifier(self) -> pd.DataFrame:
        if len(self.analysis.labels.modifiers) == 1:
            table: np.ndarray | None = np.tile(self.pvalues.to_numpy(), (1, 2))
        elif (table := self.details.by_modifier) is None:
            raise UnavailableError(
                "These results were saved without by_modifier, since their rules cannot be taken "
                "apart. Fit again with policy='auto'."
            )
        columns = [*TESTS, *(f"{name}_adjusted" for name in TESTS)]
        index = pd.Index(self.analysis.labels.modifiers, name="modifier")
        frame = pd.DataFrame(table, index, columns, copy=True)
        frame.loc[list(self.untested)] = np.nan
        return frame

    @property
    def untested(self) -> tuple[str, ...]:
        """The modifiers on which no rule qualified, as far as the rules can be taken apart."""
        if len(self.analysis.labels.modifiers) == 1 or self.analysis.is_untested:
            return self.analysis.labels.modifiers * self.analysis.is_untested
        try:
            return self.details.untested
        except ValueError:
            return ()

    def by_modifier_if_any(self) -> pd.DataFrame | None:
        """Return the table, or None for a class whose rules cannot be taken apart."""
        try:
            return self.by_modifier()
        except ValueError:
            return None

    def modifier_pvalues(self) -> dict[str, float]:
        """Return each tested modifier's adjusted quantitative p-value."""
        names = self.analysis.labels.modifiers
        try:
            alone = np.array([self.pvalues["quantitative"]])
            pvalues = alone if len(names) == 1 else self.details.modifier_pvalues
        except ValueError:  # the rules cannot be taken apart
            return {}
        by_name = () if pvalues is None else zip(names, pvalues.tolist())
        return {name: pvalue for name, pvalue in by_name if name not in self.untested}

    def subgroups(self, named: FiniteClass | None, alpha: float) -> pd.DataFrame:
        alpha = check_alpha(alpha)
        return self.details.subgroup_table(named).frame(
            alpha, self.analysis, self.modifier_pvalues()
        )

    def confirmed(self, alpha: float) -> list[Confirmed]:
        alpha = check_alpha(alpha)
        return self.details.confirmed(
            alpha, [null for null in NULLS if self.tests[null].pvalue <= alpha]
        )

    def confirmed_frame(self, alpha: float) -> pd.DataFrame:
        numbers = ["share", "effect", "bound", "gap"]
        rows = [
            [x.claim, x.rule, x.rule.share, x.effect, x.bound, x.gap(self.scale)]
            for x in self.confirmed(alpha)
        ]
        frame = pd.DataFrame(rows, columns=["claim", "rule", *numbers])
        return frame.astype(dict.fromkeys(numbers, float))

    @property
    def has_subgroups(self) -> bool:
        return self.details.has_subgroups

    def detectable(self, alpha: float) -> float:
        """Return about the gap between two halves' effects that is found four times in five.

        Its standard error is twice the average effect's. For a ratio the gap is in logs.
        """
        classes = self.class_tests["quantitative"]
        spread = self.unit * np.sqrt(self.analysis.nobs) or 1
        z = [
            critical / (spread if test.is_unweighted else 1)
            for critical, test in zip(critical_values(classes, alpha), classes)
        ]
        error = self.standard_error * self.scale.link_derivative(self.ate)
        finite = [each for each in z if np.isfinite(each)]
        return float(2 * error * (np.median(finite) + special.ndtri(0.8))) if finite else np.inf

    def out_of_sample(self) -> pd.Series:
        return pd.Series(
            [self.ate, *self.details.out_of_sample], ["ate", *TESTS], name="out of sample"
        )

    def balance(self) -> pd.DataFrame:
        if (balance := self.analysis.balance) is None:
            raise UnavailableError(
                "These results hold no balance: they came from from_scores, which has no arms, or "
                "from a file of format 1. Fit again from the data."
            )
        index = pd.Index(balance.covariates, name="covariate")
        return pd.DataFrame(balance.differences, index, ["before", "after"], copy=True)

    def picture(self, test: str, which: str) -> RulePicture:
        return self.details.picture(test, which, getattr(self.tests[test], which)._decision)

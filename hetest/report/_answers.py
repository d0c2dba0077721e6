"""The reader's questions, each answered in a sentence or two.

Not rejecting a null never confirms it, and no subgroup is named unless it was confirmed.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core import MISSING_VALUES, OTHER_ARMS, OUTSIDE_SUBSET, check_alpha, counted
from ..inference import CLAIMS, SIDES, TESTS, Confirmed
from ..policy import Steps, has_shape
from ._document import Answer
from ._numbers import (
    capitalised,
    confidence,
    joined,
    n_equals,
    p_equals,
    percent,
    pvalue,
    pvalue_of,
)
from ._wording import Wording

TRUST = "Can these results be trusted?"
QUESTIONS = (
    "Does the treatment work on average?",
    "Does its effect vary, and with what?",
    "For whom, and by how much?",
    "Would personalising beat treating everyone or no one?",
    "How large a difference could have been missed?",
)
_PATTERNS = {
    "MainEffects": "a gradual change with {}",
    "Trend": "a gradual change with {}",
    "Ramp": "a gradual change with {}",
    "Tails": "a change towards one end of {}",
    "Peaks": "a peak or a dip along {}",
    "Interval": "a peak or a dip along {}",
    "Dense": "many small changes that add up",
}


class Reading:
    """What one fit shows at one level. With several arms, `adjusted` holds its p-values."""

    def __init__(
        self, words: Wording, alpha: float, adjusted: np.ndarray | None = None, n_arms: int = 1
    ) -> None:
        self.words, self.findings, self.analysis = words, words.findings, words.analysis
        self.alpha, self.n_arms = check_alpha(alpha), n_arms
        self.pvalues = dict(zip(TESTS, self.findings.pvalues if adjusted is None else adjusted))
        self.level = confidence(alpha)

    def rejects(self, test: str) -> bool:
        return bool(self.pvalues[test] <= self.alpha)

    def shown_pvalue(self, test: str) -> str:
        if self.n_arms == 1:
            return pvalue_of(self.findings, test)
        return pvalue(self.pvalues[test], self.analysis.n_boot)

    def _p(self, test: str) -> str:
        return p_equals(self.shown_pvalue(test)) + (" over all arms" if self.n_arms > 1 else "")

    @cached_property
    def confirmed(self) -> list[Confirmed]:
        """The confirmed subgroups but for "everyone", which says no more than the average."""
        alpha = self.alpha / self.n_arms
        if not self.findings.has_subgroups or (
            alpha < 0.001 and self.findings.details.rows is None
        ):
            return []
        claims = {claim for null, claim in CLAIMS.items() if self.rejects(null)}
        return [
            x for x in self.findings.confirmed(alpha) if x.claim in claims and x.rule._decision.uses
        ]

    @cached_property
    def modifier_pvalues(self) -> dict[str, float]:
        """Each tested modifier's, adjusted for the others and for the arms."""
        found = self.findings.modifier_pvalues()
        if len(self.analysis.labels.modifiers) == 1:
            return dict.fromkeys(found, self.pvalues["quantitative"])
        untested = self.findings.details.untested if found else ()
        return {name: min(p * self.n_arms, 1) for name, p in found.items() if name not in untested}

    def modifier_pvalue(self, name: str) -> str:
        if name not in self.modifier_pvalues:
            return "not tested"
        return pvalue(self.modifier_pvalues[name], self.analysis.n_boot)

    @property
    def warnings(self) -> list[str]:
        return [*self.analysis.warnings, *_monte_carlo_notes(self)]

    def answers(self) -> list[Answer]:
        texts = zip(QUESTIONS, self.replies())
        return [self.trust(), *(Answer(question, [text]) for question, text in texts)]

    def replies(self) -> list[str]:
        return [
            self._average(),
            self._varies(),
            self._for_whom(),
            self._personalising(),
            self._missed(),
        ]

    def trust(self) -> Answer:
        texts = [f"Warning: {text}" for text in self.warnings]
        first = (
            f"Take care: {counted(len(texts), 'warning')}."
            if texts
            else "No check raised a warning."
        )
        return Answer(
            TRUST, [f"{first} {self.rows_used()} {self.assumption()}".strip(), *texts], bool(texts)
        )

    def rows_used(self) -> str:
        labels, used, name = self.analysis.labels, self.analysis.nobs, self.words.name
        lost = {
            why: n for why, n in labels.left_out.items() if why not in (OUTSIDE_SUBSET, OTHER_ARMS)
        }
        kept = (
            f" Gaps in {self.words.modifiers([*labels.gaps_kept])} were kept."
            if labels.gaps_kept
            else ""
        )
        if not lost:
            chosen = "chosen " if OUTSIDE_SUBSET in labels.left_out else ""
            return f"All {used:,} {chosen}rows were used.{kept}"
        columns = [
            f"{name(column)} ({count:,})" if len(labels.missing_in) > 1 else name(column)
            for column, count in labels.missing_in.items()
        ]
        where = {MISSING_VALUES: f" in {joined(columns, 'and')}"} if columns else {}
        reasons = "; ".join(f"{count:,} {why}{where.get(why, '')}" for why, count in lost.items())
        total = used + sum(lost.values())
        return f"Of {total:,} rows, {percent(1 - used / total)} were left out: {reasons}.{kept}"

    def assumption(self) -> str:
        if "propensity" not in self.analysis.models:
            return ""
        gaps = (
            ", and that values which are missing played no part"
            if self.analysis.labels.gaps_kept
            else ""
        )
        return (
            "Unless treatment was randomised, the results assume that the analysis holds every "
            f"confounder{gaps}."
        )

    def _average(self) -> str:
        words, (low, high) = self.words, self.findings.average_interval(self.alpha)
        (treated, control), ate, error = words.arms, self.findings.ate, self.findings.standard_error
        lead = "No average effect is shown."
        if not low <= words.no_effect <= high:
            leads = {"benefit": "Yes, it is a benefit.", "harm": "No, it does harm."}
            lead = leads.get(str(words.worth(ate)), "It has an effect.")
        return (
            f"{lead} With {treated} rather than {control}, {words.measure} is "
            f"{words.change(ate, error)} ({self.level} interval: {words.span(low, high, error)})."
        )

    def _varies(self) -> str:
        words, p, by_name = self.words, self._p("quantitative"), self.modifier_pvalues
        clear = [
            name for name in sorted(by_name, key=by_name.__getitem__) if by_name[name] <= self.alpha
        ]
        if len(self.analysis.labels.modifiers) == 1 and clear:
            return f"Yes, with {words.any_modifier} ({p})."
        named = [
            f"{words.name(name)} (adjusted {p_equals(self.modifier_pvalue(name))})"
            for name in clear
        ]
        if self.rejects("quantitative"):
            if named:
                return f"Yes ({p}), with {joined(named, 'and')}."
            if found := [each for each in self.confirmed if each.claim == "differs"]:
                return f"Yes ({p}), with {words.modifiers(found[0].rule._decision.uses)}."
            alone = ", though no one characteristic shows it alone" if by_name else ""
            return f"Yes ({p}){alone}."
        if self.rejects("qualitative"):
            return (
                f"Yes: although this test falls "
                f"short ({p}), the effect is shown to change direction."
            )
        if named:
            return (
                f"The evidence is mixed. The overall "
                f"test falls short ({p}), but the effect seems to vary with {joined(named, 'and')}."
            )
        return (
            f"It is not shown to vary with "
            f"{words.any_modifier} ({p}). That is no proof that it is the same for all."
        )

    def _for_whom(self) -> str:
        if not self.findings.has_subgroups:
            return (
                "These results were saved by version "
                "0.1, which kept no subgroups. Fit again to see them."
            )
        first = {each.claim: each for each in reversed(self.confirmed)}
        texts = [self._differs(first["differs"])] if "differs" in first else []
        sides = [self._one_sided(first[claim]) for claim in SIDES if claim in first]
        # Beside a contrast, one side alone would only repeat it.
        texts += sides if len(sides) == 2 or not texts else []
        return " ".join(texts) or f"No simple subgroup is confirmed. {self.pattern()}".strip()

    def _where(self, found: Confirmed) -> str:
        return (
            f"{self.words.name.rule(found.rule._decision)} "
            f"({percent(found.rule.share)} of the sample)"
        )

    def error_of(self, found: Confirmed) -> float:
        return self.findings.standard_error / math.sqrt(found.rule.share)

    def _differs(self, found: Confirmed) -> str:
        words, error = self.words, self.error_of(found)
        return (
            f"Where {self._where(found)}, the outcome is an estimated "
            f"{words.change(found.effect, error)} with treatment; for everyone else, "
            f"{words.change(found.elsewhere, error)}. The two effects differ by "
            f"{words.gap(found.bound, error)} or more."
        )

    def _one_sided(self, found: Confirmed) -> str:
        words, sign = self.words, 1 if found.claim == "positive" else -1
        beyond = "at least" if (found.bound - words.no_effect) * sign > 0 else "at most"
        return (
            f"{capitalised(words.side(sign))} is confirmed where {self._where(found)}: {beyond} "
            f"{words.change(found.bound, self.error_of(found))}."
        )

    def pattern(self) -> str:
        """Say what kind of rule made the quantitative test reject, if it did."""
        if not self.rejects("quantitative"):
            return ""
        test, classes = (
            self.findings.tests["quantitative"],
            self.findings.class_tests["quantitative"],
        )
        best = (test.components or [test])[
            int(np.argmin([each.shared_counts[0] for each in classes]))
        ]
        uses, kind = best.test_rule._decision.uses, best.policy.partition("(")[0]
        if not uses:
            return ""
        decision = best.test_rule._decision
        has_levels = (
            isinstance(decision, Steps)
            and not has_shape(decision.bins)
            and decision.bins.axis.levels
        )
        form = "a combination of {}" if len(uses) > 1 else "a change with {}"
        form = form if has_levels else _PATTERNS.get(kind, form)
        return f"The clearest pattern is {form.format(self.words.modifiers(uses))}."

    def _personalising(self) -> str:
        words, p = self.words, self._p("qualitative")
        up, down = words.side(1), words.side(-1)
        if self.rejects("qualitative"):
            return (
                f"Yes ({p}): treatment brings {up} for some and {down} for others. {self._gain()}"
            )
        for test, shown, unshown in (("positive", up, down), ("negative", down, up)):
            if self.rejects(test):
                return (
                    f"This is not shown ({p}). Treatment brings {shown} for at least some; that it "
                    f"brings {unshown} for anyone is neither shown nor ruled out."
                )
        return f"This is not shown ({p}), nor ruled out."

    def _gain(self) -> str:
        words, findings = self.words, self.findings
        least = findings.conf_int(self.alpha / self.n_arms, "one-sided").loc["qualitative", 0]
        honest = findings.out_of_sample()["qualitative"] if findings.has_subgroups else 0
        sizes = [f"about {words.amount(honest, findings.unit)}"] if honest > least else []
        sizes += [f"at least {words.amount(least, findings.unit)}"] if least > 0 else []
        price = (
            ""
            if self.analysis.delta == words.no_effect
            else f", with an effect of {self.analysis.delta:g} as the price of treating"
        )
        return f"The gain per person would be {', and '.join(sizes)}{price}." if sizes else ""

    def _missed(self) -> str:
        words, gap = self.words, self.findings.detectable(self.alpha / self.n_arms)
        if not 0 < gap < (20 if words.is_ratio else np.inf):
            return "These draws are too few to tell." if gap else "None: the effect has no noise."
        size = (
            words.gap(math.exp(gap), math.exp(gap) * gap / 3)
            if words.is_ratio
            else words.gap(gap, gap)
        )
        return (
            f"A gap of up to {'' if words.is_ratio else 'about '}{size} between two halves of the "
            "sample could have gone unseen, as could a larger one in a small subgroup."
        )


def _monte_carlo_notes(reading: Reading) -> list[str]:
    n_boot, alpha = reading.analysis.n_boot, reading.alpha
    if (n_boot + 1) * alpha < n_equals(reading.findings, "quantitative"):
        return [f"{n_boot:,} draws are too few to test at level {alpha:g}. Raise n_boot."]
    error = math.sqrt(alpha * (1 - alpha) / n_boot)
    close = [name for name, p in reading.pvalues.items() if abs(p - alpha) <= 2 * error]
    if not close:
        return []
    return [
        f"Within Monte Carlo error ({2 * error:.2g}) of {alpha:g}: the p-value of the "
        f"{' and the '.join(close)} test. Raise n_boot before acting on it."
    ]


def arm_answers(readings: Sequence[Reading]) -> list[Answer]:
    """Answer each question for every arm in turn."""
    names = [each.words.arms[0] for each in readings]
    warnings: dict[str, list[str]] = {}
    for name, each in zip(names, readings):
        for text in each.warnings:
            warnings.setdefault(text, []).append(name)
    texts = [f"Warning ({joined(arms, 'and')}): {text}" for text, arms in warnings.items()]
    first = (
        f"Take care: {counted(len(texts), 'warning')}." if texts else "No check raised a warning."
    )
    rows = " ".join(f"{name}: {each.rows_used()}" for name, each in zip(names, readings))
    answers = [
        Answer(TRUST, [f"{first} {rows} {readings[0].assumption()}".strip(), *texts], bool(texts))
    ]
    for question, replies in zip(QUESTIONS, zip(*(each.replies() for each in readings))):
        named = [f"{name}: {text}" for name, text in zip(names, replies)]
        answers.append(
            Answer(question, [f"In every arm: {replies[0]}"] if len(set(replies)) == 1 else named)
        )
    return answers

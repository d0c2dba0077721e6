"""The reader's questions, each answered in a sentence or two.

Not rejecting a null never confirms it, and no subgroup is named unless it was confirmed.
"""

import math
from collections.abc import Sequence

from ..analyses import Confirmed, has_subgroups, out_of_sample, untested
from ..inference import SIDES
from ..policy import Steps, has_shape
from ._numbers import capitalised, joined, p_equals, percent
from ._trust import trust
from ._verdict import Verdict
from .formats._document import Answer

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
    "PredictedOutcome": "a change with the outcome that the characteristics predict",
    "Dense": "many small changes that add up",
}


def answers(verdicts: Sequence[Verdict]) -> list[Answer]:
    """Answer each question for one fit, or for every arm in turn."""
    found = [trust(verdicts)]
    for question, reply in zip(QUESTIONS, (_average, _varies, _for_whom, _personalising, _missed)):
        texts = [reply(each) for each in verdicts]
        if len(set(texts)) > 1:
            texts = [f"{each.words.arm}: {text}" for each, text in zip(verdicts, texts)]
        elif len(texts) > 1:
            texts = [f"In every arm: {texts[0]}"]
        found.append(Answer(question, texts))
    return found


def _p(verdict: Verdict, test: str) -> str:
    return ("adjusted " if verdict.n_arms > 1 else "") + p_equals(verdict.shown_pvalue(test))


def _average(verdict: Verdict) -> str:
    words, findings = verdict.words, verdict.findings
    (treated, control), ate, error = words.arms, findings.ate, findings.standard_error
    low, high = findings.average_interval(verdict.alpha)
    lead = "No average effect is shown."
    if not low <= words.no_effect <= high:
        leads = {"benefit": "Yes, it is a benefit.", "harm": "No, it does harm."}
        lead = leads.get(str(words.worth(ate)), "It has an effect.")
        lowest, highest = findings.average_interval(verdict.alpha / verdict.n_arms)
        if lowest <= words.no_effect <= highest:
            lead = (
                f"It seems to have an effect, but among {verdict.n_arms} arms that may be chance."
            )
    ratio = words.scale.aside(ate, words.bare(ate))
    return (
        f"{lead} With {treated} rather than {control}, {words.measure} {words.subject[1]} "
        f"{words.change(ate, error)} ({ratio}{verdict.level} interval: "
        f"{words.span(low, high, error)}). {words.meaning}"
    ).strip()


def _varies(verdict: Verdict) -> str:
    words, left_out = verdict.words, untested(verdict.findings)
    reason = "no subgroup has enough people, events and follow-up to compare with the rest"
    if verdict.setup.is_untested:
        return f"This was not tested: {reason}."
    if not left_out:
        return _variation(verdict)
    names = words.modifiers(left_out, "or")
    return f"{_variation(verdict)} Variation with {names} was not tested: {reason}."


def _variation(verdict: Verdict) -> str:
    words = verdict.words
    p = _p(verdict, "quantitative")
    clear = verdict.clear_modifiers
    if len(verdict.setup.labels.modifiers) == 1 and clear:
        return f"Yes, with {words.any_modifier} ({p})."
    named = [f"{words.name(x)} (adjusted {p_equals(verdict.modifier_pvalue(x))})" for x in clear]
    if verdict.rejects("quantitative"):
        if named:
            return f"Yes, with {joined(named, 'and')}. Over all characteristics, {p}."
        if found := [each for each in verdict.confirmed if each.claim == "differs"]:
            return f"Yes ({p}), with {words.modifiers(found[0].rule._decision.uses)}."
        alone = ", though no one characteristic shows it alone" if verdict.modifier_pvalues else ""
        return f"Yes ({p}){alone}."
    if verdict.rejects("qualitative"):
        return f"Yes: this test falls short ({p}), but the effect is shown to change direction."
    if named:
        return (
            f"The evidence is mixed. The overall test falls short ({p}), but the effect seems to "
            f"vary with {joined(named, 'and')}."
        )
    return (
        f"It is not shown to vary with {words.any_of(verdict.tested_modifiers)} ({p}). That is no "
        "proof that it is the same for all."
    )


def _for_whom(verdict: Verdict) -> str:
    if not has_subgroups(verdict.findings):
        return "These results were saved by version 0.1, which kept no subgroups. Fit again."
    first = {each.claim: each for each in reversed(verdict.confirmed)}
    sides = [first[claim] for claim in SIDES if claim in first]
    if "differs" in first:
        # Beside a contrast, one side alone would only repeat it.
        both = f" {_both_sides(verdict, *sides)}" if len(sides) == 2 else ""
        return _differs(verdict, first["differs"]) + both
    if sides:
        return " ".join(_one_side(verdict, each) for each in sides)
    return f"No simple subgroup is confirmed. {pattern(verdict)}".strip()


def _where(verdict: Verdict, found: Confirmed) -> str:
    rule = verdict.words.name.rule(found.rule._decision)
    return f"{rule} ({percent(found.rule.share)} of {verdict.words.whole})"


def _differs(verdict: Verdict, found: Confirmed) -> str:
    words, error = verdict.words, verdict.error_of(found)
    return (
        f"Where {_where(verdict, found)}, the {' '.join(words.subject)} an estimated "
        f"{words.change(found.effect, error)} with treatment; for everyone else, "
        f"{words.change(found.elsewhere, error)}. With {verdict.level} confidence, allowing for "
        f"the search, the gap is at least {words.gap(found.bound, error)}."
    )


def _both_sides(verdict: Verdict, above: Confirmed, below: Confirmed) -> str:
    words = verdict.words
    one, other = (words.name.rule(each.rule._decision) for each in (above, below))
    is_all = sum(each.claim in SIDES for each in verdict.confirmed) == 2
    leaves_some = is_all and above.rule.share + below.rule.share < 1 - 1e-9
    return (
        f"As group averages, {words.side(1)} is confirmed where {one}, and {words.side(-1)} "
        f"where {other}{'; the rest are undecided' if leaves_some else ''}."
    )


def _one_side(verdict: Verdict, found: Confirmed) -> str:
    words = verdict.words
    sign = 1 if found.claim == "positive" else -1
    beyond = "at least" if (found.bound - words.no_effect) * sign > 0 else "at most"
    effect, bound = (words.change(x, verdict.error_of(found)) for x in (found.effect, found.bound))
    return (
        f"{capitalised(words.side(sign))} is confirmed where {_where(verdict, found)}: the "
        f"{' '.join(words.subject)} an estimated {effect}, and {beyond} {bound}."
    )


def pattern(verdict: Verdict) -> str:
    """Say what kind of rule made the quantitative test reject, if it did."""
    if not verdict.rejects("quantitative"):
        return ""
    findings, words = verdict.findings, verdict.words
    test = findings.tests["quantitative"]
    classes = findings.class_tests["quantitative"]
    kind = min(classes, key=lambda each: each.shared_counts[0]).kind
    decision = test.test_rule._decision
    if not decision.uses:
        return ""
    form = "a combination of {}" if len(decision.uses) > 1 else "a change with {}"
    has_levels = (
        isinstance(decision, Steps) and not has_shape(decision.bins) and decision.bins.axis.levels
    )
    what = (form if has_levels else _PATTERNS.get(kind, form)).format(
        words.modifiers(decision.uses)
    )
    if verdict.clear_modifiers and not set(decision.uses) & set(verdict.clear_modifiers):
        return (
            f"The evidence for {words.modifiers(verdict.clear_modifiers)} is too slight to bound "
            f"the gap, and the overall test also responds to {what}."
        )
    return f"The clearest pattern is {what}."


def _personalising(verdict: Verdict) -> str:
    words, p = verdict.words, _p(verdict, "qualitative")
    up, down = words.side(1), words.side(-1)
    if verdict.rejects("qualitative"):
        return f"Yes ({p}): treatment brings {up} for some and {down} for others.{_gain(verdict)}"
    cost = "."
    if verdict.rejects("quantitative") and verdict.setup.delta == words.no_effect:
        cost = ". If treating has a cost, a smaller effect could be reason enough."
    for test, shown, unshown in (("positive", up, down), ("negative", down, up)):
        if verdict.rejects(test):
            whom = "on average" if _holds_on_average(verdict, test) else "for at least some"
            return (
                f"This is not shown ({p}). Treatment brings {shown} {whom}. "
                f"Personalising pays only if there are people for whom it brings {unshown}{cost}"
            )
    return f"This is not shown ({p}), nor ruled out."


def _holds_on_average(verdict: Verdict, test: str) -> bool:
    low, high = verdict.findings.average_interval(verdict.alpha / verdict.n_arms)
    return low > verdict.setup.delta if test == "positive" else high < verdict.setup.delta


def _gain(verdict: Verdict) -> str:
    words, findings, delta = verdict.words, verdict.findings, verdict.setup.delta
    least = min(findings.least_size(null, verdict.alpha / verdict.n_arms) for null in SIDES)
    honest = out_of_sample(findings)["qualitative"] if has_subgroups(findings) else 0
    sizes = [f"about {words.amount(honest, findings.se_outcome_scale)}"] if honest > least else []
    sizes += [f"at least {words.amount(least, findings.se_outcome_scale)}"] if least > 0 else []
    if not sizes or not words.scale.is_collapsible:  # the gain is then in no one's units
        return ""
    price = (
        f", with an effect of {delta:g} as the price of treating"
        if delta != words.no_effect
        else ""
    )
    return (
        " Averaged over everyone, it would beat the better of those two policies by "
        f"{', and '.join(sizes)}{price}."
    )


def _missed(verdict: Verdict) -> str:
    words = verdict.words
    if verdict.setup.is_untested:
        return "Any, since no subgroups could be compared."
    if math.isinf(verdict.findings.average_interval(verdict.alpha)[0]):
        return "Any, since even the average effect's interval is unbounded."
    gap = verdict.findings.detectable(verdict.alpha / verdict.n_arms)
    if not gap:
        return "None: the effect has no noise."
    if (size := words.scale.detectable_in_words(gap, words.amount)) is None:
        return "These draws are too few to tell."
    start = "Apart from what was found, the" if verdict.rejects("quantitative") else "The"
    return (
        f"{start} effect in one half of the people could differ from that in the other by up to "
        f"{size} and be missed. A small subgroup could hide more."
    )

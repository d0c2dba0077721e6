"""The reader's questions, each answered in a sentence or two.

Not rejecting a null never confirms it, and no subgroup is named unless it was confirmed.
"""

from collections.abc import Sequence

import numpy as np

from ..inference import SIDES, Confirmed
from ..policy import Steps, has_shape
from ._document import Answer
from ._numbers import capitalised, joined, p_equals, percent
from ._reading import Reading
from ._trust import trust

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


def answers(readings: Sequence[Reading]) -> list[Answer]:
    """Answer each question for one fit, or for every arm in turn."""
    found = [trust(readings)]
    for question, reply in zip(QUESTIONS, (_average, _varies, _for_whom, _personalising, _missed)):
        texts = [reply(each) for each in readings]
        if len(set(texts)) > 1:
            texts = [f"{each.words.arms[0]}: {text}" for each, text in zip(readings, texts)]
        elif len(texts) > 1:
            texts = [f"In every arm: {texts[0]}"]
        found.append(Answer(question, texts))
    return found


def _p(reading: Reading, test: str) -> str:
    return ("adjusted " if reading.n_arms > 1 else "") + p_equals(reading.shown_pvalue(test))


def _average(reading: Reading) -> str:
    words, findings = reading.words, reading.findings
    (treated, control), ate, error = words.arms, findings.ate, findings.standard_error
    low, high = findings.average_interval(reading.alpha)
    lead = "No average effect is shown."
    if not low <= words.no_effect <= high:
        leads = {"benefit": "Yes, it is a benefit.", "harm": "No, it does harm."}
        lead = leads.get(str(words.worth(ate)), "It has an effect.")
        lowest, highest = findings.average_interval(reading.alpha / reading.n_arms)
        if lowest <= words.no_effect <= highest:
            lead = (
                f"It seems to have an effect, but among {reading.n_arms} arms that may be chance."
            )
    ratio = words.scale.aside(ate, words.bare(ate))
    return (
        f"{lead} With {treated} rather than {control}, {words.measure} is "
        f"{words.change(ate, error)} ({ratio}{reading.level} interval: "
        f"{words.span(low, high, error)})."
    )


def _varies(reading: Reading) -> str:
    words, untested = reading.words, reading.findings.untested
    reason = "no subgroup has enough people, events and follow-up to compare with the rest"
    if reading.analysis.is_untested:
        return f"This was not tested: {reason}."
    if not untested:
        return _variation(reading)
    names = words.modifiers(untested, "or")
    return f"{_variation(reading)} Variation with {names} was not tested: {reason}."


def _variation(reading: Reading) -> str:
    words = reading.words
    p = _p(reading, "quantitative")
    clear = reading.clear_modifiers
    if len(reading.analysis.labels.modifiers) == 1 and clear:
        return f"Yes, with {words.any_modifier} ({p})."
    named = [f"{words.name(x)} (adjusted {p_equals(reading.modifier_pvalue(x))})" for x in clear]
    if reading.rejects("quantitative"):
        if named:
            return f"Yes, with {joined(named, 'and')}. Over all characteristics, {p}."
        if found := [each for each in reading.confirmed if each.claim == "differs"]:
            return f"Yes ({p}), with {words.modifiers(found[0].rule._decision.uses)}."
        alone = ", though no one characteristic shows it alone" if reading.modifier_pvalues else ""
        return f"Yes ({p}){alone}."
    if reading.rejects("qualitative"):
        return f"Yes: this test falls short ({p}), but the effect is shown to change direction."
    if named:
        return (
            f"The evidence is mixed. The overall test falls short ({p}), but the effect seems to "
            f"vary with {joined(named, 'and')}."
        )
    every = reading.analysis.labels.modifiers
    tested = [name for name in every if name not in reading.findings.untested] or every
    return (
        f"It is not shown to vary with {words.any_of(tested)} ({p}). That is no proof that it is "
        "the same for all."
    )


def _for_whom(reading: Reading) -> str:
    if not reading.findings.has_subgroups:
        return "These results were saved by version 0.1, which kept no subgroups. Fit again."
    first = {each.claim: each for each in reversed(reading.confirmed)}
    sides = [first[claim] for claim in SIDES if claim in first]
    if "differs" in first:
        # Beside a contrast, one side alone would only repeat it.
        both = f" {_both_sides(reading, *sides)}" if len(sides) == 2 else ""
        return _differs(reading, first["differs"]) + both
    if sides:
        return " ".join(_one_side(reading, each) for each in sides)
    return f"No simple subgroup is confirmed. {pattern(reading)}".strip()


def _where(reading: Reading, found: Confirmed) -> str:
    rule = reading.words.name.rule(found.rule._decision)
    return f"{rule} ({percent(found.rule.share)} of the sample)"


def _differs(reading: Reading, found: Confirmed) -> str:
    words, error = reading.words, reading.error_of(found)
    return (
        f"Where {_where(reading, found)}, the outcome is an estimated "
        f"{words.change(found.effect, error)} with treatment; for everyone else, "
        f"{words.change(found.elsewhere, error)}. With {reading.level} confidence, allowing for "
        f"the search, the gap is at least {words.gap(found.bound, error)}."
    )


def _both_sides(reading: Reading, above: Confirmed, below: Confirmed) -> str:
    words = reading.words
    one, other = (words.name.rule(each.rule._decision) for each in (above, below))
    is_all = sum(each.claim in SIDES for each in reading.confirmed) == 2
    leaves_some = is_all and above.rule.share + below.rule.share < 1 - 1e-9
    return (
        f"As group averages, {words.side(1)} is confirmed where {one}, and {words.side(-1)} "
        f"where {other}{'; the rest are undecided' if leaves_some else ''}."
    )


def _one_side(reading: Reading, found: Confirmed) -> str:
    words = reading.words
    sign = 1 if found.claim == "positive" else -1
    beyond = "at least" if (found.bound - words.no_effect) * sign > 0 else "at most"
    effect, bound = (words.change(x, reading.error_of(found)) for x in (found.effect, found.bound))
    return (
        f"{capitalised(words.side(sign))} is confirmed where {_where(reading, found)}: the "
        f"outcome is an estimated {effect}, and {beyond} {bound}."
    )


def pattern(reading: Reading) -> str:
    """Say what kind of rule made the quantitative test reject, if it did."""
    if not reading.rejects("quantitative"):
        return ""
    findings, words = reading.findings, reading.words
    test = findings.tests["quantitative"]
    classes = findings.class_tests["quantitative"]
    best = (test.components or [test])[int(np.argmin([x.shared_counts[0] for x in classes]))]
    decision = best.test_rule._decision
    kind = best.policy.partition("(")[0]
    if not decision.uses:
        return ""
    form = "a combination of {}" if len(decision.uses) > 1 else "a change with {}"
    has_levels = (
        isinstance(decision, Steps) and not has_shape(decision.bins) and decision.bins.axis.levels
    )
    what = (form if has_levels else _PATTERNS.get(kind, form)).format(
        words.modifiers(decision.uses)
    )
    if reading.clear_modifiers and not set(decision.uses) & set(reading.clear_modifiers):
        return (
            f"The evidence for {words.modifiers(reading.clear_modifiers)} is too slight to bound "
            f"the gap, and the overall test also responds to {what}."
        )
    return f"The clearest pattern is {what}."


def _personalising(reading: Reading) -> str:
    words, p = reading.words, _p(reading, "qualitative")
    up, down = words.side(1), words.side(-1)
    if reading.rejects("qualitative"):
        return f"Yes ({p}): treatment brings {up} for some and {down} for others.{_gain(reading)}"
    cost = "."
    if reading.rejects("quantitative") and reading.analysis.delta == words.no_effect:
        cost = ". If treating has a cost, a smaller effect could be reason enough."
    for test, shown, unshown in (("positive", up, down), ("negative", down, up)):
        if reading.rejects(test):
            whom = "on average" if _holds_on_average(reading, test) else "for at least some"
            return (
                f"This is not shown ({p}). Treatment brings {shown} {whom}. "
                f"Personalising pays only if there are people for whom it brings {unshown}{cost}"
            )
    return f"This is not shown ({p}), nor ruled out."


def _holds_on_average(reading: Reading, test: str) -> bool:
    low, high = reading.findings.average_interval(reading.alpha / reading.n_arms)
    return low > reading.analysis.delta if test == "positive" else high < reading.analysis.delta


def _gain(reading: Reading) -> str:
    words, findings, delta = reading.words, reading.findings, reading.analysis.delta
    least = findings.conf_int(reading.alpha / reading.n_arms, "one-sided").loc["qualitative", 0]
    honest = findings.out_of_sample()["qualitative"] if findings.has_subgroups else 0
    sizes = [f"about {words.amount(honest, findings.unit)}"] if honest > least else []
    sizes += [f"at least {words.amount(least, findings.unit)}"] if least > 0 else []
    if not sizes:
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


def _missed(reading: Reading) -> str:
    words = reading.words
    if reading.analysis.is_untested:
        return "Any, since no subgroups could be compared."
    gap = reading.findings.detectable(reading.alpha / reading.n_arms)
    if not gap:
        return "None: the effect has no noise."
    if (size := words.scale.detectable_in_words(gap, words.amount)) is None:
        return "These draws are too few to tell."
    start = "Apart from what was found, the" if reading.rejects("quantitative") else "The"
    return (
        f"{start} effect in one half of the people could differ from that in the other by up to "
        f"{size} and be missed. A small subgroup could hide more."
    )

"""The report's sections for those who must act: whom to treat first, and hidden confounding."""

import contextlib

from ..analyses import SENSITIVITY, TARGETING, robustness_value, why_no_sensitivity
from ._files import picture
from ._numbers import capitalised, joined
from ._targeting import Targeted, targeting_blocks
from ._verdict import Verdict
from ._wording import Wording
from .formats._document import Section, Table
from .plots import OFF_SCREEN, plot_gain

_FINDINGS = "the average effect", "its variation", "its change of direction"
_ASSUMED_AIM = "This takes the aim to be raising {}. To aim at lowering it, give better='lower'."


def targeting_sections(verdict: Verdict) -> list[Section]:
    """Show the learned priority's curve."""
    better = verdict.words.better or "higher"
    with contextlib.suppress(ValueError):  # a scale with no gain per person, or an older file
        words = Wording(verdict.findings, verdict.words.name.given, better)
        found = Targeted(
            words, verdict.findings.get(TARGETING, "", "", better), verdict.alpha, None, 0
        )
        aim = [_ASSUMED_AIM.format(words.measure)] * (verdict.words.better is None)
        figure = picture(
            plot_gain(found, OFF_SCREEN), "The gain from treating each share of people"
        )
        return [Section("Whom to treat first", [*aim, *targeting_blocks(found), figure])]
    return []


def sensitivity_sections(verdict: Verdict) -> list[Section]:
    if not verdict.setup.is_observational:
        return []
    heading = "Hidden confounding"
    if why_no_sensitivity(verdict.setup):
        text = (
            "A confounder that was not adjusted for could create or hide these findings. "
            "How strong it must be is worked out only for a difference, with no instrument."
        )
        return [Section(heading, [text])]
    try:
        found = verdict.findings.get(SENSITIVITY, verdict.alpha)
    except ValueError:  # an older file, or a level that it lacks
        return []
    tests, subgroups = robustness_value(found.tests), robustness_value(found.subgroups)
    undone = [f"{bound:.1%} for {name}" for name, (_, bound) in zip(_FINDINGS, tests) if bound > 0]
    text = "No finding is significant, so there is none for a hidden confounder to undo."
    if undone:
        text = (
            "A hidden confounder could make a finding no longer significant if it explained "
            "this much of the remaining variation in both the outcome and the treatment: "
            f"{joined(undone, 'and')}."
        )
    words, shares = verdict.words, dict(zip(map(capitalised, _FINDINGS), tests))
    for each, own in zip(found.confirmed, subgroups):
        if each.rule._decision.uses:  # "everyone" would repeat the average
            rule = words.name.rule(each.rule._decision)
            shares[f"{capitalised(words.claim(each.claim))} where {rule}"] = own
    rows = [[name, *(f"{x:.1%}" for x in own)] for name, own in shares.items()]
    table = Table(rows, ["Finding", "To erase the estimate", "To lose significance"])
    return [Section(heading, [text, table])]

"""The first question: warnings, rows that were lost, and what the results assume."""

import math
from collections.abc import Sequence

from .._core import MISSING_VALUES, OTHER_ARMS, OUTSIDE_SUBSET, counted
from ..inference import TESTS
from ._numbers import joined, n_equals, p_equals, percent, pvalue
from ._verdict import Verdict
from .formats._document import Answer

TRUST = "Can these results be trusted?"


def trust(verdicts: Sequence[Verdict]) -> Answer:
    """Answer for one fit, or for several arms together."""
    has_arms = len(verdicts) > 1
    arms_warned = dict[str, list[str]]()
    for each in verdicts:
        for text in warnings_of(each):
            arms_warned.setdefault(text, []).append(each.words.arm)
    texts = [
        f"Warning ({joined(arms, 'and')}): {text}" if has_arms else f"Warning: {text}"
        for text, arms in arms_warned.items()
    ]
    parts = [
        f"Take care: {counted(len(texts), 'warning')} may undermine them."
        if texts
        else "No check found a problem.",
        *((f"{each.words.arm}: " if has_arms else "") + _rows_used(each) for each in verdicts),
        *(
            (f"{each.words.arm}: " if has_arms else "") + x
            for each in verdicts
            if (x := _events(each))
        ),
        _rows_kept(verdicts),
        _assumption(verdicts[0]),
    ]
    return Answer(TRUST, [" ".join(filter(None, parts)), *texts], bool(texts))


def warnings_of(verdict: Verdict) -> list[str]:
    return [*verdict.setup.warnings, *_monte_carlo_warnings(verdict)]


def _monte_carlo_warnings(verdict: Verdict) -> list[str]:
    n_boot, alpha = verdict.setup.n_boot, verdict.alpha
    may_tie_past_alpha = (n_boot + 1) * alpha < n_equals(verdict.findings, "quantitative")
    if may_tie_past_alpha and not any(map(verdict.rejects, TESTS)):
        return [f"{n_boot:,} draws are too few to test at level {alpha:g}. Raise n_boot."]
    margins = {name: 2 * _monte_carlo_error(verdict, name) for name in TESTS}
    close = [name for name, p in verdict.pvalues.items() if abs(p - alpha) <= margins[name]]
    if not close:
        return []
    margin = max(margins[name] for name in close)
    topics = {"quantitative": "whether the effect varies", "qualitative": "personalising"}
    sides = [
        f"whether treatment brings anyone {verdict.words.side(1 if name == 'positive' else -1)}"
        for name in close
        if name not in topics and "qualitative" not in close
    ]
    about = " and on ".join([topics[name] for name in close if name in topics] + sides)
    return [
        f"The answer on {about} is a close call, which another random seed "
        f"could change. Within Monte Carlo error ({margin:.2g}) of {alpha:g}: the p-value of "
        f"the {joined(close, 'and')} test. Raise n_boot before acting on it."
    ]


def _monte_carlo_error(verdict: Verdict, test: str) -> float:
    """Return the standard error of a p-value near alpha: sqrt(alpha (k - alpha) / draws).

    The p-value is k times its leading class's, a binomial share, and so has k times its error.
    """
    k = max(verdict.pvalues[test] / verdict.findings.leading_pvalue(test), 1)
    return math.sqrt(verdict.alpha * (k - verdict.alpha) / verdict.setup.n_boot)


def _rows_used(verdict: Verdict) -> str:
    labels, used, name = verdict.setup.labels, verdict.setup.nobs, verdict.words.name
    lost = {why: n for why, n in labels.left_out.items() if why not in (OUTSIDE_SUBSET, OTHER_ARMS)}
    if count := verdict.setup.n_not_estimable:
        lost["where the effect is not estimable"], used = count, used - count
    if not lost:
        chosen = "chosen " if OUTSIDE_SUBSET in labels.left_out else ""
        return f"All {used:,} {chosen}rows were used."
    columns = [
        f"{name(column)} ({count:,})" if len(labels.missing_in) > 1 else name(column)
        for column, count in labels.missing_in.items()
    ]
    where = {MISSING_VALUES: f" in {joined(columns, 'and')}"} if columns else {}
    reasons = "; ".join(f"{count:,} {why}{where.get(why, '')}" for why, count in lost.items())
    total = used + sum(lost.values())
    return f"Of {total:,} rows, {percent(1 - used / total)} were left out: {reasons}."


def _events(verdict: Verdict) -> str:
    setup = verdict.setup
    if setup.n_events is None or setup.at_risk is None:
        return ""
    (in_time, ever), (controls, treated) = setup.n_events, setup.at_risk
    text = f"{verdict.words.event} was taken as the event: {counted(ever, 'row')}"
    if setup.horizon != math.inf:
        text += (
            f", {in_time:,} of them by the horizon. Still at risk then: {treated:,} treated and "
            f"{controls:,} controls"
        )
    if setup.proportional_hazards is not None:
        shown = p_equals(pvalue(setup.proportional_hazards, 9999))
        text += f". The check of proportional hazards gives {shown}"
    return f"{text}."


def _rows_kept(verdicts: Sequence[Verdict]) -> str:
    names = [*dict.fromkeys(name for each in verdicts for name in each.setup.labels.gaps_kept)]
    return f"Rows that lack {verdicts[0].words.modifiers(names, 'or')} were kept." if names else ""


def _assumption(verdict: Verdict) -> str:
    if (instrument := verdict.setup.labels.instrument) is not None:
        return (
            f"The results assume that {verdict.words.name(instrument)} is as good as random given "
            "the covariates, acts on the outcome only through the treatment, and moves no one the "
            "opposite way."
        )
    if not verdict.setup.is_observational:
        return ""
    gaps = ", and that the missing values played no part" if verdict.setup.labels.gaps_kept else ""
    return (
        "Unless treatment was randomised, the results assume that every confounder (whatever "
        f"sways both who is treated and the outcome) was adjusted for{gaps}."
    )

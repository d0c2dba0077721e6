"""The Methods and Results paragraphs of a paper, and its reference."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from .._core import MISSING_VALUES, OTHER_ARMS, OUTSIDE_SUBSET, check_choice
from ..analyses import PRESPECIFIED, SUBGROUPS, has_subgroups, untested
from ._forest_rows import Estimate, forest_rows
from ._methods import models_in_words, searched, seeds
from ._numbers import capitalised, joined, journal_pvalue, p_equals, percent, those_that_apply
from ._verdict import Verdict
from ._wording import Wording
from .formats._document import typeset

_TITLE = "Nonparametric tests of treatment effect homogeneity for policy-makers"
_JOURNAL, _DOI = "Journal of the American Statistical Association", "10.1080/01621459.2026.2670746"
_BIBTEX = f"""@article{{dukes2026nonparametric,
  author  = {{Dukes, Oliver and Stensrud, Mats J. and Brioschi, Riccardo and Hudson, Aaron}},
  title   = {{{_TITLE}}},
  journal = {{{_JOURNAL}}},
  year    = {{2026}},
  doi     = {{{_DOI}}}
}}"""


def citation(style: str = "text") -> str:
    """Return the reference for the method.

    Parameters
    ----------
    style : {"text", "bibtex"}

    Returns
    -------
    str
    """
    check_choice("style", style, ("text", "bibtex"))
    text = f"Dukes O, Stensrud MJ, Brioschi R, Hudson A. {_TITLE}. {_JOURNAL}, 2026. doi:{_DOI}."
    return text if style == "text" else _BIBTEX


def _all(words: Wording, names: Sequence[str]) -> str:
    return _listed([*map(words.in_prose, names)], "and")


def _listed(items: Sequence[str], last: str) -> str:
    if len(items) > 2 and any("," in item for item in items):
        return f"{'; '.join(items[:-1])}; {last} {items[-1]}"
    return joined(items, last, len(items))


def _counts(counts: Iterable[int | None]) -> str:
    """Write the count of each comparison in turn."""
    return _listed([f"{each or 0:,}" for each in counts], "and")


def _unit(words: Wording) -> str:
    is_clustered = words.setup.n_clusters and not words.setup.has_small_strata
    return "observations" if is_clustered else "participants"


def _estimation(verdicts: Sequence[Verdict]) -> dict[str, object]:
    """Return sentences, each with whether it applies."""
    words, setup, setups = verdicts[0].words, verdicts[0].setup, [x.setup for x in verdicts]
    labels, count = setup.labels, f"{_counts(x.nobs for x in setups)} {_unit(words)}"
    if labels.treatment is None:
        return {f"We analysed doubly robust scores, made beforehand, for {count}.": True}
    compared = " with ".join(words.arms)
    if len(verdicts) > 1:
        control = words.arm_headers[1]
        compared = f"{_listed([x.words.arm for x in verdicts], 'and')} each with {control}"
        count += " respectively"
    assigned = "treatment" if labels.instrument is None else words.name(labels.instrument)
    method = "doubly robust (augmented inverse probability weighting)"
    if not words.scale.is_collapsible:  # such a ratio needs the outcome model to be right
        method = "made by augmented inverse probability weighting"
    return {
        f"We estimated the {words.effect_name}, comparing {compared}, in {count}.": True,
        f"The analysis was restricted to a subset, which left out "
        f"{labels.left_out.get(OUTSIDE_SUBSET, 0):,} others.": OUTSIDE_SUBSET in labels.left_out,
        f"Compliers are those whose treatment depends on {assigned}, which served as the "
        "instrument; intervals were those of Anderson and Rubin.": labels.instrument,
        f"Estimates were {method}, and adjusted for {_all(words, setup.adjusted_for)}.": True,
        f"The {words.scale.noun} was conditional on those "
        "variables.": not words.scale.is_collapsible,
        models_in_words(setup): True,
        f"{capitalised(assigned)} was randomised within "
        f"{_counts(x.n_strata for x in setups)} strata.": setup.n_strata,
        f"The probability of {assigned} was known by design.": not setup.n_strata
        and not setup.is_observational,
        "Baseline risk was predicted from the same variables by penalised splines, fitted to "
        "both arms without regard to treatment, with five-fold cross-validation "
        f"({_listed([str(x.risk_model) for x in setups], 'and')}).": setup.risk_model,
        f"Standard errors allowed for {_counts(x.n_clusters for x in setups)} "
        "clusters.": setup.n_clusters and not setup.has_small_strata,
        "Observations were weighted.": setup.effective_size and labels.exposure is None,
        f"Events of other causes {words.scale.other_causes}.": setup.cause is not None,
        "Censoring was assumed to be independent, given the arm and those variables.": any(
            x.n_censored for x in setups
        ),
        "Proportional hazards were checked by a score test of a trend in the ratio over "
        "time.": setup.proportional_hazards is not None,
        f"For comparison, each unadjusted estimate is {words.textbook}.": True,
    }


def _missing(verdicts: Sequence[Verdict]) -> dict[str, object]:
    words, every = verdicts[0].words, [x.setup.labels for x in verdicts]
    sentences: dict[str, object] = {}
    for reason in dict.fromkeys(why for x in every for why in x.left_out):
        count = f"{_counts(x.left_out.get(reason) for x in every)} {_unit(words)}"
        columns = [*dict.fromkeys(name for x in every for name in x.missing_in)]
        where = f" in {_all(words, columns)}" if reason == MISSING_VALUES and columns else ""
        is_loss = reason not in (OUTSIDE_SUBSET, OTHER_ARMS)
        sentences[f"We excluded {count} {reason}{where}."] = is_loss
    if any(unobserved := [x.setup.n_unobserved for x in verdicts]):
        sentences[
            f"The {_counts(unobserved)} missing outcomes were assumed to be missing at random, "
            "given the arm and the variables adjusted for."
        ] = True
    if kept := [*dict.fromkeys(name for x in every for name in x.gaps_kept)]:
        sentences[f"Missing values of {_all(words, kept)} formed a category of their own."] = True
    return sentences | {"No one was excluded for missing data.": not any(sentences.values())}


def _testing(verdicts: Sequence[Verdict]) -> dict[str, object]:
    words, setup = verdicts[0].words, verdicts[0].setup
    factors = setup.labels.prespecified
    holm = ", with Holm's adjustment for multiple testing" * (len(factors) > 1)
    is_extended = any(x.weighting in ("pooled", "local") or x.recenter for x in setup.classes)
    return {
        f"Subgroups were prespecified by {factors and _all(words, factors)}. Their estimates were "
        "also adjusted for the factors, and compared by a score test of interaction among "
        f"those whose level was known{holm}.": factors,
        f"We tested whether the effect varied with {_all(words, setup.labels.modifiers)}, and "
        f"whether it {_crossed(words)}, by the nonparametric tests of Dukes, Stensrud, Brioschi "
        f"and Hudson ({_JOURNAL}, 2026; doi:{_DOI}).": True,
        f"These search {searched(words, ',')} for the strongest evidence.": True,
        f"P-values and confidence bounds allow for that search, by repeating it in each of "
        f"{setup.n_boot:,} wild bootstrap samples.": True,
        "The way in which the evidence was standardised and combined extends the published "
        "method, and its error rates were checked by simulation.": is_extended
        or len(setup.classes) > 1,
        "P-values were adjusted over arms by Westfall and Young's method for any variation, by "
        "Holm's for a change of direction, and by Bonferroni's for each "
        "interaction.": len(verdicts) > 1,
        f"We used hetest {setup.versions['hetest']} in Python (random {seeds(setup)}).": True,
    }


def _crossed(words: Wording) -> str:
    delta = words.setup.delta
    return "changed direction" if delta == words.no_effect else f"crossed {delta:g}"


def methods_paragraph(verdicts: Sequence[Verdict]) -> str:
    return those_that_apply(_estimation(verdicts) | _missing(verdicts) | _testing(verdicts))


def _p(verdict: Verdict, test: str) -> str:
    return p_equals(journal_pvalue(verdict.pvalues[test], 1 / (verdict.setup.n_boot + 1)))


def _in_full(verdict: Verdict, estimate: Estimate) -> str:
    """Give a table's estimate its units, and name its interval."""
    value, interval = estimate.value, estimate.interval
    return f"{value}{verdict.words.units} ({verdict.level} CI {interval})" if interval else value


def _overall(verdict: Verdict) -> list[str]:
    words, setup = verdict.words, verdict.setup
    table = verdict.findings.get(SUBGROUPS)
    row, sentences = forest_rows(verdict, table)[0][0], []
    if setup.n_treated is not None:
        groups = [f"the {re.sub('^(an?|the) ', '', x)} group" for x in words.arm_headers]
        sentences.append(
            f"There were {setup.n_treated:,} {_unit(words)} in {groups[0]} and "
            f"{setup.nobs - setup.n_treated:,} in {groups[1]}."
        )
        events, means = table.overall_events, table.overall_means
        if events is not None and not np.isnan(events).any():
            sentences.append(
                f"They had {events[0]:,.10g} and {events[1]:,.10g} events"
                f"{words.by_time(setup.horizon)}, respectively."
            )
        if words.scale.quantity is None and not np.isnan(means).any():
            first, second = (words.level(x) + words.units * (not words.is_chance) for x in means)
            sentences.append(f"{capitalised(words.measure)} was {first} and {second}.")
    if setup.first_stage is not None:
        first, second = map(percent, setup.first_stage[:2])
        sentences.append(f"The treatment was taken by {first} and {second}.")
    unadjusted = f"; unadjusted, it was {row.unadjusted}" * bool(row.unadjusted)
    sentences.append(f"The {words.effect_name} was {_in_full(verdict, row.estimate)}{unadjusted}.")
    if setup.proportional_hazards is not None:
        shown = p_equals(journal_pvalue(setup.proportional_hazards))
        sentences.append(f"The test of proportional hazards gave {shown}.")
    return sentences


def _prespecified(verdict: Verdict) -> list[str]:
    if not verdict.setup.labels.prespecified:
        return []
    table = verdict.findings.get(PRESPECIFIED)
    rows = forest_rows(verdict, table)[0]
    headings = [row for row in rows if row.kind == "heading"]
    adjusted = dict(zip((x.modifier for x in table.names), table.pvalues({})[0] * verdict.n_arms))
    sentences, unclear, too_few = [], [], []
    for heading, (factor, p) in zip(headings, adjusted.items()):
        shown = f"interaction {p_equals(heading.pvalues[1])}"
        if len(headings) * verdict.n_arms > 1:
            shown += f"; adjusted for multiplicity, {p_equals(heading.pvalues[0])}"
        if np.isnan(p):
            too_few.append(heading.label)
        elif p > verdict.alpha:
            unclear.append(f"{heading.label} ({shown})")
        else:
            levels = [
                f"{_in_full(verdict, x.estimate)} for {x.label}"
                for x in rows
                if x.name and x.name.modifier == factor and not np.isnan(x.effect)
            ]
            sentences.append(
                f"the effect differed by {heading.label} ({shown}): the {verdict.words.column} "
                f"was {_listed(levels or ['withheld'], 'and')}."
            )
    if unclear:
        sentences.append(
            f"there was no clear evidence that the effect differed by {_listed(unclear, 'or')}."
        )
    if too_few:
        sentences.append(f"there was too little information to test {_listed(too_few, 'or')}.")
    return [f"Among the prespecified subgroups, {sentences[0]}", *map(capitalised, sentences[1:])]


def _search(verdict: Verdict) -> list[str]:
    words, left_out = verdict.words, untested(verdict.findings)
    if verdict.setup.is_untested:
        return ["There was too little information to search for variation in the effect."]
    found = {x: "evidence" if verdict.rejects(x) else "no clear evidence" for x in verdict.pvalues}
    sentences = [
        f"The search over {_all(words, verdict.tested_modifiers)} gave {found['quantitative']} "
        f"that the effect varied ({_p(verdict, 'quantitative')}), and {found['qualitative']} "
        f"that it {_crossed(words)} ({_p(verdict, 'qualitative')})."
    ]
    for each in [x for x in verdict.confirmed if x.claim == "differs"][:1]:
        error = verdict.error_of(each)
        sentences.append(
            f"In the subgroup that it found, {words.name.rule(each.rule._decision)} "
            f"({percent(each.rule.share)} of {words.whole}), the {words.column} was "
            f"{words.bare(each.effect, error)}{words.units}, versus "
            f"{words.bare(each.elsewhere, error)} in the rest. Allowing for the search, the two "
            f"differed by at least {words.gap(each.bound, error)} (one-sided {verdict.level} "
            "confidence bound)."
        )
    if left_out:
        sentences.append(f"There was too little information to search {_all(words, left_out)}.")
    return sentences


def results_paragraph(verdict: Verdict) -> str:
    has_table = has_subgroups(verdict.findings)
    sentences = [*_overall(verdict), *_prespecified(verdict)] if has_table else []
    return typeset(" ".join([*sentences, *_search(verdict)]))

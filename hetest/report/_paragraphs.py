"""The Methods and Results paragraphs of a paper, and its reference."""

from collections.abc import Sequence

import numpy as np

from .._core import MISSING_VALUES, OTHER_ARMS, OUTSIDE_SUBSET, check_choice
from ..analyses import PRESPECIFIED, SUBGROUPS, has_subgroups
from ._forest_rows import ForestRow, forest_rows
from ._methods import models_in_words, searched, seeds
from ._numbers import capitalised, joined, journal_pvalue, p_equals, percent
from ._wording import Verdict, Wording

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
    return _listed([*map(words.name, names)], "and")


def _listed(items: Sequence[str], last: str) -> str:
    if len(items) > 2 and any("," in item for item in items):
        return f"{'; '.join(items[:-1])}; {last} {items[-1]}"
    return joined(items, last, len(items))


def _unit(words: Wording) -> str:
    is_clustered = words.setup.n_clusters and not words.setup.has_small_strata
    return "observations" if is_clustered else "participants"


def _estimation(words: Wording) -> list[str]:
    setup, labels = words.setup, words.setup.labels
    count = f"{setup.nobs:,} {_unit(words)}"
    if labels.treatment is None:
        return [f"We analysed doubly robust estimates of the effect, made beforehand, for {count}."]
    assigned = "treatment" if labels.instrument is None else words.name(labels.instrument)
    method = "doubly robust (augmented inverse probability weighting)"
    if not words.scale.is_collapsible:  # such a ratio needs the outcome model to be right
        method = "made by augmented inverse probability weighting"
    sentences = {
        f"We estimated the {words.effect_name}, comparing {' with '.join(words.arms)}, in "
        f"{count}.": True,
        f"The {words.scale.noun} was conditional on the variables "
        "adjusted for.": not words.scale.is_collapsible,
        f"Compliers are those whose treatment depends on {assigned}, which served as the "
        "instrument; intervals were those of Anderson and Rubin.": labels.instrument,
        f"Estimates were {method}, and adjusted for {_all(words, setup.adjusted_for)}.": True,
        f"{models_in_words(setup)}": True,
        f"{capitalised(assigned)} was randomised within "
        f"{setup.n_strata or 0:,} strata.": setup.n_strata,
        f"The probability of {assigned} was known by design.": not setup.n_strata
        and not setup.is_observational,
        "Baseline risk was predicted from the same variables by penalised splines, fitted to "
        "both arms without regard to treatment, with five-fold cross-validation "
        f"({setup.risk_model}).": setup.risk_model,
        f"Standard errors allowed for {setup.n_clusters or 0:,} clusters.": setup.n_clusters
        and not setup.has_small_strata,
        "Observations were weighted.": setup.effective_size and labels.exposure is None,
        "Events of other causes were treated as competing risks.": setup.cause is not None,
        "Censoring was assumed to be independent, given the arm and those "
        "variables.": setup.n_censored,
    }
    return [text for text, applies in sentences.items() if applies]


def _missing(words: Wording) -> list[str]:
    setup, labels = words.setup, words.setup.labels
    sentences = []
    for reason, count in labels.left_out.items():
        if reason == MISSING_VALUES and labels.missing_in:
            reason = f"{reason} in {_all(words, list(labels.missing_in))}"
        if reason not in (OUTSIDE_SUBSET, OTHER_ARMS):
            sentences.append(f"We excluded {count:,} {reason}.")
    if setup.n_unobserved:
        sentences.append(
            f"The {setup.n_unobserved:,} missing outcomes were assumed to be missing at random, "
            "given the arm and the variables adjusted for."
        )
    if labels.gaps_kept:
        sentences.append(
            f"Missing values of {_all(words, list(labels.gaps_kept))} formed a category of "
            "their own."
        )
    return sentences or ["None of these variables had missing values."]


def _testing(words: Wording) -> list[str]:
    setup = words.setup
    sentences = [
        f"We tested whether the effect varied with {_all(words, setup.labels.modifiers)}, and "
        "whether it changed direction, by the nonparametric tests of Dukes, Stensrud, Brioschi "
        f"and Hudson ({_JOURNAL}, 2026; doi:{_DOI}).",
        f"These search {searched(words)} for the strongest evidence.",
        f"P-values and confidence bounds allow for that search, by repeating it in each of "
        f"{setup.n_boot:,} wild bootstrap samples.",
    ]
    if len(setup.classes) > 1 or any(
        x.weighting in ("pooled", "local") or x.recenter for x in setup.classes
    ):
        sentences.append(
            "The way in which the evidence was standardised and combined extends the published "
            "method, and its error rates were checked by simulation."
        )
    if factors := setup.labels.prespecified:
        holm = ", with Holm's adjustment for multiple testing" * (len(factors) > 1)
        sentences.insert(
            0,
            f"Subgroups were prespecified by {_all(words, factors)}, and compared by a score "
            f"test of interaction{holm}.",
        )
    return sentences


def methods_paragraph(verdicts: Sequence[Verdict]) -> str:
    words, setup = verdicts[0].words, verdicts[0].setup
    sentences = [*_estimation(words), *_missing(words), *_testing(words)]
    if len(verdicts) > 1:
        sentences.append(
            "Each other arm was compared with the control in the same way. P-values were adjusted "
            "over arms by Westfall and Young's method, and those for a change of direction "
            "by Holm's."
        )
    sentences.append(
        f"We used hetest {setup.versions['hetest']} in Python (random {seeds(setup)})."
    )
    return " ".join(filter(None, sentences))


def _p(verdict: Verdict, test: str) -> str:
    return p_equals(journal_pvalue(verdict.pvalues[test], 1 / (verdict.setup.n_boot + 1)))


def _with_level(verdict: Verdict, estimate: str) -> str:
    return estimate.replace("(", f"({verdict.level} CI ")


def _overall(verdict: Verdict) -> list[str]:
    words, setup = verdict.words, verdict.setup
    table = verdict.findings.get(SUBGROUPS)
    row, sentences = forest_rows(verdict, table)[0][0], []
    if setup.n_treated is not None:
        counts = setup.n_treated, setup.nobs - setup.n_treated
        arms = [f"{count:,} {_unit(words)} with {x}" for count, x in zip(counts, words.arm_headers)]
        events, means = table.overall_events, table.overall_means
        if events is not None and not np.isnan(events).any():
            sentences.append(
                f"There were {events[0]:,.10g} events among {arms[0]}, and {events[1]:,.10g} among "
                f"{arms[1]}."
            )
        elif not np.isnan(means).any():
            shown = [f"{words.level(mean)} among {arm}" for mean, arm in zip(means, arms)]
            sentences.append(f"{capitalised(words.measure)} was {shown[0]}, and {shown[1]}.")
    if setup.first_stage is not None:
        taken = (f"{percent(x)} with {arm}" for x, arm in zip(setup.first_stage, words.arm_headers))
        sentences.append(f"Take-up was {' and '.join(taken)}.")
    units = " percentage points" * words.in_points
    estimate = _with_level(verdict, row.estimate).replace(" (", f"{units} (")
    unadjusted = f"; unadjusted, it was {row.unadjusted}" * bool(row.unadjusted)
    return [*sentences, f"The {words.effect_name} was {estimate}{unadjusted}."]


def _prespecified(verdict: Verdict) -> list[str]:
    if not verdict.setup.labels.prespecified:
        return []
    table = verdict.findings.get(PRESPECIFIED)
    factors: list[list[ForestRow]] = []
    for row in forest_rows(verdict, table)[0][2:]:
        factors += [[]] * (row.kind == "heading")
        factors[-1].append(row)
    adjusted = dict(zip((x.modifier for x in table.names), table.pvalues({})[0] * verdict.n_arms))
    is_several = len(factors) * verdict.n_arms > 1
    sentences, others = [], []
    for (heading, *levels), p in zip(factors, adjusted.values()):
        shown = f"{p_equals(heading.pvalues[1])}"
        shown += (
            f"; {p_equals(heading.pvalues[0])} after adjustment for multiple testing" * is_several
        )
        if p <= verdict.alpha:
            each = joined([f"{x.estimate} for {x.label}" for x in levels], "and", len(levels))
            sentences.append(
                f"The effect differed by {heading.label} (interaction {shown}): it was {each}."
            )
        elif not np.isnan(p):
            others.append(f"{heading.label} ({p_equals(heading.pvalues[0])})")
    if others:
        adjustment = ", after adjustment for multiple testing" * is_several
        sentences.append(
            "There was no clear evidence that the effect differed by "
            f"{_listed(others, 'or')}{adjustment}."
        )
    return [
        f"Among the prespecified subgroups, {x[0].lower()}{x[1:]}" for x in sentences[:1]
    ] + sentences[1:]


def _search(verdict: Verdict) -> list[str]:
    words = verdict.words
    if verdict.setup.is_untested:
        return ["There was too little information to search for variation in the effect."]
    found = {x: "evidence" if verdict.rejects(x) else "no clear evidence" for x in verdict.pvalues}
    crossing = (
        "changed direction"
        if words.setup.delta == words.no_effect
        else f"crossed {words.setup.delta:g}"
    )
    sentences = [
        f"The search over {_all(words, words.setup.labels.modifiers)} gave {found['quantitative']} "
        f"that the effect varied ({_p(verdict, 'quantitative')}), and {found['qualitative']} "
        f"that it {crossing} ({_p(verdict, 'qualitative')})."
    ]
    for each in [x for x in verdict.confirmed if x.claim == "differs"][:1]:
        error, units = verdict.error_of(each), " percentage points" * words.in_points
        sentences.append(
            f"In the subgroup that it found, {words.name.rule(each.rule._decision)} "
            f"({percent(each.rule.share)} of {words.whole}), the {words.scale.column.lower()} was "
            f"{words.bare(each.effect, error)}{units}, against {words.bare(each.elsewhere, error)} "
            f"in the rest. Allowing for the search, the two differed by at least "
            f"{words.gap(each.bound, error)} (one-sided {verdict.level} confidence bound)."
        )
    return sentences


def results_paragraph(verdict: Verdict) -> str:
    if not has_subgroups(verdict.findings):
        return " ".join(_search(verdict))
    return " ".join([*_overall(verdict), *_prespecified(verdict), *_search(verdict)])

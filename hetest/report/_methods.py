"""How a fit was made, in words: a table of settings, and a paragraph for a paper."""

import numpy as np

from .._core import Setup
from ._numbers import joined
from ._wording import Wording
from .formats._document import Table

_IN_WORDS = {
    "Threshold": "thresholds",
    "Interval": "intervals",
    "Ramp": "ramps",
    "Subgroups": "subgroups",
    "LinearThreshold": "linear rules",
    "Trend": "trends",
    "TwoWay": "two-way rules",
    "MainEffects": "main effects",
    "Tails": "tails",
    "Peaks": "peaks",
    "LeadingModifier": "the leading modifier",
    "Pairs": "pairs",
    "SumsOfThree": "sums of three",
    "Dense": "linear combinations",
}


def _searched(words: Wording) -> str:
    """Name the classes that were run, and how they were weighted."""
    setup = words.setup
    by_weighting: dict[str, list[str]] = {}
    for each in setup.classes:
        weighting = {"none": "unweighted", "plugin": "plug-in weighting"}.get(each.weighting)
        how = (weighting or f"{each.weighting} weighting") + (
            ", recentred" if each.recenter else ""
        )
        parts = [_IN_WORDS.get(kind, kind) for kind in each.kinds]
        by_weighting.setdefault(how, []).extend(parts if setup.automatic else [each.label])
    text = "; ".join(f"{', '.join(names)} ({how})" for how, names in by_weighting.items())
    if setup.precision:
        text += (
            f"; each again weighted by precision, "
            f"which varies with {words.modifiers(setup.precision)}"
        )
    return text


def seeds(setup: Setup) -> str:
    if setup.nuisance_seed is None:
        return f"seed {setup.seed}"
    return f"seed {setup.seed}; folds and learners, seed {setup.nuisance_seed}"


def _sample(words: Wording) -> str:
    setup = words.setup
    text = f"{setup.nobs:,} rows"
    if setup.n_treated is not None:
        arms = [f"with {x}" if setup.labels.instrument else x.lower() for x in words.arm_headers]
        text += f" ({setup.n_treated:,} {arms[0]}, {setup.nobs - setup.n_treated:,} {arms[1]})"
    groups = [f"{setup.n_strata:,} strata"] if setup.n_strata else []
    if setup.n_clusters and not setup.has_small_strata:
        groups.append(f"{setup.n_clusters:,} clusters")
    text += f" in {' and '.join(groups)}" if groups else ""
    if setup.effective_size is not None:
        text += f"; weighted, worth {setup.effective_size:,.0f}"
    if setup.n_censored is not None:
        text += f"; {setup.n_censored:,} censored" + " before the horizon" * (
            setup.horizon != np.inf
        )
    if setup.n_competing is not None:
        text += f"; {setup.n_competing:,} with a competing event"
    if setup.n_unobserved:
        text += f"; {setup.n_unobserved:,} outcomes missing at random"
    return text


def _overlap(setup: Setup) -> str:
    if (overlap := setup.overlap) is None:
        return ""
    low, high = f"{overlap.low:.3g}", f"{overlap.high:.3g}"
    span = low if low == high else f"{low} to {high}"
    if overlap.known:
        return f"{'each stratum has its own' if setup.n_strata else 'known'} propensity {span}"
    bounds = f"[{overlap.bounds[0]:.3g}, {overlap.bounds[1]:.4g}]"
    return f"propensity {span}; {overlap.n_clipped:,} rows clipped to {bounds}"


def _models(setup: Setup) -> str:
    roles: dict[str, list[str]] = {}
    for role, model in setup.models.items():
        roles.setdefault(model, []).append(role)
    return "; ".join(
        model if names == ["strata"] else f"{joined(names, 'and', 9)} by {model}"
        for model, names in roles.items()
    )


def settings_table(words: Wording) -> Table:
    setup, labels = words.setup, words.setup.labels
    floor = any(each.weighting != "none" for each in setup.classes)
    rows = {
        "Effect": words.effect_name + (f"; {words.better} is better" if words.better else ""),
        "Contrast": " against ".join(words.arms) if labels.treatment is not None else "",
        "Modifiers": ", ".join(map(words.name, labels.modifiers)),
        "Covariates": ", ".join(map(words.name, labels.covariates)),
        "Sample": _sample(words),
        "Dropped": "; ".join(f"{count:,} {why}" for why, count in labels.left_out.items())
        or "none",
        "Missing, kept": ", ".join(
            f"{words.name(name)} ({n:,})" for name, n in labels.gaps_kept.items()
        ),
        "Models": _models(setup),
        "Overlap": _overlap(setup),
        "Searched": _searched(words)
        + (f"; rules of {setup.min_rule_size} rows or more" if floor else ""),
        "Draws": f"{setup.n_boot:,} ({setup.multipliers}), {seeds(setup)}",
    }
    return Table([[name, text] for name, text in rows.items() if text])


def methods(words: Wording) -> str:
    """Write the paragraph for a paper."""
    findings, setup, labels = words.findings, words.setup, words.setup.labels
    version = setup.versions["hetest"]
    count = f"{setup.nobs:,} observations"
    text = (
        "Heterogeneity of the treatment effect was tested with the nonparametric tests of Dukes, "
        f"Stensrud, Brioschi and Hudson, as implemented in hetest {version}. "
    )
    if labels.treatment is None:
        text += f"Doubly robust scores for {count} were supplied by the analyst. "
    else:
        adjusted = ", ".join(map(words.name, labels.modifiers + labels.covariates))
        text += (
            f"The effect was the {words.effect_name}, {' against '.join(words.arms)}. Doubly "
            f"robust (AIPW) scores for {count} were adjusted for {adjusted} "
            f"({_models(setup)}). "
        )
        text += f"{words.meaning} " * bool(words.meaning)
        assigned = "Treatment" if labels.instrument is None else "The instrument"
        if setup.n_strata:
            text += f"{assigned} was randomised within {setup.n_strata:,} strata. "
        elif not setup.is_observational:
            text += f"The probability of {assigned.lower()} was known. "
    if setup.effective_size is not None:
        text += "Observations were weighted. "
    if setup.n_unobserved:
        text += "Missing outcomes were taken to be missing at random. "
    if labels.gaps_kept:
        text += "A missing modifier or covariate was treated as a level of its own. "
    if setup.cause is not None:
        text += "Events of other causes were treated as competing risks. "
    if setup.n_censored:
        text += "Censoring was taken to be independent given arm and covariates. "
    modifiers = ", ".join(map(words.name, labels.modifiers))
    text += f"The statistics were maxima over rules on {modifiers}: {_searched(words)}. "
    if len(setup.classes) > 1:
        by_share = findings.class_tests["quantitative"][0].level_share is not None
        text += "The classes were combined by their smallest p-value"
        text += ", each over its share of the level. " if by_share else ". "
    unit = ", by cluster" if setup.n_clusters else ""
    text += (
        f"Null distributions came from {setup.n_boot:,} multiplier bootstrap draws "
        f"({setup.multipliers}{unit}), and confidence bounds "
        "from inverting the tests."
    )
    is_extended = any(
        each.weighting in ("pooled", "local") or each.recenter for each in setup.classes
    )
    if is_extended or len(setup.classes) > 1:
        text += (
            " The weighting, recentring and combination extend the published method; their "
            "error rates rest on simulation."
        )
    return text

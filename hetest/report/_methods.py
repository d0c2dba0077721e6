"""How a fit was made, in words: a table of settings, and a paragraph for a paper."""

from .._core import Analysis
from ._document import Table
from ._numbers import joined
from ._wording import Wording

_MODELS = {
    "Spline": "penalised splines",
    "GLM": "linear or logistic regression",
    "HAL": "the highly adaptive lasso",
    "Boosting": "gradient boosting",
    "Precomputed": "predictions",
}
_MULTIPLIERS = {
    "Rademacher": "random signs",
    "Gaussian": "normal multipliers",
    "Given": "given multipliers",
}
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
    "Dense": "blends",
}


def _searched(words: Wording) -> str:
    """Name the classes that were run, and how they were weighted."""
    analysis = words.analysis
    by_weighting: dict[str, list[str]] = {}
    for each in analysis.classes:
        weighting = {"none": "unweighted", "plugin": "plug-in weighting"}.get(each.weighting)
        how = (weighting or f"{each.weighting} weighting") + (
            ", recentred" if each.recenter else ""
        )
        parts = [_IN_WORDS.get(part.partition("(")[0], part) for part in each.label.split(" | ")]
        by_weighting.setdefault(how, []).extend(parts if analysis.automatic else [each.label])
    text = "; ".join(f"{', '.join(names)} ({how})" for how, names in by_weighting.items())
    if analysis.precision:
        text += (
            f"; each again weighted by precision, "
            f"which varies with {words.modifiers(analysis.precision)}"
        )
    return text


def seeds(analysis: Analysis) -> str:
    if analysis.nuisance_seed is None:
        return f"seed {analysis.seed}"
    return f"seed {analysis.seed}; folds and learners, seed {analysis.nuisance_seed}"


def _sample(analysis: Analysis) -> str:
    text = f"{analysis.nobs:,} rows"
    if analysis.n_treated is not None:
        text += f" ({analysis.n_treated:,} treated, {analysis.nobs - analysis.n_treated:,} control)"
    groups = [f"{analysis.n_strata:,} strata"] if analysis.n_strata else []
    if analysis.n_clusters and not analysis.has_small_strata:
        groups.append(f"{analysis.n_clusters:,} clusters")
    text += f" in {' and '.join(groups)}" if groups else ""
    if analysis.effective_size is not None:
        text += f"; weighted, worth {analysis.effective_size:,.0f}"
    if analysis.n_censored is not None:
        text += f"; {analysis.n_censored:,} censored before the horizon"
    if analysis.n_competing is not None:
        text += f"; {analysis.n_competing:,} with a competing event"
    if analysis.n_unobserved:
        text += f"; {analysis.n_unobserved:,} outcomes missing at random"
    return text


def _overlap(analysis: Analysis) -> str:
    if (overlap := analysis.overlap) is None:
        return ""
    low, high = f"{overlap.low:.3g}", f"{overlap.high:.3g}"
    span = low if low == high else f"{low} to {high}"
    if overlap.known:
        return f"{'each stratum has its own' if analysis.n_strata else 'known'} propensity {span}"
    bounds = f"[{overlap.bounds[0]:.3g}, {overlap.bounds[1]:.4g}]"
    return f"propensity {span}; {overlap.n_clipped:,} rows clipped to {bounds}"


def _models(analysis: Analysis) -> str:
    roles: dict[str, list[str]] = {}
    for role, model in analysis.models.items():
        kind, _, settings = model.partition("(")
        if kind in _MODELS:
            settings, _, method = settings.rpartition("), ")
            model = (
                _MODELS[kind]
                + (f" ({settings})" if settings and kind == "Spline" else "")
                + f", {method}"
            )
        roles.setdefault(model, []).append(role)
    return "; ".join(
        model if names == ["strata"] else f"{joined(names, 'and', 9)} by {model}"
        for model, names in roles.items()
    )


def _draws(analysis: Analysis) -> str:
    kind, comma, rest = analysis.multipliers.partition(",")
    return _MULTIPLIERS.get(kind, kind) + comma + rest


def settings_table(words: Wording) -> Table:
    analysis, labels = words.analysis, words.analysis.labels
    floor = any(each.weighting != "none" for each in analysis.classes)
    rows = {
        "Effect": words.effect_name + (f"; {words.better} is better" if words.better else ""),
        "Contrast": " against ".join(words.arms) if labels.treatment is not None else "",
        "Modifiers": ", ".join(map(words.name, labels.modifiers)),
        "Covariates": ", ".join(map(words.name, labels.covariates)),
        "Sample": _sample(analysis),
        "Dropped": "; ".join(f"{count:,} {why}" for why, count in labels.left_out.items())
        or "none",
        "Gaps kept": ", ".join(
            f"{words.name(name)} ({n:,})" for name, n in labels.gaps_kept.items()
        ),
        "Models": _models(analysis),
        "Overlap": _overlap(analysis),
        "Searched": _searched(words)
        + (f"; rules of {analysis.min_rule_size} rows or more" if floor else ""),
        "Draws": f"{analysis.n_boot:,} ({_draws(analysis)}), {seeds(analysis)}",
    }
    return Table([[name, text] for name, text in rows.items() if text])


def methods(words: Wording) -> str:
    findings, analysis, labels = words.findings, words.analysis, words.analysis.labels
    version = analysis.versions["hetest"]
    count = f"{analysis.nobs:,} observations"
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
            f"({_models(analysis)}). "
        )
        if analysis.n_strata:
            text += f"Treatment was randomised within {analysis.n_strata:,} strata. "
        elif "propensity" not in analysis.models:
            text += "The probability of treatment was known. "
    if analysis.effective_size is not None:
        text += "Observations were weighted. "
    if analysis.n_unobserved:
        text += "Missing outcomes were taken to be missing at random. "
    if labels.gaps_kept:
        text += "A missing modifier or covariate was treated as a level of its own. "
    if analysis.cause is not None:
        text += "Events of other causes were treated as competing risks. "
    if analysis.n_censored:
        text += "Censoring was taken to be independent given arm and covariates. "
    modifiers = ", ".join(map(words.name, labels.modifiers))
    text += f"The statistics were maxima over rules on {modifiers}: {_searched(words)}. "
    if len(analysis.classes) > 1:
        by_share = findings.class_tests["quantitative"][0].level_share is not None
        text += "The classes were combined by their smallest p-value"
        text += ", each over its share of the level. " if by_share else ". "
    unit = ", by cluster" if analysis.n_clusters else ""
    text += (
        f"Null distributions came from {analysis.n_boot:,} multiplier bootstrap draws "
        f"({_draws(analysis)}{unit}), and confidence bounds "
        "from inverting the tests."
    )
    is_extended = any(
        each.weighting in ("pooled", "local") or each.recenter for each in analysis.classes
    )
    if is_extended or len(analysis.classes) > 1:
        text += (
            " The weighting, recentring and combination extend the published method; their "
            "error rates rest on simulation."
        )
    return text

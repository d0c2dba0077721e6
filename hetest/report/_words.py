"""Numbers and findings in plain words."""

import math

from .._core import Analysis
from ..inference import Findings


def number(value: float, unit: float = 0.0) -> str:
    """Write a number to the precision that `unit`, a standard error, can bear."""
    if abs(value) < 1e-9 * unit:  # rounding error
        return "0"
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    places = (1 if unit > 0 else 3) - math.floor(math.log10(unit or abs(value)))
    # A bound that excludes zero must never print as zero.
    if places > 7 or abs(value) >= 1e9 or round(value, max(places, 0)) == 0:
        return f"{value:.3g}"
    return f"{value:.{max(places, 0)}f}"


def pvalue(value: float, n_boot: int, n_classes: int = 1) -> str:
    """Write a p-value, as a bound when no draw was as extreme as the data."""
    places = max(4, math.ceil(math.log10(n_boot + 1)))
    text = f"{value:.{places}f}"
    # In a combination, each other class has a most extreme draw that ties with the data.
    if value * (n_boot + 1) < n_classes + 0.5:
        return f"<= {math.ceil(value * 10**places - 1e-9) / 10**places:.{places}f}"
    return text


def pvalue_of(findings: Findings, test: str) -> str:
    return pvalue(findings.pvalues[test], findings.analysis.n_boot, n_tied(findings, test))


def n_tied(findings: Findings, test: str) -> int:
    """Count the classes that share the floor, if some class saw no draw as extreme as the data."""
    if test == "qualitative":
        test = max(("positive", "negative"), key=findings.pvalues.get)
    return (
        _n_equals(findings, test)
        if min(each.counts[0] for each in findings.class_tests[test]) == 1
        else 1
    )


def _n_equals(findings: Findings, test: str) -> int:
    """Count the classes whose most extreme draws tie. With shares of the level, none do."""
    class_tests = findings.class_tests[test]
    return len(class_tests) if class_tests[0].level_share is None else 1


def p_equals(text: str) -> str:
    return f"p {text}" if text.startswith("<=") else f"p = {text}"


def percent(share: float) -> str:
    """Write a share, with enough decimals that only none and all read 0% and 100%."""
    rest = min(share, 1 - share)
    places = math.ceil(-math.log10(rest)) - 2 if 1e-9 < rest < 0.01 else 0
    return f"{100 * share:.{places}f}%"


def seeds(analysis: Analysis) -> str:
    if analysis.nuisance_seed is None:
        return f"seed {analysis.seed}"
    return f"seed {analysis.seed}; folds and learners, seed {analysis.nuisance_seed}"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def effect_name(analysis: Analysis) -> str:
    outcome = analysis.labels.outcome
    if analysis.labels.treatment is None:
        return "the mean of the given scores"
    if analysis.horizon is not None:
        what = "risk by" if analysis.estimand == "risk" else "restricted mean survival time to"
        return f"difference in {what} {analysis.horizon:g}"
    return f"difference in {'the probability of' if analysis.binary else 'mean'} {outcome}"


def contrast(analysis: Analysis) -> str:
    labels = analysis.labels
    treated, control = (" or ".join(map(str, arm)) for arm in (labels.treated, labels.control))
    return f"{labels.treatment} = {treated} minus {labels.treatment} = {control}"


def modifier_list(analysis: Analysis) -> str:
    *first, last = analysis.labels.modifiers
    if len(first) > 3:
        return f"the {len(first) + 1} modifiers"
    return f"{', '.join(first)} or {last}" if first else last


def reading(findings: Findings, alpha: float) -> list[str]:
    """Say what the tests show, and never more: not rejecting a null does not confirm it."""
    analysis, p = findings.analysis, findings.pvalues
    with_what, delta = modifier_list(analysis), f"{analysis.delta:g}"
    quantitative, qualitative = (
        p_equals(pvalue_of(findings, t)) for t in ("quantitative", "qualitative")
    )
    if p["quantitative"] <= alpha:
        varies = f"There is evidence that the effect varies with {with_what} ({quantitative})."
    else:
        varies = (
            f"The data do not show that the effect varies with {with_what} ({quantitative}). "
            "It still may: the study could be too small to tell."
        )
    change = "changes sign" if analysis.delta == 0 else f"crosses {delta}"
    if p["qualitative"] <= alpha:
        crosses = (
            f"There is evidence that it {change} ({qualitative}): it is above {delta} for some "
            "and below for others, so a personalised policy would beat treating everyone or no one"
        ) + ("." if analysis.delta == 0 else f", if treating must gain {delta} to be worthwhile.")
    else:
        crosses = f"The data do not show that it {change} ({qualitative}), nor rule that out."
        for test, side in (("positive", "above"), ("negative", "below")):
            if p[test] <= alpha:
                crosses += f" They do show an effect {side} {delta} for at least some."
    return [varies, crosses]


def monte_carlo_notes(findings: Findings, alpha: float) -> list[str]:
    n_boot = findings.analysis.n_boot
    if (n_boot + 1) * alpha < _n_equals(findings, "quantitative"):
        return [f"{n_boot:,} draws are too few to test at level {alpha:g}. Raise n_boot."]
    error = math.sqrt(alpha * (1 - alpha) / n_boot)
    close = [name for name, p in findings.pvalues.items() if abs(p - alpha) <= 2 * error]
    if not close:
        return []
    return [
        f"Within Monte Carlo error ({2 * error:.2g}) of {alpha:g}: the p-value of the "
        f"{' and the '.join(close)} test. Raise n_boot before acting on it."
    ]


def methods(findings: Findings) -> str:
    analysis, labels = findings.analysis, findings.analysis.labels
    version, count = analysis.versions["hetest"], f"{analysis.nobs:,} observations"
    text = (
        "Heterogeneity of the treatment effect was tested with the nonparametric tests of Dukes, "
        f"Stensrud, Brioschi and Hudson, as implemented in hetest {version}. "
    )
    if labels.treatment is None:
        text += f"Doubly robust scores for {count} were supplied by the analyst. "
    else:
        fitted = "; ".join(f"{role}: {model}" for role, model in analysis.models.items())
        text += (
            f"The effect was the {effect_name(analysis)}, {contrast(analysis)}. Doubly robust "
            f"(AIPW) scores for {count} were adjusted for "
            f"{', '.join(labels.modifiers + labels.covariates)} ({fitted}). "
        )
        if "propensity" not in analysis.models:
            text += "The probability of treatment was known. "
    if analysis.effective_size is not None:
        text += "Observations were weighted. "
    if analysis.n_unobserved:
        text += "Missing outcomes were taken to be missing at random. "
    if analysis.n_censored:
        text += "Censoring was taken to be independent given arm and covariates. "
    modifiers = ", ".join(labels.modifiers)
    text += f"The statistics were maxima over rules on {modifiers}: {searched(analysis)}. "
    if len(analysis.classes) > 1:
        by_share = findings.class_tests["quantitative"][0].level_share is not None
        text += "The classes were combined by their smallest p-value"
        text += ", each over its share of the level. " if by_share else ". "
    unit = ", by cluster" if analysis.n_clusters else ""
    text += (
        f"Null distributions came from {analysis.n_boot:,} multiplier bootstrap draws "
        f"({analysis.multipliers}{unit}), and confidence bounds "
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


def searched(analysis: Analysis) -> str:
    """Name the classes that were run, and how they were weighted."""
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
            f"; each again weighted by precision, which varies with {', '.join(analysis.precision)}"
        )
    return text

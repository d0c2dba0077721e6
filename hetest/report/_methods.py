"""How a fit was made, in words, for the table of settings."""

import numpy as np

from .._core import Setup
from ._numbers import capitalised, joined
from ._wording import Wording
from .formats._document import Table

_ROLES = {
    "outcome": "the outcome",
    "event": "the event",
    "propensity": "the propensity score",
    "exposure's share": "each arm's share of the exposure",
}
_WEIGHTINGS = {
    "none": "unweighted",
    "plugin": "plug-in weighting",
    "local": "each standardised by its local variance",
}
_METHODS = {
    "leave-one-out": "predicting each person from the others",
    "leave-one-cluster-out": "predicting each cluster from the others",
    "leave-clusters-out": "predicting each group of clusters from the others",
}


def searched(words: Wording, comma: str = "") -> str:
    """Say which rules were searched. A sentence that goes on needs a `comma` after any aside."""
    setup = words.setup
    if not setup.automatic:
        return f"the rules of {joined([each.label for each in setup.classes], 'and', 9)}"
    aside = f", one variable at a time and in combination{comma}" * (len(setup.modifiers) > 1)
    return f"trends, cut points, ranges and categories{aside}"


def _how_searched(words: Wording) -> str:
    setup = words.setup
    weightings = dict.fromkeys(
        _WEIGHTINGS.get(x.weighting, f"{x.weighting} weighting") for x in setup.classes
    )
    parts = [f"{searched(words)} ({joined([*weightings], 'and')})"]
    parts += ["recentred"] * (not setup.automatic and any(x.recenter for x in setup.classes))
    if setup.precision:
        parts.append(
            f"also weighted by precision, which varies with {words.modifiers(setup.precision)}"
        )
    if any(each.weighting != "none" for each in setup.classes):
        parts.append(f"subgroups of {setup.min_rule_size} rows or more")
    return "; ".join(parts)


def seeds(setup: Setup) -> str:
    if setup.nuisance_seed is None:
        return f"seed {setup.seed}"
    return f"seed {setup.seed}; folds and learners, seed {setup.nuisance_seed}"


def _sample(words: Wording) -> str:
    setup = words.setup
    text = f"{setup.nobs:,} rows"
    if setup.n_treated is not None:
        arms = (
            [f"with {x}" for x in words.arm_headers]
            if setup.labels.instrument
            else ["treated", "control"]
        )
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
    name = "propensity" if setup.labels.exposure is None else "treated share of the exposure"
    if overlap.known:
        return f"{'each stratum has its own' if setup.n_strata else 'known'} {name} {span}"
    bounds = f"[{overlap.bounds[0]:.3g}, {overlap.bounds[1]:.4g}]"
    return f"{name} {span}; {overlap.n_clipped:,} rows clipped to {bounds}"


def _roles_by_model(setup: Setup) -> dict[tuple[str, str], list[str]]:
    roles: dict[tuple[str, str], list[str]] = {}
    for role, model in setup.models.items():
        roles.setdefault(model, []).append(role)
    return roles


def models_in_words(setup: Setup) -> str:
    return " ".join(
        f"We modelled {joined([_ROLES.get(x, x) for x in roles], 'and', 9)} by {learner} "
        f"({_METHODS.get(method, method)})."
        if method
        else f"{capitalised(learner)}."
        for (learner, method), roles in _roles_by_model(setup).items()
    )


def _models(setup: Setup) -> str:
    return "; ".join(
        f"{joined(roles, 'and', 9)} by {learner}, {method}" if method else learner
        for (learner, method), roles in _roles_by_model(setup).items()
    )


def settings_table(words: Wording) -> Table:
    setup, labels = words.setup, words.setup.labels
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
        "Searched": _how_searched(words),
        "Draws": f"{setup.n_boot:,} ({setup.multipliers}), {seeds(setup)}",
    }
    return Table([[name, text] for name, text in rows.items() if text], align="l")

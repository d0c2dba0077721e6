"""Migrate a document of format 2, which gave each analysis a place of its own."""

import ast
from typing import Any

import numpy as np

from ..inference import NULLS

_WORDS = {
    "Spline()": "penalised splines",
    "GLM()": "linear or logistic regression",
    "HAL()": "the highly adaptive lasso",
    "Boosting()": "gradient boosting",
    "Precomputed()": "predictions",
    "Rademacher": "random signs",
    "Gaussian": "normal multipliers",
}
# What the absence of a key means.
_SETUP = {"has_small_strata": False, "n_not_estimable": 0, "precision": [], "is_untested": False}
_LABELS = {"missing_in": {}, "gaps_kept": {}, "time_in_days": False}


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    if document["format"] == "hetest arms":
        arms = [each | {"results": migrate(each["results"])} for each in document["arms"]]
        return document | {"arms": arms}
    document = _renamed(document)
    setup, tests = _setup(document["analysis"], document["curves"]), document["tests"]
    unweighted = {each["label"] for each in setup["classes"] if each["weighting"] == "none"}
    for test in tests.values():
        for each, result in zip(test["classes"], test["components"] or [test["result"]]):
            each["kind"] = result["policy"].partition("(")[0]
            each["is_unweighted"] = result["policy"].removesuffix(" by precision") in unweighted
            each["has_adjacent_rules"] = result["policy"] == "Threshold()"
    return document | {
        "analysis": setup,
        "tests": {x: tests[x]["result"] | {"components": tests[x]["components"]} for x in NULLS},
        "class_tests": {null: tests[null]["classes"] for null in NULLS},
        "results": _results(document),
    }


def _renamed(value: Any) -> Any:
    if isinstance(value, list):
        return [*map(_renamed, value)]
    if not isinstance(value, dict):
        return value
    value = {key: _renamed(item) for key, item in value.items() if item is not None}
    if "short_label" in value:
        return value | {"has_rounded_cuts": value["short_label"] != value["label"]}
    if "heights" in value and "cuts" in value:
        return value | {"bins": value}
    if "coefficients" in value and "knots" in value:
        return value | {"splines": value}
    has_df = "freedom" in value and ("standard_error" in value or "standard_errors" in value)
    return value | {"df": value["freedom"]} if has_df else value


def _setup(old: dict[str, Any], curves: list[dict[str, Any]]) -> dict[str, Any]:
    labels = _LABELS | old["labels"]
    outcome = labels["outcome"]
    labels["responses"] = [outcome] if "horizon" not in old else _time_and_event(outcome)
    for curve in curves:  # format 1 drew bands on these degrees of freedom
        curve.setdefault("df", np.full(len(curve["grid"]), (old.get("n_clusters") or 1e9) - 1))
    return (
        _SETUP
        | old
        | {
            "labels": labels,
            "modifiers": [curve["modifier"] for curve in curves],
            "scale": "difference" if old.get("control_mean") is None else "ratio",
            "mean_denominator": old.get("control_mean"),
            "models": {role: _model(role, text) for role, text in old["models"].items()},
            "multipliers": _in_words(old["multipliers"]),
            "level_counts": {
                curve["modifier"]["name"]: curve.get("counts", np.full(len(curve["grid"]), np.inf))
                for curve in curves
                if curve["discrete"]
            },
        }
    )


def _in_words(text: str) -> str:
    first, comma, rest = text.partition(",")
    return _WORDS.get(first, first) + comma + rest


def _model(role: str, text: str) -> list[str]:
    learner, _, method = _in_words(text).rpartition(", ")
    return [text, ""] if role == "strata" else [learner, method]


def _time_and_event(outcome: str) -> list[str]:
    """Take ``Surv(time, event)`` apart. A column's name in it need not be valid code."""
    try:
        time, event = ast.parse(outcome, mode="eval").body.args  # type: ignore[attr-defined]
        return [str(ast.get_source_segment(outcome, each)) for each in (time, event)]
    except (SyntaxError, ValueError):
        return outcome.removeprefix("Surv(").removesuffix(")").rsplit(", ", 1)


def _results(document: dict[str, Any]) -> list[list]:
    tests, subgroups = document["tests"], document.get("subgroups") or {}
    results = [
        [["error_draws"], np.array([tests[null]["shortfalls"] for null in NULLS])],
        *([["effect_bounds", each["alpha"]], each] for each in document["effect_bounds"]),
        *([[key], document.get(key)] for key in ("delta_curve", "by_modifier", "curves")),
        *(
            [["pictures", x, which], tests[x][f"{which}_picture"]]
            for x in NULLS
            for which in ("rule", "test_rule")
        ),
        [["subgroups"], subgroups.get("table")],
        *(
            [["confirmed", each["alpha"]], each["subgroups"]]
            for each in subgroups.get("confirmed", ())
        ),
        *([[key], subgroups.get(key)] for key in ("out_of_sample", "projection")),
    ]
    return [each for each in results if each[1] is not None]

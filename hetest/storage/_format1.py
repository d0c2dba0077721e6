"""Migrate a document of format 1, in which each object is wrapped as ``{tag: fields}``."""

from typing import Any

_DECISIONS = ("constant", "complement", "split", "described")


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    setup, findings, kept = (_untag(document[key]) for key in ("setup", "findings", "kept"))
    return {
        "format": "hetest results",
        "analysis": setup,
        "ate": findings["ate"],
        "standard_error": findings["standard_error"],
        "tests": {
            name: {
                "result": test,
                "components": test["components"],
                "classes": findings["evidence"][name],
                "shortfalls": shortfalls,
                "rule_picture": kept[f"picture({name}, rule)"],
                "test_rule_picture": kept[f"picture({name}, test_rule)"],
            }
            for (name, test), shortfalls in zip(findings["tests"].items(), kept["shortfalls"])
        },
        "effect_bounds": [value for key, value in kept.items() if key.startswith("effect_bounds")],
        "delta_curve": kept["delta_curve"],
        "by_modifier": kept.get("by_modifier"),
        "curves": kept["curves"],
    }


def _untag(value: Any) -> Any:
    if isinstance(value, list):
        return [_untag(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    fields = {key: _untag(item) for key, item in (content or {}).items()}
    if tag == "rule":
        return fields | {"decision": fields["_decision"]}
    if tag == "steps":
        return {"type": tag, "heights": fields["heights"], **fields["bins"]}
    if tag == "spline rule":
        return {"type": "spline", "coefficients": fields["coefficients"], **fields["splines"]}
    return {"type": tag, **fields} if tag in _DECISIONS else fields

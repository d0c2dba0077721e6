"""Migrate a document of format 2, in which only a class's label said how it was weighted."""

from typing import Any


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    if document["format"] == "hetest arms":
        arms = [each | {"results": migrate(each["results"])} for each in document["arms"]]
        return document | {"version": 3, "arms": arms}
    classes = document["analysis"]["classes"]
    unweighted = {each["label"] for each in classes if each["weighting"] == "none"}
    for test in document["tests"].values():
        for each, result in zip(test["classes"], test["components"] or [test["result"]]):
            each["is_unweighted"] = result["policy"].removesuffix(" by precision") in unweighted
            each["has_adjacent_rules"] = result["policy"] == "Threshold()"
    return document | {"version": 3}

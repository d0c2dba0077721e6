"""The release promise: public names, arguments and spelled-out tests stay as they were.

Each file under data/releases holds what `interface` and `numbers` gave at that commit. Never
regenerate one. To record a new release, run this file there with the path to write.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hetest import HetTest, het_test, policy
from hetest.nuisance import Precomputed

RELEASES = sorted((Path(__file__).parent / "data" / "releases").glob("*.json"))
MODULES = ["", ".results", ".policy", ".nuisance", ".comparators", ".simulation", ".exceptions"]


def shown(default):
    return getattr(default, "__name__", repr(default))


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def is_ours(member):
    return getattr(member, "__module__", "").startswith("hetest")


def describe_class(name, cls):
    bases = [base.__name__ for base in cls.__mro__[1:] if not is_ours(base) or is_public(base)]
    found = {name: {"bases": bases}}
    if dataclasses.is_dataclass(cls):
        found |= {f"{name}.{f.name}": {} for f in dataclasses.fields(cls) if f.name[0] != "_"}
    if not issubclass(cls, Exception) and cls.__name__ not in ("HetTest", "HetTestResults"):
        found[name]["parameters"] = parameters(cls)
    for key, member in inspect.getmembers(cls):
        if key[0] != "_" and any(key in vars(base) for base in cls.__mro__ if is_ours(base)):
            is_method = inspect.isroutine(member) and is_ours(member)
            found[f"{name}.{key}"] = {"parameters": parameters(member)} if is_method else {}
    return found


def is_public(cls):
    modules = (importlib.import_module("hetest" + suffix) for suffix in MODULES)
    return any(cls.__name__ in module.__all__ for module in modules)


def interface():
    """Return every public name, with its parameters and its public base classes."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module("hetest" + suffix)
        for key in module.__all__:
            name, member = f"{module.__name__}.{key}", getattr(module, key)
            if inspect.isclass(member):
                found |= describe_class(name, member)
            else:
                found[name] = {"parameters": parameters(member)} if callable(member) else {}
    return found


def people(n):
    # RandomState, since NumPy promises that its streams never change.
    rng = np.random.RandomState(0)
    data = pd.DataFrame(
        {
            "age": rng.randint(20, 80, n),
            "weight": rng.normal(70, 10, n).round(1),
            "site": rng.choice(["north", "south", "east", "west"], n),
            "w": rng.uniform(0.5, 2, n),
            "village": rng.randint(40, size=n),
            "A": rng.randint(2, size=n),
        }
    )
    effect = (data.age - 50) / 60
    return data.assign(
        score=effect + 2 * rng.normal(size=n), y=data.A * effect + rng.normal(size=n)
    )


ORDERED = ["age", "weight"]
POOLED = {"variance_weighting": "pooled", "recenter": True}
PLUGIN = {"variance_weighting": "plugin", "recenter": False}
PLAIN = {"variance_weighting": "none", "recenter": False}
NAMED = ["age > 50", "weight < 65 and site == 'east'", "age / 80"]

# The modifiers, the options of from_scores, and the options of fit.
SPELLED_OUT = {
    "threshold": (ORDERED, {}, {"policy": policy.Threshold(), **PLAIN}),
    "threshold, pooled": (ORDERED, {}, {"policy": policy.Threshold(19), **POOLED, "delta": 0.1}),
    "threshold, plug-in": (ORDERED, {}, {"policy": policy.Threshold(9), **PLUGIN}),
    "uniform cuts": (["age"], {}, {"policy": policy.Threshold(50, spacing="uniform"), **PLAIN}),
    "interval": (ORDERED, {}, {"policy": policy.Interval(9, graded=True), **POOLED}),
    "ramp": (ORDERED, {}, {"policy": policy.Ramp(), **POOLED}),
    "variation": (ORDERED, {}, {"policy": policy.BoundedVariation(2.5, 12), **PLAIN}),
    "variation, pooled": (["age"], {}, {"policy": policy.BoundedVariation(2, 12), **POOLED}),
    "basis": (ORDERED, {}, {"policy": policy.BasisExpansion(), **PLAIN}),
    "subgroups": (["site"], {}, {"policy": policy.Subgroups(), **POOLED}),
    "linear": (ORDERED, {}, {"policy": policy.LinearThreshold(4, graded=True), **POOLED}),
    "trend": (ORDERED, {}, {"policy": policy.Trend(), **POOLED}),
    "two-way": ([*ORDERED, "site"], {}, {"policy": policy.TwoWay(), **POOLED}),
    "exact tree": (ORDERED, {}, {"policy": policy.Tree(2, None), **PLAIN}),
    "grid tree": ([*ORDERED, "site"], {}, {"policy": policy.Tree(2, 3), **POOLED}),
    "named rules": ([*ORDERED, "site"], {}, {"policy": policy.FiniteClass(NAMED), **POOLED}),
    "combination": (
        [*ORDERED, "site"],
        {},
        {"policy": [policy.Threshold(9), policy.Ramp(), policy.Subgroups()], **POOLED},
    ),
    "gaussian": (["age"], {}, {"policy": policy.Threshold(9), **POOLED, "multipliers": "gaussian"}),
    "weights": (ORDERED, {"weights": "w"}, {"policy": policy.Threshold(9), **POOLED}),
    "clusters": (ORDERED, {"cluster": "village"}, {"policy": policy.Threshold(9), **POOLED}),
    "clusters, weights, plug-in": (
        ORDERED,
        {"cluster": "village", "weights": "w"},
        {"policy": policy.Ramp(9), **PLUGIN},
    ),
    "blocks": (["age"], {}, {"policy": policy.Threshold(9), **POOLED, "multipliers": "gaussian"}),
    "given predictions": (ORDERED, {}, {"policy": policy.Threshold(9), **POOLED}),
}


def numbers(name):
    """Return all the numbers of one spelled-out test."""
    modifiers, design, options = SPELLED_OUT[name]
    data = people(21_000 if name == "blocks" else 300)
    options = {"multipliers": "rademacher", "n_boot": 199, "rng": 3, **options}
    if name == "given predictions":
        given = {"nuisance": Precomputed(0.1, 0.2), "propensity": 0.5}
        results = het_test("y ~ A | age + weight", data, **given, **options)
    else:
        design = {key: data[column] for key, column in design.items()}
        results = HetTest.from_scores(data.score, data[modifiers], **design).fit(**options)
    tests = results.quantitative, results.positive, results.negative
    bounds = results.effect_bounds()
    found = {
        "params": results.params,
        "pvalues": results.pvalues,
        "statistics": [test.statistic for test in tests],
        "draws": [test.null_distribution[:5] for test in tests],
        "shares": [[test.rule.share, test.test_rule.share] for test in tests],
        "predictions": [test.rule.predict(data[:12]) for test in tests],
        "conf_int": results.conf_int(),
        "effect_bounds": [bounds.max_effect_at_least, bounds.min_effect_at_most],
    }
    if name in ("threshold, pooled", "combination", "clusters"):
        found["by_modifier"] = results.by_modifier()
    return {key: np.asarray(values).tolist() for key, values in found.items()}


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def accepts_old_calls(old, new):
    """Say whether every call that fits the old parameters means the same under the new."""
    positional = [each[0] for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
    same_order = [each[0] for each in new[: len(positional)]] == positional
    added = [each for each in new if each[0] not in {name for name, _, _ in old}]
    optional = all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    # The default of delta is no effect on either scale, which for a difference is still 0.
    old = [[*each[:2], "None"] if each[0] == "delta" and each not in new else each for each in old]
    return same_order and optional and all(each in new for each in old)


def test_public_names_and_arguments_remain(released):
    now = interface()
    assert not set(released["interface"]) - set(now)
    for name, old in released["interface"].items():
        assert set(old.get("bases", ())) <= set(now[name].get("bases", ())), name
        assert accepts_old_calls(old.get("parameters", []), now[name].get("parameters", [])), name


@pytest.mark.filterwarnings("ignore::hetest.exceptions.HetTestWarning")
@pytest.mark.parametrize("name", SPELLED_OUT)
def test_spelled_out_tests_keep_their_numbers(released, name):
    now = numbers(name)
    for key, old in released["numbers"][name].items():
        # Effect bounds come from a search that stops within 1e-5 standard errors.
        tolerance = 1e-5 if key == "effect_bounds" else 1e-10
        np.testing.assert_allclose(now[key], old, rtol=1e-8, atol=tolerance, err_msg=key)


if __name__ == "__main__":
    record = {"interface": interface(), "numbers": {name: numbers(name) for name in SPELLED_OUT}}
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in record.items()
    )
    with open(sys.argv[1], "x", encoding="utf-8") as file:
        file.write("{" + ",\n".join(parts) + "}\n")

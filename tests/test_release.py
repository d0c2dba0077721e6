"""The release promise: public names, arguments and spelled-out tests stay as they were.

Each JSON file under data/releases holds what `interface`, `numbers` and `tables` gave at that
commit, and the folder of its name holds the results that it saved. Never regenerate one. To record
a new release, run this file there with the path to write.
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

from hetest import ArmsResults, HetTest, het_test, het_test_arms, load, policy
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
    is_made_by_hetest = cls.__name__ in ("HetTest", "HetTestResults", "ArmsResults")
    if not issubclass(cls, Exception) and not is_made_by_hetest:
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


def patients(n=2400):
    """A trial with three arms, pairs, counts, competing causes and gaps."""
    rng = np.random.RandomState(1)
    data = people(n).assign(arm=rng.choice(["placebo", "low", "high"], n), pair=np.arange(n) // 2)
    effect = data.A * (data.age - 50) / 50
    event_time, last_visit = rng.exponential(np.exp(-effect)), rng.uniform(0, 6, n)
    return data.assign(
        in_pair=np.arange(n) % 2,
        by_arm=data.y + (data.arm == "high") * (data.age - 50) / 40,
        visits=rng.poisson(2 * np.exp(effect)),
        relapse=(rng.random_sample(n) < 0.4 + 0.4 * effect) * 1,
        time=np.minimum(event_time, last_visit),
        status=(event_time <= last_visit) * rng.choice([1, 1, 2], n),
        seen=data.y.where(rng.random_sample(n) < 0.8),
        lab=data.weight.where(rng.random_sample(n) < 0.8),
    )


GIVEN = {"nuisance": Precomputed(0.3, 0.4), "propensity": 0.5}
FITTED = {"nuisance": "glm", "folds": 1, "propensity": 0.5}
CAUSE = {**FITTED, "horizon": 1, "cause": 1}
LOCAL = {"variance_weighting": "local", "recenter": True}

# The formula and the options, where they are not thresholds and levels with pooled weighting.
DESIGNS = {
    "arms": (
        "by_arm ~ arm | age + site",
        {**GIVEN, "control": "placebo", "propensity": dict(placebo=1, low=1, high=1)},
    ),
    "risk difference": ("relapse ~ A | age + site", GIVEN),
    "risk ratio": ("relapse ~ A | age + site", {**GIVEN, "scale": "ratio"}),
    "rate ratio, clusters, weights": (
        "visits ~ A | age + site",
        {**GIVEN, "scale": "ratio", "delta": 1.2, "cluster": "village", "weights": "w"},
    ),
    "ratio, unweighted": ("visits ~ A | age + site", {**GIVEN, "scale": "ratio", **PLAIN}),
    "strata": ("y ~ A | age + site", {**GIVEN, "propensity": None, "strata": "village"}),
    "pairs": ("y ~ in_pair | age + site", {**GIVEN, "propensity": None, "strata": "pair"}),
    "competing risks": ("Surv(time, status) ~ A | age + site", CAUSE),
    "time lost": ("Surv(time, status) ~ A | age + site", {**CAUSE, "estimand": "rmtl"}),
    "restricted mean": (
        "Surv(time, status > 0) ~ A | age + site",
        {**FITTED, "horizon": 1, "estimand": "rmst"},
    ),
    "missing outcomes": ("seen ~ A | age + site", {**FITTED, "missing": "mar"}),
    "kept gaps": ("y ~ A | age + lab + site", {**GIVEN, "missing_covariates": "keep"}),
    "local weighting": ("y ~ A | age + site", {**GIVEN, **LOCAL}),
    "families": (
        "y ~ A | age + weight + site",
        {
            **GIVEN,
            **LOCAL,
            "policy": {
                policy.MainEffects(): 3,
                policy.Tails(): 2,
                policy.Peaks(): 1,
                policy.LeadingModifier(): 1,
                policy.Pairs(): 1,
                policy.Dense(): 2,
            },
        },
    ),
}
SAVED = ["arms", "rate ratio, clusters, weights", "competing risks", "strata", "families"]


def fit(name):
    formula, options = DESIGNS[name]
    spelled_out = {"policy": [policy.Threshold(9), policy.Subgroups()], **POOLED}
    spelled_out |= {"multipliers": "rademacher", "n_boot": 199, "rng": 3}
    test = het_test_arms if name == "arms" else het_test
    return test(formula, patients(), **spelled_out | options)


def tables(results):
    """Return every table of some results, column by column, since columns may be added."""
    found = {}
    if isinstance(results, ArmsResults):
        found["arms"], results = results.pvalues, results["high"]
    bounds = results.effect_bounds()
    found |= {
        "tests": results.summary_frame().drop(columns="rule"),
        "effect_bounds": pd.DataFrame([dataclasses.asdict(bounds)]),
        "by_modifier": results.by_modifier(),
        "subgroups": results.subgroups().reset_index(),
        "confirmed": results.confirmed().astype({"rule": str}),
        "out_of_sample": results.out_of_sample().to_frame(),
        "projection": results.projection().reset_index(),
        "balance": results.balance(),
    }
    return {
        f"{table}: {column}": frame[column].tolist()
        for table, frame in found.items()
        for column in frame
    }


def assert_tables_match(now, recorded):
    for key, old in recorded.items():
        if any(isinstance(each, str) for each in old):
            assert now[key] == old, key
        else:
            # One comes of a search, and one of draws whose single precision varies by processor.
            tolerance = 1e-5 if key.startswith(("effect_bounds", "confirmed: bound")) else 1e-9
            np.testing.assert_allclose(now[key], old, rtol=1e-6, atol=tolerance, err_msg=key)


def recorded(part):
    return [
        pytest.param(path, name, values, id=f"{path.stem}-{name}")
        for path in RELEASES
        for name, values in json.loads(path.read_text("utf-8")).get(part, {}).items()
    ]


def saved_file(release, name):
    return release.with_suffix("") / f"{name.partition(',')[0].replace(' ', '-')}.hetest"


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


@pytest.mark.parametrize("release, name, old", recorded("tables"))
def test_spelled_out_designs_keep_their_tables(release, name, old):
    assert_tables_match(tables(fit(name)), old)


@pytest.mark.parametrize("release, name, old", recorded("saved"))
def test_saved_results_open_whole(release, name, old, tmp_path):
    loaded = load(saved_file(release, name))
    assert_tables_match(tables(loaded), old)
    loaded.report(tmp_path / "report.md")
    assert "every subgroup" in (tmp_path / "report.md").read_text("utf-8").lower()


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.with_suffix("").mkdir()
    for name in SAVED:
        fit(name).save(saved_file(path, name))
    record = {
        "interface": interface(),
        "numbers": {name: numbers(name) for name in SPELLED_OUT},
        "tables": {name: tables(fit(name)) for name in DESIGNS},
        "saved": {name: tables(load(saved_file(path, name))) for name in SAVED},
    }
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in record.items()
    )
    with open(path, "x", encoding="utf-8") as file:
        file.write("{" + ",\n".join(parts) + "}\n")

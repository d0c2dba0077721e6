"""Size, power and coverage of the default test. Resumable; some hours on two cores."""

import warnings
from dataclasses import replace

import joblib
import numpy as np
from as_run import ARMS, AS_RUN
from bands import BANDS, Covers
from common import DEFAULT, DRAWS, HERE, PAPER_LINEAR, SEED, parse_arguments, publish, study
from few_events import SPARSE_EFFECTS, SPARSE_NULLS, BoundsCover
from outside import CONFOUNDED, HARDER, KNOWN_HARD, SITES
from scenarios import HARD_NULLS, RARE_ALTERNATIVES, STUDY_DESIGNS

from hetest import het_test_arms
from hetest.exceptions import CalibrationWarning
from hetest.policy import Variable, Variables
from hetest.simulation import MULTIVARIABLE_SETTINGS, SETTINGS

TESTS = ["quantitative", "qualitative", "positive", "negative"]
# One fit takes over a second in these, so they get a quarter of the data sets.
SLOW = {"0.5% outcome, 2% held out": 30_000, "A curved pair among 30": 1000}
SLOW |= {"Nie-Wager A, boosting": 10_000, "Nie-Wager A, hal": 10_000}


def size_row(scenario, n, n_sims, true_nulls=TESTS, options=None):
    is_slow = SLOW.get(scenario.name) == n
    methods = {"hetest": DEFAULT | (options or {})}
    found = study(scenario, n, methods, n_sims // 4 if is_slow else n_sims)
    rates = found.rates().set_index("test")
    assert not rates.refused.any()
    shown = [f"{rates.rate[test]:.3f}" if test in true_nulls else "" for test in TESTS]
    name = f"{scenario.name} ({n_sims // 4} sets)" if is_slow else scenario.name
    return [name, f"{n:,}", *shown, f"{rates.warned.iloc[0]:.0%}"]


def true_nulls(setting):
    return [test for test in TESTS if setting.estimands()[test] == 0]


def size(n_sims):
    paper = [*list(SETTINGS.values())[:3], *list(MULTIVARIABLE_SETTINGS.values())[:2]]
    rows = [size_row(each, n, n_sims, true_nulls(each)) for each in paper for n in (250, 1000)]
    for scenario, n in HARD_NULLS:
        nulls = ["qualitative", "negative"] if "half" in scenario.name else TESTS
        rows.append(size_row(scenario, n, n_sims, nulls))
    return ["design", "n", *TESTS, "warned"], rows


def all_draws(n_sims):
    """Test on the same data sets with the 9,999 draws that users get."""
    names = "Unequal variances", "10 modifiers", "60 clusters", "Weights"
    cells = [(MULTIVARIABLE_SETTINGS[1], 250, true_nulls(MULTIVARIABLE_SETTINGS[1]))]
    cells += [(*cell, TESTS) for cell in (*HARD_NULLS, *STUDY_DESIGNS) if cell[0].name in names]
    rows = []
    for scenario, n, nulls in cells:
        rates = study(scenario, n, {"every draw": {}}, n_sims).rates().set_index("test").rate
        shown = [f"{rates[test]:.3f}" if test in nulls else "" for test in TESTS]
        rows.append([scenario.name, f"{n:,}", *shown])
    return ["design", "n", *TESTS], rows


def size_table(cells, n_sims):
    return ["design", "n", *TESTS, "warned"], [size_row(*cell, n_sims) for cell in cells]


def designs(n_sims):
    return size_table(STUDY_DESIGNS, n_sims)


def outside(n_sims):
    return size_table(KNOWN_HARD, n_sims)


def harder(n_sims):
    return size_table(HARDER, n_sims)


def sparse(n_sims):
    """Test the sides at the true effect, where their nulls are hardest."""
    rows = []
    for scenario, n, (control, treated) in SPARSE_NULLS:
        compare = np.divide if scenario.options["scale"] == "ratio" else np.subtract
        rows.append(size_row(scenario, n, n_sims, options={"delta": compare(treated, control)[0]}))
    return ["design", "n", *TESTS, "warned"], rows


def sparse_bounds(n_sims):
    rows = []
    for scenario, n, means in (*SPARSE_NULLS[:2], *SPARSE_NULLS[4:8], *SPARSE_EFFECTS):
        found = study(scenario, n, {"bounds": BoundsCover(means)}, n_sims // 2).replicates
        mean = found.select_dtypes("number").mean()
        lowest = [
            mean["small level"],
            mean["all levels"],
            mean[["most", "least"]].min(),
            mean[["differs", "positive", "negative"]].min(),
        ]
        rows.append([scenario.name, f"{n:,}", *(f"{value:.3f}" for value in lowest)])
    return ["design", "n", "small level", "all levels", "effect bounds", "confirmed"], rows


def as_run(n_sims):
    rows = [size_row(scenario, n, n_sims, options=options) for scenario, n, options in AS_RUN]
    for scenario, n in ARMS:
        batches = (
            joblib.delayed(arm_batch)(scenario.name, first) for first in range(0, n_sims, 50)
        )
        rates = np.concatenate(joblib.Parallel(-1)(batches))[:n_sims].mean(axis=0)
        rows.append(
            [
                f"{scenario.name}, family-wise",
                f"{n:,}",
                *(f"{x:.3f}" for x in rates[:4]),
                f"{rates[4]:.0%}",
            ]
        )
    return ["design", "n", *TESTS, "warned"], rows


@joblib.Memory(HERE / "checkpoints", verbose=0).cache
def arm_batch(name, first):
    """For 50 data sets, say whether each test rejects in any arm, and whether any arm warned."""
    ((scenario, n),) = (cell for cell in ARMS if cell[0].name == name)
    found = []
    for number in range(first, first + 50):
        rng = np.random.default_rng([SEED, n, number])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            arms = het_test_arms(
                scenario.formula, scenario.sample(n, rng), control=0, rng=rng, n_jobs=1, **DEFAULT
            )
        warned = any(each.category is CalibrationWarning for each in caught)
        found.append([*(arms.pvalues.filter(like="adjusted").min() <= 0.05), warned])
    return found


def flexible(n_sims):
    simple = [cell for cell in HARD_NULLS if cell[0].name.startswith("Confounding")]
    cells = [
        (
            replace(
                each, name=f"{each.name}, {model}", options={**each.options, "nuisance": model}
            ),
            n,
        )
        for each, n in (*CONFOUNDED, SITES, *simple)
        for model in ("boosting", "hal")
    ]
    return size_table(cells, n_sims)


def bands(n_sims):
    rows = []
    for scenario, n, effect in BANDS:
        found = study(scenario, n, {"band": Covers(effect)}, n_sims).replicates
        rows.append([scenario.name, n, f"{found.covers.mean():.3f}", f"{found.shown.mean():.0%}"])
    return ["design", "n", "coverage", "points shown"], rows


def redrawing(n_sims):
    methods = {"hetest": DEFAULT, "signs": DEFAULT | {"multipliers": "rademacher"}}
    rates = study(RARE_ALTERNATIVES, 1000, methods, n_sims).rates()
    rate = rates.set_index(["scenario", "test", "method"]).rate
    rows = [
        [test, each.name, *(f"{rate[each.name, test, method]:.3f}" for method in methods)]
        for each in RARE_ALTERNATIVES
        for test in ("quantitative", "positive")
    ]
    return ["test", "design", "default", "signs alone"], rows


def power(n_sims):
    rows = []
    for test, n, numbers in (("quantitative", 250, (2, 3, 4, 5)), ("qualitative", 500, (4, 5))):
        rates = study([SETTINGS[k] for k in numbers], n, {"hetest": DEFAULT}, n_sims).rates()
        rows += [
            [test, r.scenario, n, f"{r.rate:.3f}"] for r in rates[rates.test == test].itertuples()
        ]
    return ["test", "design", "n", "power"], rows


def multivariable(n_sims):
    settings = [MULTIVARIABLE_SETTINGS[2], MULTIVARIABLE_SETTINGS[3]]
    methods = {"hetest": DEFAULT, "Linear threshold": PAPER_LINEAR}
    sizes = [250, 500, 1000]
    rates = study(settings, sizes, methods, n_sims).rates()
    rate = rates.set_index(["scenario", "n", "test", "method"]).rate
    cases = [(TESTS[0], settings[0]), (TESTS[0], settings[1]), (TESTS[1], settings[1])]
    rows = [
        [test, setting.name, f"{n:,}", *(f"{rate[setting.name, n, test, m]:.3f}" for m in methods)]
        for test, setting in cases
        for n in sizes
    ]
    return ["test", "design", "n", "default", "the paper's linear test"], rows


def best_in_class(results, setting):
    """Find the true value of the best of the rules that this fit searched."""
    x = (np.arange(4000) + 0.5) / 2000 - 1
    population = Variables((Variable("x3", x),))
    effect = setting.effect(x) / len(x)

    def best(weights):
        return max(
            max(
                weights.sum(),
                *each.search.maximize(
                    np.concatenate([c.sums(population, weights) for c in each.cells])[:, None]
                ),
            )
            for each in results._findings.fit.bootstrap.plan.classes
        )

    above, below = best(effect), best(-effect)
    return np.array([2 * best(effect - effect.mean()), min(above, below), above, below])


class Coverage:
    def __init__(self, number):
        self.number = number

    def __repr__(self):
        return f"Coverage({self.number})"

    def __call__(self, model):
        setting = SETTINGS[self.number]
        results = model.fit(n_boot=DRAWS, n_jobs=1)
        truth = TRUTH[self.number]
        one, two = (results.conf_int(0.05, kind) for kind in ("one-sided", "two-sided"))
        near = two.loc[TESTS].abs().min(axis=1)
        far = two.loc[TESTS].abs().max(axis=1)
        facing_zero = one.loc[TESTS].abs().min(axis=1)
        unrestricted = truth[TESTS].abs()
        both = (near <= unrestricted) & (far >= best_in_class(results, setting) - 1e-12)
        found = {f"one {test}": facing_zero[test] <= unrestricted[test] for test in TESTS}
        found |= {f"two {test}": both[test] for test in TESTS}
        found["ate"] = two.loc["ate", 0] <= truth["ate"] <= two.loc["ate", 1]
        found["agrees"] = ((facing_zero > 0) == (results.pvalues <= 0.05)).all()
        if self.number <= 2:  # where a whole stretch of x has the extreme effect
            bounds = results.effect_bounds()
            effects = setting.effect(np.array([-1.0, 1.0]))
            found["effect most"] = bounds.max_effect_at_least <= effects.max()
            found["effect least"] = bounds.min_effect_at_most >= effects.min()
        return found


TRUTH = {number: setting.estimands() for number, setting in SETTINGS.items()}


def coverage(n_sims):
    rows = []
    for number, setting in SETTINGS.items():
        found = study(setting, 500, {"coverage": Coverage(number)}, n_sims).replicates
        mean = found.select_dtypes("number").mean()
        lowest = [
            mean.filter(like="one ").min(),
            mean.filter(like="two ").min(),
            mean["ate"],
            mean.filter(like="effect ").min(),
        ]
        shown = ["" if np.isnan(value) else f"{value:.3f}" for value in lowest]
        rows.append([setting.name, *shown, f"{mean['agrees']:.0%}"])
    return ["design", "one-sided", "two-sided", "ate", "effect bounds", "agrees with p"], rows


PARTS = {
    part.__name__: part
    for part in (
        sparse,
        sparse_bounds,
        bands,
        redrawing,
        outside,
        power,
        size,
        all_draws,
        designs,
        as_run,
        flexible,
        harder,
        coverage,
        multivariable,
    )
}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 2000, list(PARTS))
    for name in arguments.only:
        publish(name, *PARTS[name](arguments.n_sims), arguments.write)

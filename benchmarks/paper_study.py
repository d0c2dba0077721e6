"""The paper's simulation study, with the default test added. Resumable; about an hour."""

import dataclasses
from functools import partial

import numpy as np
from common import DEFAULT, DOCS, PAPER_LINEAR, parse_arguments, publish, study
from matplotlib.figure import Figure

from hetest import comparators
from hetest.policy import BoundedVariation, Threshold
from hetest.simulation import MULTIVARIABLE_SETTINGS, SETTINGS

SIZES = [250, 500, 1000, 2000]
DRAWS = 499  # the default and the linear test keep 999, and share results with calibration.py
TESTS = ["quantitative", "qualitative"]
HAL_SHARE = 5  # the HAL subset gets a fifth as many data sets


def unweighted(policy):
    return {"policy": policy, "variance_weighting": "none", "n_boot": DRAWS}


def binned(k):
    cuts = np.linspace(-1, 1, k + 1)[1:-1]
    return {
        f"Monotone {k}": unweighted(Threshold(cuts)),
        f"Non-monotone {k}": unweighted(BoundedVariation(2, cuts)),
        f"Unstructured {k}": partial(comparators.unstructured, bins=k, n_boot=DRAWS),
        f"Gail-Simon {k}": partial(comparators.gail_simon, bins=k),
        f"Range {k}": partial(comparators.range_test, bins=k),
    }


SMOOTHERS = {
    "Kernel ridge": partial(comparators.kernel_ridge, n_boot=DRAWS),
    "Sample split": comparators.sample_split,
}
ONE_MODIFIER = {"hetest": DEFAULT, **dict(sorted((binned(20) | binned(50)).items())), **SMOOTHERS}
SEVERAL = {"hetest": DEFAULT, "Linear threshold": PAPER_LINEAR, **SMOOTHERS}

COLOURS = {
    "hetest": "#000000",
    "Monotone": "#0072B2",
    "Linear": "#0072B2",
    "Non-monotone": "#56B4E9",
    "Kernel": "#E69F00",
    "Sample": "#CC79A7",
    "Unstructured": "#009E73",
    "Gail-Simon": "#D55E00",
    "Range": "#999999",
}
MARKERS = dict(zip(COLOURS, "oss^vDPX*"))


def plot(rates, settings, path):
    figure = Figure(figsize=(2.3 * len(settings) + 0.8, 5.8), layout="constrained")
    axes, lines = figure.subplots(2, len(settings), sharex=True), {}
    for row, test in zip(axes, TESTS):
        row[0].set_ylabel(f"{test.capitalize()} test\nrejection rate")
        for ax, setting in zip(row, settings):
            cell = rates[(rates.scenario == setting.name) & (rates.test == test)]
            for method, curve in cell.groupby("method", sort=False):
                family, ours = method.split()[0], method == "hetest"
                (lines[method],) = ax.plot(
                    curve.n,
                    curve.rate,
                    "--" if method.endswith("50") else "-",
                    color=COLOURS[family],
                    marker=MARKERS[family],
                    markersize=3.5,
                    linewidth=2 if ours else 1.1,
                    zorder=2 + ours,
                )
            is_null = setting.estimands()[test] == 0
            ax.axhline(0.05, color="#777777", linestyle=":", linewidth=1)
            ax.set_ylim(0, max(0.15, 1.1 * cell.rate.max()) if is_null else 1.02)
            name = setting.name.removeprefix("Multivariable ").capitalize()
            ax.set_title(f"{name}: {'size' if is_null else 'power'}", fontsize="medium")
            ax.set_xscale("log")
            ax.set_xticks(SIZES, SIZES)
            ax.minorticks_off()
            ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[1]:
        ax.set_xlabel("n")
    names = [name.replace("hetest", "hetest default") for name in lines]
    figure.legend(lines.values(), names, loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def table(rates, test, write, name):
    """Put a method on each row and a design in each column, with its sizes in one cell."""
    rates = rates[rates.test == test]
    cells = rates.groupby(["method", "scenario"], sort=False).rate.agg(
        lambda rate: " ".join(f"{100 * value:.0f}" for value in rate)
    )
    designs = list(rates.scenario.unique())
    rows = [[m, *(cells[m, design] for design in designs)] for m in rates.method.unique()]
    publish(f"{name} {test}", ["method", *designs], rows, write)


def run(name, settings, sizes, methods, n_sims, write):
    rates = study(settings, sizes, methods, n_sims).rates()
    assert not rates.refused.any()
    for test in TESTS:
        table(rates, test, write, name)
    if write and sizes == SIZES:
        plot(rates, settings, DOCS / "figures" / f"{name}.png")


def with_hal(setting):
    options = {**setting.options, "nuisance": "hal", "folds": 1}
    return dataclasses.replace(setting, name=f"{setting.name}, HAL", options=options)


if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 1000, ["one-modifier", "multivariable", "hal"])
    n_sims, one = arguments.n_sims, list(SETTINGS.values())
    subset = {name: method for name, method in ONE_MODIFIER.items() if not name.endswith("50")}
    parts = {
        "one-modifier": (one, SIZES, ONE_MODIFIER, n_sims),
        "multivariable": (list(MULTIVARIABLE_SETTINGS.values()), SIZES, SEVERAL, n_sims),
        "hal": (list(map(with_hal, one)), [500], subset, max(n_sims // HAL_SHARE, 1)),
    }
    for part in arguments.only:
        run(part, *parts[part], arguments.write)

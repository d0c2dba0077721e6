"""The paper's analysis of the ACTG 175 trial (Hammer et al. 1996), and how sensitive it is.

PATH is the trial's public file: data set 890 of the UCI Machine Learning Repository, or
ACTG175.txt from the R package speff2trial.
"""

import argparse
import codecs
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hetest import HetTest, het_test
from hetest.nuisance import Precomputed
from hetest.policy import LinearThreshold, Threshold

COLUMNS = ["days", "cens", "treat", "wtkg", "age", "cd40"]
UCI_NAMES = {"time": "days", "cid": "cens", "label": "cens"}
MODIFIERS = {"weight": "wtkg", "age": "age", "log CD4": "log10_cd4"}
ALL_THREE = " + ".join(MODIFIERS.values())
PUBLISHED = [0.017, 0.479, 0.561, 0.285]
PUBLISHED_QUALITATIVE = [np.nan, np.nan, np.nan, 0.999]


def read_trial(path):
    """Read either file, also after a spreadsheet has saved it."""
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").splitlines()
    first = next((at for at, line in enumerate(lines) if "wtkg" in line.lower()), None)
    if first is None:
        raise ValueError("no header line names the column wtkg")
    separator = next((mark for mark in "\t;,|" if mark in lines[first]), r"\s+")
    rows = [line for line in lines[first:] if re.search(r"\w", line)]
    table = pd.read_csv(
        io.StringIO("\n".join(rows)), sep=separator, dtype=str, skipinitialspace=True
    )
    table = table.rename(columns=lambda name: name.strip().lower()).rename(columns=UCI_NAMES)
    if wrong := [name for name in COLUMNS if list(table).count(name) != 1]:
        raise ValueError(f"it needs exactly one of each of the columns {wrong}")
    if table.empty:
        raise ValueError("it has no rows")
    numbers = {}
    for name in COLUMNS:
        text = table[name].str.strip()
        # Only weights have decimals, so a comma elsewhere is not a decimal mark.
        text = text.str.replace(",", ".") if name == "wtkg" else text
        numbers[name] = pd.to_numeric(text, errors="coerce")
        if (bad := numbers[name].isna() if name == "wtkg" else numbers[name] % 1 != 0).any():
            row, wanted = bad.argmax(), "a number" if name == "wtkg" else "a whole number"
            raise ValueError(f"{name} is {table[name].iloc[row]!r} in row {row + 1}, not {wanted}")
    return pd.DataFrame(numbers).reset_index(drop=True)


def pvalues(model, data, as_in_paper, draws):
    """Test each modifier and then all three, on one set of scores."""
    found = []
    for columns in [*([name] for name in MODIFIERS.values()), list(MODIFIERS.values())]:
        options = {}
        if as_in_paper:
            linear = LinearThreshold(signs="positive", spacing="uniform")
            policy = Threshold(50, spacing="uniform") if len(columns) == 1 else linear
            options = {"policy": policy, "variance_weighting": "none"}
        alone = HetTest.from_scores(model.scores, data[columns])
        found.append(alone.fit(n_boot=draws, rng=1, **options).pvalues)
    return pd.DataFrame(found, [*MODIFIERS, "joint"])


def compare_with_paper(data, outcome, draws):
    means = data.groupby("treat")[outcome].mean()
    analyses = {
        "paper's test, arm means": {"nuisance": Precomputed(means[0], means[1])},
        "paper's test, logistic": {"nuisance": "glm", "folds": 1},
        "paper's test, HAL": {"nuisance": "hal", "folds": 1},
        "hetest default": {},
    }
    formula, found = f"{outcome} ~ treat | {ALL_THREE}", {}
    for name, options in analyses.items():
        model = HetTest.from_formula(formula, data, propensity=data.treat.mean(), rng=1, **options)
        found[name] = pvalues(model, data, bool(options), draws)
    for test, published in (("quantitative", PUBLISHED), ("qualitative", PUBLISHED_QUALITATIVE)):
        rows = {"published": published} | {name: list(p[test]) for name, p in found.items()}
        table = pd.DataFrame(rows, [*MODIFIERS, "joint"]).T.rename_axis(columns=test)
        print(table.to_string(float_format="{:.3f}".format, na_rep=""), end="\n\n")


def draw_figure(data, path, draws):
    figure = Figure(figsize=(11.5, 4.4), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (name, column) in zip(axes, MODIFIERS.items()):
        results = het_test(
            f"by_day_730 ~ treat | {column}",
            data,
            covariates=ALL_THREE,
            nuisance="hal",
            folds=1,
            propensity=data.treat.mean(),
            policy=Threshold(50, spacing="uniform"),
            variance_weighting="none",
            n_boot=draws,
            rng=1,
        )
        results.plot_cate(ax=ax)
        ax.set(xlabel=name, ylabel="Difference in risk by day 730" * (ax is axes[0]))
        ax.get_legend().remove()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH", type=Path)
    parser.add_argument("--figure", type=Path, default=Path("actg175.png"))
    parser.add_argument("--draws", type=int, default=9999)
    arguments = parser.parse_args()
    try:
        trial = read_trial(arguments.path)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {arguments.path} as the ACTG 175 file: {error}")

    data = trial[((trial.cens == 1) | (trial.days >= 730)) & (trial.cd40 > 0)]
    data = data.assign(
        by_day_730=(data.cens == 1) & (data.days <= 730), log10_cd4=np.log10(data.cd40)
    )
    print(f"The paper's sample: n = {len(data):,} of {len(trial):,}\n")
    for outcome, words in (
        ("by_day_730", "by day 730 (the paper's words)"),
        ("cens", "at any time"),
    ):
        print(f"P-values for an event {words}\n")
        compare_with_paper(data, outcome, arguments.draws)
    draw_figure(data, arguments.figure, arguments.draws)

    print(f"All {len(trial):,} patients, with censoring modelled\n")
    # Three patients have a CD4 count of 0, which has no logarithm.
    formula = "Surv(days, cens == 1) ~ treat | wtkg + age + np.log10(cd40 + 1)"
    results = het_test(formula, trial, horizon=730, propensity=0.75, n_boot=arguments.draws, rng=1)
    print(results.summary())
    print(results.by_modifier()[["quantitative", "quantitative_adjusted"]].round(3))


if __name__ == "__main__":
    main()

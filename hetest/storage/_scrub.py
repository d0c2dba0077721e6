"""Take out of a document whatever could give back one person's value.

It works on the document alone, so it also cleans a file from an earlier release.
"""

import numpy as np

from .._core import FEWEST_SHOWN, round_inward, round_outward
from ..inference import coarse
from . import _schema as saved


def scrub(document: saved.Document) -> None:
    for name, test in document["tests"].items():
        _blur_small_draws(document, name)
        _sort_draws(test)
        for result in (test["result"], *test["components"]):
            _round_knots(result["rule"]["decision"])
            _round_knots(result["test_rule"]["decision"])
        _round_axes(test["rule_picture"])
        _round_axes(test["test_rule_picture"])
    for curve in document["curves"]:
        (_hide_small_levels if curve["discrete"] else _round_ends)(curve)
    if (overlap := document["analysis"]["overlap"]) is not None:
        overlap["low"], overlap["high"] = (
            float(f"{overlap['low']:.3g}"),
            float(f"{overlap['high']:.3g}"),
        )


def _sort_draws(test: saved.SupremumTest) -> None:
    """Draws in the seed's order are equations for the scores, which least squares can solve."""
    # One order for all classes, since their combination compares them draw by draw.
    order = np.lexsort([each["draws"] for each in test["classes"]][::-1])
    for each in test["classes"]:
        each["draws"] = each["draws"][order]
    for result in (test["result"], *test["components"]):
        result["null_distribution"] = result["null_distribution"][order]
    test["shortfalls"] = np.sort(test["shortfalls"])


def _blur_small_draws(document: saved.Document, name: saved.Test) -> None:
    """An unweighted draw within one row's reach may be that row's score, so keep only its rank."""
    analysis, test = document["analysis"], document["tests"][name]
    n_rows = analysis["nobs"]
    slope = analysis["control_mean"] or 1.0
    offset = slope * abs(document["ate"] - analysis["delta"])
    spread = slope * document["standard_error"] * np.sqrt(n_rows)
    one_row = 8 * spread if name == "quantitative" else 4 * spread + 1.5 * offset
    test["shortfalls"] = _by_rank(test["shortfalls"], one_row / n_rows)
    results = test["components"] or [test["result"]]
    sign = -1 if name == "negative" else 1
    unweighted = {each["label"] for each in analysis["classes"] if each["weighting"] == "none"}
    for each, result in zip(test["classes"], results):
        if result["policy"] in unweighted:
            pooled = _by_rank(np.r_[each["statistic"], each["draws"]], one_row / np.sqrt(n_rows))
            each["statistic"], each["draws"] = float(pooled[0]), pooled[1:]
            result["statistic"] = sign * each["statistic"] + 0.0
            result["null_distribution"] = sign * each["draws"] + 0.0


def _by_rank(values: np.ndarray, limit: float) -> np.ndarray:
    is_small = (values > 1e-9 * limit) & (values < limit)
    blurred = values.copy()
    distinct, ranks = np.unique((values[is_small] / limit).round(10), return_inverse=True)
    blurred[is_small] = limit * (1 + (ranks + 1) / (len(distinct) + 1)) / 2
    return blurred


def _round_knots(decision: saved.Decision) -> None:
    """A spline rule's outer knots are the modifier's smallest and largest values."""
    if decision["type"] == "spline":
        knots = decision["knots"]
        low, high = round_outward(knots[0], knots[-1])
        decision["knots"] = np.r_[[low] * 4, knots[4:-4], [high] * 4]


def _regrid(grid: np.ndarray) -> np.ndarray:
    """Two exact quantiles near one end give the last value itself, so ends are round numbers."""
    return np.linspace(*round_inward(grid[0], grid[-1]), len(grid))


def _round_axes(picture: saved.Picture) -> None:
    for at, axis in enumerate(picture["axes"]):
        gaps, old = np.split(axis["values"], [int(axis["gap_fill"] is not None)])
        if not axis["levels"] and len(old) > 2:
            axis["values"] = np.r_[gaps, _regrid(old)]
            places = np.interp(axis["values"][len(gaps) :], old, np.arange(len(old)))
            nearest = np.r_[: len(gaps), len(gaps) + places.round().astype(int)]
            if picture["surface"] is None:
                picture["profiles"][at] = picture["profiles"][at][nearest]
            else:
                picture["surface"] = picture["surface"].take(nearest, axis=at)


def _round_ends(curve: saved.Curve) -> None:
    old, curve["grid"] = curve["grid"], _regrid(curve["grid"])
    curve["effect"] = np.interp(curve["grid"], old, curve["effect"])
    curve["standard_error"] = np.interp(curve["grid"], old, curve["standard_error"])
    if curve["freedom"] is not None:
        curve["freedom"] = np.interp(curve["grid"], old, curve["freedom"])


def _hide_small_levels(curve: saved.Curve) -> None:
    """A hidden level's sum is the total less the others', unless theirs are rounded."""
    hidden = np.isnan(curve["effect"])
    if 0 < hidden.sum() < FEWEST_SHOWN and np.all(curve["standard_error"][~hidden] > 0):
        curve["effect"] = coarse(curve["effect"], curve["standard_error"])
        curve["standard_error"] = coarse(curve["standard_error"], curve["standard_error"] / 16)
    if not curve["modifier"]["levels"]:  # then the number itself is a few people's
        curve["grid"], curve["effect"] = curve["grid"][~hidden], curve["effect"][~hidden]
        curve["standard_error"] = curve["standard_error"][~hidden]
        curve["freedom"] = None if curve["freedom"] is None else curve["freedom"][~hidden]
        curve["counts"] = None if curve["counts"] is None else curve["counts"][~hidden]

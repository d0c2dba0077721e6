"""Warnings about a fit that only the scores or the options can reveal."""

import numpy as np

from .._core import ScoredRows, row_weights
from ..exceptions import CalibrationWarning, DataWarning
from ._bootstrap import Bootstrap

SKEWED = 1.0
HEAVY_TAILED = 10.0  # kurtosis; 3 for a normal distribution
LOPSIDED = 0.25  # skewness of the estimated average effect


def cautions(bootstrap: Bootstrap) -> list[Warning]:
    rows = bootstrap.source.pilot()
    checks = _shape_notes, _imbalance_notes, _floor_notes
    return [note for check in checks for note in check(bootstrap, rows)]


def _shape_notes(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    if bootstrap.standard_error == 0:
        return []
    centred = row_weights(rows) * (rows.scores - bootstrap.tables.mean)
    standard = centred / np.sqrt(np.mean(centred**2) or 1)
    skewness, kurtosis = np.mean(standard**3), np.mean(standard**4)
    weightings = {planned.weighting for planned in bootstrap.plan.classes}
    if "plugin" in weightings and (abs(skewness) > SKEWED or kurtosis > HEAVY_TAILED):
        return [
            CalibrationWarning(
                f"The scores are strongly skewed or heavy-tailed (skewness {skewness:.1f}, "
                f"kurtosis {kurtosis:.0f}). Plug-in weighting then raises many false alarms, "
                "since a subgroup's own variance can collapse. Use variance_weighting='pooled'."
            )
        ]
    return []


def _imbalance_notes(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    """Warn where a skewed outcome meets unequal arms, since sign flips cannot copy skewness."""
    n_treated, n_rows = bootstrap.totals.n_treated, bootstrap.totals.n_rows
    if n_treated is None or rows.treatment is None or bootstrap.standard_error == 0:
        return []
    # Both arms tell of the outcome's shape; the thin one alone may have missed its tail.
    arms = rows.scores[rows.treatment], -rows.scores[~rows.treatment]
    cubes = sum(np.sum(((x - x.mean()) / (x.std() or 1)) ** 3) for x in arms if len(x))
    skewness, (few, many) = cubes / len(rows), sorted([n_treated, n_rows - n_treated])
    of_effect = abs(skewness) * (few**-2 - many**-2) / (1 / few + 1 / many) ** 1.5
    # A sample understates skewness most when it matters most, so very unequal arms get less slack.
    if of_effect <= (LOPSIDED if 5 * few > many else LOPSIDED / 2):
        return []
    return [
        CalibrationWarning(
            f"The outcome is rare or strongly skewed (skewness {skewness:.1f}), and the smaller "
            f"arm has only {few:,} rows against {many:,}. False alarms can then be twice as "
            "common as the p-values say. Trust only those far below your level, or use a less "
            "skewed outcome, such as its logarithm."
        )
    ]


def _floor_notes(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    """Name a modifier so lopsided that no weighted rule can split on it."""
    if any(planned.weighting == "none" for planned in bootstrap.plan.classes):
        return []
    floor, notes = bootstrap.plan.options.min_rule_size, []
    for modifier in rows.modifiers if len(rows) == bootstrap.totals.n_rows else ():
        if len(rows) - np.unique(modifier.values, return_counts=True)[1].max() < floor:
            notes.append(
                DataWarning(
                    f"All but a few rows share one value of {modifier.name}, so no rule on it "
                    f"alone has min_rule_size={floor} rows on each side, and it is hardly tested."
                )
            )
    return notes  # type: ignore[return-value]

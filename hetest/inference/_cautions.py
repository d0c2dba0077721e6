"""Warnings about a fit that only the scores or the options can reveal."""

import numpy as np

from .._core import ScoredRows, row_weights
from ..exceptions import CalibrationWarning, DataWarning
from ._bootstrap import Bootstrap
from ._redraw import subgroup_skewness

SKEWED = 1.0
HEAVY_TAILED = 10.0  # kurtosis; 3 for a normal distribution
LOPSIDED = 0.7  # skewness of the sum over the smallest subgroup


def cautions(bootstrap: Bootstrap) -> list[Warning]:
    rows = bootstrap.source.pilot()
    checks = _shape_notes, _thin_arm_notes, _floor_notes
    return [note for check in checks for note in check(bootstrap, rows)]


def _shape_notes(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    if bootstrap.standard_error == 0:
        return []
    centred = row_weights(rows) * rows.less(bootstrap.tables.mean)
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


def _thin_arm_notes(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    """Warn where the treatment should be redrawn, but the multipliers were spelled out."""
    tables, floor = bootstrap.tables, bootstrap.plan.options.min_rule_size
    if bootstrap.redraw is not None or tables.is_constant:
        return []
    if subgroup_skewness(rows, tables.mean, bootstrap.totals.n_rows, floor) <= LOPSIDED:
        return []
    return [
        CalibrationWarning(
            "The outcome is rare or strongly skewed, and one arm is thin. These multipliers cannot "
            "copy that, so false alarms can be twice as common as the p-values say. Use "
            "multipliers='auto', which also redraws the treatment."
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

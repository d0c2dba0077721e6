"""Warnings about a fit that only the scores or the options can reveal."""

import numpy as np

from .._sample import Scored, row_weights
from ..exceptions import CalibrationWarning, DataWarning
from ._engine import Engine

SKEWED = 1.0
HEAVY_TAILED = 10.0  # kurtosis; 3 for a normal distribution


def cautions(engine: Engine) -> list[Warning]:
    rows = engine.source.pilot()
    return _shape_notes(engine, rows) + _floor_notes(engine, rows)


def _shape_notes(engine: Engine, rows: Scored) -> list[Warning]:
    if engine.standard_error == 0:
        return []
    centred = row_weights(rows) * (rows.scores - engine.tables.mean)
    standard = centred / np.sqrt(np.mean(centred**2) or 1)
    skewness, kurtosis = np.mean(standard**3), np.mean(standard**4)
    weightings = {planned.weighting for planned in engine.plan.classes}
    if "plugin" in weightings and (abs(skewness) > SKEWED or kurtosis > HEAVY_TAILED):
        return [
            CalibrationWarning(
                f"The scores are strongly skewed or heavy-tailed (skewness {skewness:.1f}, "
                f"kurtosis {kurtosis:.0f}). Plug-in weighting then raises many false alarms, "
                "since a subgroup's own variance can collapse. Use variance_weighting='pooled'."
            )
        ]
    return []


def _floor_notes(engine: Engine, rows: Scored) -> list[Warning]:
    """Name a modifier so lopsided that no weighted rule can split on it."""
    if any(planned.weighting == "none" for planned in engine.plan.classes):
        return []
    floor, notes = engine.plan.options.min_rule_size, []
    for modifier in rows.modifiers if len(rows) == engine.profile.n_rows else ():
        if len(rows) - np.unique(modifier.values, return_counts=True)[1].max() < floor:
            notes.append(
                DataWarning(
                    f"All but a few rows share one value of {modifier.name}, so no rule on it "
                    f"alone has min_rule_size={floor} rows on each side, and it is hardly tested."
                )
            )
    return notes  # type: ignore[return-value]

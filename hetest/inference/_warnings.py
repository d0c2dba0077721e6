"""Warnings about a fit that only the scores or the options can reveal."""

import numpy as np

from .._core import ScoredRows, few_values, row_weights
from ..exceptions import CalibrationWarning, DataWarning
from ..support import FEW_EVENTS
from ._bootstrap import Bootstrap
from ._redraw import subgroup_skewness

SKEWED = 1.0  # the usual rule of thumb for a strong skew
HEAVY_TAILED = 10.0  # kurtosis; 3 for a normal distribution
LOPSIDED = 0.7  # skewness of the sum over the smallest subgroup
QUIET = 0.2  # of the mean squared score: less than one event in five expected would give


def fit_warnings(bootstrap: Bootstrap) -> list[Warning]:
    rows = bootstrap.source.pilot()
    checks = (
        _shape_warnings,
        _thin_arm_warnings,
        _floor_warnings,
        _sparse_warnings,
    )
    return [warning for check in checks for warning in check(bootstrap, rows)]


def _shape_warnings(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    if bootstrap.standard_error == 0:
        return []
    centred = row_weights(rows) * rows.moment(bootstrap.tables.mean)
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


def _thin_arm_warnings(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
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


def _floor_warnings(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    """Name a modifier so lopsided that no weighted rule can split on it."""
    if any(planned.weighting == "none" for planned in bootstrap.plan.classes):
        return []
    floor, warnings = bootstrap.plan.options.min_rule_size, []
    for modifier in rows.modifiers if len(rows) == bootstrap.totals.n_rows else ():
        counts = np.unique(modifier.values, return_counts=True)[1]
        if len(rows) < 2 * floor:
            cause = f"There are only {len(rows):,} rows, so no rule on {modifier.name}"
        elif len(rows) - counts.max() < floor:
            cause = (
                f"Fewer than {floor} of the {len(rows):,} rows differ from the commonest value of "
                f"{modifier.name}, so no rule on it"
            )
        else:
            continue
        warnings.append(
            DataWarning(
                f"{cause} alone has min_rule_size={floor} rows on each side, and it is hardly "
                "tested. Lower min_rule_size to test it."
            )
        )
    return warnings  # type: ignore[return-value]


def _sparse_warnings(bootstrap: Bootstrap, rows: ScoredRows) -> list[Warning]:
    """Warn of a level whose variance has collapsed, where the draws cannot make up for it.

    A level of n rows tells about as much of its variance as n / kurtosis normal ones would.
    """
    can_add_noise = bootstrap.plan.options.method.adapts_draws and all(
        planned.weighting != "none" for planned in bootstrap.plan.classes
    )
    has_outcomes = rows.outcome_range is not None
    if (has_outcomes and can_add_noise) or bootstrap.tables.is_constant:
        return []
    is_used = row_weights(rows) > 0
    squares = rows.moment(bootstrap.tables.mean)[is_used] ** 2
    squares /= squares.mean() or 1
    fewest, most = bootstrap.plan.options.min_rule_size, FEW_EVENTS * np.mean(squares**2)
    for item in rows.modifiers:
        if few_values(item) is None:
            continue
        _, codes, sizes = np.unique(item.values[is_used], return_inverse=True, return_counts=True)
        is_quiet = np.bincount(codes, squares) < QUIET * sizes
        if np.any(is_quiet & (sizes >= fewest) & (sizes < most)):
            fix = "Merge it with another level"
            fix += ", or leave multipliers and variance_weighting at 'auto'" * has_outcomes
            return [
                CalibrationWarning(
                    f"The scores hardly vary in a small level of {item.name}, as when it has no "
                    f"events. It then seems more precise than it is, and the p-values may be "
                    f"far too small. {fix}."
                )
            ]
    return []

"""Kaplan-Meier or Aalen-Johansen curves for each arm of one subgroup."""

from dataclasses import dataclass

import numpy as np

from .._core import ScoredRows, has_ended, listing, row_weights, sum_now
from ..exceptions import UnavailableError
from ..inference import Findings, Fit
from ._arm_outcomes import at_risk_from, life_table
from ._subgroup_table import SubgroupName
from ._subgroups import Subgrouping, by_factors, declared, default_subgroupings


@dataclass(frozen=True, eq=False)
class ArmCurve:
    times: np.ndarray  # of exits, distinct
    incidence: np.ndarray  # of the event, by each time
    at_risk: np.ndarray  # rows, at each time

    def at_risk_at(self, times: np.ndarray) -> np.ndarray:
        return np.r_[self.at_risk, 0][np.searchsorted(self.times, times)]


def survival_curves(
    findings: Findings, subgroup: str | tuple[str, str] | None
) -> tuple[list[ArmCurve], SubgroupName | None]:
    """Return the treated arm's and the control's, and the name of their subgroup."""
    if findings.setup.horizon is None:
        raise ValueError("plot_survival() needs an outcome written as Surv(time, event).")
    if findings.fit is None:
        raise UnavailableError(
            "plot_survival() needs the rows, since each step is one person's time. A saved file "
            "holds none, so fit again from the data."
        )
    fit, grouping = _chosen(findings.fit, subgroup)
    rows = np.hstack(sum_now(fit.source, _exits, fit.options.threads, grouping=grouping))
    if (rows[0] == 1).all() or (rows[0] == 0).all():
        raise ValueError(f"The subgroup {subgroup!r} does not hold both arms. Choose a wider one.")
    name = None if grouping is None else next(iter(grouping.names.values()))
    return [_curve(*rows[1:, rows[0] == arm]) for arm in (1, 0)], name


def _chosen(fit: Fit, subgroup: object) -> tuple[Fit, Subgrouping | None]:
    if subgroup is None:
        return fit, None
    if isinstance(subgroup, str):
        fit, (grouping,) = by_factors(fit, {"Subgroup": {subgroup: subgroup}})
        return fit, grouping
    known: dict[tuple, tuple[Fit, Subgrouping]] = {}
    for own, groupings in (fit, fit.shared(default_subgroupings)), *fit.shared(declared):
        for each in groupings:
            known |= {
                (x.modifier, x.label): (own, Subgrouping(each.cells, {at: x}))
                for at, x in each.names.items()
            }
    if not isinstance(subgroup, tuple) or (key := tuple(map(str, subgroup))) not in known:
        raise ValueError(
            "subgroup must be a condition such as 'age > 65', or a row of subgroups(): "
            f"{listing(known)}."
        )
    return known[key]


def _exits(rows: ScoredRows, grouping: Subgrouping | None) -> list[np.ndarray]:
    rows = rows.with_times()
    assert rows.outcome is not None and rows.event is not None and rows.treatment is not None
    is_inside = ~np.isnan(rows.outcome)
    if grouping is not None:
        is_inside &= grouping.members(rows.modifiers)[0] > 0
    columns = rows.treatment, rows.outcome, row_weights(rows), has_ended(rows, np.inf), rows.event
    return [np.array(columns)[:, is_inside]]


def _curve(time: np.ndarray, weights: np.ndarray, ended: np.ndarray, event: np.ndarray) -> ArmCurve:
    times, places = np.unique(time, return_inverse=True)
    exits = np.array([np.bincount(places, weights * x) for x in (1, ended, event)])
    _, _, rate, free_before = life_table(exits)
    return ArmCurve(times, np.cumsum(free_before * rate), at_risk_from(np.bincount(places)))

"""By quarter of baseline risk: how well the score predicts, and the effect on two scales."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import BASELINE_RISK, ScoredRows, Setup, Table, coarse, divided, sum_now
from ..disclosure import Gate
from ..exceptions import UnavailableError
from ..inference import Analysis, Findings
from ..policy import Cells
from ..scales import SCALES, Scale
from ._group_effects import group_effects
from ._subgroup_table import SubgroupTable, rounded_estimates
from ._subgroups import SUBGROUPS, Subgrouping


@dataclass(frozen=True, eq=False)
class ByRisk:
    means: np.ndarray  # (predicted, observed; quarters)
    other_scale: np.ndarray | None  # (effect, standard error, df; quarters)


class _ByRisk(Analysis[ByRisk]):
    key, result_type = "by_risk", ByRisk

    def compute(self, findings: Findings) -> ByRisk:
        fit, scale = findings.live, SCALES[findings.scale.counterpart]
        cells = Subgrouping.of_modifier(fit.modifiers[BASELINE_RISK], fit.modifiers).cells
        *sums, weights = sum_now(fit.source, _sums, fit.options.threads, cells=cells)
        means = np.array([divided(each, weights, np.nan) for each in sums])
        span = fit.rows.outcome_range
        if fit.rows.taken is not None or span is None or span.low < scale.lowest:
            return ByRisk(means, None)
        rescale = functools.partial(_on_scale, scale=scale, keeps_range=fit.scale.compares_means)
        (found,) = group_effects(fit.of_other_scores(fit.source.map(rescale), scale), [cells])
        return ByRisk(means, np.array([found.effect, found.standard_error, found.df]))

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [()] * (findings.setup.risk_model is not None)

    def disclose(self, result: ByRisk, gate: Gate, *arguments: Any) -> ByRisk:
        """Withhold and round as the table of subgroups does for the same quarters."""
        exact, shown = (_quarters(each) for each in (gate.whole, gate.shown))
        is_withheld = np.isnan(shown.counts[0])
        is_rounded = not np.array_equal(exact.means, shown.means, equal_nan=True)
        means = coarse(result.means, is_rounded * gate.whole.se_outcome_scale)
        if (other := result.other_scale) is not None:
            other = np.where(is_withheld, np.nan, rounded_estimates(other, is_rounded))
        return ByRisk(np.where(is_withheld, np.nan, means), other)


BY_RISK = _ByRisk()


def _sums(rows: ScoredRows, cells: Cells) -> np.ndarray:
    assert rows.risk is not None
    terms = rows.modifiers[BASELINE_RISK].values, rows.risk.outcome, 1
    return np.array([cells.sums(rows.modifiers, rows.risk.weights * each) for each in terms])


def _on_scale(rows: ScoredRows, scale: Scale, keeps_range: bool) -> ScoredRows:
    assert rows.risk is not None and rows.risk.by_arm is not None
    numerator, denominator = scale.scores(rows.risk.by_arm.T, np.zeros((2, 1)))
    span = rows.outcome_range and scale.checked_range(rows.outcome_range)
    return replace(
        rows,
        numerator=numerator,
        denominator=denominator,
        hazard_parts=None,
        null_value=scale.null_value,
        outcome_range=span if keeps_range else None,
    )


def _quarters(findings: Findings) -> SubgroupTable:
    table = findings.get(SUBGROUPS)
    return table.take([at for at, x in enumerate(table.names) if x.modifier == BASELINE_RISK])


def tables_by_risk(findings: Findings) -> dict[str, tuple[SubgroupTable, Setup]]:
    """Return the quarters on each scale, the difference first, each with a setup to read it by."""
    setup, own = findings.setup, _quarters(findings)
    tables = {setup.scale: (own, setup)}
    if (figures := findings.get(BY_RISK).other_scale) is not None:
        table = replace(own, effect=figures[0], standard_error=figures[1], df=figures[2])
        scale = SCALES[findings.scale.counterpart]
        denominator = 1.0 if scale.has_denominators else None
        estimand = setup.estimand if findings.scale.compares_means else "risk"
        other = replace(setup, scale=scale.name, mean_denominator=denominator, estimand=estimand)
        tables[scale.name] = table, other
    return {name: tables[name] for name in SCALES if name in tables}


def by_risk_frame(findings: Findings, alpha: float) -> pd.DataFrame:
    if (model := findings.setup.risk_model) is None:
        raise UnavailableError("These results have no baseline risk. Fit with baseline_risk=True.")
    own = _quarters(findings)
    columns = {"n": own.frame(alpha, findings.setup, {}).n.to_numpy()}
    columns |= zip(("predicted", "observed"), findings.get(BY_RISK).means)
    for name, (table, setup) in tables_by_risk(findings).items():
        lower, upper = table.intervals(alpha, setup)[:2]
        columns |= {name: table.effect, f"{name}_lower": lower, f"{name}_upper": upper}
    frame = pd.DataFrame(columns, pd.Index([x.label for x in own.names], name=BASELINE_RISK))
    frame.attrs["c_statistic" if model.is_chance else "r_squared"] = model.accuracy
    return frame


def predict_risk(findings: Findings, new_data: Table) -> np.ndarray:
    if findings.fit is None or findings.setup.risk_model is None:
        raise UnavailableError(
            "These results hold no model of baseline risk, and a saved file never does. Fit from "
            "the data with baseline_risk=True."
        )
    modifiers, known = findings.fit.reader.read(new_data, [BASELINE_RISK])
    risk = np.full(len(known), np.nan)
    if modifiers is not None:
        risk[known] = modifiers[BASELINE_RISK].values
    return risk

"""Give more of the default's level to the rules that predict the outcome.

A modifier changes the outcome in one arm at least, and so as a rule in both together. In a 1:1
trial that main effect has the z-score of the interaction, and is independent of it. So it can
guide the search at no cost in size, as in Kooperberg and LeBlanc's two-stage test (2008).
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from .._core import ScoredRows, Totals, divided, row_weights, tuning
from ..policy import Choice, Combinations, Pairs, Peaks, PredictedOutcome, Tails
from ._multipliers import Multipliers
from ._plan import Plan, PlannedClass, plan_classes, with_shares_of_1
from ._tabulation import Tabulation
from .statistics._weighted import WeightedStatistic


@dataclass(frozen=True, eq=False)
class Prognosis:
    """The regression of the outcome on the modifiers' trends, the arm and the centred score c.

    Holding c fixed leaves the trends' coefficients, and the residuals' sum over any rule,
    uncorrelated with every rule's sum of c. What they pick is as if named in advance.
    """

    slopes: np.ndarray  # of the trends
    f_ratio: float  # (explained / terms) / (residual / (rows or clusters - terms))
    residuals: np.ndarray  # with the faint trends left in, since a tail or a corner causes those

    @classmethod
    def of(cls, trends: np.ndarray, rows: ScoredRows) -> "Prognosis | None":
        """`trends` has shape (terms, rows)."""
        outcome = rows.outcome if rows.imputed is None else rows.imputed
        if outcome is None or rows.treatment is None:
            return None
        weights = row_weights(rows) * ~np.isnan(outcome)
        if not weights.any():
            return None
        columns = np.vstack(
            [trends, rows.treatment, rows.moment(rows.average_effect()), np.nan_to_num(outcome)]
        )
        varies = np.ptp(columns[:, weights > 0], axis=1) > 0
        columns -= (columns @ weights / weights.sum())[:, None]
        products = (columns * weights) @ columns.T
        inverse_spreads = divided(np.ones(len(columns)), np.sqrt(products.diagonal()) * varies)
        correlations, count = products * np.outer(inverse_spreads, inverse_spreads), len(trends)
        # The ridge settles a category's levels, which add up to a constant.
        ridged = correlations[:-1, :-1] + 1e-6 * np.eye(count + 2)
        slopes = np.linalg.solve(ridged, correlations[:-1, -1])
        residual = max(1 - slopes @ correlations[:-1, -1], 1e-3)
        explained = slopes[:count] @ correlations[:count, :count] @ slopes[:count]
        n_units = weights.sum() ** 2 / (weights @ weights)
        if rows.clusters is not None:
            n_units = min(n_units, len(np.unique(rows.clusters)))
        precision = (n_units - count) / residual
        is_faint = slopes**2 * precision < tuning.CLEAR_TREND_Z**2
        is_faint[count:] = False
        slopes *= inverse_spreads[:-1]
        residuals = columns[-1] * inverse_spreads[-1] - (slopes * ~is_faint) @ columns[:-1]
        return cls(slopes[:count], explained / count * precision, residuals)


def with_prognosis(plan: Plan, rows: ScoredRows, totals: Totals) -> tuple[PlannedClass, ...]:
    classes, follow_ups = plan.classes, (each.search.follow_up for each in plan.classes)
    trends = next((each for each in follow_ups if isinstance(each, Combinations)), None)
    if trends is None or len(trends.bins) < 2 or not plan.options.method.has_default_classes:
        return classes
    if (prognosis := Prognosis.of(trends.rule_values(rows.modifiers), rows)) is None:
        return classes
    if _is_unbiased(rows, plan, totals):
        z = _z_scores_of_shapes(plan, rows, totals, prognosis.residuals)
        classes = with_shares_of_1([_favouring(x, z[x]) if x in z else x for x in classes])
    if prognosis.f_ratio <= tuning.LEAST_PROGNOSTIC_F:
        return classes
    choice = Choice(PredictedOutcome(trends, prognosis.slopes), list(plan.modifiers), 1, 1)
    (added,) = plan_classes([choice], plan.modifiers, plan.options)
    others = (each.with_part_of_its_share(1 - tuning.PROGNOSTIC_SHARE) for each in classes)
    return (*others, added.with_part_of_its_share(tuning.PROGNOSTIC_SHARE))


def _is_unbiased(rows: ScoredRows, plan: Plan, totals: Totals) -> bool:
    """Say whether the scores are right whatever the outcome model misses.

    Otherwise the shapes that predict the outcome are just where their bias would gather.
    """
    is_randomised = "propensity" in rows.given or totals.grouping.is_randomised
    is_complete = rows.outcome_range is not None and rows.outcome_range.is_complete
    needs_no_model = plan.options.scale.is_collapsible and not totals.has_exposure
    return is_randomised and is_complete and needs_no_model


def _z_scores_of_shapes(
    plan: Plan, rows: ScoredRows, totals: Totals, residuals: np.ndarray
) -> dict[PlannedClass, np.ndarray]:
    """Treat the outcome's residuals as the quantitative test does the scores."""
    shapes = tuple(x for x in plan.classes if isinstance(x.policy, Tails | Peaks | Pairs))
    units = plan.multipliers
    if rows.clusters is None:  # nothing is drawn, so one block will do
        units = Multipliers(units.kind, units.seed, n_units=1, block_key=0)
    outcomes = ScoredRows(
        residuals, rows.modifiers, weights=rows.weights, clusters=rows.clusters, keys=rows.keys
    )
    totals = replace(totals, n_treated=None)
    tabulation = Tabulation(outcomes, totals, 0.0, replace(plan, classes=shapes, multipliers=units))
    statistics = {
        x: WeightedStatistic(x, tabulation.plain(x), plan.options, totals) for x in shapes
    }
    return {
        planned: np.multiply(*each.contrasts(penalised=False))
        for planned, each in statistics.items()
    }


def _favouring(planned: PlannedClass, z: np.ndarray) -> PlannedClass:
    """Give half of a class's weight to its rules that pass a weighted Bonferroni test.

    If none does, it gives up half of its share of the quantitative test's level.
    """
    assert planned.search.rule_weights is not None and planned.quantitative_share is not None
    weights = planned.search.rule_weights / planned.search.rule_weights.sum()
    predicts = 2 * ndtr(-np.abs(z)) <= tuning.PROGNOSTIC_LEVEL * weights
    if not predicts.any():
        return replace(planned, quantitative_share=planned.quantitative_share / 2)
    search = copy.copy(planned.search)
    search.rule_weights = weights * (1 + predicts / weights[predicts].sum())
    return replace(planned, search=search, typical_z=tuning.TYPICAL_Z)

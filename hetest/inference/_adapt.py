"""Settle the parts of a plan that depend on the outcomes: their noise, and what predicts them."""

from dataclasses import replace

import numpy as np

from .._core import (
    ScoredRows,
    Source,
    Variables,
    divided,
    row_weights,
    single_threaded_blas,
    tuning,
)
from ..policy import Choice, Combinations, PredictedOutcome
from ._options import FitOptions
from ._plan import Plan, PlannedClass, plan_classes
from ._precision import fit_precision


def adapt_plan(plan: Plan, source: Source[ScoredRows]) -> Plan:
    with single_threaded_blas():
        classes = _with_predicted_outcome(plan, source.pilot())
        classes = adapt_classes(classes, source.pilot(), plan.modifiers, plan.options)
    return replace(plan, classes=classes)


def _with_predicted_outcome(plan: Plan, rows: ScoredRows) -> tuple[PlannedClass, ...]:
    """Add to the default the combination of the modifiers that best predicts the outcome."""
    follow_ups = (each.search.follow_up for each in plan.classes)
    trends = next((each for each in follow_ups if isinstance(each, Combinations)), None)
    if trends is None or len(trends.bins) < 2 or not plan.options.method.has_default_classes:
        return plan.classes
    coefficients = _prognostic_coefficients(trends.rule_values(rows.modifiers), rows)
    if coefficients is None:
        return plan.classes
    choice = Choice(PredictedOutcome(trends, coefficients), list(plan.modifiers), 1, 1)
    (added,) = plan_classes([choice], plan.modifiers, plan.options)
    others = (each.with_part_of_its_share(1 - tuning.PROGNOSTIC_SHARE) for each in plan.classes)
    return (*others, added.with_part_of_its_share(tuning.PROGNOSTIC_SHARE))


def _prognostic_coefficients(trends: np.ndarray, rows: ScoredRows) -> np.ndarray | None:
    """Regress the outcome on the trends (terms, rows), the arm and the centred score c.

    Holding c fixed leaves the trends' coefficients uncorrelated with every rule's sum of c, so the
    combination can be tested as if it had been named in advance. None if they predict too little:
    F = (explained / terms) / (residual / (units - terms)), where a unit is a row or a cluster.
    """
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
    residual = 1 - slopes @ correlations[:-1, -1]
    explained = slopes[:count] @ correlations[:count, :count] @ slopes[:count]
    n_units = weights.sum() ** 2 / (weights @ weights)
    if rows.clusters is not None:
        n_units = min(n_units, len(np.unique(rows.clusters)))
    if explained * (n_units - count) <= tuning.LEAST_PROGNOSTIC_F * count * max(residual, 1e-3):
        return None
    return (slopes * inverse_spreads[:-1])[:count]


def adapt_classes(
    classes: tuple[PlannedClass, ...], rows: ScoredRows, modifiers: Variables, options: FitOptions
) -> tuple[PlannedClass, ...]:
    """Add a copy of each class that weights rows by precision, if the noise is uneven."""
    method = options.method
    trusts_squares = rows.propensity is not None or abs(_skewness(rows)) <= tuning.MOST_SKEWNESS
    if not trusts_squares and method.weighting is None:
        classes = tuple(
            replace(each, weighting="pooled") if each.weighting == "local" else each
            for each in classes
        )
    wanted = method.weights_by_precision and (trusts_squares or method.insists_on_precision)
    if not wanted or (precision := fit_precision(rows, modifiers)) is None:
        return classes
    # An effect on a risk or a count tends to grow with its variance. 1 / sd lies midway between
    # the best weights for such an effect, which are even, and those for one that does not grow.
    has_ties = rows.outcome_range is not None and rows.outcome_range.has_ties
    if method.tempers_precision and has_ties and not rows.has_denominators:
        precision = replace(precision, power=0.5)
    plain = (each.with_part_of_its_share(1 - method.precision_share) for each in classes)
    precise = (each.with_part_of_its_share(method.precision_share) for each in classes)
    return (*plain, *(replace(each, precision=precision) for each in precise))


def _skewness(rows: ScoredRows) -> float:
    """Without the arms, a skewed score's square cannot be told apart from its sign."""
    weights = row_weights(rows)
    centred = weights * rows.moment(rows.average_effect())
    return float(np.mean((centred / (centred.std() or 1)) ** 3))

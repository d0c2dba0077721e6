"""Settle the parts of a plan that depend on how noisy the scores are."""

from dataclasses import replace

import numpy as np

from .._core import ScoredRows, Source, Variables, row_weights
from ._options import FitOptions
from ._plan import Plan, PlannedClass
from ._precision import fit_precision

# Where the weights help they help much, and where the effect lies in the noise they waste it.
_PRECISE_SHARE = 1 / 3
_SKEWED = 1.0  # which is 0.2 in the sum over 25 rows, as for redrawing


def adapt_plan(plan: Plan, source: Source[ScoredRows]) -> Plan:
    classes = adapt_classes(plan.classes, source.pilot(), plan.modifiers, plan.options)
    return replace(plan, classes=classes)


def adapt_classes(
    classes: tuple[PlannedClass, ...], rows: ScoredRows, modifiers: Variables, options: FitOptions
) -> tuple[PlannedClass, ...]:
    """Add a copy of each class that weights rows by precision, if the noise is uneven."""
    method = options.method
    trusts_squares = rows.propensity is not None or abs(_skewness(rows)) <= _SKEWED
    if not trusts_squares and method.weighting is None:
        classes = tuple(
            replace(each, weighting="pooled") if each.weighting == "local" else each
            for each in classes
        )
    wanted = method.weights_by_precision and (trusts_squares or method.insists_on_precision)
    if not wanted or (precision := fit_precision(rows, modifiers)) is None:
        return classes
    plain = (each.with_part_of_its_share(1 - _PRECISE_SHARE) for each in classes)
    precise = (each.with_part_of_its_share(_PRECISE_SHARE) for each in classes)
    return (*plain, *(replace(each, precision=precision) for each in precise))


def _skewness(rows: ScoredRows) -> float:
    """Without the arms, a skewed score's square cannot be told apart from its sign."""
    weights = row_weights(rows)
    centred = weights * rows.moment(rows.average_effect())
    return float(np.mean((centred / (centred.std() or 1)) ** 3))

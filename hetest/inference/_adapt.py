"""Settle the parts of a plan that depend on the outcomes: what predicts them, and their noise."""

from dataclasses import replace

from .._core import ScoredRows, Source, Totals, Variables, row_weights, tuning
from ._options import FitOptions
from ._plan import Plan, PlannedClass
from ._precision import fit_precision
from ._prognosis import with_prognosis
from .statistics._skewness import skewness


def adapt_plan(plan: Plan, source: Source[ScoredRows], totals: Totals) -> Plan:
    classes = with_prognosis(plan, source.pilot(), totals)
    classes = adapt_classes(classes, source.pilot(), plan.modifiers, plan.options)
    return replace(plan, classes=classes)


def adapt_classes(
    classes: tuple[PlannedClass, ...], rows: ScoredRows, modifiers: Variables, options: FitOptions
) -> tuple[PlannedClass, ...]:
    """Add a copy of each class that weights rows by precision, if the noise is uneven."""
    method = options.method
    trusts_squares = _can_trust_squares(rows)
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


def _can_trust_squares(rows: ScoredRows) -> bool:
    """Without the arms, a skewed score's square cannot be told apart from its sign."""
    if rows.propensity is not None:
        return True
    centred = row_weights(rows) * rows.moment(rows.average_effect())
    return abs(skewness(centred)) <= tuning.MOST_SKEWNESS

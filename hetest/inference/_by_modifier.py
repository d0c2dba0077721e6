"""Test each modifier alone on the shared draws, and adjust for testing them all."""

from dataclasses import replace

import numpy as np

from ._adapt import adapt_classes
from ._bootstrap import Bootstrap
from ._class_test import calibrated_counts, step_down
from ._plain import NULLS, QUANTITATIVE
from ._plan import PlannedClass, check_cost, choose_classes, plan_classes


def pvalues_by_modifier(bootstrap: Bootstrap) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a row a modifier, and the modifiers on which no rule qualified.

    A row has four raw p-values, ordered as in the results, and then the adjusted ones.
    """
    plan = bootstrap.plan
    groups = [_classes_for(bootstrap, name) for name in plan.modifiers.names]
    separate = replace(plan, classes=tuple(planned for group in groups for planned in group))
    check_cost(separate, bootstrap.totals.n_rows)
    alone = Bootstrap(bootstrap.source, bootstrap.totals, bootstrap.resolution, separate)
    class_tests = alone.class_tests(plan.options.delta)
    raw, adjusted = [], []
    for null in NULLS:
        tests = dict(zip((member.planned for member in alone.members_of(null)), class_tests[null]))
        by_modifier = ([tests[each] for each in group if each in tests] for group in groups)
        counts = np.array([calibrated_counts(classes) for classes in by_modifier])
        raw.append(counts[:, 0] / counts.shape[1])
        adjusted.append(step_down(counts))
    # True qualitative nulls all lie on the side of delta where the average effect is, so the
    # larger of the two adjusted p-values keeps the family-wise level.
    columns = [column for p in (raw, adjusted) for column in (p[0], np.maximum(*p[1:]), *p[1:])]
    tested = {
        member.planned
        for member in alone.members_of(QUANTITATIVE)
        if member.statistic.has_a_contrast
    }
    untested = (
        name for name, group in zip(plan.modifiers.names, groups) if tested.isdisjoint(group)
    )
    return np.column_stack(columns), tuple(untested)


def _classes_for(bootstrap: Bootstrap, name: str) -> tuple[PlannedClass, ...]:
    plan = bootstrap.plan
    alone = plan.modifiers.select([plan.modifiers[name]])
    usable = [
        replace(choice, policy=policy)
        for choice in choose_classes(plan.options, alone)
        if choice.modifiers
        and (policy := choice.policy.for_one_modifier(choice.modifiers[0], plan.modifiers))
        is not None
    ]
    if not usable:
        raise ValueError(
            f"by_modifier() found no rule in {plan.classes[0].label} that reads {name!r} alone. "
            "Fit with policy='auto' to test each modifier."
        )
    classes = plan_classes(usable, alone, plan.options)
    # Weights from other modifiers would change what it means for this one not to matter.
    return adapt_classes(classes, bootstrap.source.pilot(), alone, plan.options)

"""Test each modifier alone on the shared draws, and adjust for testing them all."""

from dataclasses import replace

import numpy as np

from ._engine import Engine
from ._evidence import calibrated_counts, step_down
from ._plan import Planned, check_cost, choose_classes, plan_classes
from ._solved import KINDS


def pvalues_by_modifier(engine: Engine) -> np.ndarray:
    """Return a row a modifier: four raw p-values, ordered as in the results, then the adjusted."""
    plan = engine.plan
    groups = [_classes_for(engine, name) for name in plan.modifiers.names]
    separate = replace(plan, classes=tuple(planned for group in groups for planned in group))
    check_cost(separate, engine.profile.n_rows)
    evidence = Engine(engine.source, engine.profile, engine.resolution, separate).evidence(
        plan.options.delta
    )
    ends = np.cumsum([len(group) for group in groups])
    raw, adjusted = [], []
    for kind in KINDS:
        counts = np.array(
            [calibrated_counts(evidence[kind][end - len(g) : end]) for g, end in zip(groups, ends)]
        )
        raw.append(counts[:, 0] / counts.shape[1])
        adjusted.append(step_down(counts))
    # True qualitative nulls all lie on the side of delta where the average effect is, so the
    # larger of the two adjusted p-values keeps the family-wise level.
    return np.column_stack(
        [column for p in (raw, adjusted) for column in (p[0], np.maximum(*p[1:]), *p[1:])]
    )


def _classes_for(engine: Engine, name: str) -> tuple[Planned, ...]:
    plan = engine.plan
    alone = plan.modifiers.select([plan.modifiers[name]])
    choices = choose_classes(plan.options.policies, alone)
    narrowed = [
        (policy.for_one_modifier(alone.items[0], plan.modifiers), items)
        for policy, items in choices
        if items
    ]
    usable = [(policy, items) for policy, items in narrowed if policy is not None]
    if not usable:
        raise ValueError(
            f"by_modifier() found no rule in {plan.classes[0].label} that reads {name!r} alone. "
            "Fit with policy='auto' to test each modifier."
        )
    return plan_classes(usable, alone, plan.options)

"""Test each modifier alone on the shared draws, and adjust for testing them all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ._adapt import adapt_classes
from ._bootstrap import Bootstrap
from ._class_test import calibrated_counts, step_down
from ._plain import QUANTITATIVE, SIDES
from ._plan import PlannedClass, check_cost, choose_classes, plan_classes


class ModifierTests:
    """The one-sided tests cost the most, and are run only when the whole table is asked for."""

    def __init__(self, fit: Bootstrap) -> None:
        self.names = fit.plan.modifiers.names
        self._groups = [_classes_for(fit, name) for name in self.names]
        plan = replace(fit.plan, classes=tuple(each for group in self._groups for each in group))
        check_cost(plan, fit.totals.n_rows)
        self._alone = Bootstrap(fit.source, fit.totals, fit.resolution, plan)

    def _pvalues(self, nulls: Sequence[str]) -> np.ndarray:
        """Return raw and adjusted p-values, shape (nulls, 2, modifiers)."""
        found = []
        for null, tests in self._alone.class_tests(self._alone.plan.options.delta, nulls).items():
            of_class = dict(zip((member.planned for member in self._alone.members_of(null)), tests))
            groups = ([of_class[x] for x in group if x in of_class] for group in self._groups)
            counts = np.array([calibrated_counts(classes) for classes in groups])
            found.append([counts[:, 0] / counts.shape[1], step_down(counts)])
        return np.array(found)

    @cached_property
    def _quantitative(self) -> np.ndarray:
        return self._pvalues([QUANTITATIVE])[0]

    @property
    def adjusted_quantitative(self) -> np.ndarray:
        return self._quantitative[1]

    @cached_property
    def table(self) -> np.ndarray:
        """A row a modifier: four raw p-values, ordered as in the results, then adjusted ones."""
        positive, negative = self._pvalues(SIDES)
        # True qualitative nulls all lie on the side of delta where the average effect is, so the
        # larger of the two adjusted p-values keeps the family-wise level.
        tests = self._quantitative, np.maximum(positive, negative), positive, negative
        return np.column_stack([*(raw for raw, _ in tests), *(adjusted for _, adjusted in tests)])

    @cached_property
    def untested(self) -> tuple[str, ...]:
        """The modifiers on which no rule qualified."""
        members = self._alone.members_of(QUANTITATIVE)
        tested = {member.planned for member in members if member.statistic.has_a_contrast}
        return tuple(x for x, group in zip(self.names, self._groups) if tested.isdisjoint(group))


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

"""Test each modifier alone on the shared draws, and adjust for testing them all."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..inference import (
    QUANTITATIVE,
    SIDES,
    TESTS,
    Analysis,
    Bootstrap,
    Findings,
    Fit,
    PlannedClass,
    adapt_classes,
    calibrated_counts,
    check_cost,
    choose_classes,
    plan_classes,
    step_down,
)


class _ModifierTests:
    """The one-sided tests cost the most, and are run only when the whole table is asked for."""

    def __init__(self, fit: Fit) -> None:
        self._groups = [_classes_for(fit, name) for name in fit.modifiers.names]
        plan = replace(
            fit.bootstrap.plan, classes=tuple(x for group in self._groups for x in group)
        )
        check_cost(plan, fit.totals.n_rows)
        joint = fit.bootstrap
        self._alone = Bootstrap(fit.source, fit.totals, joint.resolution, plan, joint.tables)
        components = self._alone.components_of(QUANTITATIVE)
        tested = {each.planned for each in components if each.statistic.has_a_contrast}
        self._is_untested = [tested.isdisjoint(group) for group in self._groups]

    def pvalues(self, nulls: Sequence[str]) -> np.ndarray:
        """Return raw and adjusted p-values, shape (nulls, 2, modifiers); NaN if untested."""
        found, by_null = [], self._alone.class_tests(self._alone.plan.options.delta, nulls)
        for null in nulls:
            planned = (component.planned for component in self._alone.components_of(null))
            of_class = dict(zip(planned, by_null.pop(null)))
            # A test is let go once it is ranked, so that the next one takes its memory.
            groups = ([of_class.pop(x) for x in group if x in of_class] for group in self._groups)
            counts = np.array([calibrated_counts(classes) for classes in groups])
            found.append([counts[:, 0] / counts.shape[1], step_down(counts)])
        return np.where(self._is_untested, np.nan, found)

    @cached_property
    def quantitative(self) -> np.ndarray:
        return self.pvalues([QUANTITATIVE])[0]


class _ByModifier(Analysis[np.ndarray]):
    """A row a modifier: four raw p-values, ordered as in the results, then adjusted ones."""

    key, result_type, may_fail = "by_modifier", np.ndarray, True

    def compute(self, findings: Findings) -> np.ndarray:
        alone = findings.live.shared(_ModifierTests)
        positive, negative = alone.pvalues(SIDES)
        # True qualitative nulls all lie on the side of delta where the average effect is, so the
        # larger of the two adjusted p-values keeps the family-wise level.
        tests = alone.quantitative, np.maximum(positive, negative), positive, negative
        return np.column_stack([*(raw for raw, _ in tests), *(adjusted for _, adjusted in tests)])

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [()] * _has_own_tests(findings)


BY_MODIFIER = _ByModifier()


def _has_own_tests(findings: Findings) -> bool:
    return len(findings.setup.modifiers) > 1 and not findings.setup.is_untested


def by_modifier(findings: Findings) -> pd.DataFrame:
    names = findings.setup.labels.modifiers
    table = np.tile(findings.pvalues.mask([findings.setup.is_untested] * 4), (len(names), 2))
    table = findings.get(BY_MODIFIER) if _has_own_tests(findings) else table
    columns = [*TESTS, *(f"{name}_adjusted" for name in TESTS)]
    return pd.DataFrame(table, pd.Index(names, name="modifier"), columns, copy=True)


def both_pvalues(findings: Findings) -> dict[str, np.ndarray]:
    """Return each modifier's quantitative p-value, adjusted and not.

    There are none if the class's rules cannot be taken apart by modifier.
    """
    try:
        if findings.fit is None or not _has_own_tests(findings):
            pvalues = by_modifier(findings)[["quantitative_adjusted", "quantitative"]].to_numpy()
        else:
            pvalues = findings.fit.shared(_ModifierTests).quantitative[::-1].T
    except ValueError:
        return {}
    return dict(zip(findings.setup.labels.modifiers, pvalues))


def modifier_pvalues(findings: Findings) -> dict[str, float]:
    """Return each tested modifier's adjusted quantitative p-value."""
    return {name: float(p) for name, (p, _) in both_pvalues(findings).items() if not np.isnan(p)}


def untested(findings: Findings) -> list[str]:
    """Name the modifiers on which no rule qualified."""
    return [name for name, (p, _) in both_pvalues(findings).items() if np.isnan(p)]


def _classes_for(fit: Fit, name: str) -> tuple[PlannedClass, ...]:
    plan = fit.bootstrap.plan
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
            f"by_modifier() found no rule in {plan.classes[0].policy!r} that reads {name!r} alone. "
            "Fit with policy='auto' to test each modifier."
        )
    classes = plan_classes(usable, alone, plan.options)
    # Weights from other modifiers would change what it means for this one not to matter.
    return adapt_classes(classes, fit.source.pilot(), alone, plan.options)

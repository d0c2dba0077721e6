"""Several arms against one control: draws that they share, and p-values adjusted over them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Level, Sample, sum_now
from ..design import Design
from ._class_test import calibrated_counts, holm, step_down
from ._findings import TESTS, Findings
from ._multipliers import SharedUnits, choose_multipliers
from ._plan import Plan, check_cost
from .statistics._plain import NULLS, SIDES


def with_shared_draws(plans: Sequence[Plan], designs: Sequence[Design]) -> list[Plan]:
    options = plans[0].options
    most = min(plan.most_units for plan in plans)
    if options.method.multipliers == "given":
        raise ValueError(
            "With several arms, multipliers must be 'auto', 'rademacher' or 'gaussian'."
        )
    count = max(design.totals.n_clusters or design.totals.n_rows for design in designs)
    shared = SharedUnits(count, np.empty(0))
    if count <= most or not options.method.allows_blocks:
        keys = np.unique(np.concatenate([_keys(design) for design in designs]))
        shared = SharedUnits(len(keys), keys)
    found = []
    for arm, (plan, design) in enumerate(zip(plans, designs)):
        rows = replace(design.source.pilot(), modifiers=plan.modifiers)
        multipliers = choose_multipliers(options, design.totals, rows, most, shared)
        found.append(replace(plan, multipliers=multipliers, arm=arm))
        check_cost(found[-1], design.totals.n_rows)
    return found


def _keys(design: Design) -> np.ndarray:
    return np.concatenate(sum_now(design.source, _distinct_keys))


def _distinct_keys(sample: Sample) -> list[np.ndarray]:
    assert sample.keys is not None
    return [np.unique(sample.keys)]


@dataclass(frozen=True, eq=False)
class ArmFindings:
    by_arm: dict[Level, Findings]
    adjusted: np.ndarray  # a row an arm, and a column for each of TESTS

    @classmethod
    def of(cls, by_arm: dict[Level, Findings]) -> "ArmFindings":
        return cls(by_arm, _adjusted(list(by_arm.values())))

    @property
    def pvalues(self) -> pd.DataFrame:
        table = np.c_[[each.pvalues for each in self.by_arm.values()], self.adjusted]
        columns = [*TESTS, *(f"{name}_adjusted" for name in TESTS)]
        return pd.DataFrame(table, pd.Index(list(self.by_arm), name="arm"), columns)


def _adjusted(fits: Sequence[Findings]) -> np.ndarray:
    """Apply Westfall and Young's step-down to each null.

    One arm's qualitative null may hold because nobody is above delta, and another's because nobody
    is below. No one set of draws covers every such mix, so that test gets Holm's adjustment.
    """
    by_null = {
        null: step_down(np.array([calibrated_counts(fit.class_tests[null]) for fit in fits]))
        for null in NULLS
    }
    pvalues = np.array([fit.qualitative.pvalue for fit in fits])
    by_null["qualitative"] = np.max([holm(pvalues), *(by_null[side] for side in SIDES)], axis=0)
    return np.column_stack([by_null[test] for test in TESTS])

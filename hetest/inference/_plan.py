"""Lay the policy classes over the modifiers, and refuse what would cost too much."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core import Sample, Source, Totals, Variable, Variables, listing
from ..exceptions import CostLimitError
from ..policy import Cells, Choice, EachRow, PolicyClass, Search, default_classes
from ._multipliers import Multipliers, choose_multipliers
from ._options import FitOptions

MOST_OPERATIONS = 1e12
MOST_SPARSE_ENTRIES = 5e7
MOST_DENSE_ENTRIES = 4e7
_SLOW_TO_PLAN = 1e8  # rows times modifiers squared


@dataclass(frozen=True, eq=False)
class PlannedClass:
    """One class, ready to run."""

    label: str
    cheaper: str
    search: Search
    cells: tuple[Cells, ...]
    weighting: str
    recenter: bool

    @property
    def lists(self) -> bool:
        return self.weighting != "none" or self.recenter

    @property
    def cost(self) -> float:
        """Rough operations for one draw, given its cell sums."""
        solve = max(self.search.cost, sum(cells.n_cells for cells in self.cells))
        scaling = 8 * self.search.n_rules if self.lists else 0
        return solve * (2 if self.search.with_complements else 3) + scaling


@dataclass(frozen=True, eq=False)
class Plan:
    options: FitOptions
    modifiers: Variables
    multipliers: Multipliers
    classes: tuple[PlannedClass, ...]

    @property
    def cells(self) -> list[Cells]:
        shared = {cells.key: cells for planned in self.classes for cells in planned.cells}
        return list(shared.values())

    def is_dense(self, n_rows: int) -> bool:
        """Say whether the table of cells by units is better held as a dense array."""
        cells = self.cells
        size = sum(each.n_cells for each in cells) * self.multipliers.n_units
        entries = sum(each.per_row for each in cells) * n_rows
        if not self.modifiers.complete:
            return True
        by_chunk = not any(each.needs_all_rows for each in cells)
        return by_chunk and size <= min(MOST_DENSE_ENTRIES, 12 * entries)

    def table_cost(self, n_rows: int) -> float:
        """Rough operations for one draw's cell sums."""
        if self.is_dense(n_rows):
            return (2 + sum(cells.n_cells for cells in self.cells) / 10) * self.multipliers.n_units
        return (2 + sum(cells.per_row for cells in self.cells)) * n_rows


def make_plan(source: Source[Sample], totals: Totals, options: FitOptions) -> Plan:
    in_memory = isinstance(source, Sample)
    rows = source if isinstance(source, Sample) else source.pilot()
    modifiers = replace(rows.modifiers, complete=in_memory)
    multipliers = choose_multipliers(options, totals, rows, in_memory)
    if options.policies is None and len(rows) * len(modifiers.items) ** 2 > _SLOW_TO_PLAN:
        # The default's cost does not depend on where its cuts fall, so a few rows can refuse it.
        few = modifiers.take(slice(0, None, len(rows) // 500 + 1))
        rehearsal = plan_classes(default_classes(few), few, options)
        check_cost(Plan(options, few, multipliers, rehearsal), totals.n_rows)
    choices = choose_classes(options.policies, modifiers)
    _check_all_used(choices, modifiers)
    plan = Plan(options, modifiers, multipliers, plan_classes(choices, modifiers, options))
    check_cost(plan, totals.n_rows)
    return plan


def choose_classes(policies: Sequence[PolicyClass] | None, modifiers: Variables) -> list[Choice]:
    if policies is None:
        return default_classes(modifiers)
    return [(policy, [item for item in modifiers if policy.accepts(item)]) for policy in policies]


def _check_all_used(choices: list[Choice], modifiers: Variables) -> None:
    used = {item.name for _, items in choices for item in items}
    stranded = [(p, list(modifiers)) for p, items in choices if not items]
    unused = [item for item in modifiers if item.name not in used]
    if unused or stranded:
        policy, items = (choices[0][0], unused) if unused else stranded[0]
        raise ValueError(
            f"{policy!r} cannot use the modifier {listing(item.name for item in items)}, "
            f"which is {_kind(items[0])}. Use policy='auto' or Tree(), which take any mix, or "
            "a list such as [Threshold(), Subgroups()] with a class for each kind."
        )


def _kind(item: Variable) -> str:
    return f"categorical with {len(item.levels)} levels" if item.levels else "numeric"


def plan_classes(
    choices: list[Choice], modifiers: Variables, options: FitOptions
) -> tuple[PlannedClass, ...]:
    planned = []
    for policy, items in choices:
        search = policy.search(modifiers.select(items))
        if not isinstance(search, Search):
            raise TypeError(f"{type(policy).__name__}.search must return a hetest.policy.Search.")
        can_list = search.n_rules > 0
        # The default may hold a class that has no rule on these data, such as a two-bin interval.
        if options.policies is None and not can_list and len(choices) > 1:
            continue
        weighting = options.variance_weighting
        if weighting == "auto":
            weighting = "pooled" if can_list else "none"
        recenter = weighting != "none" if options.recenter == "auto" else bool(options.recenter)
        if not can_list and (weighting != "none" or recenter):
            asked = f"variance_weighting={weighting!r}" if weighting != "none" else "recenter=True"
            raise ValueError(
                f"{asked} needs a class that can list its rules, and {policy!r} cannot on these "
                f"data. Leave the option at 'auto', or use {policy.cheaper}."
            )
        cells = search.cells or (EachRow(len(modifiers)),)
        if not modifiers.complete and any(each.needs_all_rows for each in cells):
            raise ValueError(
                f"{policy!r} needs every row at once, so it cannot run on a Dask frame. "
                f"Use {policy.cheaper}."
            )
        planned.append(
            PlannedClass(repr(policy), policy.cheaper, search, cells, weighting, recenter)
        )
    return tuple(planned)


def check_cost(plan: Plan, n_rows: int) -> None:
    worst = max(plan.classes, key=lambda p: p.cost + n_rows * sum(c.per_row for c in p.cells))
    label, fix = worst.label, worst.cheaper
    if plan.options.policies is None:
        label = f"policy='auto' with {len(plan.modifiers.items)} modifiers"
        fix = "fewer modifiers, or policy=Threshold(cuts=9)"
    if plan.is_dense(n_rows):
        entries = sum(cells.n_cells for cells in plan.cells) * plan.multipliers.n_units
        limit = MOST_DENSE_ENTRIES
    else:
        entries, limit = sum(cells.per_row for cells in plan.cells) * n_rows, MOST_SPARSE_ENTRIES
    if entries > limit:
        raise CostLimitError(
            f"{label} on {n_rows:,} rows needs a table of {entries:.1e} entries, and the "
            f"memory limit is {limit:.0e}. Use {fix}."
        )
    each_draw = plan.table_cost(n_rows) + sum(planned.cost for planned in plan.classes)
    if (operations := each_draw * plan.options.n_boot) > MOST_OPERATIONS:
        affordable = 10 ** int(np.log10(MOST_OPERATIONS / each_draw)) - 1
        fewer = f", or n_boot={affordable}" if affordable >= 999 else ""
        raise CostLimitError(
            f"{label} on {n_rows:,} rows with {plan.options.n_boot:,} draws would take "
            f"about {operations:.1e} operations, and the limit is {MOST_OPERATIONS:.0e} (a "
            f"quarter of an hour on one core). Use {fix}{fewer}."
        )

"""Lay the policy classes over the modifiers, and refuse what would cost too much."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core import (
    Sample,
    ScoredRows,
    Source,
    Totals,
    Variable,
    Variables,
    all_rows,
    listing,
    single_threaded_blas,
)
from ..exceptions import CostLimitError
from ..policy import (
    MOST_PAIRS,
    Cells,
    Choice,
    EachRow,
    PolicyClass,
    RuleCells,
    Search,
    default_classes,
)
from ._multipliers import LARGE_UNITS, N_BLOCKS, Multipliers, choose_multipliers
from ._options import FitOptions
from ._precision import Precision

MOST_OPERATIONS = 1e12  # a quarter of an hour on one core
MOST_SPARSE_ENTRIES = 5e7  # limits on memory
MOST_DENSE_ENTRIES = 4e7
_QUICK_ENTRIES, _ROOMY_ENTRIES = 2**20, 2.1e7  # in a table of cells by units
_ENOUGH_BLOCKS, _FEWEST_BLOCKS = 2048, 1024  # errors of 1.6% and 2.2% in the draws' spread
_WIDE, _MOST_WIDE_VALUES = 150, 2e7  # modifiers; and past that many, rows times modifiers


@dataclass(frozen=True, eq=False)
class PlannedClass:
    """One class, ready to run."""

    policy: PolicyClass
    search: Search
    cells: tuple[Cells, ...]
    weighting: str
    recenter: bool
    quantitative_share: float | None  # of the level; None where classes are combined as equals
    one_sided_share: float | None
    typical_z: float  # at which a rule's weight is its share of the class's level
    precision: "Precision | None" = None

    @property
    def kind(self) -> str:
        return type(self.policy).__name__

    @property
    def lists(self) -> bool:
        return self.weighting != "none" or self.recenter or self.search.follow_up is not None

    @property
    def has_sides(self) -> bool:
        """Whether the one-sided tests search these very rules."""
        return self.search.follow_up is None and self.one_sided_share != 0

    def with_part_of_its_share(self, part: float) -> "PlannedClass":
        if self.quantitative_share is None or self.one_sided_share is None:
            return self
        return replace(
            self,
            quantitative_share=part * self.quantitative_share,
            one_sided_share=part * self.one_sided_share,
        )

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
    most_units: int = LARGE_UNITS
    arm: int | None = None  # its number, if it is one of several

    @functools.cached_property
    def sided_cells(self) -> list[Cells]:
        return _distinct_cells([planned for planned in self.classes if planned.has_sides])

    @functools.cached_property
    def shared_cells(self) -> list[Cells]:
        """Those of the one-sided tests' classes that have any in common with the other test."""
        contrasts = _distinct_cells([x for x in self.classes if x.quantitative_share != 0])
        keys = {cells.key for cells in contrasts}
        sided = (x for x in self.classes if x.has_sides)
        return _distinct_cells([x for x in sided if any(cells.key in keys for cells in x.cells)])

    @functools.cached_property
    def cells(self) -> list[Cells]:
        every = *self.shared_cells, *self.sided_cells, *_distinct_cells(self.classes)
        return list({cells.key: cells for cells in every}.values())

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


def _distinct_cells(classes: Sequence[PlannedClass]) -> list[Cells]:
    return list({cells.key: cells for planned in classes for cells in planned.cells}.values())


def plan_for(
    choices: list[Choice], rows: Sample | ScoredRows, totals: Totals, options: FitOptions
) -> Plan:
    """`rows` are all of them, or a pilot whose modifiers are marked as not complete."""
    with single_threaded_blas():
        classes = plan_classes(choices, rows.modifiers, options)
    most_units = _most_units(classes, options)
    multipliers = choose_multipliers(options, totals, rows, most_units)
    plan = Plan(options, rows.modifiers, multipliers, classes, most_units)
    check_cost(plan, totals.n_rows)
    return plan


def make_plan(source: Source[Sample], totals: Totals, options: FitOptions) -> Plan:
    rows = all_rows(source) or source.pilot()
    modifiers = replace(rows.modifiers, complete=source.in_memory)
    rows = replace(rows, modifiers=modifiers)
    checked = functools.partial(plan_for, rows=rows, totals=totals, options=options)
    if not options.method.has_default_classes:
        choices = choose_classes(options, modifiers)
        _check_all_used(choices, modifiers)
        return checked(choices)
    if (count := len(modifiers.items)) > _WIDE and count * totals.n_rows >= _MOST_WIDE_VALUES:
        raise CostLimitError(
            f"policy='auto' with {count} modifiers takes fewer than "
            f"{_MOST_WIDE_VALUES / count:,.0f} rows, and there are {totals.n_rows:,}. Use "
            f"{_WIDE} modifiers or fewer, or policy=Threshold(cuts=9)."
        )
    for most_pairs in (MOST_PAIRS, 300, 45):  # fewer only if a multiplier a row leaves no room
        with contextlib.suppress(CostLimitError):
            return checked(default_classes(modifiers, most_pairs))
    return checked(default_classes(modifiers, most_pairs=0))


def _most_units(classes: Sequence[PlannedClass], options: FitOptions) -> int:
    """Return how many rows or clusters can each have a multiplier, before they share blocks.

    The error that blocks add averages out over rules, so the default has fewer the more cells it
    has. The rules of many pairs need the room in any case.
    """
    cells = _distinct_cells(classes)
    n_cells = sum(each.n_cells for each in cells)
    room = _ROOMY_ENTRIES / n_cells
    if options.method.economises_draws:
        room = min(room, np.clip(_QUICK_ENTRIES / n_cells, _ENOUGH_BLOCKS, N_BLOCKS))
    elif room >= LARGE_UNITS or not any(isinstance(each, RuleCells) for each in cells):
        return LARGE_UNITS
    return max(2 ** int(np.log2(room)), _FEWEST_BLOCKS)


def choose_classes(options: FitOptions, modifiers: Variables) -> list[Choice]:
    if options.method.has_default_classes:
        return default_classes(modifiers)
    return [
        Choice(policy, [item for item in modifiers if policy.accepts(item)], share, share)
        for policy, share in options.policies or ()
    ]


def _check_all_used(choices: list[Choice], modifiers: Variables) -> None:
    used = {item.name for choice in choices for item in choice.modifiers}
    stranded = [(choice.policy, list(modifiers)) for choice in choices if not choice.modifiers]
    unused = [item for item in modifiers if item.name not in used]
    if unused or stranded:
        policy, items = (choices[0].policy, unused) if unused else stranded[0]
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
    """Lay each class over its modifiers, and give it its weighting and its shares of the level."""
    planned, method = [], options.method
    for choice in choices:
        policy = choice.policy
        search = policy.search(modifiers.select(choice.modifiers))
        if not isinstance(search, Search):
            raise TypeError(f"{type(policy).__name__}.search must return a hetest.policy.Search.")
        can_list = search.n_rules > 0
        # The default may hold a class that has no rule on these data, such as a two-bin interval.
        if method.has_default_classes and not can_list and len(choices) > 1:
            continue
        is_local = method.has_default_classes or search.rule_weights is not None
        weighting = method.weighting or (
            ("local" if is_local else "pooled") if can_list else "none"
        )
        recenter = weighting != "none" if method.recenter is None else method.recenter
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
        level = choice.quantitative_share, choice.one_sided_share, choice.typical_z
        planned.append(PlannedClass(policy, search, cells, weighting, recenter, *level))
    return with_shares_of_1(planned)


def with_shares_of_1(classes: list[PlannedClass]) -> tuple[PlannedClass, ...]:
    if classes[0].quantitative_share is None:
        return tuple(classes)
    shares = np.array([[each.quantitative_share, each.one_sided_share] for each in classes])
    return tuple(
        replace(each, quantitative_share=quantitative, one_sided_share=one_sided)
        for each, (quantitative, one_sided) in zip(classes, (shares / shares.sum(axis=0)).tolist())
    )


def check_cost(plan: Plan, n_rows: int) -> None:
    worst = max(plan.classes, key=lambda p: p.cost + n_rows * sum(c.per_row for c in p.cells))
    label, fix = repr(worst.policy), worst.policy.cheaper
    if plan.options.method.has_default_classes:
        label = f"policy='auto' with {len(plan.modifiers.items)} modifiers"
        fix = "fewer modifiers, or policy=Threshold(cuts=9)"
    if plan.is_dense(n_rows):
        entries = sum(cells.n_cells for cells in plan.cells) * plan.multipliers.n_units
        limit = MOST_DENSE_ENTRIES
    else:
        entries = sum(cells.per_row for cells in plan.cells) * n_rows
        limit = MOST_SPARSE_ENTRIES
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

"""Turn a plan's classes into the components of each test's combination."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..policy import Combinations, Selection
from ._class_test import ClassTest, upper_hull
from ._plan import PlannedClass
from ._tabulation import Tabulation
from .statistics._combinations import DenseStatistic, FittingBias
from .statistics._plain import QUANTITATIVE, SIDES, PlainStatistic, RuleValues
from .statistics._selection import SelectiveAdjustment, selected_owner
from .statistics._weighted import Adjustment, WeightedStatistic

Statistic = PlainStatistic | WeightedStatistic | DenseStatistic


@dataclass(frozen=True, eq=False)
class Component:
    """A class's statistic for some of the nulls, and the tables that it reads."""

    planned: PlannedClass
    nulls: tuple[str, ...]
    tabulation: Tabulation
    plain: PlainStatistic
    statistic: Statistic

    @property
    def one_event(self) -> float:
        """The most that one more event would add to the sum of a sparse rule, or 0."""
        if not isinstance(self.statistic, WeightedStatistic):
            return 0.0
        moments = self.statistic.moments
        if moments.support is None:
            return 0.0
        counted = moments.is_sparse & self.statistic.informative
        return float((moments.support.one_event * moments.weights)[counted].max(initial=0))

    def class_test(self, null: str, rules: RuleValues, draws: np.ndarray) -> ClassTest:
        """Keep, beside the statistic and its draws, the rules that could set a lower bound."""
        planned, hull = self.planned, upper_hull(rules.scales, rules.sums)
        n_rows = self.tabulation.tables.n_rows
        weights = rules.weights if planned.precision is None else None
        return ClassTest(
            statistic=rules.statistic,
            draws=draws,
            values=rules.sums[hull] / n_rows,
            scales=rules.scales[hull] / n_rows,
            level_share=planned.quantitative_share
            if null == QUANTITATIVE
            else planned.one_sided_share,
            is_averaged=null == QUANTITATIVE
            and self.tabulation.plan.options.method.averages_pvalues,
            kind=planned.kind,
            is_unweighted=planned.weighting == "none",
            shares=np.empty(0) if weights is None else weights[hull] / n_rows,
        )

    def rule_values(self, null: str, delta: float) -> RuleValues:
        return self.statistic.rule_values(null, self.tabulation.offset(delta))


def make_components(base: Tabulation, classes: tuple[PlannedClass, ...]) -> list[Component]:
    """`base` holds the tables of the classes that are not weighted by precision."""
    tabulations = {
        precision: base
        if precision is None
        else base.for_classes(tuple(c for c in classes if c.precision is precision), precision)
        for precision in dict.fromkeys(each.precision for each in classes)
    }
    components = [_first_stage(tabulations[planned.precision], planned) for planned in classes]
    started = [
        each
        for tabulation in tabulations.values()
        for each in _start_second_stages(tabulation, components)
    ]
    components = [
        component
        for component in (*components, *(finish() for finish in started))
        if component.nulls
    ]
    return sorted(components, key=lambda component: classes.index(component.planned))


def _start_second_stages(
    tabulation: Tabulation, components: list[Component]
) -> list[Callable[[], Component]]:
    scans = [
        m
        for m in components
        if m.tabulation is tabulation and m.planned.search.follow_up is not None
    ]
    second_rules = tuple(map(_second_stage_rules, scans))
    second = tabulation.for_classes(second_rules) if second_rules else tabulation
    return [
        _start_second_stage(second, planned, scan) for planned, scan in zip(second_rules, scans)
    ]


def _first_stage(tabulation: Tabulation, planned: PlannedClass) -> Component:
    plain = tabulation.plain(planned)
    statistic: Statistic = plain
    if planned.lists:
        statistic = WeightedStatistic(planned, plain, tabulation.plan.options, tabulation.totals)
        if isinstance(planned.search.follow_up, Combinations):
            statistic = DenseStatistic(statistic, planned.search.follow_up)
    nulls = (QUANTITATIVE,) * (planned.quantitative_share != 0)
    return Component(planned, nulls + SIDES * planned.has_sides, tabulation, plain, statistic)


def _second_stage_rules(scan: Component) -> PlannedClass:
    """Return the rules on the selected modifier, pair or linear combination."""
    follow_up, statistic = scan.planned.search.follow_up, scan.statistic
    if isinstance(statistic, DenseStatistic):
        search = statistic.second_stage
    else:
        assert isinstance(follow_up, Selection) and isinstance(statistic, WeightedStatistic)
        search = follow_up.search_of(selected_owner(statistic, follow_up.owners))
    return replace(scan.planned, search=search, cells=search.cells)


def _start_second_stage(
    tabulation: Tabulation, planned: PlannedClass, scan: Component
) -> Callable[[], Component]:
    first, follow_up = scan.statistic, scan.planned.search.follow_up
    bias = FittingBias.start(first, scan.tabulation) if isinstance(first, DenseStatistic) else None

    def finish() -> Component:
        plain = tabulation.plain(planned)
        if bias is not None:
            adjustment: Adjustment = bias()
        else:
            assert isinstance(follow_up, Selection) and isinstance(first, WeightedStatistic)
            adjustment = SelectiveAdjustment.of(first, follow_up.owners, plain)
        statistic = WeightedStatistic(
            planned, plain, tabulation.plan.options, tabulation.totals, adjustment
        )
        return Component(scan.planned, SIDES, tabulation, plain, statistic)

    return finish

"""Turn a plan's classes into the members of each test's combination."""

from dataclasses import dataclass, replace

from ..policy import Blends, Leader, search_of_ramps
from ._dense import DenseStatistic, FittingBias
from ._layer import Layer
from ._leader import Leads, leading_rule
from ._plain import QUANTITATIVE, SIDES, PlainStatistic, RuleValues
from ._plan import PlannedClass
from ._weighted import Discount, WeightedStatistic

Statistic = PlainStatistic | WeightedStatistic | DenseStatistic


@dataclass(frozen=True, eq=False)
class Member:
    """A class's statistic for some of the nulls, and the tables that it reads."""

    planned: PlannedClass
    nulls: tuple[str, ...]
    layer: Layer
    plain: PlainStatistic
    statistic: Statistic

    def share(self, null: str) -> float | None:
        planned = self.planned
        return planned.quantitative_share if null == QUANTITATIVE else planned.one_sided_share

    def rule_values(self, null: str, delta: float) -> RuleValues:
        return self.statistic.rule_values(null, self.layer.offset(delta))


def make_members(base: Layer, classes: tuple[PlannedClass, ...]) -> list[Member]:
    """`base` holds the tables of the classes that are not weighted by precision."""
    members = []
    for precision in dict.fromkeys(each.precision for each in classes):
        group = tuple(each for each in classes if each.precision is precision)
        members += _members_of(
            base if precision is None else base.for_classes(group, precision), group
        )
    return sorted(members, key=lambda member: classes.index(member.planned))


def _members_of(layer: Layer, classes: tuple[PlannedClass, ...]) -> list[Member]:
    first = [_first_stage(layer, planned) for planned in classes]
    staged = [each for each in first if each.planned.search.follow_up is not None]
    closer = tuple(_closer_class(each) for each in staged)
    if closer:
        second = layer.for_classes(closer)
        first += [_second_stage(second, planned, scan) for planned, scan in zip(closer, staged)]
    return [member for member in first if member.nulls]


def _first_stage(layer: Layer, planned: PlannedClass) -> Member:
    plain = layer.plain(planned)
    statistic: Statistic = plain
    if planned.lists:
        statistic = WeightedStatistic(planned, plain, layer.plan.options, layer.totals)
        if isinstance(planned.search.follow_up, Blends):
            statistic = DenseStatistic(statistic, planned.search.follow_up)
    nulls = (QUANTITATIVE,) * (planned.quantitative_share != 0)
    return Member(planned, nulls + SIDES * planned.has_sides, layer, plain, statistic)


def _closer_class(scan: Member) -> PlannedClass:
    """Return the rules that a class's one-sided tests search, now that the data have spoken."""
    follow_up, statistic = scan.planned.search.follow_up, scan.statistic
    if isinstance(statistic, DenseStatistic):
        search = search_of_ramps(statistic.ramps)
    else:
        assert isinstance(follow_up, Leader) and isinstance(statistic, WeightedStatistic)
        search = follow_up.search_of(int(follow_up.owners[leading_rule(statistic)]))
    return replace(scan.planned, search=search, cells=search.cells)


def _second_stage(layer: Layer, planned: PlannedClass, scan: Member) -> Member:
    plain, follow_up = layer.plain(planned), scan.planned.search.follow_up
    discount: Discount
    if isinstance(scan.statistic, DenseStatistic):
        discount = FittingBias.of(scan.statistic, layer)
    else:
        assert isinstance(follow_up, Leader) and isinstance(scan.statistic, WeightedStatistic)
        discount = Leads.of(scan.statistic, follow_up.owners, plain)
    statistic = WeightedStatistic(planned, plain, layer.plan.options, layer.totals, discount)
    return Member(scan.planned, SIDES, layer, plain, statistic)

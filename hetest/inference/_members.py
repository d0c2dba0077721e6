"""Turn a plan's classes into the members of each test's combination."""

from collections.abc import Callable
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

    def rule_values(self, null: str, delta: float) -> RuleValues:
        return self.statistic.rule_values(null, self.layer.offset(delta))


def make_members(base: Layer, classes: tuple[PlannedClass, ...]) -> list[Member]:
    """`base` holds the tables of the classes that are not weighted by precision."""
    layers = {
        precision: base
        if precision is None
        else base.for_classes(tuple(c for c in classes if c.precision is precision), precision)
        for precision in dict.fromkeys(each.precision for each in classes)
    }
    members = [_first_stage(layers[planned.precision], planned) for planned in classes]
    started = [each for layer in layers.values() for each in _start_second_stages(layer, members)]
    members = [member for member in (*members, *(finish() for finish in started)) if member.nulls]
    return sorted(members, key=lambda member: classes.index(member.planned))


def _start_second_stages(layer: Layer, members: list[Member]) -> list[Callable[[], Member]]:
    scans = [m for m in members if m.layer is layer and m.planned.search.follow_up is not None]
    closer = tuple(map(_closer_class, scans))
    second = layer.for_classes(closer) if closer else layer
    return [_start_second_stage(second, planned, scan) for planned, scan in zip(closer, scans)]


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


def _start_second_stage(layer: Layer, planned: PlannedClass, scan: Member) -> Callable[[], Member]:
    first, follow_up = scan.statistic, scan.planned.search.follow_up
    bias = FittingBias.start(first, scan.layer) if isinstance(first, DenseStatistic) else None

    def finish() -> Member:
        plain = layer.plain(planned)
        if bias is not None:
            discount: Discount = bias()
        else:
            assert isinstance(follow_up, Leader) and isinstance(first, WeightedStatistic)
            discount = Leads.of(first, follow_up.owners, plain)
        statistic = WeightedStatistic(planned, plain, layer.plan.options, layer.totals, discount)
        return Member(scan.planned, SIDES, layer, plain, statistic)

    return finish

"""The findings that cost another pass over the rows, worked out when first asked for."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._core import ScoredRows, coarse, single_threaded_blas
from ..design import ModifierReader
from ..policy import Decision, Features, FiniteClass
from . import _inversion
from ._bootstrap import Bootstrap
from ._by_modifier import ModifierTests
from ._confirmed import Confirmed, SubgroupSearch
from ._curves import Curve, effect_curves
from ._group_effects import start_group_effects
from ._out_of_sample import out_of_sample
from ._pictures import RulePicture, both_sides, picture_of
from ._projection import Projection, project
from ._results import EffectBounds
from ._stored_details import StoredDetails, SubgroupFindings
from ._subgroup_table import Subgrouping, SubgroupTable, default_subgroupings, start_subgroup_table

if TYPE_CHECKING:
    from ._findings import Findings

_QUICK_OPERATIONS = 1.5e8
_SAVED_LEVELS = 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2


class LiveDetails:
    has_subgroups = True

    def __init__(self, bootstrap: Bootstrap, reader: ModifierReader, estimand: str | None) -> None:
        self.bootstrap, self.reader, self.estimand = bootstrap, reader, estimand
        self.known_bounds: dict[float, EffectBounds] = {}
        self._confirmed: dict[float, list[Confirmed]] = {}

    @property
    def rows(self) -> ScoredRows:
        source = self.bootstrap.source
        return source if isinstance(source, ScoredRows) else source.pilot()

    @cached_property
    def shortfalls(self) -> np.ndarray:
        return self.bootstrap.shortfalls()

    @property
    def is_quick(self) -> bool:
        """Whether testing again at a dozen values of delta takes only moments."""
        return bool(self.bootstrap.repeat_cost <= _QUICK_OPERATIONS)

    def effect_bounds(self, alpha: float) -> EffectBounds:
        if alpha not in self.known_bounds:
            self.known_bounds[alpha] = _inversion.effect_bounds(self.bootstrap, alpha)
        return self.known_bounds[alpha]

    @cached_property
    def delta_curve(self) -> np.ndarray:
        n_points = 25 if self.is_quick else 11
        return _inversion.delta_curve(self.bootstrap, self.effect_bounds(0.05), n_points)

    @cached_property
    def _modifier_tests(self) -> ModifierTests:
        return ModifierTests(self.bootstrap)

    @property
    def by_modifier(self) -> np.ndarray:
        return self._modifier_tests.table

    @property
    def modifier_pvalues(self) -> np.ndarray:
        return self._modifier_tests.adjusted_quantitative

    @property
    def untested(self) -> tuple[str, ...]:
        return self._modifier_tests.untested

    @cached_property
    def curves(self) -> list[Curve]:
        return effect_curves(self.bootstrap)

    def picture(self, test: str, which: str, decision: Decision) -> RulePicture:
        picture = picture_of(decision, self.bootstrap.plan.modifiers)
        if not self.bootstrap.tables.has_denominators:
            return picture
        sides = Features(functools.partial(both_sides, decision), 2)
        found = start_group_effects(self.bootstrap, sides)()
        return replace(picture, ratios=coarse(found.effect, found.standard_error / 4))

    @cached_property
    def subgroupings(self) -> list[Subgrouping]:
        return default_subgroupings(self.bootstrap)

    @cached_property
    def _default_table(self) -> SubgroupTable:
        return start_subgroup_table(self.bootstrap, self.subgroupings, self.estimand)()

    def _groupings_of(self, named: FiniteClass | None) -> list[Subgrouping]:
        modifiers = self.bootstrap.plan.modifiers
        return self.subgroupings if named is None else [Subgrouping.of_named(named, modifiers)]

    def subgroup_table(self, named: FiniteClass | None) -> SubgroupTable:
        if named is None:
            return self._default_table
        return start_subgroup_table(self.bootstrap, self._groupings_of(named), self.estimand)()

    @cached_property
    def _search(self) -> SubgroupSearch:
        return SubgroupSearch(self.bootstrap, self.reader)

    def _pvalue_of(self, name: str) -> float:
        """Return a modifier's adjusted quantitative p-value, or 0 if the class has none."""
        try:
            return float(self.modifier_pvalues[self.bootstrap.plan.modifiers.names.index(name)])
        except ValueError:
            return 0.0

    def confirmed(self, alpha: float, rejected: Sequence[str]) -> list[Confirmed]:
        if alpha not in self._confirmed:
            self._confirmed[alpha] = (
                self._search.confirmed(alpha, rejected, self._pvalue_of) if rejected else []
            )
        return self._confirmed[alpha]

    @cached_property
    def out_of_sample(self) -> np.ndarray:
        with single_threaded_blas():
            return out_of_sample(self.bootstrap)

    @cached_property
    def projection(self) -> Projection:
        with single_threaded_blas():
            return project(self.bootstrap)

    def _subgroup_findings(self, findings: "Findings") -> SubgroupFindings:
        by_level = {alpha: findings.confirmed(alpha) for alpha in _SAVED_LEVELS}
        try:
            projection = self.projection
        except ValueError:
            projection = None
        return SubgroupFindings(self._default_table, by_level, self.out_of_sample, projection)

    def complete(self, findings: "Findings") -> StoredDetails:
        """Work out all that a loaded copy could be asked for, but the rules' pictures."""
        with self.bootstrap.keeping_draws():
            for alpha in (0.01, 0.025, 0.05, 0.1) if self.is_quick else (0.05,):
                self.effect_bounds(alpha)
            shortfalls, delta_curve = self.shortfalls, self.delta_curve
        try:
            by_modifier = self.by_modifier if len(self.bootstrap.plan.modifiers.items) > 1 else None
        except ValueError:  # the class's rules cannot be taken apart
            by_modifier = None
        bounds = dict(sorted(self.known_bounds.items()))
        return StoredDetails(
            shortfalls,
            self.is_quick,
            bounds,
            delta_curve,
            by_modifier,
            () if by_modifier is None else self.untested,
            self.curves,
            {},
            self._subgroup_findings(findings),
        )

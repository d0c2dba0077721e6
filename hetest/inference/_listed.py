"""Variance-weighted and recentred statistics, which need a class's list of rules."""

from dataclasses import dataclass

import numpy as np

from .._privacy import FEWEST_SHOWN
from .._sample import Profile
from ..policy._decisions import Constant
from ._options import Options
from ._plan import Planned
from ._rule_moments import RuleMoments
from ._solved import NEGATIVE, POSITIVE, QUANTITATIVE, Best, Candidates, Solver
from ._tables import CellSums


@dataclass(frozen=True, eq=False)
class _Scaling:
    """For each rule and its complement, what turns a sum into its part in a statistic."""

    sums: np.ndarray  # turned so that larger is more extreme
    scales: np.ndarray
    eligible: np.ndarray
    factors: np.ndarray  # on a drawn sum; 0 shuts a rule out, since f = 0 is always in
    shifts: np.ndarray


class Lister:
    def __init__(
        self, planned: Planned, solver: Solver, options: Options, profile: Profile
    ) -> None:
        self.planned, self.solver, self.search = planned, solver, planned.search
        clustered = profile.n_clusters is not None
        self.moments = RuleMoments(self.search, solver.places, solver.tables, clustered)
        self.large = np.ones(self.moments.scores.shape, dtype=bool)
        if planned.weighting != "none":
            self.large = self.moments.large_enough(
                options.min_rule_size, options.min_rule_clusters, profile.n_treated is not None
            )
        rows = self.moments.rows.linear
        is_sliver = ((rows > 1e-7) & (rows < FEWEST_SHOWN - 1e-7)).any(axis=0)
        self.allowed = ~is_sliver | (options.policies is not None)
        self.irrelevant = -np.sqrt(2 * np.log(np.log(max(profile.n_clusters or profile.n_rows, 3))))
        self._scalings: dict[tuple[str, float], _Scaling] = {}

    @property
    def has_a_contrast(self) -> bool:
        return bool(self._scaling(QUANTITATIVE, 0.0).eligible.any())

    def _members(self, kind: str) -> np.ndarray:
        """Mark the subgroups that a test looks at: f, or 1 - f for the negative test."""
        members = np.array([self.allowed, self.allowed])
        if kind != QUANTITATIVE and not self.search.with_complements:
            members[int(kind == POSITIVE), 1:] = False
        return members

    def _scaling(self, kind: str, offset: float) -> _Scaling:
        key = kind, offset * (kind != QUANTITATIVE)
        if key not in self._scalings:
            if len(self._scalings) > 100:
                self._scalings.clear()
            self._scalings[key] = self._scale(kind, offset)
        return self._scalings[key]

    def _scale(self, kind: str, offset: float) -> _Scaling:
        moments, weighting = self.moments, self.planned.weighting
        if kind == QUANTITATIVE:
            sign, sums, large = 2, 2 * moments.scores, self.large & self.large[::-1]
            pooled = 4 * moments.pooled_variance(centred=True)
            own = 4 * moments.own_centred_variance()
        else:
            sign, large = 1 if kind == POSITIVE else -1, self.large
            sums = sign * (moments.scores + offset * moments.weights)
            pooled, own = moments.pooled_variance(centred=False), moments.own_variance(offset)
        # Constant scores have no variance of their own to divide by.
        variance = own if weighting == "plugin" and moments.pp.total > 0 else pooled
        if weighting == "none":
            variance = np.full(sums.shape, moments.n_rows)
        eligible = self._members(kind) & large & (variance > 1e-12 * variance.max())
        scales = np.sqrt(np.where(eligible, variance, 1))
        shifts = np.zeros(sums.shape)
        if self.planned.recenter and kind != QUANTITATIVE:
            far_below = sums < self.irrelevant * np.sqrt(np.maximum(pooled, own))
            shifts = np.where(eligible & far_below, sums / scales, 0)
        return _Scaling(sums, scales, eligible, eligible * sign / scales, shifts)

    def _uses_solver(self, kind: str) -> bool:
        return kind == QUANTITATIVE and self.planned.weighting == "none"

    def candidates(self, kind: str, offset: float) -> Candidates:
        if self._uses_solver(kind):
            return self.solver.candidates(kind, offset)
        scaling = self._scaling(kind, offset)
        pick = scaling.eligible
        masses = np.maximum(self.moments.weights[pick], 1e-9)
        return Candidates(scaling.sums[pick], scaling.scales[pick], masses, are_listed=True)

    def draws(self, sums: CellSums, offset: float, kinds: tuple[str, ...]) -> list[np.ndarray]:
        found = {}
        if QUANTITATIVE in kinds:
            found[QUANTITATIVE] = self._quantitative_draws(sums)
        if sides := [kind for kind in (POSITIVE, NEGATIVE) if kind in kinds]:
            scalings = [self._scaling(kind, offset) for kind in sides]
            found |= zip(sides, self._one_sided_draws(sums, offset, scalings))
        return [found[kind] for kind in kinds]

    def _quantitative_draws(self, sums: CellSums) -> np.ndarray:
        if self._uses_solver(QUANTITATIVE):
            return self.solver.draws(sums, 0.0, (QUANTITATIVE,))[0]
        factors = self._scaling(QUANTITATIVE, 0.0).factors[0, :, None]
        best, first = np.zeros(sums.scores.shape[1]), 1
        for chunk in self.search.rule_sums(self.solver.centred(sums)):
            scaled = chunk * factors[first : first + len(chunk)]
            best = np.maximum(best, np.maximum(scaled.max(axis=0), -scaled.min(axis=0)))
            first += len(chunk)
        return best

    def _one_sided_draws(
        self, sums: CellSums, offset: float, scalings: list[_Scaling]
    ) -> list[np.ndarray]:
        cells, total = self.solver.one_sided(sums, offset)
        best = [np.maximum(total * s.factors[0, 0] + s.shifts[0, 0], 0) for s in scalings]
        first = 1
        for chunk in self.search.rule_sums(cells):
            span, scaled = slice(first, first + len(chunk)), np.empty(chunk.shape)
            for side, values in enumerate((chunk, total - chunk)):
                for scaling, largest in zip(scalings, best):
                    np.multiply(values, scaling.factors[side, span, None], out=scaled)
                    if (shifts := scaling.shifts[side, span, None]).any():
                        scaled += shifts
                    np.maximum(largest, scaled.max(axis=0), out=largest)
            first += len(chunk)
        return best

    def best(self, kind: str, offset: float) -> Best:
        """Find the rule with the largest value, whatever its size."""
        if not self.search.lists_all:
            return self.solver.best(kind, offset)
        sums = self._scaling(kind, offset).sums
        return self._pick(sums, np.where(self._members(kind), sums, -np.inf))

    def most_significant(self, kind: str, offset: float) -> Best:
        if self._uses_solver(kind):
            return self.best(kind, offset)
        scaling = self._scaling(kind, offset)
        return self._pick(
            scaling.sums, np.where(scaling.eligible, scaling.sums / scaling.scales, 0)
        )

    def _pick(self, sums: np.ndarray, merit: np.ndarray) -> Best:
        if merit.max() <= 1e-12 * np.abs(merit[np.isfinite(merit)]).max():
            return Best(Constant(0.0), 0.0, 0.0)
        # Of rules that tie, the first listed is the simplest.
        index, side = divmod(int(np.argmax(merit.max() * (1 - 1e-12) <= merit.T)), 2)
        decision = self.search.rule(index - 1) if index else Constant(1.0)
        value, share = np.array([sums, self.moments.weights])[:, side, index] / self.moments.n_rows
        return Best(decision.complement() if side else decision, float(value), float(share))

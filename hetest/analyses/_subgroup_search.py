"""Readable subgroups for which a claim holds despite the search.

Any significant rule may be picked, and for any reason. What follows picks few and simple ones, and
bounds their effects. Where events are few, a claim must also hold by its score limit.
"""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.special import ndtri

from .._core import FEWEST_SHOWN, ScoredRows, few_values, row_weights
from ..exceptions import CostLimitError
from ..inference import (
    NEGATIVE,
    NULLS,
    POSITIVE,
    QUANTITATIVE,
    SIDES,
    Bootstrap,
    Findings,
    Fit,
    Rule,
    adapt_plan,
    plan_for,
)
from ..policy import Bins, Decision, has_shape, readable_classes
from ..scales import Scale
from ..support import Support
from ._by_modifier import modifier_pvalues
from ._significant_rules import ReadableRules, Significant

CLAIMS = {QUANTITATIVE: "differs", POSITIVE: "positive", NEGATIVE: "negative"}
_MOST_OF_A_CLAIM = 6  # as many as a reader takes in
_OWN_EVIDENCE = 2.5  # the z-score that a rule must keep, given those already listed


@dataclass(frozen=True, eq=False)
class Confirmed:
    claim: str
    rule: Rule
    effect: float
    bound: float  # on the effect; for "differs", on its difference from or ratio to `elsewhere`
    elsewhere: float  # the effect on everyone else

    def gap(self, scale: Scale) -> float:
        """Compare the effect with everyone else's; NaN unless that is the claim."""
        is_claimed = self.claim == CLAIMS[QUANTITATIVE]
        return float(scale.compare(self.effect, self.elsewhere)) if is_claimed else np.nan


class SubgroupSearch:
    def __init__(self, fit: Fit) -> None:
        options = replace(
            fit.options,
            policy="auto",
            variance_weighting="auto",
            precision_weighting=False,
            recenter=False,
            multipliers="auto",
            bounds_only=True,
            min_rule_size=max(fit.options.min_rule_size, FEWEST_SHOWN),
        )
        self.rows, self.reader, self.scale = fit.source.pilot(), fit.reader, fit.scale
        self.mean, self.delta = fit.mean, options.delta
        rows = replace(fit.rows, modifiers=fit.modifiers)
        self.inflates = fit.options.method.inflates_ratios
        self.parts = []
        for choice, share in readable_classes(fit.modifiers, fit.totals.n_rows):
            with contextlib.suppress(CostLimitError):
                plan = plan_for([choice], rows, fit.totals, options)
                plan = adapt_plan(plan, fit.source, fit.totals)
                bootstrap = Bootstrap(fit.source, fit.totals, fit.bootstrap.resolution, plan)
                self.parts.append(ReadableRules(bootstrap, share))
        self._left_out = _levels_left_out(self.rows)

    def confirmed(
        self, alpha: float, rejected: Sequence[str], findings: Findings
    ) -> list[Confirmed]:
        """Claim only what a test rejected, and past the first modifier, only what its own did."""

        @functools.cache
        def passed(null: str, *, on_pairs: bool) -> list[Significant]:
            parts = [x for x in self.parts if x.has_pairs == on_pairs and null in rejected]
            return [each for part in parts for each in self._passed(part, null, alpha)]

        contrasts = passed(QUANTITATIVE, on_pairs=False) + passed(QUANTITATIVE, on_pairs=True)
        used = [each.decision.uses for each in contrasts]
        clear = [
            each
            for each, uses in zip(contrasts, used)
            if uses == used[0]
            or len(uses) > 1
            or modifier_pvalues(findings).get(uses[0], 0) <= alpha
        ]
        chosen = {QUANTITATIVE: self._distinct(clear, QUANTITATIVE)}
        everyone = {x: [p for p in passed(x, on_pairs=False) if not p.place[1]] for x in SIDES}
        # Where the average effect is past delta, so is any large subgroup's. Only those say
        # something that follow a modifier that matters.
        known = {name for each in chosen[QUANTITATIVE] for name in each.decision.uses}
        for null in sorted(SIDES, key=lambda null: bool(everyone[null])):
            subgroups = [each for each in passed(null, on_pairs=False) if each.place[1]]
            if not everyone[null] and (clearest := subgroups or passed(null, on_pairs=True)):
                known |= set(clearest[0].decision.uses)
            if len(known) > 1:
                subgroups += passed(null, on_pairs=True)
            subgroups = [each for each in subgroups if set(each.decision.uses) <= known]
            if everyone[null] and not any(chosen.get(side) for side in SIDES):
                subgroups = [x for x in subgroups if self._says_more(x, everyone[null][0], null)]
            chosen[null] = self._distinct(subgroups, null)
            is_split = any(chosen.get(side) for side in SIDES)
            chosen[null] = chosen[null] if is_split else everyone[null]
        found = [self._confirm(each, null) for null in NULLS for each in chosen[null]]
        return sorted(found, key=lambda each: len(each.rule._decision.uses) or np.inf)

    def _says_more(self, passed: Significant, everyone: Significant, null: str) -> bool:
        """Say whether a subgroup's effect, and its bound, are clearly beyond the average's."""
        sign = 1 if null == POSITIVE else -1
        own, average = (self._confirm(each, null).bound for each in (passed, everyone))
        return sign * own > sign * average and sign * passed.z(QUANTITATIVE, 0.0) > _OWN_EVIDENCE

    def _takes_in_left_out(self, decision: Decision) -> bool:
        inside = decision(self.rows.modifiers) > 0
        return any(inside[self._left_out.get(name, [])].any() for name in decision.uses)

    def _holds(self, passed: Significant, null: str) -> bool:
        """Check a claim that rests on few events, or that takes in a level with no information."""
        if self._left_out and self._takes_in_left_out(passed.decision):
            return False
        has_fiellers_bound = passed.statistic.moments.has_denominators and null != QUANTITATIVE
        if not passed.is_sparse(null) and not has_fiellers_bound:
            return True
        found = self._confirm(passed, null)
        if null != QUANTITATIVE:
            return (found.bound - self.delta) * (1 if null == POSITIVE else -1) > 0
        return (found.bound - self.scale.null_value) * found.rule.value > 0

    def _passed(self, rules: ReadableRules, null: str, alpha: float) -> list[Significant]:
        """List the best that passes on each modifier, or on each pair, the clearest first."""
        found, seen = [], set()
        for owner, passed in rules.significant(null, alpha):
            has_levels = isinstance(passed.cells, Bins) and not has_shape(passed.cells)
            if (has_levels or owner not in seen) and self._holds(passed, null):
                found.append(passed)
                seen.add(owner)
        return found

    def _distinct(self, passed: list[Significant], null: str) -> list[Significant]:
        """Keep a rule if its z-score, regressed on those of the rules kept, is still large."""
        offset = 0.0 if null == QUANTITATIVE else self.mean - self.delta
        kept: list[Significant] = []
        columns, weights = list[np.ndarray](), row_weights(self.rows)
        for each in passed[: 50 * _MOST_OF_A_CLAIM]:
            values = each.decision(self.rows.modifiers)
            if any(self._stands_in_for(other, each, values) for other in kept):
                continue
            values = (
                values - (null == QUANTITATIVE) * np.average(values, weights=weights)
            ) * np.sqrt(weights)
            values /= np.linalg.norm(values) or 1
            others = np.reshape(columns, (-1, len(values)))
            z = each.z(null, offset)
            betas = np.linalg.solve(others @ others.T, others @ values)
            left = 1 - betas @ others @ values
            own = np.sign(z) * (z - betas @ [other.z(null, offset) for other in kept])
            if not kept or (left > 0.25 and own > _OWN_EVIDENCE * np.sqrt(left)):
                kept.append(each)
                columns.append(values)
            if len(kept) == _MOST_OF_A_CLAIM:
                break
        return kept

    def _stands_in_for(self, listed: Significant, new: Significant, values: np.ndarray) -> bool:
        """Say whether a new rule lies within a listed one, or is a proxy for its modifier."""
        if np.all(values <= listed.decision(self.rows.modifiers)) and listed.cells is new.cells:
            return True
        bins = listed.cells
        if not isinstance(bins, Bins) or set(bins.uses) <= set(new.decision.uses):
            return False
        codes = bins.codes(self.rows.modifiers)
        means = np.bincount(codes, values) / np.maximum(np.bincount(codes), 1)
        return bool(means[codes].var() > values.var() / 2)

    def _confirm(self, passed: Significant, null: str) -> Confirmed:
        moments, (side, index) = passed.statistic.moments, passed.place
        both = [side, 1 - side], [index, index]
        scores, denominators = moments.scores[both], moments.denominators[both]
        effects = self.mean + scores / np.where(denominators > 0, denominators, np.nan)
        value = scores[0] + (self.mean - self.delta) * denominators[0]
        value = 2 * scores[0] if null == QUANTITATIVE else value
        bounds = []
        if moments.support is not None and passed.is_sparse(null):
            support = moments.support.take(both)
            effects = support.usable(effects)
            bounds.append(_score_bound(passed, null, support, np.sign(value)))
        else:
            effects = np.maximum(effects, self.scale.lowest + 1e-6 * self.mean)
        is_finite = np.isfinite(self.scale.link(effects[: 1 + (null == QUANTITATIVE)])).all()
        if not (bounds and moments.has_denominators) or (
            is_finite and moments.denominators[both].min() > 0
        ):
            bounds.append(self._bound(passed, null, value, effects))
        bound = min(bounds) if value > 0 else max(bounds)
        share = moments.weights[passed.place] / moments.n_rows
        rule = Rule(float(value / moments.n_rows), float(share), passed.decision, self.reader)
        return Confirmed(CLAIMS[null], rule, float(effects[0]), float(bound), float(effects[1]))

    def _bound(self, passed: Significant, null: str, value: float, effects: np.ndarray) -> float:
        """Take the critical value's margin off the rule's `value`, and turn that into an effect."""
        moments, (effect, elsewhere) = passed.statistic.moments, effects
        margin = passed.critical * passed.statistic.listing(null)[0][passed.place]
        if null == QUANTITATIVE:
            kept = 1 - margin / abs(value)
            return self.scale.inverse_link(
                kept * self.scale.link(self.scale.compare(effect, elsewhere))
            )
        score, denominator = moments.scores[passed.place], moments.denominators[passed.place]
        sign = 1 if null == POSITIVE else -1
        if not moments.has_denominators:
            return effect - sign * margin / denominator

        def room(delta: float) -> float:
            total = sign * (score + (self.mean - delta) * denominator)
            inflation = moments.variance_inflation(delta, passed.place) if self.inflates else 1
            return float(total - margin * np.sqrt(moments.growth(self.mean - delta) * inflation))

        if room(self.delta) <= 0:
            return self.delta
        return scipy.optimize.brentq(
            room, self.delta, self.mean + score / denominator
        )  # Fieller's bound


def _score_bound(passed: Significant, null: str, sides: Support, sign: float) -> float:
    """Go as many standard errors as the search's critical value, and no fewer than one rule's."""
    searched = passed.critical * passed.statistic.rule_penalty[passed.place[1]]
    if null == QUANTITATIVE:
        return sides.gap_limit(-sign * max(searched, -ndtri(passed.level / 2)))
    return float(sides.limit(-sign * max(searched, -ndtri(passed.level)))[0])


def _levels_left_out(rows: ScoredRows) -> dict[str, np.ndarray]:
    """List, for each discrete modifier, the rows at levels that took no part in the fit."""
    is_used = row_weights(rows) > 0
    return {
        item.name: np.flatnonzero(~np.isin(item.values, item.values[is_used]))
        for item in rows.modifiers
        if not is_used.all() and few_values(item) is not None
    }

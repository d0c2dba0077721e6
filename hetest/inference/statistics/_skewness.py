"""The variance that skewed scores hide from the one-sided tests.

Signs give a sum its own variance. A sum of skewed terms strays towards their short tail by missing
their large values, and so has a small variance just when it looks significant. Regressed on the
sum, the sum of squares has the slope k = sum of t^3 / sum of t^2, over the units' terms t. So a
rule whose sum is T that way would have had the variance

    own variance + k T (sum of f^2 / sum of f)

at its null, where the last factor is 1 for a 0/1 rule. k is taken from all units, since those of
such a rule lack the large values. It does not apply to a rule whose own are skewed the other way.
"""

import functools

import numpy as np

from ..._core import divided
from .._tables import Tables
from ._plain import PlainStatistic
from ._rule_moments import RuleMoments


def skewness(values: np.ndarray) -> float:
    standard = (values - values.mean()) / (values.std() or 1)
    return float(standard**2 @ standard / len(values))


def clear_skewness(values: np.ndarray) -> float:
    """Return the part of it beyond what chance would give normal values: two standard errors."""
    found, margin = skewness(values), 2 * np.sqrt(6 / len(values))
    return float(found - np.clip(found, -margin, margin))


def variance_slope(tables: Tables, offset: float) -> float:
    """Return k for the terms S_u + offset D_u, less what chance would give normal ones."""
    units = tables.unit_totals
    terms = units.scores + offset * (units.denominators - tables.mean_denominator * units.weights)
    return float(terms.std()) * clear_skewness(terms)


class SkewnessCorrection:
    def __init__(self, plain: PlainStatistic, moments: RuleMoments, most_z: float) -> None:
        """T stops at `most_z` standard errors, so that a clear effect does not widen its bounds."""
        self.plain, self.moments, self.most_z = plain, moments, most_z

    def inflation(
        self, sign: int, offset: float, sums: np.ndarray, spreads: np.ndarray
    ) -> np.ndarray | float:
        """Return the factor on each rule's draws, for the test whose `sums` have that sign."""
        slope = -sign * variance_slope(self.plain.tables, offset)
        if slope <= 0:
            return 1.0
        rows = self.moments.rows
        hidden = (
            slope * sums.clip(0, self.most_z * spreads) * divided(rows.rule_rule, rows.rule_all)
        )
        return np.sqrt(1 + (sign * self._cubes < 0) * divided(hidden.clip(0), spreads**2))

    @functools.cached_property
    def _cubes(self) -> np.ndarray:
        """The sum of (S_u(f) - D_u(f) S(f) / D(f))^3, shape (2, rules)."""
        effects = divided(self.moments.scores, self.moments.denominators)[..., None]
        cubes = np.zeros(self.moments.scores.shape)
        for units in self.plain.tables.unit_batches(self.plain.search.n_rules):
            scores, denominators = map(self.plain.listed, (units.scores, units.denominators))
            inside = scores - effects[0] * denominators
            outside = scores[0] - scores - effects[1] * (denominators[0] - denominators)
            cubes += [np.einsum("ru,ru,ru->r", x, x, x) for x in (inside, outside)]
        return cubes

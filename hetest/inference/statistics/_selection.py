"""Pick the modifier, pair or shape with the clearest contrast, and allow for having picked it.

Hold fixed all that is independent of a rule's z-score. The pick then stays the same until that
z-score has fallen by some amount, its margin. Given the pick, the rule's p-value is at most

    P(Z > z) / P(Z > z - margin),

as in the polyhedral lemma of Lee, Sun, Sun and Taylor (2016). A clear margin costs nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ._plain import NEGATIVE, POSITIVE, PlainStatistic
from ._weighted import WeightedStatistic

_SHORTEST_MARGIN, _LONGEST_MARGIN = 1e-3, 1e3  # in standard errors


def _selected_rule(scan: WeightedStatistic) -> int:
    sums, factors = scan.contrasts()
    sizes = np.abs(sums * factors)
    return int(np.argmax(sizes >= sizes.max() * (1 - 1e-9)))  # rounding must not break a tie


def selected_owner(scan: WeightedStatistic, owners: np.ndarray) -> int:
    selected = _selected_rule(scan)
    return int(owners[int(scan.contrasts()[0][selected] < 0), selected])


@dataclass(frozen=True, eq=False)
class SelectiveAdjustment:
    """By null, how far each rule's sum could move towards it, shape (2, rules)."""

    by_null: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, scan: WeightedStatistic, owners: np.ndarray, second_stage: PlainStatistic
    ) -> "SelectiveAdjustment":
        """Return the least move in each second-stage sum that would let a rival's |z| catch up."""
        inside = np.hstack(
            [second_stage.listed(units.scores) for units in second_stage.tables.unit_batches()]
        )
        both = inside, inside[0] - inside  # S_u(f) and S_u(1 - f)
        squares = np.concatenate([np.einsum("ru,ru->r", each, each) for each in both])
        # Regress each scanned z-score on each of those sums: shape (scanned rules, 2 * rules).
        products = scan.plain.contrast_sums(inside.T)
        slopes = np.concatenate([*scan.search.rule_sums(products)])
        slopes = np.hstack([slopes, slopes[:, :1] - slopes])
        sums, factors = scan.contrasts()
        slopes *= 2 * factors[:, None]
        slopes /= np.maximum(squares, 1e-300)
        z, selected = sums * factors, _selected_rule(scan)
        by_sign = (owners != selected_owner(scan, owners)) & (factors > 0)
        own_slope = np.sign(z[selected]) * slopes[selected]
        negligible = 1e-7 * np.abs(slopes).max(0)
        # Each gap is closed at some rate; the fastest in each direction sets the margin.
        falling, rising = np.zeros((2, len(squares)))
        for sign, rivals in zip((1, -1), by_sign):
            gaps = np.maximum(abs(z[selected]) - sign * z[rivals], 1e-12)
            rates = own_slope - sign * slopes[rivals]
            closing = np.where(np.abs(rates) > negligible, rates, 0) / gaps[:, None]
            falling = np.maximum(falling, closing.max(axis=0, initial=0))
            rising = np.maximum(rising, -closing.min(axis=0, initial=0))
        with np.errstate(divide="ignore"):
            return cls(
                {POSITIVE: 1 / falling.reshape(2, -1), NEGATIVE: 1 / (rising.reshape(2, -1) + 0.0)}
            )

    def __call__(
        self, null: str, sums: np.ndarray, spreads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sums and factors on their scales, whose ratio has the conditional p-value.

        The sum is the median-unbiased one. A bound on the straight line from there to the
        statistic is then a little wider than the exact bound.
        """
        z = sums / spreads
        margins = np.clip(self.by_null[null] / spreads, _SHORTEST_MARGIN, _LONGEST_MARGIN)
        log_pvalues = np.minimum(_log_pvalue(z, margins), -1e-12)
        conditional_z, median = -ndtri_exp(log_pvalues), np.zeros(z.shape)
        is_above = conditional_z > 1e-6
        median[is_above] = _median(margins[is_above])
        values = np.where(is_above, z - median, np.minimum(conditional_z, 0))
        return values * spreads, np.divide(
            values, conditional_z, out=np.ones(z.shape), where=is_above
        )


def _log_pvalue(z: np.ndarray, margins: np.ndarray) -> np.ndarray:
    return log_ndtr(-z) - log_ndtr(margins - z)


def _median(margins: np.ndarray) -> np.ndarray:
    """Find the z-score whose conditional p-value is a half, by Newton's method from above."""
    z = np.log(2) / margins + np.minimum(margins, 1)
    for _ in range(6):
        slopes = _hazard(z) - _hazard(z - margins)
        z += (_log_pvalue(z, margins) + np.log(2)) / slopes
    return z


def _hazard(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2 - log_ndtr(-z)) / np.sqrt(2 * np.pi)

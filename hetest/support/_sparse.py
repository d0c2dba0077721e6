"""How uncertain an effect is where events are few, so that its own variance has collapsed.

Each arm of a set is taken as a binomial sample, with mean m between 0 and 1 and variance
m (1 - m) / n, where n is its size over the dispersion. For counts that is a Poisson variance. The
variance is then worked out at the effect being tested, not at the estimate, as in a score test.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import OutcomeRange, divided
from ..scales import Scale
from ._counts import FEWEST_OUTCOMES, ArmCounts

FEW_EVENTS = 5  # the textbook's least count in a cell, for a normal approximation
_ANGLES = np.linspace(0, np.pi / 2, 33)  # close enough for a limit to 0.1%
_BISECTIONS = 20  # which fix a logit to 1e-4


@dataclass(frozen=True)
class VarianceModel:
    """What all the rows say about the variance of any set of them."""

    span: OutcomeRange
    scale: Scale
    has_instrument: bool
    dispersion: float = 1.0
    design_effect: float = 1.0  # the variance by cluster over that by row

    def fitted(
        self, support: "Support", effect: float, variance: float, design_effect: float
    ) -> "VarianceModel":
        """Match the `variance` of the mean score, centred at the average `effect`."""
        binomial = support.variance_at(support.counts.mean, effect).item()
        dispersion = variance / binomial if binomial > 0 else 1.0
        # Covariates explain a risk's variance between subgroups, but hardly within one.
        least = 1.0 if self.span.is_risk else 1e-12
        return replace(self, dispersion=max(dispersion, least), design_effect=max(design_effect, 1))


@dataclass(frozen=True, eq=False)
class Support:
    """What each of some sets of rows can support. Results have one entry a set."""

    counts: ArmCounts
    model: VarianceModel
    compliers: np.ndarray  # their share, by which an instrument's arms differ less than its effect

    @classmethod
    def of(cls, counts: ArmCounts, model: VarianceModel, mean_denominator: Any) -> "Support":
        shares = np.maximum(mean_denominator, 1e-9) if model.has_instrument else 1.0
        if model.has_instrument and model.scale.compares_events:  # of the controls' outcomes
            shares = 1 / np.maximum(counts.mean[0] * model.span.width / shares, 1)
        return cls(counts, model, np.broadcast_to(shares, counts.known.shape[1:]))

    @property
    def has_information(self) -> np.ndarray:
        """Whether the set says anything about the effect. No events at all give no ratio."""
        return self.counts.has_information() & ~np.isnan(self.crude_effect)

    @property
    def has_means(self) -> np.ndarray:
        """Whether each arm has enough known outcomes, and follow-up, for a mean of its own."""
        is_enough = self.counts.known.min(axis=0) >= FEWEST_OUTCOMES - 1e-6
        return is_enough & self.counts.has_information()

    @property
    def is_estimable(self) -> np.ndarray:
        return self.has_means & self.has_information

    @property
    def is_sparse(self) -> np.ndarray:
        """Whether an arm has few events or few non-events, counting a cluster's rows as fewer."""
        counts, design_effect = self.counts, self.model.design_effect
        fewest = np.minimum(counts.events, counts.non_events).min(axis=0)
        if not self.model.span.has_ties:
            design_effect = 1.0
        return self.has_information & (fewest < FEW_EVENTS * design_effect - 1e-6)

    def take(self, sets: np.ndarray | tuple) -> "Support":
        at = (slice(None), *sets) if isinstance(sets, tuple) else (slice(None), sets)
        counts = ArmCounts(*(each[at] for each in vars(self.counts).values()))
        return Support(counts, self.model, self.compliers[sets])

    @property
    def _size(self) -> np.ndarray:
        counts = self.counts
        size = counts.size
        if self.model.span.horizon is not None:
            # Peto's effective size: those at risk, over the chance of staying free of the event.
            free = counts.mean if self.model.span.falls_with_events else 1 - counts.mean
            peto = (counts.non_events + 1) / free.clip(1e-9)
            size = np.where(counts.lost > 0, np.minimum(size, peto), size)
        return size.clip(1e-9) / self.model.dispersion

    @property
    def _means(self) -> np.ndarray:
        """The arms' means, which are exactly at an end of the range where no row is off it."""
        counts, falls = self.counts, self.model.span.falls_with_events
        return np.where(counts.events > 0, counts.mean.clip(1e-12, 1), float(falls))

    def _effect(self, control: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return self.model.scale.effect(
            control * self.model.span.width, treated * self.model.span.width
        )

    @property
    def crude_effect(self) -> np.ndarray:
        """The effect from the arms' weighted means. A ratio may be 0 or infinite."""
        return self._effect(*self._means) / self.compliers

    def usable(self, adjusted: np.ndarray) -> np.ndarray:
        """Put the crude effect in place of one that is undefined, or whose link is infinite."""
        crude = self.crude_effect
        link, lowest = self.model.scale.link, self.model.scale.lowest
        if self.model.has_instrument:  # the crude ratio takes in those who are always treated
            return np.where(np.isnan(adjusted) | (crude == lowest), crude, adjusted.clip(lowest))
        return np.where(np.isfinite(link(adjusted)) & ~np.isinf(link(crude)), adjusted, crude)

    def variance_at(self, means: np.ndarray, effect: float) -> np.ndarray:
        """Return the variance of the mean of N - effect D."""
        control, treated = means * (1 - means) / self._size * self.model.span.width**2
        slopes = self.model.scale.moment_slopes(means[0], means[1], effect)
        return slopes[0] ** 2 * control + slopes[1] ** 2 * treated

    def null_variance(self, effect: float) -> np.ndarray:
        """Return `variance_at` the likeliest means with this effect (Miettinen and Nurminen).

        The effect ties m_1 to m_0. The slope of the log likelihood in m_0 falls, so bisect on it.
        """
        scale, means, size = self.model.scale, self._means, self._size
        scaled = scale.between_shares(effect * self.compliers, 1 / self.model.span.width)
        opposite = scale.compare(scale.null_value, scaled)
        low, high = (np.clip(scale.treated_mean(end, opposite), 0, 1) for end in (0.0, 1.0))
        # On the logit scale, since a count's mean may be a tiny part of its range.
        position, step = np.zeros(means.shape[1:]), 12.0
        for _ in range(_BISECTIONS):
            control = low + (high - low) / (1 + np.exp(-position))
            fitted = np.array([control, scale.treated_mean(control, scaled)]).clip(1e-15, 1 - 1e-15)
            gradient = size * (means - fitted) / (fitted * (1 - fitted))
            falls, rises = scale.moment_slopes(fitted[0], fitted[1], scaled)
            position = position + step * np.sign(rises * gradient[0] + falls * gradient[1])
            step /= 2
        return self.variance_at(fitted, effect)

    def variance_inflation(self, effect: float) -> np.ndarray:
        """Return `null_variance` over the variance at the observed means, if that is above 1.

        Few events in one arm make a ratio seem both far from the truth and precise.
        """
        inflation = divided(self.null_variance(effect), self.variance_at(self._means, effect))
        return np.where(self.has_information & ~self.is_sparse, inflation.clip(1), 1)

    def limit(self, z: np.ndarray | float) -> np.ndarray:
        """Return the score limit z standard errors above the effect, or below it if z < 0.

        It is the furthest effect whose arms lie at Wilson's limits with z_0^2 + z_1^2 = z^2.
        """
        means, size = self._means[..., None], self._size[..., None]
        z = np.asarray(z)[..., None]
        control = _wilson(means[0], size[0], -z * np.cos(_ANGLES))
        treated = _wilson(means[1], size[1], z * np.sin(_ANGLES))
        sign = np.where(z < 0, -1, 1)
        return (
            sign[..., 0]
            * np.fmax.reduce(sign * self._effect(control, treated), axis=-1)
            / self.compliers
        )

    def gap_limit(self, z: float) -> float:
        """Return the score limit on the first set's effect less the second's, or over it."""
        first = self.take(np.zeros(len(_ANGLES), int)).limit(z * np.sin(_ANGLES))
        second = self.take(np.ones(len(_ANGLES), int)).limit(-z * np.cos(_ANGLES))
        gaps = self.model.scale.compare(first, second)
        return float(np.nanmax(gaps) if z > 0 else np.nanmin(gaps))

    @property
    def one_event(self) -> np.ndarray:
        """How far one more event would move the mean of the thinner arm, in the outcome's units."""
        return self.model.span.width / self._size.min(axis=0)


def _wilson(mean: np.ndarray, size: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Solve (m - mean) / sqrt(m (1 - m) / size) = z for m."""
    spread = np.sqrt(size * mean * (1 - mean) + z**2 / 4)
    return ((size * mean + z**2 / 2 + z * spread) / (size + z**2)).clip(0, 1)

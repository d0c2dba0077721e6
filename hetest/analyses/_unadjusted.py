"""The textbook estimate from each group's own rows, with no covariates, for a referee to check.

It compares the arms' means or Kaplan-Meier estimates, over their take-up if there is an instrument;
or it is Cox's, with Breslow's rule for ties. Its variance is the sum of squared influences, by row
or cluster. That gives Wald's, Woolf's, Greenwood's and Welch's formulas, and robust errors for
counts. Cox's has its usual variance, unless there are weights or clusters.
"""

from dataclasses import dataclass

import numpy as np

from .._core import ScoredRows, divided, has_ended
from ..inference import Fit
from ..scales import DIFFERENCE
from ._arm_outcomes import ArmOutcomes, at_risk_from, exit_places, life_table, places, regressor
from ._group_effects import MOST_POOLS, pooled_clusters

_MOST_ENTRIES, _NEWTON_STEPS = 2**21, 30  # of groups by clusters, for memory; more mean separation


@dataclass(frozen=True, eq=False)
class _Martingale:
    """The parts of a row's influence, by arm, group and last time at risk."""

    event: np.ndarray
    ending: np.ndarray
    compensator: np.ndarray

    @classmethod
    def of_incidence(cls, exits: np.ndarray, gained: np.ndarray) -> "_Martingale":
        """For the sum over times of `gained` times the rise in the cumulative incidence."""
        at_risk, ending, event, free_before = life_table(exits)
        rises = gained * free_before * event
        by_event = divided(gained * free_before, at_risk)
        by_ending = -divided(at_risk_from(rises) - rises, (1 - ending) * at_risk)
        return cls(by_event, by_ending, np.cumsum(by_event * event + by_ending * ending, axis=-1))


def _cox(exits: np.ndarray) -> tuple[np.ndarray, np.ndarray, _Martingale]:
    """Return each group's hazard ratio and the information on its log, and the score residuals."""
    at_risk, events = at_risk_from(exits[0]), exits[2]
    # Only the events while both arms are at risk tell of the ratio.
    telling = np.sum(events * (at_risk.min(axis=0) > 0), axis=-1) > 0
    logs, both = np.zeros((events.shape[1], 1)), events.sum(axis=0)
    for _ in range(_NEWTON_STEPS):
        rates = np.array([np.ones(logs.shape), np.exp(logs)])
        total = np.sum(rates * at_risk, axis=0)
        share = divided(rates[1] * at_risk[1], total)
        information = np.sum(both * share * (1 - share), axis=-1) * telling.all(axis=0)
        logs[:, 0] += divided(np.sum(events[1] - both * share, axis=-1), information).clip(-1, 1)
    surprise = np.array([-share, 1 - share])
    compensator = np.cumsum(surprise * rates * divided(both, total), axis=-1)
    ratios = np.select(
        [telling.all(axis=0), telling[0], telling[1]], [np.exp(logs[:, 0]), 0, np.inf], np.nan
    )
    return ratios, information, _Martingale(surprise, 0 * surprise, compensator)


class Unadjusted:
    """The second pass, given the sums of `ArmOutcomes`. It gives (effect, error, df; groups).

    With an instrument, `take_up` is each arm's mean of the `regressor`.
    """

    def __init__(
        self, fit: Fit, arms: ArmOutcomes, sums: np.ndarray, take_up: np.ndarray | None
    ) -> None:
        self.arms, scale, self.n_clusters = arms, fit.scale, fit.totals.n_clusters or 0
        self.n_pools = min(self.n_clusters, MOST_POOLS, _MOST_ENTRIES // arms.groups.n_cells)
        self.martingale, self.information, self.scale = None, None, scale
        self.is_welch = arms.times is None and scale.has_outcome_units and not fit.totals.binary
        self.is_welch &= take_up is None and not fit.totals.has_exposure
        if not scale.compares_means:
            self.effect, information, self.martingale = _cox(sums)
            self.slopes = np.tile(divided(self.effect, information, np.nan), (2, 1))
            self.information = (
                None if fit.rows.weights is not None or self.n_clusters else information
            )
            self.take_up = None
            return
        self.means = arms.result(sums)[::-1]
        self.weights = sums[1] if arms.times is None else sums[0].sum(axis=-1)
        self.take_up = None if take_up is None else take_up[::-1]
        if arms.times is not None:
            self.martingale = _Martingale.of_incidence(sums, arms.gained)
        scale = scale if take_up is None else DIFFERENCE
        denominator = scale.scores(self.means, np.zeros((2, 1)))[1]
        compliers = 1.0 if take_up is None else take_up[0] - take_up[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.effect = scale.effect(*self.means) / np.where(compliers, compliers, np.nan)
            falls, rises = scale.moment_slopes(self.means[0], self.means[1], self.effect)
            self.slopes = (
                np.array(np.broadcast_arrays(-falls, rises, self.effect)[:2])
                / denominator
                / compliers
            )

    def _influence(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's arm and group, its weight, and its influence on the effect."""
        place, weights = places(rows, self.arms.groups)
        if self.martingale is None or self.arms.times is None:
            left = np.nan_to_num(np.asarray(rows.outcome)) - self.means.take(place)
            on_arm = divided(left, self.weights.take(place))
        else:
            terms, at = self.martingale, exit_places(rows, place, self.arms.times)
            ended = has_ended(rows, self.arms.times[-1])
            on_arm = ended * (rows.event * terms.event.take(at) + terms.ending.take(at))
            on_arm -= terms.compensator.take(at)
        with np.errstate(invalid="ignore"):
            if self.take_up is not None:
                took = divided(regressor(rows) - self.take_up.take(place), self.weights.take(place))
                on_arm = on_arm - self.effect.take(place, mode="wrap") * took
            return (
                place,
                weights,
                np.nan_to_num(weights * on_arm * self.slopes.take(place), posinf=0, neginf=0),
            )

    def sums(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray]:
        rows, count = rows.with_times(), self.arms.groups.n_cells
        place, weights, influence = self._influence(rows)
        by_arm = [
            np.bincount(place.ravel(), x.ravel(), 2 * count) for x in (weights > 0, influence**2)
        ]
        by_cluster = np.zeros(0)
        if self.n_clusters:
            pools = place % count * self.n_pools + pooled_clusters(
                rows, self.n_clusters, self.n_pools
            )
            terms = weights, influence
            by_cluster = np.array(
                [np.bincount(pools.ravel(), x.ravel(), count * self.n_pools) for x in terms]
            )
        return np.reshape(by_arm, (2, 2, count)), by_cluster.reshape(2, count, -1)

    def result(self, sums: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        (counts, squares), (weights, by_cluster) = sums
        variance, df = squares.sum(axis=0), np.full(len(self.effect), np.inf)
        if self.n_clusters:
            df = np.maximum(np.count_nonzero(weights, axis=1) - 1.0, 1)
            variance = np.sum(by_cluster**2, axis=1) * (df + 1) / df
        elif self.information is not None:
            variance = divided(self.effect**2, self.information)
        elif self.is_welch:
            squares = divided(squares * counts, counts - 1)
            variance = squares.sum(axis=0)
            df = divided(variance**2, divided(squares**2, counts - 1).sum(axis=0), np.inf)
        effect = self.effect
        if self.take_up is not None:
            effect = effect + self.scale.null_value
            # Wald's interval has no meaning for a ratio that noise has taken to 0 or below.
            variance = variance * (effect > self.scale.lowest + 1e-9)
            effect = effect.clip(self.scale.lowest)
        return np.array([effect, np.sqrt(np.where(variance > 0, variance, np.nan)), df])

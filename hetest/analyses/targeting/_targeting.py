"""Rank the rows by a given or a learned priority, and bound what that gains.

A learned priority is valued twice. Ranking each fold by all the others gives the estimate, whose
lower bound would be too high. Ranking it by the earlier folds alone gives a valid one (Wager 2024),
but for priorities that saw fewer rows. So the upper bound is the larger of the two.

The folds' priorities share their errors. If a share r of a priority's variance is noise, that
raises the variance of the estimated gain over random by the factor 1 + r.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from ..._core import (
    BASELINE_RISK,
    FEWEST_SHOWN,
    RowValues,
    ScoredRows,
    Setup,
    Source,
    Variables,
    coarse,
    divided,
    row_weights,
    single_threaded_blas,
    sum_later,
)
from ...disclosure import Gate
from ...exceptions import UnavailableError
from ...inference import Analysis, Findings, Fit
from ...scales import SCALES
from ._curve import (
    AUTOC,
    CURVES,
    GAIN,
    OVER_EVERYONE,
    OVER_RANDOM,
    SHARES,
    TAILS,
    Figures,
    RankedSums,
    Ranking,
    figures,
)
from ._priority import FOLDS, Learned, learn

SIGNS = {"higher": 1, "lower": -1}
# The best weight for a fold follows the worth of the priority that ranks it. That grows as the
# square root of the earlier rows if the signal is faint, and not at all if it is strong.
_FOLD_WEIGHTS = (np.arange(FOLDS) / FOLDS) ** 0.25


@dataclass(frozen=True, eq=False)
class Gains:
    estimated: Figures
    valid: Figures  # the same, for a given priority

    def less_cost(self, cost: float) -> "Gains":
        shift = np.zeros(len(self.valid.estimates))
        shift[GAIN], shift[OVER_EVERYONE] = cost * SHARES, cost * (SHARES - 1)
        return Gains(*(replace(x, estimates=x.estimates - shift) for x in vars(self).values()))

    def bounds(self, alpha: float, *, simultaneous: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return two-sided bounds, which along each curve may hold for all shares at once."""
        estimated, valid = self.estimated, self.valid
        own, safe = (_margins(x, alpha, simultaneous) for x in (estimated, valid))
        lower = np.minimum(valid.estimates - safe, estimated.estimates)
        return lower, np.maximum(valid.estimates + safe, estimated.estimates + own)

    def pvalue(self, at: int) -> float:
        """Return the least level at which the bounds of one figure exclude 0."""
        estimated, valid = (
            stdtr(x.df[at], x.estimates[at] / x.standard_errors[at])
            if x.standard_errors[at]
            else 0.5
            for x in (self.estimated, self.valid)
        )
        return float(min(2 * (1 - valid) if estimated > 0.5 else 2 * max(valid, estimated), 1))


def _margins(found: Figures, alpha: float, simultaneous: bool) -> np.ndarray:
    tails = np.full(len(found.df), alpha / 2)
    for curve, largest in zip(CURVES, found.largest) if simultaneous else ():
        # Past the reach of the draws, Bonferroni's bound takes over.
        tail = ndtr(-np.interp(alpha, TAILS, largest, left=np.inf))
        tails[curve] = np.clip(tail, alpha / 2 / len(SHARES), alpha / 2)
    return -stdtrit(found.df, tails) * found.standard_errors


def _check(setup: Setup) -> None:
    """Refuse a fit whose scores give no gain per person."""
    if not SCALES[setup.scale].is_collapsible:
        reason = f"scale={setup.scale!r}, which has no gain per person. Fit with scale='difference'"
    elif setup.labels.instrument is not None:
        reason = "instrument=, since only the offer can be targeted. Make it the treatment"
    elif setup.labels.exposure is not None:
        reason = "exposure=, which gives a gain per unit of it. Leave it out, for a gain per person"
    elif (setup.n_clusters or setup.nobs) < FOLDS:
        units = "clusters" if setup.n_clusters else "rows"
        reason = f"under {FOLDS} {units}, which cannot value a share of people"
    else:
        return
    raise ValueError(f"targeting() cannot take a fit with {reason}.")


@dataclass(frozen=True, eq=False)
class _Given:
    sign: int

    def __call__(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        net = self.sign * rows.scores - rows.given.get("cost", 0.0)
        return rows.given.get("priority", net), row_weights(rows), net


class _ByFold:
    """Gives each row its percentile under the priority that ranks its fold."""

    def __init__(self, learned: Learned, sequential: bool, sign: int, pilot: ScoredRows) -> None:
        self.learned, self.sequential, self.sign = learned, sequential, sign
        self.coefficients = learned.from_earlier if sequential else learned.from_others
        priorities = self._priorities(pilot)
        self.sorted, self.noise_share = np.sort(priorities), _noise_share(priorities)

    def _priorities(self, rows: ScoredRows) -> np.ndarray:
        effects = self.learned.effects(rows.modifiers, self.coefficients)
        return self.sign * effects - rows.given.get("cost", 0.0)

    def __call__(self, rows: ScoredRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        folds, ranks = self.learned.folds(rows), np.zeros(len(rows))
        for fold, (priorities, known) in enumerate(zip(self._priorities(rows), self.sorted)):
            own = priorities[folds == fold]
            ranks[folds == fold] = sum(np.searchsorted(known, own, x) for x in ("left", "right"))
        _, weights, net = _Given(self.sign)(rows)
        return ranks, weights * _FOLD_WEIGHTS[folds] if self.sequential else weights, net


def _noise_share(priorities: np.ndarray) -> float:
    """Return r by the jackknife, from the priorities that leave out each fold: (folds, rows)."""
    centred = priorities - priorities.mean(axis=1, keepdims=True)
    standard = divided(centred, centred.std(axis=1, keepdims=True))
    return min((FOLDS - 1) * (1 - standard.mean(axis=0).var()), 1.0)


def _with_shared_errors(found: Figures, noise_share: float) -> Figures:
    """Add r times the variance over random to each curve's, since the average needs no priority."""
    variances = found.standard_errors**2
    shared = np.r_[np.tile(variances[OVER_RANDOM], len(CURVES)), variances[AUTOC:]]
    return replace(found, standard_errors=np.sqrt(variances + noise_share * shared))


def gains(findings: Findings, priority: RowValues, cost: RowValues, better: str) -> Gains:
    fit, sign = findings.live, SIGNS[better]
    _check(findings.setup)
    source = with_priority_and_cost(fit, priority, cost)
    if priority is not None:
        (found,) = _valued(fit, source, [_Given(sign)])
        return Gains(found, found)
    crossed, sequential = (
        _ByFold(fit.shared(learn), each, sign, source.pilot()) for each in (False, True)
    )
    estimated, valid = _valued(fit, source, [crossed, sequential])
    return Gains(_with_shared_errors(estimated, crossed.noise_share), valid)


def _valued(fit: Fit, source: Source[ScoredRows], rankings: list[Ranking]) -> list[Figures]:
    tasks = [RankedSums.of(each, source.pilot(), fit) for each in rankings]
    promised = [sum_later(source, each, fit.options.threads) for each in tasks]
    return [figures(fit, task, sums()) for task, sums in zip(tasks, promised)]


def ranks_by_risk(fit: Fit | None, priority: RowValues) -> bool:
    """Say whether the priority is the fit's own baseline risk, which is no column of the data."""
    is_named = isinstance(priority, str) and priority == BASELINE_RISK
    return is_named and fit is not None and fit.reader.predict_risk is not None


def with_priority_and_cost(fit: Fit, priority: RowValues, cost: RowValues) -> Source[ScoredRows]:
    if ranks_by_risk(fit, priority):
        return with_priority_and_cost(fit, None, cost).map(_with_risk_as_priority)
    given = {name: x for name, x in (("priority", priority), ("cost", cost)) if x is not None}
    return fit.refits.with_columns(given) if given else fit.source


def _with_risk_as_priority(rows: ScoredRows) -> ScoredRows:
    return replace(rows, given=rows.given | {"priority": rows.modifiers[BASELINE_RISK].values})


class _Targeting(Analysis[Gains]):
    """Its arguments are the columns of the priority and the cost, or "", and `better`."""

    key, result_type, may_fail = "targeting", Gains, True

    def compute(self, findings: Findings, priority: str, cost: str, better: str) -> Gains:
        return gains(findings, priority or None, cost or None, better)

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [*dict.fromkeys([*(("", "", better) for better in SIGNS), *findings.known(self)])]

    def from_saved(self, findings: Findings, *arguments: Any) -> Gains:
        _check(findings.setup)
        raise UnavailableError(
            "This targeting needs the rows, which a saved file does not hold. A file has it "
            "for the learned priority at any constant cost, and for the columns that were "
            "named before saving. Fit again from the data."
        )

    def disclose(self, result: Gains, gate: Gate, *arguments: Any) -> Gains:
        """Round it if a step holds few people, or if its top shares may be subgroups too."""
        setup = gate.whole.setup
        modifiers = setup.labels.modifiers
        is_small = (setup.n_clusters or setup.nobs) < FEWEST_SHOWN * len(SHARES)
        if not (is_small or arguments[0] in modifiers or len(modifiers) == 1):
            return result
        return Gains(*map(_rounded, vars(result).values()))


def _rounded(found: Figures) -> Figures:
    errors = found.standard_errors
    return replace(
        found,
        estimates=coarse(found.estimates, errors),
        standard_errors=coarse(errors, errors / 16),
    )


TARGETING = _Targeting()


def learned_gain(fit: Fit, modifiers: Variables, better: str) -> np.ndarray:
    with single_threaded_blas():
        learned = fit.shared(learn)
    return SIGNS[better] * learned.effects(modifiers, learned.from_all)[0]

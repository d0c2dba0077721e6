"""Make the doubly robust (AIPW) scores, and check the weighting behind them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._core import (
    Balance,
    OutcomeRange,
    Overlap,
    Sample,
    ScoredRows,
    Source,
    Totals,
    count_threads,
    row_weights,
    single_threaded_blas,
    sum_later,
)
from ..exceptions import OverlapWarning
from ..nuisance import FLOOR
from ..scales import DIFFERENCE, SCALES, Scale
from ..support import Exclusions, find_exclusions
from ._balance import balance_sums, imbalance_warnings, misfit_warnings, standardised_differences
from ._hazard_ratio import (
    hazard_scores,
    proportional_hazards_pvalue,
    proportional_hazards_warnings,
    trend_sums,
)
from ._instrument import weak_instrument_warnings, with_rising_take_up
from ._known_propensity import check_known_propensity
from ._means import NuisanceFits, aipw, with_risk_by_arm
from ._options import ScoreOptions
from ._survival import FollowUp

_ROLES = (
    *("outcome", "event", "censoring", "take-up", "takers' outcome"),
    *("propensity", "exposure's share", "missingness", "strata"),
)
_MANY_TIES = 0.02  # of the rows; with fewer at an end, no small subgroup is likely to lie there


@dataclass(frozen=True)
class Checks:
    overlap: Overlap | None = None
    balance: Balance | None = None
    warnings: list[Warning] = field(default_factory=list)
    proportional_hazards: float | None = None
    take_up: np.ndarray | None = None  # in an instrument's treated and control arms, and its F


@dataclass(frozen=True)
class Scores:
    """Scores, with what a report should say about how they were made."""

    source: Source[ScoredRows]
    resolution: float  # differences between scores below this are rounding error
    check: Callable[[], Checks] = Checks  # on Dask it waits for the next pass
    models: dict[str, tuple[str, str]] = field(default_factory=dict)
    estimand: str | None = None
    seed: int | None = None  # set when another seed could give other scores
    scale: Scale = DIFFERENCE
    models_strata: bool = False  # whether the outcome's model learns a term for each stratum

    @functools.cached_property
    def checks(self) -> Checks:
        with single_threaded_blas():
            return self.check()


def given_scores(source: Source[Sample], totals: Totals) -> Scores:
    scored = source.map(lambda sample: replace(ScoredRows.of(sample, sample.outcome), outcome=None))
    return Scores(scored, 1e-12 * np.abs(totals.outcome_range).max())


def compute_scores(source: Source[Sample], totals: Totals, options: ScoreOptions) -> Scores:
    scale = SCALES[options.scale]
    if source.pilot().taken is not None:
        scale.check_instrument()
    span = _outcome_range(source.pilot(), totals, options.estimand_for(totals))
    low, high = span.low, span.high
    span = scale.checked_range(span)
    exclusions = find_exclusions(source, totals, span.horizon)
    fits = NuisanceFits(source, totals, options)
    checker = _Checker(fits, span, exclusions)
    models = fits.fitter.models
    if fits.is_randomised and "propensity" in models:
        models["exposure's share"] = models.pop("propensity")
    return Scores(
        source=checker.scored,
        resolution=1e-7 * (high - low) + 1e-14 * max(abs(low), abs(high)),
        check=checker,
        models={role: models[role] for role in _ROLES if role in models},
        estimand=fits.estimand,
        scale=scale,
        models_strata=1 < fits.regressions.n_strata < (totals.n_clusters or np.inf),
        seed=options.rng if fits.fitter.is_random or source.pilot().risk is not None else None,
    )


def _outcome_range(pilot: Sample, totals: Totals, estimand: str | None) -> OutcomeRange:
    if totals.horizon is not None:
        return OutcomeRange(
            low=0.0,
            high=totals.horizon if estimand in ("rmst", "rmtl") else 1.0,
            has_ties=True,
            is_complete=False,
            is_risk=estimand == "risk",
            horizon=totals.horizon,
            falls_with_events=estimand == "rmst",
        )
    low, high = totals.outcome_range
    ties = max(np.sum(pilot.outcome == low), np.sum(pilot.outcome == high)) - 1
    # However common the events, a few rows with little exposure may have none.
    has_ties = bool(ties >= _MANY_TIES * len(pilot)) or (totals.has_exposure and low == 0)
    exposure = None if pilot.exposure is None else float(pilot.exposure.mean())
    return OutcomeRange(low, high, has_ties, not totals.n_unobserved, totals.binary, exposure)


def _score(
    sample: Sample,
    scale: Scale,
    follow_up: FollowUp | None,
    span: OutcomeRange,
    exclusions: Exclusions,
    threads: int,
) -> ScoredRows:
    return replace(
        aipw(sample, scale, threads)
        if follow_up is None
        else hazard_scores(with_risk_by_arm(sample), follow_up, threads),
        null_value=scale.null_value,
        weights=exclusions.weights(sample),
        outcome_range=span,
        propensity=sample.fitted["propensity"],
    )


class _Checker:
    """Runs the fits, and promises the sums that the checks need along the way."""

    def __init__(self, fits: NuisanceFits, span: OutcomeRange, exclusions: Exclusions) -> None:
        options, self.exclusions = fits.options, exclusions
        self.contradictions = check_known_propensity(fits.source)
        fitted, threads = fits.columns(), count_threads(options.n_jobs)
        score = functools.partial(
            _score,
            scale=fits.scale,
            follow_up=fits.follow_up,
            span=span,
            exclusions=exclusions,
            threads=threads,
        )
        scored, self.take_up = fitted.map(score), None
        if fitted.pilot().taken is not None:
            scored, self.take_up = with_rising_take_up(scored, fits.totals, threads)
        self.scored = scored
        self.trend = None if fits.follow_up is None else sum_later(scored, trend_sums, threads)
        self.covariates = fitted.pilot().covariates.names
        centres = [float(item.values.mean()) for item in fitted.pilot().covariates]
        self.described = sum_later(
            scored, _describe, threads, known=fits.is_known, bounds=fits.bounds, centres=centres
        )
        self.clipped = sum_later(fitted, functools.partial(_count_clipped, exclusions))
        if fitted.in_memory:  # count now, since the promise would keep every fitted column alive
            self.clipped = self.clipped().copy
        self.is_given = "propensity" in fitted.pilot().given
        self.unresolved = () if fits.is_known else fits.fitter.unresolved
        fits.scale.check_scores(scored, threads)

    def __call__(self) -> Checks:
        overlap, sums = self.described()
        warnings = [*self.exclusions.warnings(), *self.contradictions()]
        for count, what in zip(
            self.clipped(), ("being followed to the horizon", "having their outcome observed")
        ):
            if count:
                warnings.append(
                    OverlapWarning(
                        f"For {count:,} rows the estimated chance of {what} was clipped at "
                        f"{FLOOR}, so the results rest on the outcome model there."
                    )
                )
        if not self.is_given:
            pilot = self.scored.pilot()
            pilot = pilot.take(row_weights(pilot) > 0) if self.exclusions.regions else pilot
            # Where arms are randomised, the outcome model's own noise is all that it could show.
            checked = replace(pilot, baseline=np.zeros(len(pilot))) if overlap.known else pilot
            warnings += imbalance_warnings(checked, is_known=overlap.known)
            warnings += misfit_warnings(pilot, self.unresolved)
        if overlap.n_clipped:
            warnings.append(
                OverlapWarning(
                    f"Poor overlap: {overlap.n_clipped:,} of {len(self.scored):,} rows have "
                    "almost no counterparts in the other arm, so their effect is the outcome "
                    "model's guess. Their estimated propensities were clipped to "
                    f"[{overlap.bounds[0]:.3g}, {overlap.bounds[1]:.4g}]. Use subset= to "
                    "keep those who could have had either treatment. If whole groups were "
                    "assigned together, name them as cluster=."
                )
            )
        balance = Balance(self.covariates, standardised_differences(sums))
        proportional = None if self.trend is None else proportional_hazards_pvalue(self.trend())
        warnings += proportional_hazards_warnings(proportional)
        warnings += weak_instrument_warnings(self.take_up)
        return Checks(overlap, balance, warnings, proportional, self.take_up)


def _count_clipped(exclusions: Exclusions, sample: Sample) -> np.ndarray:
    is_used = ~exclusions.holds(sample.covariates)
    clipped = sample.fitted.get("clipped", False), sample.fitted.get("chance", 1.0) < FLOOR
    return np.array([np.sum(each & is_used) for each in clipped])


def _describe(
    rows: ScoredRows, known: bool, bounds: tuple[float, float], centres: list[float]
) -> tuple[Overlap, tuple[np.ndarray, ...]]:
    return _overlap(rows, known, bounds), balance_sums(rows, centres)


def _overlap(rows: ScoredRows, known: bool, bounds: tuple[float, float]) -> Overlap:
    chance = rows.propensity
    assert chance is not None and rows.treatment is not None
    bins = np.minimum((chance * 100).astype(int), 99) + 100 * rows.treatment
    n_clipped = 0 if known else int(np.sum((chance <= bounds[0]) | (chance >= bounds[1])))
    counts = np.bincount(bins, minlength=200).reshape(2, 100)
    return Overlap(known, float(chance.min()), float(chance.max()), bounds, n_clipped, counts)

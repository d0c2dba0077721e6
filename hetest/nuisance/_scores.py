"""Make the doubly robust (AIPW) scores, and check the weighting behind them."""

import functools
from dataclasses import dataclass, field

import numpy as np

from .._core import Balance, Overlap, Sample, ScoredRows, Source, Totals, count_threads
from ..exceptions import OverlapWarning
from ._balance import balance_sums, imbalance_notes, misfit_notes, standardised_differences
from ._fits import NuisanceFits
from ._known import contradiction_notes
from ._options import NuisanceOptions


@dataclass(frozen=True)
class Scores:
    """Scores, with what a report should say about how they were made."""

    source: Source[ScoredRows]
    resolution: float  # differences between scores below this are rounding error
    overlap: Overlap | None = None
    balance: Balance | None = None
    models: dict[str, str] = field(default_factory=dict)
    estimand: str | None = None
    n_censored: int | None = None
    seed: int | None = None  # set when another seed could give other scores
    notes: list[Warning] = field(default_factory=list)


def given_scores(source: Source[Sample], totals: Totals) -> Scores:
    scored = source.map(lambda sample: ScoredRows.of(sample, sample.outcome))
    return Scores(scored, 1e-12 * np.abs(totals.outcome_range).max())


def compute_scores(source: Source[Sample], totals: Totals, options: NuisanceOptions) -> Scores:
    low, high = totals.outcome_range
    fits = NuisanceFits(totals, options)
    if totals.horizon is not None:
        low, high = 0.0, totals.horizon if fits.estimand == "rmst" else 1.0
    fits.notes += contradiction_notes(source, options.constant_propensity)
    scored = fits.in_memory(source) if isinstance(source, Sample) else fits.streaming(source)
    known = "propensity" not in fits.models
    covariates = source.pilot().covariates
    centres = [float(item.values.mean()) for item in covariates]
    describe = functools.partial(_describe, known=known, bounds=fits.bounds, centres=centres)
    overlap, sums = scored.total(describe, count_threads(options.n_jobs), 2**17)
    if not known:
        pilot = scored.pilot()
        fits.notes += imbalance_notes(pilot) + misfit_notes(pilot, fits.unresolved)
    if overlap.n_clipped:
        fits.notes.append(
            OverlapWarning(
                f"Poor overlap: {overlap.n_clipped:,} of {len(source):,} estimated propensities "
                f"were clipped to [{fits.bounds[0]:.3g}, {fits.bounds[1]:.4g}]. Such rows have "
                "almost no counterparts in the other arm, so the results rest on the outcome "
                "model there. Use subset= to keep those who could have had either treatment."
            )
        )
    resolution = 1e-7 * (high - low) + 1e-14 * max(abs(low), abs(high))
    return Scores(
        source=scored,
        resolution=resolution,
        overlap=overlap,
        balance=Balance(covariates.names, standardised_differences(sums)),
        models=fits.models,
        estimand=fits.estimand,
        n_censored=fits.n_censored,
        seed=options.rng if fits.is_random else None,
        notes=fits.notes,
    )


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

"""Find the groups of rows within which the arms must be compared, and which no regression learns.

A cluster that is left out whole hides its own terms from the fit. The levels of a finely divided
covariate, such as matched pairs, are so small that each row would be predicted from its partner.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import Sample, Variable, counted, listing
from ..exceptions import DataWarning
from ._roles import KeptRows

_CLUSTERS_A_LEVEL = 5  # with fewer, leaving one out costs a level much of its information
_SMALL_LEVEL, _MANY_LEVELS = 30, 30
_NEARLY_ALL, _ENOUGH = 0.98, 0.25  # shares of the rows, in groups that hold both arms


def with_strata(sample: Sample) -> Sample:
    """Mark the clusters as strata, making them from a covariate if need be, or change nothing."""
    if sample.clusters is not None:
        return _clusters_as_strata(sample, sample.clusters)
    for item in sample.covariates.items[len(sample.modifiers.items) :]:
        is_fine = len(item.levels) >= max(_MANY_LEVELS, len(sample) / _SMALL_LEVEL)
        if is_fine and item.name not in sample.modifiers.names and _decides_arms(item, sample):
            return _clusters_as_strata(sample, pd.factorize(item.values)[0])
    return sample


def _clusters_as_strata(sample: Sample, clusters: np.ndarray) -> Sample:
    first = np.unique(clusters, return_index=True)[1]
    terms = [x for x in sample.covariates if np.array_equal(x.values, x.values[first][clusters])]
    fine = [x for x in terms if len(x.levels) > max(2, len(first) / _CLUSTERS_A_LEVEL)]
    mixed = _has_both_arms(sample, clusters).mean()
    if not terms or mixed < (_ENOUGH if fine else _NEARLY_ALL):
        return sample
    names = tuple(item.name for item in fine)
    return replace(sample, clusters=clusters, stratified=True, stratum_terms=names)


def drop_lone_strata(sample: Sample, rows: KeptRows) -> Warning | None:
    """Leave out the strata with one arm, whose own level cannot be told from the effect."""
    if not sample.stratum_terms or sample.clusters is None:
        return None
    keep, term = _has_both_arms(sample, sample.clusters), sample.covariates[sample.stratum_terms[0]]
    if keep.all():
        return None
    rows.keep(keep, "in strata with one arm")
    lone = [term.levels[int(code)] for code in np.unique(term.values[~keep])]
    return DataWarning(
        f"The arms are compared within each {term.name}, so {counted(int(np.sum(~keep)), 'row')} "
        f"with only one arm to compare were left out, where {term.name} is {listing(lone)}."
    )


def as_stratified(sample: Sample, like: Sample) -> Sample:
    """Give a sample the strata of another, from which some strata were dropped."""
    terms, clusters = like.stratum_terms, sample.clusters
    clusters = pd.factorize(sample.covariates[terms[0]].values)[0] if clusters is None else clusters
    return replace(sample, clusters=clusters, stratified=True, stratum_terms=terms)


def _has_both_arms(sample: Sample, groups: np.ndarray) -> np.ndarray:
    """Mark the rows whose group has an outcome in each arm."""
    assert sample.treatment is not None
    arms = (~np.isnan(sample.outcome) & (sample.treatment == arm) for arm in (False, True))
    return np.all([np.bincount(groups, arm) > 0 for arm in arms], axis=0)[groups]


def _decides_arms(item: Variable, sample: Sample) -> bool:
    """Say whether the levels' treated counts vary far less, or far more, than coin flips would.

    Less means blocks, and more means confounding. Pearson's chi-squared is set against its exact
    mean and variance under independent flips.
    """
    assert sample.treatment is not None
    levels, share = pd.factorize(item.values)[0], sample.treatment.mean()
    sizes, spread = np.bincount(levels), share * (1 - share)
    squares = (np.bincount(levels, sample.treatment) - share * sizes) ** 2 / (sizes * spread)
    variance = np.sum(2 + (1 / spread - 6) / sizes)
    return bool(abs(squares.sum() - (len(sizes) - 1)) > 3 * np.sqrt(variance))

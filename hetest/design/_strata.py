"""Find the groups of rows within which the arms must be compared, and which no regression learns.

A cluster that is left out whole hides its own terms from the fit. The levels of a finely divided
covariate, such as matched pairs, are so small that each row would be predicted from its partner.
"""

import numpy as np
import pandas as pd

from .._core import PILOT_ROWS, PrivateText, Sample, Variable, counted, listing
from ..exceptions import DataWarning
from ._groups import Groups
from ._roles import CLUSTER
from .tables._columns import plain_label

_CLUSTERS_A_LEVEL = 5  # with fewer, leaving one out costs a level much of its information
_SMALL_LEVEL, _MANY_LEVELS = 30, 30  # rows in a level, and levels; by judgement
_NEARLY_ALL, _ENOUGH = 0.98, 0.25  # shares of the rows, in groups that hold both arms
_MOST_CLUSTERS = PILOT_ROWS // 10  # of which a pilot shows enough rows each


def blocking_term(sample: Sample) -> Variable | None:
    """Find a covariate whose levels are pairs, small blocks or small sites."""
    assert sample.treatment is not None
    for item in sample.covariates:
        is_fine = len(item.levels) >= max(_MANY_LEVELS, len(sample) / _SMALL_LEVEL)
        if is_fine and item.name not in sample.modifiers.names and _decides_arms(item, sample):
            levels = item.values.astype(int)
            known = ~np.isnan(sample.outcome)
            arms = (np.bincount(levels, known & (sample.treatment == arm)) for arm in (0, 1))
            return item if np.all([*arms], axis=0)[levels].mean() >= _ENOUGH else None
    return None


def _terms_within(pilot: Sample, codes: np.ndarray) -> list[Variable]:
    """List the covariates that are constant within each group."""
    _, first, places = np.unique(codes, return_index=True, return_inverse=True)
    return [x for x in pilot.covariates if np.array_equal(x.values, x.values[first][places])]


def stratum_terms(pilot: Sample, groups: Groups) -> tuple[str, ...] | None:
    """Name the categories that the strata stand in for, or return None if there are no strata.

    Without strata=, the clusters are strata if they hold both arms and a term is constant in them.
    """
    codes = groups.clusters if groups.strata is None else groups.strata
    in_pilot = pilot.clusters if groups.strata is None else pilot.strata
    assert codes is not None and in_pilot is not None
    count = codes.max() + 1
    is_seen = len(pilot) == groups.sizes.sum() or count <= _MOST_CLUSTERS
    terms = _terms_within(pilot, in_pilot) if is_seen else []
    fine = tuple(x.name for x in terms if len(x.levels) > max(2, count / _CLUSTERS_A_LEVEL))
    if groups.strata is not None:
        return fine if count > _MANY_LEVELS else ()
    mixed = np.average(groups.has_both_arms(codes), weights=groups.sizes)
    return fine if terms and mixed >= (_ENOUGH if fine else _NEARLY_ALL) else None


def one_arm_strata(groups: Groups, name: str) -> tuple[pd.DataFrame, Warning] | None:
    """Label the strata with one arm, whose own level cannot be told from the effect."""
    codes = groups.clusters if groups.strata is None else groups.strata
    assert codes is not None
    if (has_both := groups.has_both_arms(codes)).all():
        return None
    if not has_both.any():
        raise ValueError(
            f"No {name} holds both arms, so there is nothing to compare within them. If whole "
            "groups were assigned to an arm, give them as cluster=, not strata=."
        )
    labels = groups.labels.loc[~has_both, groups.roles.strata or [CLUSTER]].drop_duplicates()
    shown = [
        plain_label(row[0]) if len(row) == 1 else tuple(map(plain_label, row))
        for row in labels.itertuples(index=False)
    ]
    text = (
        f"The arms are compared within each {name}, so "
        f"{counted(int(groups.sizes[~has_both].sum()), 'row')} with only one arm to compare were "
        "left out"
    )
    return labels, DataWarning(
        PrivateText(f"{text}, where {name} is {listing(shown)}.", f"{text}.")
    )


def _decides_arms(item: Variable, sample: Sample) -> bool:
    """Say whether the levels' treated counts vary far less, or far more, than coin flips would.

    Less means blocks, and more means confounding. Pearson's chi-squared is set against its exact
    mean and variance under independent flips.
    """
    assert sample.treatment is not None
    levels = pd.factorize(item.values)[0]
    share = sample.treatment.mean()
    sizes, spread = np.bincount(levels), share * (1 - share)
    squares = (np.bincount(levels, sample.treatment) - share * sizes) ** 2 / (sizes * spread)
    variance = np.sum(2 + (1 / spread - 6) / sizes)
    return bool(abs(squares.sum() - (len(sizes) - 1)) > 3 * np.sqrt(variance))

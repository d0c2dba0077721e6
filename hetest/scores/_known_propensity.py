"""Check a propensity that the analyst gave as known against the arms that were observed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, xlogy

from .._core import FEWEST_SHOWN, PrivateText, Sample, Source, Variable, row_weights, sum_later
from ..exceptions import DataWarning
from ._options import CONTROLS_CHANCE, ScoreOptions

_LEVEL = 0.0005  # of each of the three checks: overall, by value, and along covariates
_MOST_VALUES = 20  # checked one by one; more are cut at quartiles
_POOLS = 1024  # of clusters, which fixes a variance to about 4%


def with_known_propensity(source: Source[Sample], options: ScoreOptions) -> Source[Sample]:
    """Put each row's known chance of treatment, if there is one, in `Sample.given`."""
    if not options.chances:
        return source
    constants = {
        key: value for key, value in options.chances.items() if key not in options.needs.chances
    }
    return source.map(functools.partial(_with_known, constants=constants))


def _with_known(sample: Sample, constants: dict[str, float]) -> Sample:
    chances = constants | sample.given
    known = np.asarray(chances["propensity"], dtype=float)
    if CONTROLS_CHANCE in chances:
        with np.errstate(all="ignore"):
            known = np.where(known > 0, known / (known + chances[CONTROLS_CHANCE]), known)
    known = np.broadcast_to(known, len(sample))
    if (bad := ~((known > 0) & (known < 1))).any():
        raise ValueError(
            f"A known propensity must lie strictly between 0 and 1, but is {known[bad][0]:g} "
            f"in {bad.sum():,} rows. Leave out, with subset=, rows that had only one option."
        )
    return replace(sample, given=sample.given | {"propensity": known})


@dataclass(frozen=True, eq=False)
class _Groups:
    """Groups of rows along one variable: each bin, and for a number the runs of its quarters."""

    variable: Variable
    cuts: np.ndarray
    members: np.ndarray  # (group, bin)
    is_cut: bool

    @classmethod
    def of(cls, variable: Variable) -> "_Groups":
        values = np.arange(len(variable.levels)) if variable.levels else np.unique(variable.values)
        if variable.levels or len(values) <= _MOST_VALUES:
            return cls(variable.without_rows(), values, np.eye(len(values) + 1)[:-1], False)
        cuts = np.unique(np.quantile(variable.values, [0.25, 0.5, 0.75]))
        first, last = (ends[:, None] for ends in np.triu_indices(len(cuts) + 1))
        bins = np.arange(len(cuts) + 1)
        members = (bins >= first) & (bins <= last)
        return cls(variable.without_rows(), cuts, members[~members.all(axis=1)] * 1.0, True)

    def describe(self, group: int) -> str:
        name = self.variable.name
        first, last = np.flatnonzero(self.members[group])[[0, -1]]
        if not self.is_cut:
            return f"{name} is {self._show(first)}"
        ends = [f"above {self._show(first - 1)}"] if first else []
        ends += [f"at most {self._show(last)}"] if last < len(self.cuts) else []
        return f"{name} is {' and '.join(ends)}"

    def _show(self, cut: int) -> str:
        value = self.cuts[cut]
        is_quartile = self.is_cut and self.variable.kind == "number"
        return f"{value:.3g}" if is_quartile else self.variable.format(round(value, 4))


def _variables(sample: Sample) -> list[Variable]:
    everyone = Variable("", np.zeros(len(sample)))
    return [everyone, Variable("the propensity", sample.given["propensity"]), *sample.covariates]


def _sums(sample: Sample, groupings: list[_Groups]) -> tuple:
    """Sum by bin the weight, treated weight, expected treated weight, and two variances.

    Clusters share an arm, so their surprises are summed apart, by pool, to be squared later.
    """
    variables, weights = _variables(sample), row_weights(sample.modifiers)
    assert sample.treatment is not None
    known = variables[1].values
    surprise = weights * (sample.treatment - known)
    # Weights may depend on the arm, and then the observed squares count.
    squares = surprise**2 * (sample.clusters is None and sample.modifiers.weights is not None)
    by_row = (
        weights,
        weights * sample.treatment,
        weights * known,
        weights**2 * known * (1 - known),
        squares,
    )
    found = []
    for variable, groups in zip(variables, groupings):
        bins = np.searchsorted(groups.cuts, variable.values)
        n_bins = len(groups.cuts) + 1
        by_pool: np.ndarray = np.zeros(0)
        if sample.clusters is not None:
            places = bins * _POOLS + sample.clusters % _POOLS
            by_pool = np.bincount(places, surprise, n_bins * _POOLS)
        sums = np.array([np.bincount(bins, values, n_bins) for values in by_row])
        found.append((sums, by_pool.reshape(n_bins, -1)))
    return tuple(found)


def _deviances(sums: np.ndarray, expected: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return each group's binomial deviance, on as many trials as its variance is worth."""
    weight = np.maximum(sums[0], 1e-300)
    share = np.clip(sums[1] / weight, 0, 1)
    chance = expected(sums[2] / weight).clip(1e-12, 1 - 1e-12)
    trials = chance * (1 - chance) * sums[0] ** 2 / np.maximum(sums[3:].max(axis=0), 1e-300)
    treated = xlogy(share, share / chance)
    control = xlogy(1 - share, (1 - share) / (1 - chance))
    return 2 * trials * (treated + control)


def check_known_propensity(source: Source[Sample]) -> Callable[[], list[Warning]]:
    """Promise a warning, if a known propensity contradicts the arms."""
    if "propensity" not in source.pilot().given:
        return list
    groupings = [_Groups.of(variable) for variable in _variables(source.pilot())]
    promised = sum_later(source, _sums, groupings=groupings)
    clusters = source.pilot().clusters
    rows_a_person = 1 if clusters is None else np.bincount(clusters).max()
    return functools.partial(_contradiction_warnings, groupings, promised, rows_a_person)


def _contradiction_warnings(
    groupings: list[_Groups], promised: Callable[[], tuple], rows_a_person: int
) -> list[Warning]:
    """Name the group with the largest deviance, in the first of the three checks to fail."""
    sums = [
        np.r_[by_bin @ groups.members.T, [np.sum((groups.members @ by_pool) ** 2, axis=1)]]
        for groups, (by_bin, by_pool) in zip(groupings, promised())
    ]
    checks = [[0], [1], list(range(2, len(groupings)))]

    def misfit(check: list[int], expected: Callable[[np.ndarray], np.ndarray]) -> tuple | None:
        deviances = {at: _deviances(sums[at], expected) for at in check}
        worst = max(check, key=lambda at: deviances[at].max())
        critical = chdtri(1, _LEVEL / sum(map(len, deviances.values())))
        return (worst, deviances[worst].argmax()) if deviances[worst].max() > critical else None

    found = next(filter(None, (misfit(check, np.asarray) for check in checks)), None)
    if found is None:
        return []
    at, group = found
    weight, treated, expected = sums[at][:3, group]
    where = f"where {groupings[at].describe(group)}" if at else "overall"
    fix = (
        "Give each row's chance of the treated arm, among the two arms compared and allowing for "
        "any blocks, or leave propensity= out to have it estimated. If whole groups were assigned "
        "together, name them as cluster=."
    )
    if not any(misfit(check, lambda chance: 1 - chance) for check in checks):
        fix = "It fits as the chance of control. Give the chance of treatment, which is 1 minus it."
    text = (
        f"The known propensity does not fit the data: {where}, it says {expected / weight:.1%} "
        f"are treated, but {treated / weight:.1%} are. The p-values are then not valid. {fix}"
    )
    is_few = weight < FEWEST_SHOWN * rows_a_person
    return [DataWarning(PrivateText.quoting(text, where) if is_few else text)]

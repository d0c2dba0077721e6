"""Test each modifier with the others held fixed.

Let B be a spline basis of the other modifiers, and P the projection on it, weighted by w E[D]. The
null is that the effect is a function theta of the others alone. With theta fitted on B, a rule f on
the modifier has the sum

    T(f) = sum of w (N - theta D) (f - P f).

Its bias is the product of what B misses of theta and of E[f | others]. Three classes of rules are
combined: trends, shapes, and the trend times each other modifier's. Signs calibrate them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from .._core import (
    ScoredRows,
    Variable,
    Variables,
    divided,
    listing,
    row_weights,
    stream,
    tuning,
)
from ..exceptions import CostLimitError, DataWarning
from ..inference import (
    GROUP,
    Analysis,
    ClassTest,
    Findings,
    Fit,
    Multipliers,
    calibrated_counts,
    step_down,
)
from ..nuisance import SplineBasis
from ..policy import Bins, MainEffects, Peaks, Tails
from ._by_modifier import by_modifier
from ._group_effects import GroupEffects, discrete_levels

_SHARES = 0.7, 0.2, 0.1  # of the level: trends, shapes and products; by judgement
_MOST_LEVERAGE, _HOPELESS_LEVERAGE = 0.2, 0.5  # of the mean row or cluster
_LEAST_LEFT = 0.05  # of a rule's variance given the others: a variance inflation factor of 20
_SMALLEST_SHAPE = 0.1  # of the rows, since signs cannot copy the skewness of a small sum
_MOST_MODIFIERS = 60  # a limit on time
_BATCH = 128 * GROUP


@dataclass(frozen=True, eq=False)
class GivenOthers:
    pvalues: np.ndarray  # (raw, adjusted; modifiers), and NaN where untested
    nearest: dict[str, str]  # for each modifier that the others nearly determine, the closest one
    has_interactions: bool  # whether the basis holds the product of every pair


class _Basis:
    """The richest spline basis of all the modifiers that the rows or clusters can bear."""

    def __init__(self, rows: ScoredRows, weights: np.ndarray, n_rows: int) -> None:
        filled = rows.modifiers.without_gaps()
        most = round(len(rows) ** 0.25) + 1
        for n_curves, products in ((most, True), (2, True), (most, False), (2, False), (0, False)):
            self.spline = SplineBasis(filled, n_curves, products)
            columns = self(rows)
            self.gram = (columns * weights) @ columns.T * n_rows / len(rows)
            leverages = _leverages(_whitening(self.gram) @ columns, weights, rows)
            if leverages.mean() <= _MOST_LEVERAGE:
                break
        if leverages.mean() > _HOPELESS_LEVERAGE:
            raise ValueError(
                "given_others=True needs at least twice as many rows, or clusters, as the "
                "modifiers have terms. Use fewer modifiers, or merge levels."
            )
        # The marks of gaps follow the modifiers themselves.
        gappy = [at for at, x in enumerate(rows.modifiers) if x.has_gaps and not x.levels]
        self.owners = np.r_[: len(rows.modifiers.items), np.array(gappy, dtype=int)]

    def __call__(self, rows: ScoredRows) -> np.ndarray:
        return self.spline(rows.modifiers.without_gaps())

    def whitening_without(self, place: int) -> np.ndarray:
        """Return the matrix that makes orthonormal columns of those that ignore one modifier."""
        is_kept = ~self.spline.reads(np.flatnonzero(self.owners == place))
        root = _whitening(self.gram[np.ix_(is_kept, is_kept)])
        whitening = np.zeros((len(root), len(is_kept)))
        whitening[:, is_kept] = root
        return whitening


def _whitening(gram: np.ndarray) -> np.ndarray:
    """Return R with R gram R' = I, leaving out the columns that others determine."""
    scales = divided(np.ones(len(gram)), np.sqrt(gram.diagonal()))
    factor, order, rank, _ = linalg.lapack.dpstrf(gram * np.outer(scales, scales), 1e-9, lower=True)
    root, kept = np.zeros((rank, len(gram))), order[:rank] - 1
    root[:, kept] = linalg.solve_triangular(factor[:rank, :rank], np.diag(scales[kept]), lower=True)
    return root


def _leverages(orthonormal: np.ndarray, weights: np.ndarray, rows: ScoredRows) -> np.ndarray:
    """Give each row its own leverage, or that of its cluster's mean."""
    if rows.clusters is None:
        return weights * np.einsum("ij,ij->j", orthonormal, orthonormal)
    clusters = np.unique(rows.clusters, return_inverse=True)[1]
    totals = _summing(clusters, weights, clusters.max() + 1) @ orthonormal.T
    return divided(np.sum(totals**2, axis=1), np.bincount(clusters, weights))[clusters]


def _summing(units: np.ndarray, weights: np.ndarray, n_units: int) -> sparse.csr_array:
    return sparse.csr_array((weights, (units, np.arange(len(units)))), (n_units, len(units)))


def _projection_weights(rows: ScoredRows, mean_expected: float) -> np.ndarray:
    """Return w E[D], up to a constant factor."""
    if rows.expected_denominator is None:
        return row_weights(rows)
    relative = np.maximum(rows.expected_denominator / mean_expected, tuning.VARIANCE_FLOOR)
    return row_weights(rows) * relative


@dataclass(frozen=True, eq=False)
class _Modifier:
    """One modifier's rules by bin, and the fits on the basis B of the others."""

    bins: Bins
    classes: list[np.ndarray]  # trends and shapes, each of shape (rules, bins)
    whitening: np.ndarray
    effect: np.ndarray  # theta less the average effect is effect @ whitening @ B
    membership: np.ndarray  # likewise P of each bin's indicator

    @property
    def trend(self) -> np.ndarray | None:
        """The heights of the rule that enters products, if it has a direction."""
        return self.classes[0][-1] if self.bins.axis.is_ordered and len(self.classes[0]) else None


def _rules(item: Variable, fit: Fit, indicators_of: Variables) -> tuple[Bins, list[np.ndarray]]:
    """List the default's rules on one modifier that have enough rows on each side."""
    alone = fit.modifiers.select([item])
    searches = [x.search(alone) for x in (MainEffects(), Tails(), Peaks()) if x.accepts(item)]
    (bins,) = searches[0].cells
    assert isinstance(bins, Bins)
    identity, counts = np.eye(bins.n_cells), bins.sums(indicators_of, np.ones(len(indicators_of)))
    listed = [np.vstack([identity[:0], *each.rule_sums(identity)]) for each in searches]
    fewest = fit.options.min_rule_size * len(indicators_of) / fit.totals.n_rows
    classes = []
    for rules, least in ((listed[0], 0), (np.vstack(listed[1:]), _SMALLEST_SHAPE * counts.sum())):
        sizes = [divided((f @ counts) ** 2, f**2 @ counts) for f in (rules, 1 - rules)]
        classes.append(rules[np.minimum(*sizes) >= max(fewest, least, 1)])
    return bins, classes


class _Residuals:
    """Fits on the pilot, and gives the pass that sums w (N - theta D) (f - P f) by unit."""

    def __init__(self, fit: Fit) -> None:
        rows, n_rows = fit.source.pilot(), fit.totals.n_rows
        self.mean, self.multipliers = fit.mean, fit.multipliers
        expected = rows.expected_denominator
        self.mean_expected = 1.0 if expected is None else float(np.abs(expected).mean())
        weights = _projection_weights(rows, self.mean_expected)
        self.basis = _Basis(rows, weights, n_rows)
        columns, factor = self.basis(rows), n_rows / len(rows)
        scale = weights.sum() / row_weights(rows).sum() / fit.mean_denominator
        moments = columns @ (row_weights(rows) * rows.moment(fit.mean)) * scale * factor
        self.modifiers, self.is_determined = list[_Modifier](), list[bool]()
        for place, item in enumerate(fit.modifiers):
            bins, classes = _rules(item, fit, rows.modifiers)
            by_bin = _summing(bins.codes(rows.modifiers), weights * factor, bins.n_cells)
            whitening, mass = self.basis.whitening_without(place), by_bin.sum(axis=1)
            membership = by_bin @ columns.T @ whitening.T
            kept = [f[_share_left(f, mass, membership) >= _LEAST_LEFT] for f in classes]
            self.is_determined.append(len(kept[0]) == 0 < len(classes[0]))
            kept = [f[:0] if self.is_determined[-1] else f for f in kept]
            self.modifiers.append(_Modifier(bins, kept, whitening, whitening @ moments, membership))
        self.centres = self._trends(rows).mean(axis=1, keepdims=True)

    def _trends(self, rows: ScoredRows) -> np.ndarray:
        return np.array(
            [
                np.zeros(len(rows)) if x.trend is None else x.trend[x.bins.codes(rows.modifiers)]
                for x in self.modifiers
            ]
        )

    def sums(self, rows: ScoredRows) -> tuple:
        """For each modifier, a table of units by its bins and products, and those columns' Gram."""
        columns, weights = self.basis(rows), row_weights(rows)
        projecting = _projection_weights(rows, self.mean_expected)
        units, trends = self.multipliers.units(rows), self._trends(rows) - self.centres
        found = []
        for place, each in enumerate(self.modifiers):
            others = each.whitening @ columns
            residuals = weights * rows.moment(self.mean + each.effect @ others)
            left = np.eye(each.bins.n_cells)[:, each.bins.codes(rows.modifiers)]
            left -= each.membership @ others
            if each.trend is not None:
                left = np.r_[left, each.trend @ left * np.delete(trends, place, axis=0)]
            # Fitting theta shrinks a residual by its leverage, which the draws must undo.
            raised = residuals / np.sqrt((1 - _leverages(others, projecting, rows)).clip(0.05))
            by_unit = _summing(units, raised, self.multipliers.n_units) @ left.T
            found.append((left @ residuals, by_unit, (left * weights**2) @ left.T))
        return tuple(found)


def _share_left(rules: np.ndarray, mass: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """Return the share of each rule's variance that the other modifiers do not explain."""
    squares = rules**2 @ mass
    explained = np.sum((rules @ membership) ** 2, axis=1)
    return divided(squares - explained, squares - (rules @ mass) ** 2 / mass.sum())


def _drawn(by_unit: np.ndarray, multipliers: Multipliers, n_boot: int) -> np.ndarray:
    """Return the columns' sums under each draw's multipliers, shape (columns, draws)."""
    spread = by_unit.std() or 1  # so that single precision holds any units
    table = np.ascontiguousarray(by_unit.T / spread, np.float32)
    spans = ((at, min(at + _BATCH, n_boot)) for at in range(0, n_boot, _BATCH))
    return spread * np.hstack([table @ multipliers.batch(*span, np.float32) for span in spans])


def _class_tests(modifier: _Modifier, sums: np.ndarray, gram: np.ndarray) -> list[ClassTest]:
    """`sums` has a row for each bin and product, and a column for the data and then each draw."""
    n_bins, empty = modifier.bins.n_cells, np.empty(0)
    classes = [np.pad(f, [(0, 0), (0, len(gram) - n_bins)]) for f in modifier.classes]
    tests = []
    for rules, share in zip([*classes, np.eye(len(gram))[n_bins:]], _SHARES):
        spreads = np.sqrt(np.einsum("ij,ij->i", rules @ gram, rules).clip(0))
        if spreads.any():
            largest = np.abs(rules[spreads > 0] / spreads[spreads > 0, None] @ sums).max(axis=0)
            tests.append(ClassTest(largest[0], largest[1:], empty, empty, share, "", False))
    total = sum(each.level_share or 0 for each in tests)
    return [replace(each, level_share=(each.level_share or 0) / total) for each in tests]


def _sparse_noise(levels: GroupEffects, mean: float) -> np.ndarray:
    """Return how each level's sum moves with a normal number for each level that has few events.

    That makes up what the level's own variance lacks of the variance under the null.
    """
    shares = levels.totals[0] / levels.totals[0].sum()
    return (np.eye(len(shares)) - shares[:, None]) * np.sqrt(levels.lacking_variance(mean))


def _nearest(item: Variable, modifiers: Variables) -> str:
    """Name the other modifier that is most correlated with this one."""
    own = modifiers.select([item]).matrix()

    def closeness(other: Variable) -> float:
        both = np.corrcoef(own, modifiers.select([other]).matrix(), rowvar=False)
        return float(np.nansum(both[: own.shape[1], own.shape[1] :] ** 2))

    with np.errstate(invalid="ignore", divide="ignore"):
        return max((x for x in modifiers if x.name != item.name), key=closeness).name


class _GivenOthers(Analysis[GivenOthers]):
    key, result_type, may_fail = "given_others", GivenOthers, True

    def compute(self, findings: Findings) -> GivenOthers:
        fit = findings.live
        if (count := len(fit.modifiers.items)) > _MOST_MODIFIERS:
            raise CostLimitError(
                f"given_others=True takes {_MOST_MODIFIERS} modifiers, and there are {count}. "
                "Make the rest covariates."
            )
        residuals, n_boot = _Residuals(fit), fit.options.n_boot
        observed, tables, grams = zip(*fit.source.total(residuals.sums, 1, 2**16))
        drawn = _drawn(np.hstack(tables), fit.multipliers, n_boot)
        by_modifier = np.split(drawn, np.cumsum([*map(len, observed)]))
        levels = {bins.uses[0]: found for bins, found in discrete_levels(fit)}
        normal, counts = stream(fit.options.rng, "sparse").standard_normal, {}
        for at, (each, draws) in enumerate(zip(residuals.modifiers, by_modifier)):
            found, n_bins = levels.get(each.bins.uses[0]), each.bins.n_cells
            if found is not None and len(found.effect) == n_bins:
                draws[:n_bins] += _sparse_noise(found, fit.mean) @ normal((n_bins, n_boot))
            sums = np.c_[observed[at], draws] * (not fit.is_constant)
            if tests := _class_tests(each, sums, grams[at]):
                counts[at] = calibrated_counts(tests)
        pvalues = np.full((2, count), np.nan)
        if counts:
            stacked = np.array([*counts.values()])
            pvalues[:, [*counts]] = stacked[:, 0] / (n_boot + 1), step_down(stacked)
        pilot = fit.source.pilot().modifiers
        nearest = {
            x.name: _nearest(x, pilot) for x, is_so in zip(pilot, residuals.is_determined) if is_so
        }
        return GivenOthers(pvalues, nearest, residuals.basis.spline.has_every_pair or count < 3)

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [()] * (len(findings.setup.modifiers) > 1)


GIVEN_OTHERS = _GivenOthers()


def given_others(findings: Findings) -> tuple[pd.DataFrame, list[Warning]]:
    columns, names = ["quantitative", "quantitative_adjusted"], findings.setup.labels.modifiers
    if len(names) == 1:
        return by_modifier(findings)[columns], []
    found = findings.get(GIVEN_OTHERS)
    notes = []
    if found.nearest:
        pairs = "; ".join(f"{one} from {other}" for one, other in found.nearest.items())
        notes.append(
            "Some modifiers are nearly determined by the others, and cannot be told apart: "
            f"{pairs}. So {listing(found.nearest)} was not tested given the others. Keep one of "
            "each pair."
        )
    if not found.has_interactions:
        notes.append(
            "The modifiers are too many for these rows to hold every pair's product fixed, so the "
            "test given the others assumes that they do not interact."
        )
    frame = pd.DataFrame(found.pvalues.T, pd.Index(names, name="modifier"), columns, copy=True)
    return frame, [DataWarning(text) for text in notes]

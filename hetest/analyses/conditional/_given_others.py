"""Test each modifier with the others held fixed.

Let B be a basis of the other modifiers, and P the projection on it, weighted by w E[D]. The
null is that the effect is a function theta of the others alone. With theta fitted on B, a rule f on
the modifier has the sum

    T(f) = sum of w (N - theta D) (f - P f).

Its bias is the product of what B misses of theta and of E[f | others]. Three classes of rules are
combined: trends, shapes, and the trend times each other modifier's. Signs calibrate them.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core import (
    BASELINE_RISK,
    CHUNK_ROWS,
    ScoredRows,
    Variable,
    Variables,
    divided,
    map_threads,
    row_weights,
    stream,
    tuning,
)
from ...exceptions import CostLimitError, DataWarning
from ...inference import (
    GROUP,
    Analysis,
    ClassTest,
    Findings,
    Fit,
    calibrated_counts,
    step_down,
)
from ...policy import Bins, MainEffects, Peaks, Tails
from .._by_modifier import by_modifier
from .._group_effects import GroupEffects, discrete_levels
from ._basis import Basis, Pilot, leverages, summing, whitening

_SHARES = 0.7, 0.2, 0.1  # of the level: trends, shapes and products; by judgement
_LEAST_LEFT = 0.05  # of a rule's variance given the others: a variance inflation factor of 20
_SMALLEST_SHAPE = 0.1  # of the rows, since signs cannot copy the skewness of a small sum
_MOST_MODIFIERS = 60  # a limit on time
_MANY_UNITS = 10_000  # past which the mean leverage serves for each, and saves most of the time
_BATCH = 128 * GROUP

_Rules = tuple[Bins, list[np.ndarray]]  # trends and shapes, each of shape (rules, bins)


@dataclass(frozen=True, eq=False)
class GivenOthers:
    pvalues: np.ndarray  # (raw, adjusted; modifiers), and NaN where untested
    nearest: dict[str, str]  # for each modifier that the others nearly determine, the closest one
    has_interactions: bool  # whether the basis holds the product of every pair
    omits_risk: bool = False  # since the other modifiers make the baseline risk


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
    effect: np.ndarray  # theta less the average effect is effect @ B
    membership: np.ndarray  # likewise P of each bin's indicator

    @property
    def trend(self) -> np.ndarray | None:
        """The heights of the rule that enters products, if it has a direction."""
        return self.classes[0][-1] if self.bins.axis.is_ordered and len(self.classes[0]) else None


def _rules(item: Variable, fit: Fit, indicators_of: Variables) -> _Rules:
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


def _basis_sums(
    rows: ScoredRows, basis: Basis, bins: list[Bins], mean: float, mean_expected: float
) -> tuple:
    """Sum B B' w E[D], B w (N - mean D), w, and for each modifier B w E[D] by bin."""
    columns, weights = basis(rows), _projection_weights(rows, mean_expected)
    by_row = np.ascontiguousarray(columns.T)  # which each sparse product would otherwise copy
    return (
        (columns * weights) @ by_row,
        columns @ (row_weights(rows) * rows.moment(mean)),
        row_weights(rows).sum(),
        tuple(summing(x.codes(rows.modifiers), weights, x.n_cells) @ by_row for x in bins),
    )


def _choose_basis(fit: Fit, rules: list[_Rules], mean_expected: float) -> tuple[Basis, list[int]]:
    """Return the basis, and the baseline risk's place if that is not to be held fixed.

    A risk that is made of the other modifiers alone would give away each of them.
    """
    rows = fit.source.pilot()
    weights = _projection_weights(rows, mean_expected)
    pilot = Pilot(rows, weights, fit.totals.n_rows)
    by_row, last = np.ascontiguousarray(pilot.columns.T), len(rules) - 1

    def additions(place: int, omitted: list[int]) -> list | None:
        """None if the others determine the modifier."""
        (bins, (trends, _)), without = rules[place], [place, *omitted]
        codes, root = (
            bins.codes(rows.modifiers),
            whitening(pilot.gram, pilot.basis.ignoring(without)),
        )
        left = _share_left(trends, summing(codes, weights, bins.n_cells) @ by_row, root)
        if np.all(left < _LEAST_LEFT):
            return None if len(left) else []
        return pilot.additions(trends[left.argmin()][codes], without)

    of_last = additions(last, [])  # which is the risk, if there is one
    omitted = [last] if of_last is None and fit.rows.risk is not None else []
    others = map_threads(lambda at: additions(at, omitted), range(last), fit.options.threads)
    for place, found in enumerate([*others, of_last]):
        pilot.basis.extend(place, found or [])
    return pilot.basis, omitted


class _Residuals:
    """Fits theta and P, and gives the pass that sums w (N - theta D) (f - P f) by unit."""

    def __init__(self, fit: Fit) -> None:
        rows, self.mean, self.multipliers = fit.source.pilot(), fit.mean, fit.multipliers
        self.threads = fit.options.threads
        self.n_units = fit.totals.n_clusters or fit.totals.n_rows
        expected = rows.expected_denominator
        self.mean_expected = 1.0 if expected is None else float(np.abs(expected).mean())
        rules = [_rules(item, fit, rows.modifiers) for item in fit.modifiers]
        self.basis, self.omitted = _choose_basis(fit, rules, self.mean_expected)
        tally = functools.partial(
            _basis_sums,
            basis=self.basis,
            bins=[bins for bins, _ in rules],
            mean=fit.mean,
            mean_expected=self.mean_expected,
        )
        gram, moments, weight, by_bin = fit.source.total(tally, fit.options.threads)
        moments = moments * gram[0, 0] / weight / fit.mean_denominator
        self.modifiers, self.is_determined = list[_Modifier](), list[bool]()
        for place, ((bins, classes), sums) in enumerate(zip(rules, by_bin)):
            is_own = np.equal(self.basis.added_for, place)
            root = whitening(gram, np.r_[self.basis.ignoring([place, *self.omitted]), is_own])
            kept = [f[_share_left(f, sums, root) >= _LEAST_LEFT] for f in classes]
            is_determined = place in self.omitted or len(kept[0]) == 0 < len(classes[0])
            kept = [f[:0] if is_determined else f for f in kept]
            self.is_determined.append(is_determined)
            inverse = root.T @ root
            self.modifiers.append(_Modifier(bins, kept, root, moments @ inverse, sums @ inverse))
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

        def of_modifier(place: int) -> tuple:
            each = self.modifiers[place]
            residuals = weights * rows.moment(self.mean + each.effect @ columns)
            is_in_bin = each.bins.codes(rows.modifiers) == np.arange(each.bins.n_cells)[:, None]
            left = is_in_bin - each.membership @ columns
            if each.trend is not None:
                left = np.r_[left, each.trend @ left * np.delete(trends, place, axis=0)]
            # Fitting theta shrinks a residual by its leverage, which the draws must undo.
            leverage: np.ndarray | float = len(each.whitening) / self.n_units
            if self.n_units <= _MANY_UNITS:
                leverage = leverages(each.whitening @ columns, projecting, rows)
            raised = residuals / np.sqrt(np.maximum(1 - leverage, 0.05))
            by_unit = summing(units, raised, self.multipliers.n_units) @ left.T
            return left @ residuals, by_unit, (left * weights**2) @ left.T

        return tuple(map_threads(of_modifier, range(len(self.modifiers)), self.threads))


def _share_left(rules: np.ndarray, by_bin: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the share of each rule's variance that the other modifiers do not explain.

    `by_bin` holds each bin's sums of the basis, whose first column is 1, and `root` whitens that.
    """
    mass = by_bin[:, 0]
    squares = rules**2 @ mass
    explained = np.sum((rules @ by_bin @ root.T) ** 2, axis=1)
    return divided(squares - explained, squares - (rules @ mass) ** 2 / mass.sum())


def _drawn(by_unit: np.ndarray, fit: Fit) -> np.ndarray:
    """Return the columns' sums under each draw's multipliers, shape (columns, draws)."""
    spread, split = by_unit.std() or 1, fit.split  # so that single precision holds any units
    parts = split.split((by_unit / spread).astype(np.float32)).swapaxes(1, 2)

    def batch(start: int) -> np.ndarray:
        stop = min(start + _BATCH, fit.options.n_boot)
        signs = split.split(fit.multipliers.batch(*split.sets_for(start, stop), np.float32))
        sums = np.empty((by_unit.shape[1], signs[:, 0].size), np.float32)
        split.product(parts, signs, sums)
        return sums[:, : stop - start]

    starts = range(0, fit.options.n_boot, _BATCH)
    return spread * np.hstack([*map_threads(batch, starts, fit.options.threads)])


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
        # A cluster's leverage needs its rows in one chunk.
        chunk_rows = 2**16 if fit.totals.n_clusters else CHUNK_ROWS
        observed, tables, grams = zip(*fit.source.total(residuals.sums, 1, chunk_rows))
        drawn = _drawn(np.hstack(tables), fit)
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
        determined = np.setdiff1d(np.flatnonzero(residuals.is_determined), residuals.omitted)
        held = pilot.select([x for at, x in enumerate(pilot) if at not in residuals.omitted])
        nearest = {pilot.names[at]: _nearest(pilot.items[at], held) for at in determined}
        has_interactions = residuals.basis.spline.has_every_pair or count < 3
        return GivenOthers(pvalues, nearest, has_interactions, bool(residuals.omitted))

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
            f"{pairs}. These were not tested given the others. Keep one of each pair."
        )
    if found.omits_risk:
        notes.append(
            f"{BASELINE_RISK} is nearly determined by the other modifiers, and cannot be told "
            "apart from them. It was neither tested given them nor held fixed."
        )
    if not found.has_interactions:
        notes.append(
            "The modifiers are too many for these rows to hold every pair's product fixed, so the "
            "test given the others assumes that they do not interact."
        )
    frame = pd.DataFrame(found.pvalues.T, pd.Index(names, name="modifier"), columns, copy=True)
    return frame, [DataWarning(text) for text in notes]

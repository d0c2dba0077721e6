"""How strong a hidden confounder must be to undo each finding.

A finding is a mean of g psi, for a function g of the modifiers. A confounder that explains the
shares R_Y of the outcome's residual variance and R_D of the variance of the finding's own
weights, g times the inverse propensity, biases it by at most

    sqrt(R_Y R_D / (1 - R_D)) S,    S^2 = mean(residual^2) mean(g^2 / (pi (1 - pi)))

(Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis). The robustness value is the R_Y = R_D at which
that equals the finding's distance from its null. A test's bounds hold for all its rules at once, so
each rule may be shifted by its own bias, and the search stays paid for.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .._core import ScoredRows, Setup, Source, listing, row_weights, sum_now
from ..disclosure import Gate
from ..exceptions import UnavailableError
from ..inference import NULLS, QUANTITATIVE, Analysis, Findings, Precision, lower_bound
from ..policy import Decision
from ..scales import SCALES
from ._confirmed import CONFIRMED
from ._group_effects import MOST_POOLS, pooled_clusters
from ._subgroup_search import CLAIMS, Confirmed

_SAVED_LEVELS = 0.01, 0.05, 0.1


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Distances from the null, over S: the bias factor that each estimate, and its bound, bears."""

    tests: np.ndarray  # (ate, quantitative, qualitative; estimate, bound)
    subgroups: np.ndarray  # likewise
    confirmed: list[Confirmed]


def why_no_sensitivity(setup: Setup) -> str | None:
    if setup.labels.treatment is None:
        return "needs the outcomes and propensities, which from_scores lacks. Use het_test"
    if not setup.is_observational:
        return (
            "does not apply to a randomised trial: with a known propensity, or strata=, chance "
            "decided the treatment, so nothing hidden can confound it. If your propensity was "
            "estimated, leave it out or give it through Precomputed"
        )
    if setup.labels.instrument is not None:
        return "does not cover instrument=. Make the instrument the treatment, for its own effect"
    if not SCALES[setup.scale].has_outcome_units:
        return f"does not cover scale={setup.scale!r}. Fit with scale='difference'"
    return None


def _terms(rows: ScoredRows) -> np.ndarray:
    """Return each row's squared residual, and its unbiased term for the weights' mean square."""
    assert rows.residual is not None and rows.propensity is not None and rows.outcome is not None
    own = np.where(rows.treatment, rows.propensity, 1 - rows.propensity)  # type: ignore[arg-type]
    inverse = 1 / (rows.propensity * (1 - rows.propensity))
    return np.array([rows.residual**2, 2 * inverse - 1 / own**2, inverse])


def _variances(source: Source[ScoredRows]) -> tuple[float, float]:
    """Return the residual variance, and the mean square of the inverse propensity weights."""
    squares, unbiased, plain = sum_now(source, _weighted_terms) / len(source)
    return squares, unbiased if unbiased > 0 else plain


def _weighted_terms(rows: ScoredRows) -> np.ndarray:
    return _terms(rows) @ row_weights(rows)


def _average_sums(
    rows: ScoredRows, mean: float, variances: tuple[float, float], n_clusters: int
) -> np.ndarray:
    """Sum the influence functions of the average and of S: their products, or each by cluster."""
    (squares, weights, _), (residual, representer) = _terms(rows), variances
    of_s = residual * (weights - representer) + representer * (squares - residual)
    influence = row_weights(rows) * np.array(
        [rows.moment(mean), of_s / 2 / np.sqrt(residual * representer)]
    )
    if not n_clusters:
        return influence @ influence.T
    pools = pooled_clusters(rows, n_clusters, MOST_POOLS)
    return np.array([np.bincount(pools, each, MOST_POOLS) for each in influence])


def _of_average(findings: Findings, alpha: float, variances: tuple[float, float]) -> list[float]:
    """The bound on the bias is itself estimated, which widens the interval as the bias grows."""
    fit, largest = findings.live, np.sqrt(np.prod(variances))
    count = fit.totals.n_clusters or 0
    products = sum_now(
        fit.source, _average_sums, mean=fit.mean, variances=variances, n_clusters=count
    )
    products = products @ products.T if count else products
    distance, margin = abs(findings.ate), findings.average_interval(alpha)[1] - findings.ate

    def bound(factor: float) -> float:
        both = np.array([1, -np.sign(findings.ate) * factor])
        return (
            distance - factor * largest - margin * np.sqrt(both @ products @ both / products[0, 0])
        )

    return [
        distance / largest,
        scipy.optimize.brentq(bound, 0, distance / largest) if distance > margin > 0 else 0,
    ]


def _rule_sums(rows: ScoredRows, decision: Decision, precision: Precision | None) -> np.ndarray:
    """Sum v = w p^2 / (pi (1 - pi)) times 1, f and f^2, and w p times 1 and f."""
    f, p = decision(rows.modifiers), 1.0 if precision is None else precision(rows.modifiers)
    weights = row_weights(rows) * p
    v = weights * p * _terms(rows)[2]
    return np.array([v.sum(), v @ f, v @ f**2, weights.sum(), weights @ f])


def _mean_square(
    source: Source[ScoredRows], decision: Decision, kind: str, precision: Precision | None = None
) -> float:
    """Return mean(g^2 / (pi (1 - pi))), where g = a + b f as the kind of finding has it."""
    sums = sum_now(source, _rule_sums, decision=decision, precision=precision)
    one, linear, square, weight, inside = sums
    share = inside / weight
    rest = max(1 - share, 1e-12)
    a, b = {
        "contrast": (-2 * share, 2),
        "value": (0, 1),
        "effect": (0, 1 / share),
        "gap": (-1 / rest, 1 / share + 1 / rest),
    }[kind]
    return (a**2 * one + 2 * a * b * linear + b**2 * square) / len(source)


def _of_test(findings: Findings, null: str, alpha: float, residual: float) -> np.ndarray:
    """Take, over the classes, the most significant rule that bears the most."""
    fit, classes, biases, best = findings.live, [], [], 0.0
    for component, test in zip(fit.bootstrap.components_of(null), findings.class_tests[null]):
        at = np.argsort(-test.values / test.scales, kind="stable")[:1]
        offset = component.tabulation.offset(fit.options.delta)
        rule = component.statistic.most_significant(null, offset)
        kind = "contrast" if null == QUANTITATIVE else "value"
        square = 1.0  # for a class with no rule to shift
        if len(at):
            square = _mean_square(fit.source, rule.decision, kind, component.planned.precision)
        biases.append(np.sqrt(residual * square) or 1.0)
        classes.append(replace(test, values=test.values[at], scales=test.scales[at]))
        best = max(best, test.values[at].sum() / biases[-1])
    return np.array([best, lower_bound(classes, alpha, biases)])


def _of_subgroup(findings: Findings, found: Confirmed, residual: float) -> np.ndarray:
    is_gap = found.claim == CLAIMS[QUANTITATIVE]
    square = _mean_square(findings.live.source, found.rule._decision, "gap" if is_gap else "effect")
    null = 0 if is_gap else findings.setup.delta
    estimate = found.gap(findings.scale) if is_gap else found.effect
    distances = np.sign(estimate - null) * (np.array([estimate, found.bound]) - null)
    return distances.clip(0) / np.sqrt(residual * square)


class _Sensitivity(Analysis[Sensitivity]):
    key, result_type, may_fail = "sensitivity", Sensitivity, True

    def compute(self, findings: Findings, alpha: float) -> Sensitivity:
        _check(findings.setup)
        variances = _variances(findings.live.source)
        if not variances[0] > 0 or findings.live.is_constant:
            raise ValueError("sensitivity() needs noise, and the models predict every outcome.")
        contrast, *sides = (_of_test(findings, null, alpha, variances[0]) for null in NULLS)
        tests = np.array([_of_average(findings, alpha, variances), contrast, np.minimum(*sides)])
        confirmed = findings.get(CONFIRMED, alpha)
        subgroups = [_of_subgroup(findings, each, variances[0]) for each in confirmed]
        return Sensitivity(tests, np.reshape(subgroups, (-1, 2)), confirmed)

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [*dict.fromkeys([*zip(_SAVED_LEVELS), *findings.known(self)])]

    def from_saved(self, findings: Findings, *arguments: Any) -> Sensitivity:
        _check(findings.setup)
        raise UnavailableError(
            "sensitivity() at this level needs the rows, which a saved file does not hold. A file "
            "has it at 0.01, 0.05, 0.1 and the levels asked for before saving. Fit again."
        )

    def disclose(self, result: Sensitivity, gate: Gate, *arguments: Any) -> Sensitivity:
        """Keep the confirmed subgroups that pass, by name alone."""
        passed = CONFIRMED.disclose(result.confirmed, gate)
        is_shown = np.array([each in passed for each in result.confirmed], bool)
        named = [
            Confirmed(x.claim, replace(x.rule, value=np.nan), np.nan, np.nan, np.nan)
            for x in passed
        ]
        return Sensitivity(result.tests, result.subgroups[is_shown], named)


SENSITIVITY = _Sensitivity()


def _check(setup: Setup) -> None:
    if reason := why_no_sensitivity(setup):
        raise ValueError(f"sensitivity() {reason}.")


def robustness_value(factor: np.ndarray) -> np.ndarray:
    """Solve R / sqrt(1 - R) = factor."""
    return (np.sqrt(factor**4 + 4 * factor**2) - factor**2) / 2


def benchmarks(findings: Findings, names: Any) -> pd.DataFrame:
    """Return what each covariate adds, as shares of what is left once it is adjusted for."""
    names = [] if names is None else [names] if isinstance(names, str) else list(names)
    rows = []
    if names and findings.fit is None:
        raise UnavailableError(
            "benchmark= fits the models again, which needs the rows, and a saved file holds none. "
            "Fit again from the data."
        )
    if unknown := [name for name in names if name not in findings.setup.adjusted_for]:
        raise ValueError(
            f"benchmark must name some of {listing(findings.setup.adjusted_for)}, not "
            f"{listing(unknown)}."
        )
    for name in names:
        long, short = map(_variances, (findings.live.source, findings.live.refits.without(name)))
        rows.append(np.clip([short[0] / long[0] - 1, long[1] / short[1] - 1], 0, 1))
    return pd.DataFrame(rows, pd.Index(names, name="benchmark"), ["outcome", "treatment"], float)


def sensitivity_frame(findings: Findings, alpha: float, benchmark: Any) -> pd.DataFrame:
    found = findings.get(SENSITIVITY, alpha)
    names = [
        "ate",
        "quantitative",
        "qualitative",
        *(f"{x.claim}: {x.rule}" for x in found.confirmed),
    ]
    factors = np.r_[found.tests, found.subgroups]
    frame = pd.DataFrame(
        robustness_value(factors), names, ["robustness_value", "robustness_value_alpha"]
    )
    strengths = benchmarks(findings, benchmark)
    for name, (outcome, treatment) in strengths.iterrows():
        # The k that solves k^2 R_Y R_D / (1 - k R_D) = factor^2.
        linear, product = factors[:, 0] ** 2 * treatment, outcome * treatment
        root = np.sqrt(linear**2 + 4 * product * factors[:, 0] ** 2)
        unbounded = np.where(factors[:, 0] > 0, np.inf, 0.0)
        frame[f"times_{name}"] = (root - linear) / (2 * product) if product else unbounded
    if len(strengths):
        frame.attrs["benchmarks"] = strengths.to_dict("index")
    return frame

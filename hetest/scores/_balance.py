"""How alike the arms are before and after weighting, and warnings when adjustment fails."""

import functools

import numpy as np
from scipy import sparse
from scipy.special import logit, ndtri

from .._core import FEWEST_SHOWN, PrivateText, ScoredRows, Variable, is_continuous, row_weights
from ..exceptions import CalibrationWarning

_LEVEL = 0.001  # so that one sound study in a thousand is warned
_NEGLIGIBLE = 0.1  # standard deviations
_CONFOUNDED = 0.25  # standard deviation of the propensity's logit
_FEWEST_ROWS = 50  # in a subgroup, for a normal approximation far in the tail
_MOST_LEVELS = 20  # a limit on time

_CONFOUNDING_LEFT = (
    "The propensity model misses some confounding, so the tests rest on the outcome model, and may "
    "take its errors for heterogeneity. See results.balance(); transform or add covariates, or try "
    "a more flexible nuisance model."
)
_NOT_AS_RANDOMISED = (
    "Randomising each row would rarely do that, so the p-values may be too small. If whole groups "
    "were assigned together, or share a modifier as a class shares its teacher, name them as "
    "cluster=. Otherwise see results.balance(), and check the strata."
)


def _inverse_weights(rows: ScoredRows) -> np.ndarray:
    assert rows.treatment is not None and rows.propensity is not None
    return row_weights(rows) / np.where(rows.treatment, rows.propensity, 1 - rows.propensity)


def balance_sums(rows: ScoredRows, centres: list[float]) -> tuple[np.ndarray, ...]:
    """For each covariate, weighted sums of 1, x and x^2, of shape (weighting, arm, 3, columns)."""
    assert rows.treatment is not None and rows.covariates is not None
    arms = np.array([~rows.treatment, rows.treatment])
    weights = np.concatenate([arms * row_weights(rows), arms * _inverse_weights(rows)])
    totals, found = weights.sum(axis=1)[:, None], []
    for item, centre in zip(rows.covariates, centres):
        if len(item.levels) > 2:
            codes = item.values.astype(int)
            sums = squares = np.array([np.bincount(codes, w, len(item.levels)) for w in weights])
        else:
            values = (item.values - centre)[:, None]
            sums, squares = np.dot(weights, values), np.dot(weights, values**2)
        parts = np.stack([np.broadcast_to(totals, sums.shape), sums, squares], axis=1)
        found.append(parts.reshape(2, 2, 3, -1))
    return tuple(found)


def standardised_differences(sums: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return (treated mean - control mean) / sqrt(mean of the arms' variances before weighting).

    The shape is (covariates, 2): before, and after. A category has its largest over levels.
    """
    rows = []
    for each in sums:
        means = each[:, :, 1] / each[:, :, 0]
        squares = each[:, :, 2] / each[:, :, 0]
        spread = np.sqrt(np.maximum(squares - means**2, 0)[0].mean(axis=0))
        differences = (means[:, 1] - means[:, 0]) / np.maximum(spread, 1e-150)
        rows.append([values[np.abs(values).argmax()] for values in differences])
    return np.array(rows)


def _subgroups(item: Variable) -> dict[str, np.ndarray]:
    name, values = item.name, item.values
    if not is_continuous(item):
        distinct, counts = np.unique(values, return_counts=True)
        commonest = distinct[np.argsort(-counts, kind="stable")[:_MOST_LEVELS]]
        return {f"where {name} is {item.format(value)}": values == value for value in commonest}
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return {
        f"in the lowest quarter of {name}": values <= low,
        f"in the lower half of {name}": values <= middle,
        f"in the middle half of {name}": (values > low) & (values <= high),
        f"in the upper half of {name}": values > middle,
        f"in the highest quarter of {name}": values > high,
    }


def _features(rows: ScoredRows) -> dict[str, np.ndarray]:
    assert rows.covariates is not None and rows.baseline is not None
    # Predictions that vary by less than a standard error can do little harm. What they do vary by
    # may be rounding, or the leaving out of each row's own outcome, which goes with its arm.
    least = rows.scores.std() / np.sqrt(len(rows)) + 1e-6 * np.abs(rows.scores).mean()
    varies = rows.baseline.std() > least
    features = {"the predicted outcome": rows.baseline * varies}
    for item in rows.covariates:
        if len(item.levels) > 2:
            features |= {f"the share {where}": inside for where, inside in _subgroups(item).items()}
        else:
            features[item.name] = item.values
            if not item.is_binary:
                features[f"the spread of {item.name}"] = np.abs(
                    item.values - np.median(item.values)
                )
    return features


def imbalance_warnings(rows: ScoredRows, *, is_known: bool) -> list[Warning]:
    """Test that the weighted arms agree on each feature h within each subgroup f.

    If the propensity is right, the sum of w W f (h - mean of h in f) has mean 0, where
    W = A / pi - (1 - A) / (1 - pi), and variance sum of w^2 f (h - mean)^2 / (pi (1 - pi)).
    """
    assert rows.propensity is not None and rows.treatment is not None
    weights, features = row_weights(rows), _features(rows)
    signed = np.where(rows.treatment, 1, -1) * _inverse_weights(rows)
    variances = weights**2 / (rows.propensity * (1 - rows.propensity))
    subgroups = {"overall": np.ones(len(rows), dtype=bool)}
    subgroups |= {key: f for item in rows.modifiers for key, f in _subgroups(item).items()}
    subgroups = {key: f for key, f in subgroups.items() if f.sum() >= _FEWEST_ROWS}
    if not subgroups:
        return []
    inside = np.array(list(subgroups.values()), float)
    columns = np.array(list(features.values()), float).T
    columns = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-150)
    sizes = (inside @ weights)[:, None]
    means = (inside * weights) @ columns / sizes
    total = functools.partial(_centred_sums, inside, columns, means)
    # One heavy weight proves nothing, so the observed sum of squares counts if it is larger.
    sums = total(signed, 1)
    variance = np.maximum(total(variances, 2), total(signed**2, 2))
    if rows.clusters is not None:
        codes = np.unique(rows.clusters, return_inverse=True)[1]
        by_cluster = sparse.csr_array((signed, (codes, np.arange(len(rows)))))
        for at, (f, mean) in enumerate(zip(inside, means)):
            squares = np.sum((by_cluster @ (f[:, None] * (columns - mean))) ** 2, axis=0)
            variance[at] = np.maximum(variance[at], squares)
    z = np.abs(sums) / np.sqrt(np.maximum(variance, 1e-6 * sizes))
    z[np.abs(sums) < _NEGLIGIBLE * sizes] = 0
    group, feature = np.unravel_index(z.argmax(), z.shape)
    if z.max() < -ndtri(_LEVEL / 2 / z.size):
        return []
    name, where = list(features)[feature], list(subgroups)[group]
    lead = "Weighting leaves the arms unbalanced"
    size = f"by {abs(sums / sizes)[group, feature]:.2f} standard deviations"
    advice = _NOT_AS_RANDOMISED if is_known else _CONFOUNDING_LEFT
    text = f"{lead}: {where}, they differ in {name} {size}. {advice}"
    people = np.arange(len(rows)) if rows.clusters is None else rows.clusters
    fewest = min(len(np.unique(people[x != 0])) for x in (subgroups[where], features[name]))
    public = text if fewest >= FEWEST_SHOWN else f"{lead}, {size}. {advice}"
    return [CalibrationWarning(PrivateText(text, public))]


def _centred_sums(
    inside: np.ndarray, columns: np.ndarray, means: np.ndarray, factors: np.ndarray, power: int
) -> np.ndarray:
    """Return sums of factor * f * (h - mean)^power, for power 1 or 2: (subgroups, features)."""
    weighted = inside * factors
    linear = weighted @ columns
    constant = weighted.sum(axis=1, keepdims=True)
    if power == 1:
        return linear - means * constant
    return weighted @ columns**2 - 2 * means * linear + means**2 * constant


def misfit_warnings(rows: ScoredRows, unresolved: tuple[str, ...]) -> list[Warning]:
    """Warn where there is confounding, and the outcome's residuals are largely misfit.

    The bias is the mean product of the two models' errors, and the standard error scales with the
    residuals. So when those are misfit, errors in the propensity too small to see can matter.
    """
    assert rows.propensity is not None
    if not unresolved or logit(rows.propensity).std() < _CONFOUNDED:
        return []
    return [
        CalibrationWarning(
            f"The outcome changes too sharply with {' and '.join(unresolved)} for the model to "
            "follow: much of what it leaves is pattern, not noise. Confounding may remain, even if "
            "results.balance() looks good, and can pass for an effect or for heterogeneity. Give "
            "those covariates in a form on which the outcome is smoother, if there is one."
        )
    ]

"""The default test as method.md states it, a rule at a time, for continuous modifiers.

A class is a list of (rule's value on each row, weight).
"""

import itertools

import numpy as np
import statsmodels.api as sm
from scipy.stats import norm, rankdata

FINE = [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]
SHARES = {
    "MainEffects": (20, 0),
    "Tails": (10, 12),
    "Peaks": (12, 4),
    "LeadingModifier": (0, 40),
    "Pairs": (14, 20),
    "TwoWay": (0, 4),
    "SumsOfThree": (12, 16),
    "Dense": (60, 24),
}
TWENTIETHS = np.arange(1, 20) / 20
RAMPS = [((0.5, 1), 1), ((0.7, 0.9), 0.7), ((0.2, 0.7), 0.5), ((0.87, 0.97), 0.3)]


def binned(x, cuts=FINE):
    """Give each row the midrank of its bin. Every cut must fall between two rows."""
    edges = np.r_[0, cuts, 1]
    at = np.searchsorted(edges, (rankdata(x) - 0.5) / len(x))
    return (edges[at - 1] + edges[at]) / 2


def graded(shape):
    shape = np.maximum(shape, 0)
    return (shape - shape.min()) / np.ptp(shape)


def ramp(t, start, stop):
    return np.clip((t - start) / (stop - start), 0, 1)


def trends(r):
    return [(graded(r), 1), (graded(norm.ppf(r) + 9), 1)]


def tails(r):
    ramps = [(graded(side - start), 1) for side in (r, 1 - r) for start in (0.25, 0.5, 0.6, 0.75)]
    return [(1.0 * (r < cut), 0.3) for cut in FINE] + ramps


def peaks(r):
    deciles = itertools.combinations(np.arange(1, 10) / 10, 2)
    tops = [h - abs(r - at) for h in (0.5, 0.35, 0.2) for at in np.arange(2, 9) / 10]
    dips = [abs(r - at) - flat for flat in (0.15, 0.25, 0.35) for at in (0.4, 0.5, 0.6)]
    rules = [(1.0 * ((r > low) & (r < high)), 0.15) for low, high in deciles]
    return [*rules, (graded((r - 0.5) ** 2), 1), *((graded(x), 0.3) for x in tops + dips)]


def corners(r, s):
    one, other = (
        [side for cut in (0.25, 0.5, 0.75) for side in (x < cut, x > cut)] for x in (r, s)
    )
    return [(1.0 * (a & b), 1) for a in one for b in other]


def ends(ranks, is_peak):
    """Return the rules at the top of an index and those at its bottom, given its rank.

    Each is a function of any ranks; these ones set its lowest and highest values.
    """

    def rule(knots, flip):
        def shape(rho):
            return np.interp(1 - rho if flip else rho, knots, [0, 1, 0][: len(knots)])

        return lambda rho: (shape(rho) - shape(ranks).min()) / np.ptp(shape(ranks))

    top, bottom = ([(rule(knots, flip), w) for knots, w in RAMPS] for flip in (False, True))
    return top, bottom + [(rule((0.4, 0.65, 0.9), True), 0.5)] * is_peak


def ends_on_rows(index, population, is_peak=False):
    """Rank each row's index among the population's, and apply `ends`."""
    index, population = index.round(9)[:, None], population.round(9).ravel()
    rho = (np.mean(population < index, axis=1) + np.mean(population <= index, axis=1)) / 2
    both = ends((rankdata(population) - 0.5) / len(population), is_peak)
    return [[(rule(rho), w) for rule, w in side] for side in both]


def shapes_of(r):
    """List a modifier's scanned rules as (rule, weight, shape, direction, the shape's ends)."""
    indices = [r, *(-abs(r - at) for at in (1 / 3, 1 / 2, 2 / 3))]
    both = [ends_on_rows(index, index, at > 0) for at, index in enumerate(indices)]
    for f, w in trends(r) + [(f, w / 5) for f, w in tails(r) + peaks(r)]:
        correlations = np.corrcoef([f, *indices])[0, 1:].round(9)
        at = np.abs(correlations).argmax()
        yield f, w, at, np.sign(correlations[at]), both[at]


def patterns_of(x, y):
    """List a pair's scanned rules likewise. Each is a shape of its own."""
    r, s = binned(x, TWENTIETHS), binned(y, TWENTIETHS)
    grid = np.meshgrid(np.unique(r), np.unique(s))  # as if the two were independent

    def normal(rank):
        return norm.ppf(rank) / norm.ppf(r).std()

    def along(index, is_peak=False):
        return ends_on_rows(index(r, s), index(*grid), is_peak)

    def side(rank, is_high):
        return rank if is_high else 1 - rank

    listed = []
    for one, other in itertools.product([False, True], repeat=2):
        top, bottom = along(lambda a, b: side(a, one) * side(b, other))  # noqa: B023
        cuts = itertools.product([0.5, 0.3, 0.7], repeat=2)
        sharp = [1.0 * (side(r, one) > a) * (side(s, other) > b) for a, b in cuts]
        both = top + [(f, 0.1) for f in sharp], bottom + [(1 - f, 0.1) for f in sharp]
        listed.append((sharp[0], 0.5, both))
    product = normal(r) * normal(s) / normal(0.975) ** 2
    listed.append(((1 + product) / 2, 1, along(lambda a, b: normal(a) * normal(b))))
    rho = round(np.mean(normal(r) * normal(s)), 1)
    for sign in (1, -1):

        def distance(a, b, sign=sign):
            return abs(normal(a) + sign * normal(b)) / np.sqrt(2 + 2 * sign * rho)

        both = along(lambda a, b, distance=distance: -distance(a, b), is_peak=True)
        listed.append((np.maximum(1 - distance(r, s), 0), 0.5, both))
    return [(f, w, at, 1, both) for at, (f, w, both) in enumerate(listed)]


def sums_of_three(x):
    for signs in itertools.product([1], [1, -1], [1, -1]):
        q = norm.ppf(binned(x / x.std(axis=0) @ signs, TWENTIETHS))
        yield graded(q + 9), 1
        yield from ((graded(side - norm.ppf(0.75)), 1) for side in (q, -q))


class DefaultTest:
    def __init__(self, psi, treated, propensity, xi, delta):
        self.n, self.treated = len(psi), treated
        self.c, self.u = psi - psi.mean(), psi - delta
        self.e = xi - xi.mean(axis=1, keepdims=True)
        self.a, self.halved = 1, set()
        if treated is not None:
            self.a = propensity * (1 - propensity) / (treated - propensity) ** 2

    def size(self, f):
        is_mixed = self.treated is None or min(f[self.treated].sum(), f[~self.treated].sum()) > 0
        return is_mixed * f.sum() ** 2 / np.sum(f**2)

    def variance(self, g, residuals, size):
        noise = self.a * residuals**2
        ratio = (size * np.average(noise, weights=g**2) / noise.mean() + 25) / (size + 25)
        slack = np.exp(2 * np.sqrt(2 / size))
        return np.mean(self.c**2) * np.sum(g**2) * np.clip(1, ratio / slack, ratio * slack)

    def penalties(self, rules, z):
        most = max(weight for _, weight in rules)
        return [np.sqrt(1 - 2 * np.log(weight / most) / z**2) for _, weight in rules]

    def contrasts(self, rules, z=3):
        """Return each row's term in each rule's z-score; zeros for a rule that is too small."""
        terms = np.zeros((len(rules), self.n))
        for at, ((f, _), penalty) in enumerate(zip(rules, self.penalties(rules, z))):
            g, size = f - f.mean(), min(self.size(f), self.size(1 - f))
            if size >= 25 and min(f.sum(), np.sum(1 - f)) >= 5:
                terms[at] = self.c * g / np.sqrt(self.variance(g, self.c, size)) / penalty
        return terms

    def quantitative(self, rules, z=3):
        terms = self.contrasts(rules, z)
        return np.abs(np.c_[terms.sum(axis=1), terms @ self.e.T]).max(axis=0)

    def one_sided(self, sign, rules, z=3, adjusted=None):
        """`adjusted(f, total, error)` is a second-stage rule's evidence, on the sum's scale."""
        best = np.zeros(1 + len(self.e))
        listed = [(f, k) for (f, _), k in zip(rules, self.penalties(rules, z))]
        listed = [(f, k) for f, k in listed if min(f.sum(), np.sum(1 - f)) >= 5]
        listed += [(1 - f, k) for f, k in listed if not adjusted]
        for f, penalty in [(np.ones(self.n), 1), *listed]:
            if self.size(f) < 25:
                continue
            terms = sign * self.u * f
            total, error = terms.sum(), np.sqrt(self.n) * terms.std()
            widest = max(error, np.sqrt(np.mean(self.c**2) * np.sum(f**2)))
            is_far = total < -np.sqrt(2 * np.log(np.log(self.n))) * widest
            evidence = adjusted(f, total, error) if adjusted else total
            scale = penalty * np.sqrt(self.variance(f, self.u, self.size(f)))
            best = np.maximum(best, np.r_[evidence, self.e @ terms + is_far * total] / scale)
        return best

    def after_selection(self, sign, scans):
        """`scans` has a list for each modifier or pair, as `shapes_of` makes."""
        scanned = [
            (f, w, (j, at), way, both) for j, x in enumerate(scans) for f, w, at, way, both in x
        ]
        terms = self.contrasts([each[:2] for each in scanned])
        z = terms.sum(axis=1)
        best = np.abs(z).argmax()
        *_, shape, way, (top, bottom) = scanned[best]
        way *= np.sign(z[best])
        rivals = [
            (j, side)
            for j, (_, _, other, its_way, _) in enumerate(scanned)
            for side in (1, -1)
            if terms[j].any() and (other, side * its_way) != (shape, way)
        ]

        def adjusted(f, total, error):
            slopes = sign * terms @ (self.c * f) / np.sum((self.c * f) ** 2)
            rates = [
                (np.sign(z[best]) * slopes[best] - side * slopes[j]) / (abs(z[best]) - side * z[j])
                for j, side in rivals
            ]
            margin = np.clip(1 / max([1e-300, *rates]) / error, 1e-3, 1e3)
            return error * norm.isf(norm.sf(total / error) / norm.sf(total / error - margin))

        return self.one_sided(sign, top if sign == way else bottom, adjusted=adjusted)

    def linear_combinations(self, trends):
        """Return the quantitative statistic and draws, and those of the two sides."""
        terms, f = self.contrasts([(each, 1) for each in trends]), np.array(trends)
        unit = terms / np.linalg.norm(terms, axis=1, keepdims=True)
        inverse = 2 * np.linalg.inv(unit @ unit.T + np.eye(len(f)))
        z = np.c_[terms.sum(axis=1), terms @ self.e.T]
        centred = self.c * (f - f.mean(axis=1, keepdims=True))
        influence = (terms / centred)[:, :1] * (inverse @ terms)  # of each row on the coefficients
        index = influence.sum(axis=1) @ f
        t = (index - index.mean()) / index.std()

        def adjusted(rule, total, error):
            jacobian = (influence * (rule % 1 > 0)) @ centred.T / (2.5 * index.std())
            variance = max(np.trace(jacobian @ jacobian), 0)
            return (total - np.trace(jacobian)) / np.sqrt(1 + variance / error**2)

        above, below = (
            self.one_sided(sign, [(ramp(sign * t, a, a + 2.5), 1) for a in starts], 3, adjusted)
            for sign, starts in itertools.product((1, -1), [(-0.5, 0.3, 1.1)])
        )
        return np.sqrt(np.sum(z * (inverse @ z), axis=0)), above, below

    def predicted_outcome(self, trends, y):
        """Return the rules along the trends' best prediction of y, or None if that is poor."""
        fit = sm.OLS(y, sm.add_constant(np.column_stack([*trends, self.treated, self.c]))).fit()
        index, count = fit.params[1:-2] @ trends, len(trends)
        if self.n * index.var() / count <= 4 * fit.ssr / (self.n - count):
            return None
        t = (index - index.mean()) / index.std()
        return [(ramp(t, -3, 3), 1), (ramp(t, 0.3, 3), 0.5), (ramp(t, -3, -0.3), 0.5)]

    def outcome_residuals(self, trends, y):
        """Take the arm, the score and the clear trends out of y."""
        columns, count = np.column_stack([*trends, self.treated, self.c]), len(trends)
        fit = sm.OLS(y, sm.add_constant(columns)).fit()
        slopes = fit.params[1:].copy()
        z = slopes[:count] * np.std(trends, axis=1) / np.sqrt(fit.ssr / self.n / (self.n - count))
        slopes[:count][np.abs(z) < 3] = 0
        return y - columns @ slopes

    def favoured(self, rules, residuals):
        """Give more weight to the rules that predict the outcome; None if none does."""
        outcome = DefaultTest(residuals, None, None, self.e, 0)
        z = outcome.contrasts([(f, 1) for f, *_ in rules]).sum(axis=1)
        weights = np.array([each[1] for each in rules]) / sum(each[1] for each in rules)
        if not (passes := 2 * norm.sf(np.abs(z)) <= 0.25 * weights).any():
            return None
        weights[passes] += weights[passes] / weights[passes].sum()
        return [(f, weight, *rest) for (f, _, *rest), weight in zip(rules, weights)]

    def classes(self, x, y):
        """Return, by class, each null's statistic followed by its draws."""
        ranks = [binned(column) for column in x.T]
        normal = np.array([trends(r)[1][0] for r in ranks])
        by_pair = [patterns_of(*pair) for pair in itertools.combinations(x.T, 2)]
        listed = {
            "MainEffects": ([rule for r in ranks for rule in trends(r)], 3),
            "Tails": ([rule for r in ranks for rule in tails(r)], 4),
            "Peaks": ([rule for r in ranks for rule in peaks(r)], 4),
            "Pairs": ([rule for scan in by_pair for rule in scan], 3),
            "TwoWay": ([f for pair in itertools.combinations(ranks, 2) for f in corners(*pair)], 3),
            "SumsOfThree": (len(ranks) == 3 and list(sums_of_three(x)), 3),
            "PredictedOutcome": (self.predicted_outcome(normal, y), 3),
        }
        for name in ("Tails", "Peaks", "Pairs"):
            if rules := self.favoured(listed[name][0], self.outcome_residuals(normal, y)):
                listed[name] = rules, 3
            else:
                self.halved.add(name)
        of_pairs = iter(listed.pop("Pairs")[0])
        by_pair = [[next(of_pairs) for _ in scan] for scan in by_pair]
        found = {
            name: (self.quantitative(rules, z), *(self.one_sided(s, rules, z) for s in (1, -1)))
            for name, (rules, z) in listed.items()
            if rules
        }
        by_modifier = [list(shapes_of(r)) for r in ranks]
        for name, scans in (("LeadingModifier", by_modifier), ("Pairs", by_pair)):
            sides = [self.after_selection(sign, scans) for sign in (1, -1)]
            found[name] = self.quantitative([each[:2] for scan in scans for each in scan]), *sides
        return found | {"Dense": self.linear_combinations(normal)}


def shares_of(names, is_one_sided, halved):
    shares = {name: SHARES[name][is_one_sided] for name in names if name in SHARES}
    shares |= {name: shares[name] / 2 for name in halved if not is_one_sided}
    if "PredictedOutcome" in names:
        shares["PredictedOutcome"] = sum(shares.values()) * 0.04 / 0.96
    return {name: share for name, share in shares.items() if share}


def combined_pvalue(by_class, shares, combine):
    """`combine` is np.sum for the quantitative test, and np.max for the others."""
    evidence = []
    for values, share in zip(by_class, shares):
        counts = np.sum(values >= values[:, None], axis=1).astype(float)
        ordered = np.sort(values)
        tail = (ordered[int(0.95 * len(values))] - ordered[int(0.75 * len(values))]) / np.log(5)
        counts[counts == 1] = max(np.exp((ordered[-2] - ordered[-1]) / tail), 1e-3)
        evidence.append(share / counts)
    combined = combine(evidence, axis=0)
    return np.mean(combined >= combined[0] * (1 - 1e-12))

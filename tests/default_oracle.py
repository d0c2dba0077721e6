"""The default test as method.md states it, a rule at a time, for continuous modifiers.

A class is a list of (rule's value on each row, weight, the modifier or pair that it belongs to).
"""

import itertools

import numpy as np
from scipy.stats import norm, rankdata

FINE = [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]
SHARES = {
    "MainEffects": (28, 10),
    "Tails": (13, 20),
    "Peaks": (22, 14),
    "LeadingModifier": (0, 26),
    "Pairs": (20, 13),
    "TwoWay": (2, 4),
    "SumsOfThree": (10, 5),
    "Dense": (15, 13),
}


def binned(x, cuts=FINE):
    """Give each row the midrank of its bin. Every cut must fall between two rows."""
    edges = np.r_[0, cuts, 1]
    at = np.searchsorted(edges, (rankdata(x) - 0.5) / len(x))
    return (edges[at - 1] + edges[at]) / 2


def graded(shape):
    shape = np.maximum(shape, 0)
    return (shape - shape.min()) / np.ptp(shape)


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


def corners(r, s, cuts):
    one, other = ([side for cut in cuts for side in (x < cut, x > cut)] for x in (r, s))
    return [1.0 * (a & b) for a in one for b in other]


def pair_rules(x, y):
    """Return a pair's first-stage rules with their weights, and its second-stage rules."""
    r, s = (binned(each, np.arange(1, 20) / 20) for each in (x, y))
    a, b = (norm.ppf(each) / norm.ppf(each).std() for each in (r, s))
    rho, product = round(np.mean(a * b), 1), (r - 0.5) * (s - 0.5) / 0.475**2
    axes = [(a + sign * b) / np.sqrt(2 + 2 * sign * rho) for sign in (1, -1)]

    def rise(t, start):
        return np.clip((t - start) / (3 - start), 0, 1)

    def peak(t, at, reach):
        return np.maximum(1 - abs(t - at) / reach, 0)

    first = [(f, 0.5) for f in corners(r, s, [0.5])] + [((1 + product) / 2, 1)]
    second = [*corners(r, s, [0.3, 0.5, 0.7]), product.clip(0), (-product).clip(0)]
    for t in axes:
        first += [(peak(t, 0, 1), 0.5), (rise(t, 0.3), 0.25), (rise(-t, 0.3), 0.25)]
        second += [rise(side, start) for side in (t, -t) for start in (-0.5, 0, 0.5, 1)]
        second += [peak(t, 0, reach) for reach in (0.6, 1, 1.5)]
        second += [peak(t, at, 0.7) for at in (-1, -0.5, 0.5, 1)]
        second += [rise(abs(t), 0.5), rise(abs(t), 1), peak(abs(t), 1, 0.7)]
    return first, [(f, 1) for f in second]


def sums_of_three(x):
    for signs in itertools.product([1], [1, -1], [1, -1]):
        q = norm.ppf(binned(x / x.std(axis=0) @ signs, np.arange(1, 20) / 20))
        yield graded(q + 9), 1
        yield from ((graded(side - norm.ppf(at)), 1) for side in (q, -q) for at in (0.5, 0.75))


class DefaultTest:
    def __init__(self, psi, treated, propensity, xi, delta):
        self.n, self.treated = len(psi), treated
        self.c, self.u = psi - psi.mean(), psi - delta
        self.e = xi - xi.mean(axis=1, keepdims=True)
        self.a = propensity * (1 - propensity) / (treated - propensity) ** 2

    def size(self, f):
        is_mixed = min(f[self.treated].sum(), f[~self.treated].sum()) > 0
        return is_mixed * f.sum() ** 2 / np.sum(f**2)

    def variance(self, g, residuals, size):
        noise = self.a * residuals**2
        ratio = (size * np.average(noise, weights=g**2) / noise.mean() + 25) / (size + 25)
        slack = np.exp(2 * np.sqrt(2 / size))
        return np.mean(self.c**2) * np.sum(g**2) * np.clip(1, ratio / slack, ratio * slack)

    def penalties(self, rules):
        most = max(weight for _, weight in rules)
        return [np.sqrt(1 - 2 * np.log(weight / most) / 9) for _, weight in rules]

    def contrasts(self, rules):
        """Return each row's term in each rule's z-score; zeros for a rule that is too small."""
        terms = np.zeros((len(rules), self.n))
        for at, ((f, _), penalty) in enumerate(zip(rules, self.penalties(rules))):
            g, size = f - f.mean(), min(self.size(f), self.size(1 - f))
            if size >= 25 and min(f.sum(), np.sum(1 - f)) >= 5:
                terms[at] = self.c * g / np.sqrt(self.variance(g, self.c, size)) / penalty
        return terms

    def quantitative(self, rules):
        terms = self.contrasts(rules)
        return np.abs(np.c_[terms.sum(axis=1), terms @ self.e.T]).max(axis=0)

    def one_sided(self, sign, rules, adjusted=None, complements=True):
        """`adjusted(f, total, error)` is a second-stage rule's evidence, on the sum's scale."""
        best = np.zeros(1 + len(self.e))
        listed = [(f, k) for (f, _), k in zip(rules, self.penalties(rules))]
        listed = [(f, k) for f, k in listed if min(f.sum(), np.sum(1 - f)) >= 5]
        listed += [(1 - f, k) for f, k in listed if complements]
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

    def after_selection(self, sign, first_stages, second_stages):
        owners = np.repeat(range(len(first_stages)), [len(each) for each in first_stages])
        terms = self.contrasts([rule for each in first_stages for rule in each])
        z = terms.sum(axis=1)
        best = np.abs(z).argmax()
        rivals = np.flatnonzero((owners != owners[best]) & terms.any(axis=1))

        def adjusted(f, total, error):
            slopes = sign * terms @ (self.c * f) / np.sum((self.c * f) ** 2)
            rates = [
                (np.sign(z[best]) * slopes[best] - side * slopes[j]) / (abs(z[best]) - side * z[j])
                for j in rivals
                for side in (1, -1)
            ]
            margin = np.clip(1 / max([1e-300, *rates]) / error, 1e-3, 1e3)
            return error * norm.isf(norm.sf(total / error) / norm.sf(total / error - margin))

        return self.one_sided(sign, second_stages[owners[best]], adjusted)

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
        ramps = [np.clip((t - start) / 2.5, 0, 1) for start in (0, 0.7, 1.3, -2.5, -3.2, -3.8)]

        def adjusted(rule, total, error):
            jacobian = (influence * (rule % 1 > 0)) @ centred.T / (2.5 * index.std())
            variance = max(np.trace(jacobian @ jacobian), 0)
            return (total - np.trace(jacobian)) / np.sqrt(1 + variance / error**2)

        above = self.one_sided(1, [(each, 1) for each in ramps], adjusted, False)
        below = self.one_sided(-1, [(1 - each, 1) for each in ramps], adjusted, False)
        return np.sqrt(np.sum(z * (inverse @ z), axis=0)), above, below

    def classes(self, x):
        """Return, by class, each null's statistic followed by its draws."""
        ranks = [binned(column) for column in x.T]
        pairs = list(itertools.combinations(range(len(ranks)), 2))
        listed = {
            "MainEffects": [rule for r in ranks for rule in trends(r)],
            "Tails": [rule for r in ranks for rule in tails(r)],
            "Peaks": [rule for r in ranks for rule in peaks(r)],
            "TwoWay": [
                (f, 1) for i, j in pairs for f in corners(ranks[i], ranks[j], [0.25, 0.5, 0.75])
            ],
        }
        if len(ranks) == 3:
            listed["SumsOfThree"] = list(sums_of_three(x))
        found = {
            name: (self.quantitative(rules), self.one_sided(1, rules), self.one_sided(-1, rules))
            for name, rules in listed.items()
        }
        by_modifier = (
            [trends(r) + [(f, w / 5) for f, w in tails(r) + peaks(r)] for r in ranks],
            [tails(r) + [(f, w / 2) for f, w in peaks(r)] for r in ranks],
        )
        by_pair = list(zip(*(pair_rules(x[:, i], x[:, j]) for i, j in pairs)))
        for name, (first, second) in (("LeadingModifier", by_modifier), ("Pairs", by_pair)):
            sides = [self.after_selection(sign, first, second) for sign in (1, -1)]
            found[name] = self.quantitative([rule for each in first for rule in each]), *sides
        return found | {"Dense": self.linear_combinations([trends(r)[1][0] for r in ranks])}


def combined_pvalue(by_class, shares):
    smallest = np.inf
    for values, share in zip(by_class, shares):
        counts = np.sum(values >= values[:, None], axis=1).astype(float)
        ordered = np.sort(values)
        tail = (ordered[int(0.95 * len(values))] - ordered[int(0.75 * len(values))]) / np.log(5)
        counts[counts == 1] = max(np.exp((ordered[-2] - ordered[-1]) / tail), 1e-3)
        smallest = np.minimum(smallest, counts / share)
    return np.mean(smallest <= smallest[0])

"""Designs that played no part in choosing the default. Do not tune on them.

Each effect changes sign, and its size was fixed beforehand: the best possible contrast has a
z-score of 4 to 4.5. `strength` multiplies the effect, so 0 gives the same design with none.
"""

import numpy as np
from modifiers import Design
from outside import frame, terms
from scipy.special import expit


def correlated(n, rng, count, rho):
    """Return normal columns whose correlation is rho to the power of their distance."""
    lags = np.abs(np.subtract.outer(range(count), range(count)))
    return np.linalg.cholesky(rho**lags) @ rng.normal(size=(count, n))


def biomarker(n, rng, strength):
    z, treated = correlated(n, rng, 6, 0.3), rng.integers(2, size=n)
    y = 0.6 * z[0] + 0.3 * z[2] + treated * strength * 0.34 * z[2] + rng.normal(size=n)
    return frame(np.exp(z)).assign(A=treated, y=y)


def severity(n, rng, strength):
    x = (rng.random((7, n)) < np.linspace(0.1, 0.5, 7)[:, None]) * 1
    grade = rng.choice(5, n, p=[0.3, 0.3, 0.2, 0.15, 0.05])
    treated = rng.integers(2, size=n)
    logit = -1.8 + 0.4 * grade + 0.5 * x[0] + treated * strength * 0.38 * (1.35 - grade)
    return frame(x).assign(grade=grade, A=treated, y=(rng.random(n) < expit(logit)) * 1)


def plateau(n, rng, strength):
    x, treated = correlated(n, rng, 12, 0.5), (rng.random(n) < 2 / 3) * 1
    effect = 0.48 * np.tanh(x[3] + x[8])
    y = np.sin(x[0]) + x[5] / 2 + treated * strength * effect + rng.standard_t(5, n)
    return frame(x).assign(A=treated, y=y)


def attacks(n, rng, strength):
    x, treated = rng.random((4, n)), rng.integers(2, size=n)
    log_ratio = np.where(x[1] < 0.25, 0.38, -0.2)
    mean = np.exp(0.3 + x[0] + treated * strength * log_ratio)
    return frame(x).assign(A=treated, y=rng.negative_binomial(2, 2 / (2 + mean)))


def selection(n, rng, strength):
    x = correlated(n, rng, 8, 0.2)
    index = (x[0] - x[3] + x[6]) / np.sqrt(3)
    treated = (rng.random(n) < expit(0.7 * index - 0.4)) * 1
    y = x[0] + x[1] ** 2 / 3 + treated * strength * 0.26 * index + rng.normal(size=n)
    return frame(x).assign(A=treated, y=y)


def genotypes(n, rng, strength):
    x, treated = rng.binomial(2, 0.3, (8, n)), rng.integers(2, size=n)
    effect = np.where((x[2] > 0) == (x[5] > 0), 0.32, -0.32)
    return frame(x).assign(
        A=treated, y=0.3 * x[0] + treated * strength * effect + rng.normal(size=n)
    )


FRESH = [
    Design("A lognormal biomarker, of 6", biomarker, 700, terms(1, 6)),
    Design("A grade among 7 diagnoses, 0/1 outcome", severity, 2000, terms(1, 7) + " + grade"),
    Design("A plateau along two of 12, t(5), 2:1", plateau, 900, terms(1, 12), 2 / 3),
    Design("Counts that rise in one quarter, of 4", attacks, 1200, terms(1, 4)),
    Design("Selection on the gain, of 8", selection, 1500, terms(1, 8), None),
    Design("Two genotypes that must match, of 8", genotypes, 800, terms(1, 8)),
]

"""Designs with several modifiers, for the power study.

Unless a design says otherwise, its columns are independent standard normal and all are modifiers,
half the rows are treated, and y = (x1 + xp) / 2 + A * effect + standard normal noise. `strength`
multiplies the effect, so 0 gives the same design with none.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from outside import frame, revenue, terms
from scipy.special import expit

from hetest.simulation import Scenario


@dataclass(frozen=True)
class Design:
    name: str
    generate: object
    n: int
    modifiers: str
    propensity: float | None = 0.5

    def scenario(self, strength=1):
        name = self.name if strength else f"{self.name}, no effect"
        options = {} if self.propensity is None else {"propensity": self.propensity}
        generate = partial(self.generate, strength=strength)
        return Scenario(name, generate, f"y ~ A | {self.modifiers}", options)


def trial(n, rng, strength, count, effect, uneven=False):
    x = rng.normal(size=(count, n))
    treated = rng.integers(2, size=n)
    noise = rng.normal(size=n) * (np.exp(x[0] / 2) if uneven else 1)
    return frame(x).assign(A=treated, y=(x[0] + x[-1]) / 2 + treated * strength * effect(x) + noise)


def plain(name, count, effect, **options):
    return Design(name, partial(trial, count=count, effect=effect, **options), 600, terms(1, count))


def mixed_signs(x):
    return (-1.0) ** np.arange(len(x)) @ x / np.sqrt(len(x))


def device(n, rng, strength, first=-0.25, others=0.18):
    x, treated = rng.normal(size=(3, n)), rng.integers(2, size=n)
    region = rng.choice(list("abcdefgh"), n)
    kind = rng.choice(list("pqr"), n, p=[0.4, 0.5, 0.1])
    y = x[0] / 2 + treated * strength * np.where(kind == "p", first, others) + rng.normal(size=n)
    return frame(x).assign(region=region, device=kind, A=treated, y=y)


def overlap(n, rng, strength):
    x = rng.normal(size=(3, n))
    treated = (rng.random(n) < expit(1.5 * x[0])) * 1
    return frame(x).assign(A=treated, y=x[0] + treated * strength * 0.2 * x[1] + rng.normal(size=n))


def lift(n, rng, strength):
    x = rng.normal(size=(3, n))
    treated, kind = rng.integers(2, size=(2, n))
    y = revenue(x, treated, rng) * np.where(kind, 1.25, 0.8) ** (treated * strength)
    return frame(x).assign(device=np.where(kind, "p", "q"), A=treated, y=y)


def risk(n, rng, strength):
    x, treated = rng.normal(size=(5, n)), rng.integers(2, size=n)
    chance = expit(-2.5 + x[0] + 0.35 * strength * treated * x[1])
    return frame(x).assign(A=treated, y=(rng.random(n) < chance) * 1)


def nie_wager_a(n, rng, strength):
    """Setup A of Nie and Wager (2021), scaled as in the manual of grf."""
    x = rng.random((5, n))
    wave, effect = np.sin(np.pi * x[0] * x[1]), (x[0] + x[1]) / 2
    propensity = wave.clip(0.1, 0.9)
    treated = (rng.random(n) < propensity) * 1
    mean = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2 + propensity * effect
    gain = 0.15 * strength * (treated - propensity) * effect / effect.std()
    return frame(x).assign(A=treated, y=mean / mean.std() + gain + rng.normal(size=n))


def shi(n, rng, strength, shape):
    """The three designs of Shi, Lu and Song (2020)."""
    x, treated = rng.normal(size=(50, n)), rng.integers(2, size=n)
    effect = shape((x[0] + x[1]) / np.sqrt(2)) * x[2:7].sum(axis=0) ** 2 / 5
    y = 1 + (x[0] - x[1]) / 2 + treated * strength * effect + rng.normal(size=n) / 2
    return frame(x).assign(A=treated, y=y)


def markers(n, rng, strength):
    """Twelve yes-or-no markers and a risk near 30%; the treatment helps only those without one."""
    x = (rng.random((12, n)) < 0.3) * 1
    treated = rng.integers(2, size=n)
    chance = expit(-1 + 0.5 * x[0] + treated * strength * np.where(x[6], 0.55, -0.5))
    return frame(x).assign(A=treated, y=(rng.random(n) < chance) * 1)


CATEGORIES = terms(1, 3) + " + region + device"
SHI = [
    Design(f"Shi {number}", partial(shi, shape=shape), 500, terms(1, 50))
    for number, shape in enumerate(
        [
            lambda u: u**2 - 0.796,
            lambda u: 1.112 * np.cos(np.pi * u),
            lambda u: 0.35 * np.sqrt(2 * np.pi) * u,
        ],
        1,
    )
]
VARYING = [
    Design("Device", device, 1000, CATEGORIES),
    Design("Overlap", overlap, 1500, terms(1, 3), None),
    plain("Noise", 3, lambda x: 0.26 * x[1], uneven=True),
    Design("Lift", lift, 3000, terms(1, 3) + " + device"),
    Design("Risk", risk, 2500, terms(1, 5)),
    plain("Corner", 5, lambda x: 0.75 * ((x[1] > 0) & (x[2] > 0))),
    plain("Dense", 20, lambda x: 0.38 * mixed_signs(x)),
    plain("Product", 10, lambda x: 0.4 * x[7] * x[8]),
    plain("Bump", 10, lambda x: 0.8 * (np.abs(x[3]) < 0.5)),
    plain("Tail", 10, lambda x: 1.1 * (x[3] > 1.28)),
    Design("Nie-Wager A, scaled", nie_wager_a, 2500, terms(1, 5), None),
    *SHI,
]
SIGN_CHANGING = [
    plain("A slope, of 5", 5, lambda x: 0.4 * x[1]),
    plain("A slope, of 30", 30, lambda x: 0.1 + 0.5 * x[16]),
    plain("A harmed tail, of 10", 10, lambda x: np.where(x[3] > 1, -0.65, 0.4)),
    plain("A U, of 20", 20, lambda x: 0.9 * (np.abs(x[10]) - 0.75)),
    plain("A harmed corner, of 8", 8, lambda x: np.where((x[1] > 0.2) & (x[5] < 0.2), -0.6, 0.4)),
    plain("A product, of 10", 10, lambda x: 0.6 * x[2] * x[7]),
    plain("A score of three, of 15", 15, lambda x: 0.1 + 0.4 * x[3] - 0.35 * x[8] + 0.3 * x[12]),
    plain("Many small effects, of 10", 10, lambda x: 0.55 * mixed_signs(x)),
    plain("Uneven noise, of 6", 6, lambda x: 0.45 * x[1], uneven=True),
    Design("A harmed level, of 5", partial(device, first=-0.3, others=0.3), 1000, CATEGORIES),
    Design("A harmed marker, of 12", markers, 1500, terms(1, 12)),
]


def harmless(n, rng, strength, count, effect, columns=None, noise=None):
    """The effect is large for some and exactly zero for the rest, so `negative` is a true null."""
    x = rng.normal(size=(count, n))
    treated = rng.integers(2, size=n)
    x = columns(x) if columns else x
    errors = noise(x, rng) if noise else rng.normal(size=n)
    return frame(x).assign(A=treated, y=x[0] / 2 + treated * strength * effect(x) + errors)


def never_negative(name, count, effect, **options):
    generate = partial(harmless, count=count, effect=effect, **options)
    return Design(name, generate, 600, terms(1, count))


def ramp(x):
    return 0.6 * x[1].clip(0)


def harmless_levels(n, rng, strength):
    x = rng.normal(size=(2, n))
    treated = rng.integers(2, size=n)
    level = rng.integers(40, size=n)
    y = x[0] + treated * strength * 0.8 * (level < 8) + rng.normal(size=n)
    return frame(x).assign(site=level.astype(str), A=treated, y=y)


# These were written to break the one-sided tests, which let the data pick a modifier or a blend.
NEVER_NEGATIVE = [
    never_negative("A faint ramp, of 10", 10, lambda x: 0.3 * x[1].clip(0)),
    never_negative("A top tenth, of 5", 5, lambda x: 1.2 * (x[2] > 1.28)),
    never_negative("A ramp along a blend, of 15", 15, lambda x: 0.6 * mixed_signs(x).clip(0)),
    never_negative("Half a product, of 6", 6, lambda x: 0.6 * (x[1] * x[4]).clip(0)),
    never_negative("A corner, of 4", 4, lambda x: 0.7 * ((x[1] > 0) & (x[2] > 0))),
    never_negative("A ramp, correlated 0.8", 6, ramp, columns=lambda x: 0.45 * x + 0.9 * x[0]),
    never_negative(
        "A ramp, noisier where flat",
        4,
        ramp,
        noise=lambda x, rng: np.exp(-0.6 * x[1]) * rng.normal(size=len(x[1])),
    ),
    never_negative(
        "A ramp, t(3) noise", 4, ramp, noise=lambda x, rng: rng.standard_t(3, len(x[0]))
    ),
    never_negative(
        "Twenty markers of 6%", 20, lambda x: x[3] * 1.0, columns=lambda x: 1 * (x > 1.55)
    ),
    Design("8 of 40 levels", harmless_levels, 1200, terms(1, 2) + " + site"),
]

"""The designs of the paper's simulation study."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from ._scenario import Scenario

Effect = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class PaperSetting(Scenario):
    """One of the paper's designs: a `Scenario` whose true effect is known.

    Its data have columns x1, x2 and so on, A and y, and also the true ``effect`` and
    ``propensity`` of each row.

    Attributes
    ----------
    effect : callable
        The true effect as a function of x3, or of x1 + x2 + x3 in a multivariable setting.
    multivariable : bool
    """

    effect: Effect = np.zeros_like
    multivariable: bool = False

    def estimands(self, delta: float = 0.0) -> pd.Series:
        """Return the true values of ``params`` over all possible rules, by quadrature."""
        reach = 3 if self.multivariable else 1
        index = reach * (2 * (np.arange(600_000) + 0.5) / 600_000 - 1)
        density = np.ones_like(index)
        if self.multivariable:  # of a sum of three uniforms
            density = np.where(np.abs(index) < 1, 3 - index**2, (3 - np.abs(index)) ** 2 / 2)
        effect = self.effect(index)
        mean = functools.partial(np.average, weights=density)
        above = mean(np.maximum(effect - delta, 0))
        below = mean(np.minimum(effect - delta, 0))
        values = {
            "ate": mean(effect),
            "quantitative": mean(np.abs(effect - mean(effect))),
            "qualitative": min(above, -below),
            "positive": above,
            "negative": below,
        }
        return pd.Series(values).round(9) + 0.0


def _generate(
    n: int, rng: np.random.Generator, effect: Effect, multivariable: bool
) -> pd.DataFrame:
    x = rng.uniform(-1, 1, (5 if multivariable else 3, n))
    propensity = expit(x[0] / 8 + np.sin(np.pi * x[1]) / 4)
    treated = (rng.random(n) < propensity).astype(int)
    baseline = (x[0] + x[3] + x[4] * np.abs(x[4])) / 2 if multivariable else x[0]
    gain = effect(x[:3].sum(axis=0) if multivariable else x[2])
    outcome = baseline + expit((x[1] + x[2]) / 2) + treated * gain + rng.normal(0, 3, n)
    columns = {f"x{at}": values for at, values in enumerate(x, 1)}
    return pd.DataFrame(columns | dict(A=treated, y=outcome, effect=gain, propensity=propensity))


def _settings(effects: list[Effect], multivariable: bool) -> dict[int, PaperSetting]:
    name, modifiers, covariates = "Setting", "x3", "x1 + x2"
    if multivariable:
        name, modifiers, covariates = "Multivariable setting", "x1 + x2 + x3", "x4 + x5"
    return {
        number: PaperSetting(
            f"{name} {number}",
            functools.partial(_generate, effect=effect, multivariable=multivariable),
            f"y ~ A | {modifiers}",
            {"covariates": covariates},
            effect,
            multivariable,
        )
        for number, effect in enumerate(effects, 1)
    }


SETTINGS = _settings(
    [
        lambda x: np.full_like(x, 0.75),
        lambda x: 15 * np.maximum(x - 0.5, 0),
        lambda x: 3 * (1 - x**2),
        lambda x: 3 * x * np.abs(x),
        lambda x: 3 * np.cos(1.5 * np.pi * x),
    ],
    multivariable=False,
)
MULTIVARIABLE_SETTINGS = _settings(
    [
        lambda total: np.full_like(total, 0.25),
        lambda total: 5 * np.maximum(total - 1, 0),
        lambda total: total * np.abs(total) / 2,
    ],
    multivariable=True,
)

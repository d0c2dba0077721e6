"""What a priority gains, in words and a table."""

from dataclasses import dataclass

import numpy as np

from ..analyses import AUTOC, GAIN, OVER_EVERYONE, OVER_RANDOM, QINI, SHARES, Gains
from ._numbers import confidence, p_equals, percent, pvalue
from ._wording import Wording
from .formats._document import Answer, Block, Table

_FIFTH = 3  # its place among the shares


@dataclass(frozen=True, eq=False)
class Targeted:
    words: Wording
    gains: Gains
    alpha: float
    priority: str | None  # None if it was learned
    cost: float | str  # a column's name, if it varies

    @property
    def order(self) -> str:
        return "the learned priority" if self.priority is None else self.words.name(self.priority)

    @property
    def gain_name(self) -> str:
        way = "rise" if self.words.better == "higher" else "fall"
        return f"{way} in {self.words.measure}" + ", less the cost" * bool(self.cost)

    @property
    def figures(self) -> np.ndarray:
        """The estimates, and their lower and upper bounds."""
        return np.array([self.gains.estimated.estimates, *self.gains.bounds(self.alpha)])

    def amount(self, size: float) -> str:
        return self.words.amount(size, self.words.findings.se_outcome_scale)

    def bare(self, size: float) -> str:
        return self.words.amount(size, self.words.findings.se_outcome_scale, units="")


def _top_fifth(found: Targeted) -> str:
    gain = found.gains.estimated.estimates[OVER_RANDOM][_FIFTH]
    bounds = found.gains.bounds(2 * found.alpha, simultaneous=False)
    least, most = (each[OVER_RANDOM][_FIFTH] for each in bounds)
    text = (
        f"Treating the top fifth by {found.order}, rather than a random fifth, "
        f"{'loses' if gain < 0 else 'gains'} an estimated {found.amount(abs(gain))} per person in "
        f"the population, or {found.amount(5 * abs(gain))} per person treated."
    )
    if most < 0:
        return f"No, it does worse. {text}"
    if least <= 0:
        return f"This is not shown. {text} That may be chance."
    return (
        f"Yes. {text} With {confidence(found.alpha)} confidence it gains at least "
        f"{found.amount(least)} per person in the population."
    )


def _best_share(found: Targeted) -> str:
    estimates, lower, _ = found.figures
    best = int(np.argmax(estimates[GAIN]))
    at_cost = "With no cost of treating"
    if isinstance(found.cost, str):
        at_cost = f"Allowing for {found.words.name(found.cost)}"
    elif found.cost:
        at_cost = f"At a cost of {found.cost:g} for each person treated"
    if estimates[GAIN][best] <= 0:
        return f"{at_cost}, no share is estimated to do better than treating no one."
    whom = "everyone" if SHARES[best] == 1 else f"the top {percent(SHARES[best])}"
    text = (
        f"{at_cost}, the best estimate is for {whom}: a gain of "
        f"{found.amount(estimates[GAIN][best])} per person"
    )
    if lower[GAIN][best] > 0:
        text += f", and at least {found.amount(lower[GAIN][best])}."
    else:
        text += ", which is not shown to beat treating no one."
    if not np.any(lower[OVER_EVERYONE][:-1] > 0):
        return f"{text} No share is shown to beat treating everyone."
    surest = int(np.argmax(lower[OVER_EVERYONE][:-1]))
    return (
        f"{text} Treating the top {percent(SHARES[surest])} beats treating everyone by at least "
        f"{found.amount(lower[OVER_EVERYONE][surest])}."
    )


def targeting_blocks(found: Targeted) -> list[Block]:
    gains, level = found.gains, confidence(found.alpha)
    shown = ["{} ({} to {})".format(*map(found.bare, each)) for each in found.figures.T]
    rows = [[percent(x), *cells] for x, *cells in zip(SHARES, shown[GAIN], shown[OVER_RANDOM])]
    areas = (
        f"{name} {shown[at]}, {p_equals(pvalue(gains.pvalue(at), 9999))}"
        for name, at in (("AUTOC", AUTOC), ("Qini", QINI))
    )
    note = (
        f"A gain is the {found.gain_name}, per person in the population"
        f"{', in percentage points' * found.words.is_chance}. The {level} intervals hold for all "
        "shares at once. Two areas sum up the gain over random, of which the first stresses the "
        f"top of the list: {'; '.join(areas)}."
    )
    if found.priority is None:
        note += " Each row was valued by a priority that was learned without it."
    return [
        Answer("Does the priority beat treating at random?", [_top_fifth(found)]),
        Answer("Which share is best?", [_best_share(found)]),
        Table([rows[0], *rows[1::2]], ["Share treated", "Gain over no one", "Gain over random"]),
        note,
    ]

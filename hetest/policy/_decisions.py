"""Rules as functions of the modifiers that can also be put in words."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import Variables
from ..exceptions import UnavailableError
from ._cells import Bins, Features


class Decision(ABC):
    """Base class of rules: a value between 0 and 1 for each row, and a description."""

    _reads_other_rows = False  # as one that cuts at the median of the rows that it is given does

    @property
    @abstractmethod
    def uses(self) -> tuple[str, ...]:
        """The names of the modifiers that the rule reads."""

    @abstractmethod
    def __call__(self, modifiers: Variables) -> np.ndarray:
        """Return the rule's value on each row."""

    @abstractmethod
    def __str__(self) -> str: ...

    def complement(self) -> "Decision":
        """Return the rule 1 - f."""
        return Complement(self)


@dataclass(frozen=True)
class Constant(Decision):
    value: float
    uses = ()

    def __call__(self, modifiers: Variables) -> np.ndarray:
        return np.full(len(modifiers), self.value)

    def __str__(self) -> str:
        return {0: "no one", 1: "everyone"}.get(self.value, f"{self.value:.3g} for everyone")  # type: ignore[call-overload]

    def complement(self) -> Decision:
        return Constant(1 - self.value)


@dataclass(frozen=True, eq=False)
class Complement(Decision):
    inner: Decision

    @property
    def uses(self) -> tuple[str, ...]:
        return self.inner.uses

    def __call__(self, modifiers: Variables) -> np.ndarray:
        return 1 - self.inner(modifiers)

    @property
    def _reads_other_rows(self) -> bool:  # type: ignore[override]
        return self.inner._reads_other_rows

    def __str__(self) -> str:
        return f"not ({self.inner})"

    def complement(self) -> Decision:
        return self.inner


@dataclass(frozen=True, eq=False)
class Steps(Decision):
    """One height in each bin."""

    bins: Bins
    heights: np.ndarray

    @property
    def uses(self) -> tuple[str, ...]:
        return self.bins.uses

    def __call__(self, modifiers: Variables) -> np.ndarray:
        return self.heights[self.bins.codes(modifiers)]

    def __str__(self) -> str:
        heights, where = self.heights, self.bins.describe
        positive = np.unique(heights[heights > 0])[::-1]
        if positive.tolist() == [1]:
            return where(heights == 1)
        if len(positive) <= 2:
            return "; ".join(f"{height:.3g} if {where(heights == height)}" for height in positive)
        top, bottom = heights.max(), heights.min()
        return (
            f"graded from {bottom:.3g} at {where(heights == bottom)} "
            f"to {top:.3g} at {where(heights == top)}"
        )

    def complement(self) -> Decision:
        return Steps(self.bins, 1 - self.heights)


def steps(bins: Bins, heights: np.ndarray) -> Decision:
    """Make a step rule that keeps only the cuts where its height changes."""
    heights = np.asarray(heights, dtype=float)
    changes = np.flatnonzero(heights[1:] != heights[:-1])
    if len(changes) == 0:
        return Constant(float(heights[0]))
    return Steps(Bins(bins.axis, bins.cuts[changes]), heights[np.append(changes, -1)])


@dataclass(frozen=True, eq=False)
class Split(Decision):
    """A node of a tree of 0/1 rules."""

    condition: Decision
    yes: Decision
    no: Decision

    @property
    def uses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.condition.uses + self.yes.uses + self.no.uses))

    def __call__(self, modifiers: Variables) -> np.ndarray:
        return np.where(self.condition(modifiers) == 1, self.yes(modifiers), self.no(modifiers))

    def __str__(self) -> str:
        sides = [(self.condition, self.yes), (self.condition.complement(), self.no)]
        for (condition, child), (_, other) in (sides, sides[::-1]):
            if child == Constant(1.0):
                return f"{condition} or {_operand(other, 'or')}"
        paths = [
            f"{_operand(c, 'and')} and {_operand(child, 'and')}"
            for c, child in sides
            if child != Constant(0)
        ]
        return paths[0] if len(paths) == 1 else f"({paths[0]}) or ({paths[1]})"

    def complement(self) -> Decision:
        return Split(self.condition, self.yes.complement(), self.no.complement())


def _operand(decision: Decision, of: str) -> str:
    """Write one side of an "and" or an "or", in brackets if it is itself joined by the other."""
    joined_by = of
    if isinstance(decision, Split):
        children = decision.yes, decision.no
        joined_by = "and" if Constant(0.0) in children and Constant(1.0) not in children else "or"
    elif isinstance(decision, Steps) and len(decision.bins.alternatives(decision.heights == 1)) > 1:
        joined_by = "or"
    return str(decision) if joined_by == of else f"({decision})"


def split(condition: Decision, yes: Decision, no: Decision) -> Decision:
    """Make a node, or something simpler that means the same."""
    if isinstance(condition, Constant):
        return yes if condition.value else no
    if isinstance(yes, Constant) and isinstance(no, Constant):
        return yes if yes == no else condition if yes.value else condition.complement()
    return Split(condition, yes, no)


@dataclass(frozen=True, eq=False)
class Curved(Decision):
    """A broken line through `knots` and `heights`, applied to a sum or a product of scores."""

    scores: tuple[Steps, ...]  # their heights may be any numbers
    is_product: bool
    knots: np.ndarray
    heights: np.ndarray
    where: str  # the rule is at its highest, or if `is_reversed` its lowest
    is_reversed: bool = False

    @property
    def uses(self) -> tuple[str, ...]:
        return tuple(name for each in self.scores for name in each.uses)

    def combined(self, modifiers: Variables) -> np.ndarray:
        values = (each(modifiers) for each in self.scores)
        return functools.reduce(np.multiply if self.is_product else np.add, values)

    def __call__(self, modifiers: Variables) -> np.ndarray:
        return np.interp(self.combined(modifiers), self.knots, self.heights)

    def __str__(self) -> str:
        return f"graded, {'lowest' if self.is_reversed else 'highest'} where {self.where}"

    def complement(self) -> "Curved":
        return replace(self, heights=1 - self.heights, is_reversed=not self.is_reversed)


@dataclass(frozen=True)
class Described(Decision):
    """What is left, after saving, of a rule that called the analyst's code."""

    description: str
    names: tuple[str, ...]

    @property
    def uses(self) -> tuple[str, ...]:
        return self.names

    def __call__(self, modifiers: Variables) -> np.ndarray:
        raise UnavailableError(
            f"The rule {self.description!r} runs your own code, which a saved file does not hold. "
            "Apply it yourself, or fit again."
        )

    def __str__(self) -> str:
        return self.description


class FunctionDecision(Decision):
    """A rule given by a function.

    Parameters
    ----------
    function : callable
        Takes a DataFrame of the modifiers and returns one value between 0 and 1 for each row.
    description : str
        The rule in words.
    uses : sequence of str
        The modifiers that the function reads.
    """

    def __init__(
        self, function: Callable[[pd.DataFrame], ArrayLike], description: str, uses: Sequence[str]
    ) -> None:
        self._function = function
        self._description = description
        self._uses = tuple(uses)

    @property
    def uses(self) -> tuple[str, ...]:
        """The names of the modifiers that the rule reads."""
        return self._uses

    def __call__(self, modifiers: Variables) -> np.ndarray:
        """Return the rule's value on each row."""
        frame = modifiers.select(modifiers[name] for name in self._uses).frame()
        try:
            values = np.asarray(self._function(frame), dtype=float)
        except Exception as error:
            raise ValueError(
                f"The rule {self._description!r} failed ({type(error).__name__}: {error}). "
                f"A rule can read only the modifiers: {list(modifiers.names)}."
            ) from error
        if values.shape not in ((), (len(frame),)) or not np.all((values >= 0) & (values <= 1)):
            raise ValueError(
                f"The rule {self._description!r} must give each row True, False or a number "
                "between 0 and 1."
            )
        return np.broadcast_to(values, len(frame))

    def __str__(self) -> str:
        return self._description


def both_sides(decision: Decision) -> Features:
    """Return two cells: the rule, and its complement."""
    return Features(lambda modifiers: np.array([x := decision(modifiers), 1 - x]), 2)

"""The base classes of policy classes and of their searches."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._core import Variable, Variables
from ._cells import Cells
from ._decisions import Decision

MOST_LISTED = 25_000  # rules in one class whose number grows combinatorially


class SecondStage:
    """Marks a search whose one-sided tests use rules that its quantitative test points to."""


class Search(ABC):
    """A policy class laid over one data set: it maximises sum_i w_i f(x_i) over rules f.

    Every search can solve: `maximize` and `best_rule`. One that can also list its rules sets
    `n_rules` and adds `rule_sums` and `rule`, which variance weighting and recentring need.
    The two constant rules are always added for you.

    Each method takes `sums`, an array with one column for each weight vector. Its rows are the
    data's rows. (Built-in searches set the private `cells` to get sums over bins instead.)

    Attributes
    ----------
    n_rules : int
        How many rules are listed; 0 if the search only solves.
    with_complements : bool
        True if 1 - f is in the class whenever f is. That saves a solve, and a listing then
        needs only one rule of each such pair.
    lists_all : bool
        False if `maximize` reaches rules that are not listed.
    cost : float
        Rough arithmetic operations for one weight vector, checked against the cost limit.
    rule_weights : ndarray or None
        How likely each listed rule is to be the one that matters, in any unit. A rule of less
        weight needs a larger z-score. None weights them alike.
    """

    n_rules: int = 0
    with_complements: bool = False
    lists_all: bool = True
    cost: float = 0.0
    rule_weights: np.ndarray | None = None
    cells: tuple[Cells, ...] = ()
    follow_up: SecondStage | None = None
    signs: np.ndarray | None = None  # of the one test that searches each rule; None for both

    @abstractmethod
    def maximize(self, sums: np.ndarray) -> np.ndarray:
        """Return the best value for each column of `sums`, which must not be changed."""

    @abstractmethod
    def best_rule(self, sums: np.ndarray) -> Decision:
        """Return a rule that attains the best value, for one weight vector."""

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        """Yield sum_i w_i f(x_i) for the listed rules, in chunks of shape (rules, columns)."""
        raise NotImplementedError(f"{type(self).__name__} does not list its rules.")

    def squared_rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        """Yield sum_i w_i f(x_i)^2 likewise. Only fractional rules need to override this."""
        return self.rule_sums(sums)

    def rule(self, index: int) -> Decision:
        """Return one of the listed rules."""
        raise NotImplementedError(f"{type(self).__name__} does not list its rules.")


@dataclass(frozen=True, eq=False)
class Selection(SecondStage):
    """Rules that each point to one of several patterns, and a closer search of any one of those."""

    owners: np.ndarray  # (2, rules): the pattern, if a rule's contrast is above 0 and if below
    search_of: Callable[[int], Search]

    @classmethod
    def of(cls, groups: np.ndarray, search_of: Callable[[int], Search]) -> "Selection":
        """Select a group of rules, whatever the sign of its contrast."""
        return cls(np.array([groups, groups]), search_of)

    @classmethod
    def directed(
        cls, groups: np.ndarray, is_falling: np.ndarray, search_of: Callable[[int], Search]
    ) -> "Selection":
        """Select a group and a sign. `is_falling` marks the rules that run against their group."""

        def with_sign(owner: int) -> Search:
            search = search_of(owner // 2)
            assert search.signs is not None
            search.signs = search.signs * (-1) ** owner
            return search

        return cls(2 * groups + np.array([is_falling, ~is_falling]), with_sign)


class PolicyClass(ABC):
    """Base class of policy classes. A subclass needs only `search`.

    The manual's page on choosing a class has a worked example.

    Attributes
    ----------
    cheaper : str
        A setting that costs less, named when a search is refused as too costly.
    """

    cheaper: str = "policy='auto'"

    @abstractmethod
    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data.

        Parameters
        ----------
        modifiers : Variables
            The modifiers that `accepts` lets through. Outcomes and scores are never shown.

        Returns
        -------
        Search
        """

    def accepts(self, modifier: Variable) -> bool:
        """Say whether the class can use a modifier. Another class in a list may take the rest."""
        return True

    def for_one_modifier(self, modifier: Variable, modifiers: Variables) -> "PolicyClass | None":
        """Return the class that ``by_modifier()`` runs on one of the modifiers, if any."""
        return self

    def __repr__(self) -> str:
        parameters = _parameters(type(self))
        shown = (
            f"{name}={_brief(getattr(self, name))}"
            for name, parameter in parameters.items()
            if name in vars(self) and repr(getattr(self, name)) != repr(parameter.default)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@functools.cache
def _parameters(kind: type[PolicyClass]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind.__init__).parameters


def _brief(value: object) -> str:
    text = getattr(value, "__name__", None) or repr(value)
    return text if len(text) <= 60 else text[:56] + " ..."

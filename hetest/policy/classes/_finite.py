"""Rules that the analyst names in advance."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core import Variable, Variables, counted, on_columns
from .._base import PolicyClass, Search
from .._cells import Features
from .._decisions import Decision, FunctionDecision
from .._row_wise import reads_other_rows

NamedRule = str | Callable[[pd.DataFrame], ArrayLike]


class FiniteClass(PolicyClass):
    """A list of rules fixed before looking at the outcomes.

    Parameters
    ----------
    rules : list or dict
        Each rule is an expression in the modifiers, such as ``"age > 65 and sex == 'f'"``, or
        a function that takes a DataFrame of the modifiers. It gives each row True, False or a
        number between 0 and 1. A dict's keys name the rules. In an expression, write a
        modifier as the formula does, or as ``Q("body weight")``.

    Notes
    -----
    As in the paper, a rule f is tested for a positive effect where it treats and for a negative
    effect where it does not. List its complement too if the direction is not known.
    Expressions are code: never build one from untrusted text.
    """

    cheaper = "fewer rules"

    def __init__(self, rules: NamedRule | Iterable[NamedRule] | Mapping[str, NamedRule]) -> None:
        if isinstance(rules, str) or callable(rules):
            rules = [rules]
        if not hasattr(rules, "__iter__"):
            raise TypeError("rules must be a list or dict of expressions or functions.")
        self.rules = dict(rules) if isinstance(rules, Mapping) else list(rules)
        if not self.rules:
            raise ValueError("rules is empty. Give at least one, such as 'age > 65'.")
        for _, rule in self._named():
            if not isinstance(rule, str) and not callable(rule):
                raise TypeError(f"Each of rules must be an expression or a function, not {rule!r}.")

    def __repr__(self) -> str:
        return f"FiniteClass({counted(len(self.rules), 'rule')})"

    def _named(self) -> list[tuple[str, NamedRule]]:
        if isinstance(self.rules, dict):
            return [(str(name), rule) for name, rule in self.rules.items()]
        return [(_name(rule, at), rule) for at, rule in enumerate(self.rules, 1)]

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        decisions = [_decision(name, rule, modifiers) for name, rule in self._named()]
        for each in decisions:
            own = modifiers.select(modifiers[name] for name in each.uses)
            each._reads_other_rows = reads_other_rows(each, own, f"The rule {str(each)!r}")
        return _NamedSearch(decisions, modifiers)

    def for_one_modifier(self, modifier: Variable, modifiers: Variables) -> PolicyClass | None:
        """Keep the rules that read this modifier and no other."""
        own = {
            name: rule
            for name, rule in self._named()
            if _decision(name, rule, modifiers).uses == (modifier.name,)
        }
        return FiniteClass(own) if own else None


def _name(rule: NamedRule, number: int) -> str:
    name = rule if isinstance(rule, str) else getattr(rule, "__name__", "<lambda>")
    return f"rule {number}" if name == "<lambda>" else name


def _decision(name: str, rule: NamedRule, modifiers: Variables) -> Decision:
    if callable(rule):
        return FunctionDecision(rule, name, modifiers.names)
    return expression_decision(rule, name, modifiers)


def _values(modifiers: Variables, decisions: Sequence[Decision], powers: int) -> np.ndarray:
    values = np.array([decision(modifiers) for decision in decisions])
    return np.concatenate([values, values**2]) if powers == 2 else values


class _NamedSearch(Search):
    def __init__(self, decisions: Sequence[Decision], modifiers: Variables) -> None:
        self.decisions, self.n_rules = decisions, len(decisions)
        crisp = np.isin(_values(modifiers.pilot(), decisions, 1), (0, 1)).all()
        powers = 1 if crisp else 2
        evaluate = functools.partial(_values, decisions=decisions, powers=powers)
        self.cells = (Features(evaluate, powers * self.n_rules),)

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return sums[: self.n_rules].max(axis=0)

    def best_rule(self, sums: np.ndarray) -> Decision:
        return self.decisions[int(sums[: self.n_rules].argmax())]

    def rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        yield sums[: self.n_rules]

    def squared_rule_sums(self, sums: np.ndarray) -> Iterator[np.ndarray]:
        yield sums[-self.n_rules :]

    def rule(self, index: int) -> Decision:
        return self.decisions[index]


def expression_decision(text: str, name: str, modifiers: Variables) -> Decision:
    spellings = {}
    for item in modifiers:
        for spelling in (item.term, item.name, f"`{item.name}`", f'Q("{item.name}")'):
            spellings[spelling] = spellings[spelling.replace('"', "'")] = item.name
    names = "|".join(map(re.escape, sorted(filter(None, spellings), key=len, reverse=True)))
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        return aliases.setdefault(spellings[match[1]], f"_modifier{len(aliases)}")

    code = re.sub(rf"(?<![\w.])({names})(?!\w)|'[^']*'|\"[^\"]*\"", stand_in, text)
    code = on_columns(code, text)
    evaluate = functools.partial(_evaluate, code=code, aliases=aliases)
    return FunctionDecision(evaluate, name, list(aliases) or modifiers.names)


def _evaluate(frame: pd.DataFrame, code: str, aliases: dict[str, str]) -> ArrayLike:
    return eval(
        code, {"np": np, "pd": pd} | {alias: frame[name] for name, alias in aliases.items()}
    )

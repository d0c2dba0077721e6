"""Refuse a formula in which Patsy's operators would swallow something that was written.

To Patsy, ``post - pre`` takes the term pre out of a model and ``x**2`` crosses x with itself. Both
leave a plain column, where the analyst meant arithmetic.
"""

import ast
import re
from collections.abc import Iterator

from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

FORM = "The expected form is 'outcome ~ treatment | modifier + modifier'."

_INTERCEPT_MARKS = ("ZERO", "ONE")
_CROSSINGS = (":", "*", "/")


def check_single_term(text: str, part: str) -> None:
    """Allow no operator in an outcome, and only a leading ``1 +`` or ``0 +`` in a treatment."""
    node = _parse(text)
    if part == "treatment" and node.type == "+" and node.args[0].type in _INTERCEPT_MARKS:
        node = node.args[-1]
    if node.type != "PYTHON_EXPR":
        others = " Pass other adjusters as covariates=." if part == "treatment" else ""
        raise ValueError(
            f"The formula needs exactly one {part} term, not {text!r}. {FORM} For arithmetic "
            f"write I({_unbracketed(text)}).{others}"
        )


def check_operators(text: str, part: str, columns: list[str]) -> None:
    """Check the modifiers or covariates, in which every operator must change the terms."""
    root = _parse(text)
    kept = _factors(_terms(root))
    for summand in _summands(root):
        for node in _walk(summand):
            if node.type in _INTERCEPT_MARKS and _source(node) in columns:
                raise ValueError(
                    f"To Patsy, {_source(node)} in the {part} marks the intercept. Write the "
                    f'column of that name as Q("{_source(node)}").'
                )
            if _swallows(node, kept):
                raise _ignored(node, _arithmetic(summand), part, columns)
    for node in _walk(root):
        # In "x > z + 1" the 1 looks like part of the comparison, and is an intercept mark.
        has_mark = node.type in "+-" and node.args[-1].type in _INTERCEPT_MARKS
        if has_mark and _is_comparison(_summands(node.args[0])[-1]):
            raise _ignored(node, _arithmetic(node), part, columns)


def nestings(text: str) -> Iterator[tuple[str, str]]:
    """Yield each ``a / b`` with a single term on its left: the whole, and that term's code."""
    for node in _walk(_parse(text)):
        if node.type == "/" and node.args[0].type == "PYTHON_EXPR":
            yield _source(node), next(iter(_factors(_terms(node.args[0]))))


def _swallows(node: ParseNode, kept: set[str]) -> bool:
    if node.type == "**":
        return _terms(node) == _terms(node.args[0])
    if node.type == "-" and len(node.args) == 2:
        left, removed = map(_terms, node.args)
        return not removed <= left or not _factors(removed) <= kept
    if node.type in _CROSSINGS:
        left, right = map(_terms, node.args)
        return not (left and right) or any(
            len(one) == 1 and _factors(one) <= _factors(other)
            for one, other in ((left, right), (right, left))
        )
    return False


def _ignored(node: ParseNode, meant: str, part: str, columns: list[str]) -> ValueError:
    as_column = f', or Q("{meant}") for the column' if meant in columns else ""
    return ValueError(
        f"In the {part}, {node.type} is Patsy's operator on terms, so part of {meant!r} would be "
        f"ignored. For arithmetic write I({meant}){as_column}."
    )


def _parse(text: str) -> ParseNode:
    return parse_formula(text).args[-1]


def _terms(node: ParseNode) -> set[frozenset[str]]:
    found = Evaluator().eval(node).terms
    return {frozenset(factor.code for factor in term.factors) for term in found}


def _factors(terms: set[frozenset[str]]) -> set[str]:
    return set().union(*terms)


def _walk(node: ParseNode) -> Iterator[ParseNode]:
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.args


def _summands(node: ParseNode) -> list[ParseNode]:
    found = []
    while node.type == "+" and len(node.args) == 2:
        node, last = node.args
        found.append(last)
    return [node, *reversed(found)]


def _source(node: ParseNode) -> str:
    return node.origin.relevant_code()


def _arithmetic(node: ParseNode) -> str:
    """Return the text that was probably meant as one term: of ``a + b - c``, ``b - c``."""
    first = _summands(node.args[0])[-1] if node.type in "+-" else node
    text = node.origin.code[first.origin.start : node.origin.end]
    return _unbracketed(text if text.count("(") == text.count(")") else _source(node))


def _unbracketed(text: str) -> str:
    return text[1:-1] if re.fullmatch(r"\([^()]*\)", text) else text


def _is_comparison(node: ParseNode) -> bool:
    if node.type != "PYTHON_EXPR":
        return False
    body = ast.parse(node.token.extra, mode="eval").body
    return isinstance(body, ast.Compare | ast.BoolOp | ast.IfExp)

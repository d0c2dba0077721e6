"""Split ``outcome ~ treatment | modifiers`` and let Patsy parse each part."""

import ast
import keyword
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from tokenize import TokenError

import patsy

from .._start_stop import start_stop_error
from ..tables._frames import unknown_column
from ._operators import FORM, check_operators, check_single_term, nestings

Term = tuple[str, ...]  # the code of each factor; several factors make an interaction


@dataclass(frozen=True)
class Formula:
    outcome: str
    event: str | None  # the outcome is then the time in Surv(time, event)
    treatment: str
    modifiers: tuple[Term, ...]
    covariates: tuple[Term, ...]
    nestings: dict[str, str]  # each "a / b" as written -> the code of a


def parse_formula(
    formula: object, covariates: object, columns: Sequence[Hashable] = (), *, has_risk: bool = False
) -> Formula:
    """Parse every part, and make sure that each name and operator written is used.

    With `has_risk`, the baseline risk may be the only modifier.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}. {FORM}")
    names = [str(column) for column in columns]
    _check_quoted(formula, "formula", [name for name in names if "#" in name])
    outcome_text, treatment_text, modifier_text = split_formula(formula, needs_bar=not has_risk)
    modifiers = _terms(modifier_text, "modifiers", names)
    if not modifiers and not has_risk:
        raise ValueError(f"The formula {formula!r} has no modifier after the bar. {FORM}")
    outcome, event = _split_survival(_single(outcome_text, "outcome", names), names)
    treatment = _single(treatment_text, "treatment", names)
    texts = _covariate_texts(covariates, names)
    extra = dict.fromkeys(term for text in texts for term in _terms(text, "covariates", names))
    if not modifiers and not extra:
        raise ValueError(
            "baseline_risk=True has nothing to predict from. Name the risk factors in covariates=."
        )
    return Formula(
        outcome,
        event,
        treatment,
        modifiers,
        tuple(term for term in extra if term not in modifiers),
        dict(pair for text in (modifier_text, *texts) if "/" in text for pair in nestings(text)),
    )


def split_formula(formula: str, *, needs_bar: bool = True) -> tuple[str, str, str]:
    """Cut at the tilde and the bar that stand outside every bracket and string."""
    text, marks = _scan(formula)
    tildes = [at for at in marks if text[at] == "~"]
    bars = [at for at in marks if text[at] == "|"]
    if len(tildes) != 1:
        raise ValueError(f"The formula {formula!r} needs exactly one '~'. {FORM}")
    if not bars and not needs_bar:
        bars = [len(text)]
    if len(bars) != 1 or bars[0] < tildes[0]:
        raise ValueError(
            f"The formula {formula!r} needs exactly one bar '|', after the treatment. {FORM} "
            "Pass other adjusters as covariates=, and wrap a logical 'or' in I(...)."
        )
    tilde, bar = tildes[0], bars[0]
    return text[:tilde].strip(), text[tilde + 1 : bar].strip(), text[bar + 1 :].strip()


_STRING = (
    r'"""(?:\\.|[^\\])*?"""|\'\'\'(?:\\.|[^\\])*?\'\'\'|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])*\''
)
_TOKEN = re.compile(rf"(?P<string>{_STRING})|(?P<blank>#[^\n]*|\\\n|\s)|.", re.DOTALL)
_CLOSER = {"(": ")", "[": "]", "{": "}"}


def _scan(formula: str) -> tuple[str, list[int]]:
    """Return the text on one line without comments, and where its top-level ~ and | are."""
    text, marks, expected = "", [], []
    for match in _TOKEN.finditer(formula):
        token = " " if match["blank"] else match[0]
        if token in _CLOSER:
            expected.append(_CLOSER[token])
        elif token in ("'", '"') or (token in ")]}" and expected[-1:] != [token]):
            raise ValueError(f"{formula!r} has an unmatched {token}. Close or remove it.")
        elif token in ")]}":
            expected.pop()
        elif token in "~|" and not expected:
            marks.append(len(text))
        text += token
    if expected:
        raise ValueError(f"{formula!r} lacks a closing {expected[-1]}. Add it.")
    return text, marks


def _covariate_texts(covariates: object, names: list[str]) -> list[str]:
    """Return the code of each entry. One that is a column's name means that column."""
    if covariates is None:
        return []
    is_list = not isinstance(covariates, str)
    texts = []
    for entry in covariates if is_list and isinstance(covariates, Iterable) else [covariates]:
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Integral):
            raise TypeError("covariates must be a string such as 'sex + cd4', or a list of names.")
        name = str(entry)
        if name in names:
            is_plain = name.isidentifier() and not keyword.iskeyword(name)
            texts.append(name if is_plain else f"Q({name!r})")
            continue
        if not isinstance(entry, str) or (is_list and name.isdigit()):
            raise unknown_column(name, names, "covariates=")
        text, marks = _scan(name)
        if marks:
            raise ValueError(f"covariates={covariates!r} must hold terms alone, as in 'sex + cd4'.")
        texts.append(text.strip())
    return texts


def _terms(text: str, part: str, names: list[str]) -> tuple[Term, ...]:
    if not text:
        return ()
    _check_quoted(text, part, names)
    bare = re.sub(_STRING, '""', text)
    if re.search(r"(^|[-+*:(])\s*\.\s*($|[-+*:)^])", bare):
        raise ValueError(
            f"The {part} cannot be '.', R's mark for all other columns, since those may include "
            'identifiers and later outcomes. Name each one, as " + ".join(names) does.'
        )
    try:
        if part in ("outcome", "treatment"):
            check_single_term(text, part)
        described = patsy.ModelDesc.from_formula(text).rhs_termlist
        terms = tuple(tuple(factor.code for factor in term.factors) for term in described)
        for code in (code for term in terms for code in term):
            ast.parse(code, mode="eval")
        check_operators(text, part, names)
    except (patsy.PatsyError, SyntaxError, AssertionError, TokenError) as error:
        # Patsy meets a character that Python has no token for with a bare assertion.
        cause = getattr(error, "message", None) or getattr(error, "msg", "it is not valid code")
        raise ValueError(
            f"Cannot read the {part} {text!r}: {cause}. {FORM} {_advice(bare, text, names)}"
        ) from None
    return tuple(term for term in terms if term)


def _advice(bare: str, text: str, names: list[str]) -> str:
    if "^" in bare:
        return "Write a power with **, not ^."
    for word in re.findall(r"[\w.]+", bare):
        if word.isdigit() and word in names:
            return f'Write a column whose name is a number as Q("{word}").'
    if re.search(r"[-+*/]", bare) and _parses(text):
        return f"Wrap arithmetic in I(), as in I({'age / 10' if '+' in bare else text})."
    return 'Write a name that has spaces or punctuation as Q("body weight").'


def _check_quoted(text: str, part: str, names: list[str]) -> None:
    bare = re.sub(_STRING, '""', text)
    for name in names:
        if name.isidentifier() or name not in bare or not re.search(r"[^\W\d]", name):
            continue
        # A name like "a-b" or "log(x)" is also code, and stays code if it can be evaluated.
        has_columns = any(word in names for word in re.findall(r"\w+", name))
        is_code = has_columns and "#" not in name and _parses(name)
        if not is_code and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise ValueError(
                f"The column name {name!r} in the {part} is not a Python name. "
                f'Write it as Q("{name}").'
            )


def _parses(code: str) -> bool:
    try:
        return not isinstance(ast.parse(code, mode="eval").body, ast.Attribute)
    except SyntaxError:
        return False


def _single(text: str, part: str, names: list[str]) -> str:
    terms = _terms(text, part, names)
    if not terms:
        raise ValueError(f"The formula needs exactly one {part} term, and has none. {FORM}")
    return terms[0][0]


def _split_survival(code: str, names: list[str]) -> tuple[str, str | None]:
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and getattr(call.func, "id", None) == "Surv"):
        return code, None
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    # In R, a second time ends a start-stop row, unless type= makes it an interval of censoring.
    counting = dict(zip(("time", "time2", "event"), call.args)) | named
    kind = getattr(counting.pop("type", None), "value", "counting")
    if kind == "counting" and set(counting) == {"time", "time2", "event"}:
        raise start_stop_error(counting["time2"], counting["event"], names)
    given = dict(zip(("time", "event"), call.args)) | named
    if set(given) != {"time", "event"} or len(call.args) + len(call.keywords) != 2:
        raise ValueError(
            f"Write a censored outcome as Surv(time, event), not {code}. Only right censoring is "
            "supported."
        )
    return ast.unparse(given["time"]), ast.unparse(given["event"])

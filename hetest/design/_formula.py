"""Split ``outcome ~ treatment | modifiers`` and let Patsy parse each part."""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import patsy

FORM = "The expected form is 'outcome ~ treatment | modifier + modifier'."

Term = tuple[str, ...]  # the code of each factor; several factors make an interaction


@dataclass(frozen=True)
class Formula:
    outcome: str
    event: str | None  # the outcome is then the time in Surv(time, event)
    treatment: str
    modifiers: tuple[Term, ...]
    covariates: tuple[Term, ...]


def parse_formula(formula: Any, covariates: Any, columns: Sequence[str] = ()) -> Formula:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}. {FORM}")
    outcome_text, treatment_text, modifier_text = split_formula(formula)
    modifiers = _terms(modifier_text, "modifiers", columns)
    if not modifiers:
        raise ValueError(f"The formula {formula!r} has no modifier after the bar. {FORM}")
    outcome, event = _split_survival(_single(outcome_text, "outcome", columns))
    treatment = _single(treatment_text, "treatment", columns)
    extra = _terms(_covariate_text(covariates, columns), "covariates", columns)
    extra = tuple(term for term in extra if term not in modifiers)
    return Formula(outcome, event, treatment, modifiers, extra)


def split_formula(formula: str) -> tuple[str, str, str]:
    """Cut at the tilde and the bar that stand outside every bracket and string."""
    text, marks = _scan(formula)
    tildes = [at for at in marks if text[at] == "~"]
    bars = [at for at in marks if text[at] == "|"]
    if len(tildes) != 1:
        raise ValueError(f"The formula {formula!r} needs exactly one '~'. {FORM}")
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


def _covariate_text(covariates: Any, columns: Sequence[str]) -> str:
    if covariates is None:
        return ""
    parts = [covariates] if isinstance(covariates, str) else covariates
    if not hasattr(parts, "__iter__") or not all(isinstance(part, str) for part in parts):
        raise TypeError("covariates must be a string such as 'sex + cd4', or a list of names.")
    quoted = (f"Q({p!r})" if p in columns and not p.isidentifier() else p for p in parts)
    text, marks = _scan("\n+ ".join(quoted))
    if marks:
        raise ValueError(f"covariates={covariates!r} must hold terms alone, as in 'sex + cd4'.")
    return text.strip()


def _terms(text: str, part: str, columns: Sequence[str]) -> tuple[Term, ...]:
    if not text:
        return ()
    if unquoted := next(_unquoted_names(text, columns), None):
        raise ValueError(
            f"The column name {unquoted!r} in the {part} is not a Python name. "
            f'Write it as Q("{unquoted}").'
        )
    try:
        described = patsy.ModelDesc.from_formula(text).rhs_termlist
        terms = tuple(tuple(factor.code for factor in term.factors) for term in described)
        for code in (code for term in terms for code in term):
            ast.parse(code, mode="eval")
    except (patsy.PatsyError, SyntaxError, AssertionError, TokenError) as error:
        # Patsy meets a character that Python has no token for with a bare assertion.
        cause = getattr(error, "message", None) or getattr(error, "msg", "it is not valid code")
        raise ValueError(
            f"Cannot read the {part} {text!r}: {cause}. {FORM} "
            'Write a name that has spaces or punctuation as Q("body weight").'
        ) from None
    return tuple(term for term in terms if term)


def _unquoted_names(text: str, columns: Sequence[str]) -> Iterator[str]:
    bare = re.sub(_STRING, '""', text)
    for name in columns:
        if name.isidentifier() or name not in bare or not re.search(r"[^\W\d]", name):
            continue
        # A name like "a-b" or "log(x)" is also code, and stays code if it can be evaluated.
        is_code = any(word in columns for word in re.findall(r"\w+", name)) and _parses(name)
        if not is_code and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            yield name


def _parses(code: str) -> bool:
    try:
        return not isinstance(ast.parse(code, mode="eval").body, ast.Attribute)
    except SyntaxError:
        return False


def _single(text: str, part: str, columns: Sequence[str]) -> str:
    terms = _terms(text, part, columns)
    if len(terms) != 1 or len(terms[0]) != 1:
        raise ValueError(
            f"The formula needs exactly one {part} term, not {text!r}. {FORM} "
            "Pass other adjusters as covariates=, and wrap arithmetic in I(...)."
        )
    return terms[0][0]


def _split_survival(code: str) -> tuple[str, str | None]:
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and getattr(call.func, "id", None) == "Surv"):
        return code, None
    given = dict(zip(("time", "event"), call.args))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if set(given) != {"time", "event"} or len(call.args) + len(call.keywords) != 2:
        raise ValueError(f"Write a censored outcome as Surv(time, event), not {code}.")
    return ast.unparse(given["time"]), ast.unparse(given["event"])

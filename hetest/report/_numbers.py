"""Numbers, shares and p-values as text."""

import math
from collections.abc import Mapping, Sequence

from ..inference import Findings


def pvalue(value: float, n_boot: int, n_classes: int = 1) -> str:
    """Write a p-value, as a bound when no draw was as extreme as the data."""
    if value > 0.99:
        return "> 0.99"
    places = max(4, math.ceil(math.log10(n_boot + 1)))
    text = f"{value:.{places}f}"
    # In a combination, each other class has a most extreme draw that ties with the data.
    if value * (n_boot + 1) < n_classes + 0.5:
        return f"<= {max(math.ceil(value * 10**places - 1e-9), 1) / 10**places:.{places}f}"
    return text


def journal_pvalue(value: float, least: float = 0.0) -> str:
    """Write a p-value as medical journals do. `least` is the smallest that the draws allow."""
    if value < 0.001 or value > 0.99:
        return "< 0.001" if value < 0.001 else "> 0.99"
    text = f"{value:.{2 if value >= 0.1 else 3}f}"
    return f"<= {text}" if value <= least * (1 + 1e-9) else text


def pvalue_of(findings: Findings, test: str) -> str:
    """Classes share the floor if one of them saw no draw as extreme as the data."""
    null = findings.deciding_null(test)
    is_at_floor = min(each.counts[0] for each in findings.class_tests[null]) == 1
    n_tied = n_equals(findings, null) if is_at_floor else 1
    return pvalue(findings.tests[null].pvalue, findings.setup.n_boot, n_tied)


def n_equals(findings: Findings, test: str) -> int:
    """Count the classes whose most extreme draws tie. With shares of the level, none do."""
    class_tests = findings.class_tests[test]
    return len(class_tests) if class_tests[0].level_share is None else 1


def p_equals(text: str) -> str:
    return f"p {text}" if text.startswith(("<", ">")) else f"p = {text}"


def percent(share: float) -> str:
    """Write a share, with enough decimals that only none and all read 0% and 100%."""
    rest = min(share, 1 - share)
    places = math.ceil(-math.log10(rest)) - 2 if 1e-9 < rest < 0.01 else 0
    return f"{100 * share:.{places}f}%"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def joined(words: Sequence[str], last: str, most: int = 4) -> str:
    """List words as a sentence does."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} others"]
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]


def capitalised(text: str) -> str:
    """Leave alone a name with capitals of its own, such as mRNA or tPA."""
    return text if text[1:2].isupper() else text[:1].upper() + text[1:]


def those_that_apply(sentences: Mapping[str, object]) -> str:
    """Make a paragraph of the sentences whose condition holds."""
    return " ".join(text for text, applies in sentences.items() if text and applies)

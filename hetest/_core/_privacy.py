"""What may be shown of the rows, in a file or a report that must yield no one person's value."""

import math
import re

import numpy as np

FEWEST_SHOWN = 5  # people behind any figure, and rows beyond either end of any axis


class PrivateText(str):
    """A message that tells of single rows, with the words that a file or report may hold."""

    public: str

    def __new__(cls, text: str, public: str = "") -> "PrivateText":
        made = super().__new__(cls, text)
        made.public = public
        return made

    @classmethod
    def quoting(cls, text: str, labels: str) -> "PrivateText":
        """Mark the labels in a message as private, since any of them may be one person's."""
        whole = rf"(?<= ){re.escape(labels)}(?=[ ,.])"
        return cls(text, re.sub(whole, "(withheld; see results.warnings)", text, count=1))


def coarse(values: np.ndarray | float, errors: np.ndarray | float) -> np.ndarray:
    """Round to about a quarter of a standard error, which is far more than one row's part."""
    step = 2.0 ** np.round(np.log2(np.where(np.greater(errors, 0), errors, 1e-300) / 4))
    return np.where(np.greater(errors, 0), np.round(values / step.clip(1e-100)) * step, values)


def shown_range(values: np.ndarray, tail: float) -> tuple[float, float]:
    """Return round numbers that leave at least a share `tail`, and a few rows, at each end."""
    tail = min(max(tail, FEWEST_SHOWN / len(values)), 0.25)
    low, high = np.quantile(values, [tail, 1 - tail])
    return round_inward(low, high) if low < high else round_outward(values.min(), values.max())


def round_inward(low: float, high: float) -> tuple[float, float]:
    if not low < high:
        return low, high
    digits = -math.floor(math.log10((high - low) / 10))
    if (round(low, digits + 1), round(high, digits + 1)) == (low, high):
        return low, high  # done before, which may have brought the ends under a power of ten
    return -_round_down(-low, digits), _round_down(high, digits)


def round_outward(low: float, high: float) -> tuple[float, float]:
    digits = -math.floor(math.log10((high - low) / 2 or 1))
    return _round_down(low, digits), -_round_down(-high, digits)


def _round_down(value: float, digits: int) -> float:
    return round(math.floor(value * 10.0**digits + 1e-9) / 10.0**digits, digits) + 0.0

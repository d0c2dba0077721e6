"""Scale the drawn sums of a class's rules, and take the largest in each draw."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._tables import CellSums


@dataclass(frozen=True, eq=False)
class Scaling:
    """For each rule and its complement, what turns a sum into its part in a statistic.

    Each array has shape (2, rules), as in `_rule_moments`.
    """

    sums: np.ndarray  # turned so that larger is more extreme
    scales: np.ndarray
    eligible: np.ndarray
    factors: np.ndarray  # on a drawn sum; 0 shuts a rule out, since f = 0 is always in
    noise: np.ndarray  # the spread of the normal noise on a sparse rule's scaled draws


@dataclass(frozen=True, eq=False)
class OneSidedScaling(Scaling):
    shifts: np.ndarray
    spreads: np.ndarray  # each sum's own standard error
    inflation: np.ndarray  # a further factor on the sign draws of rules that are not sparse


def add_noise(draws: np.ndarray, spreads: np.ndarray, sums: CellSums) -> np.ndarray:
    """Add each rule's spread times a draw's normal number, in place: shape (rules, draws)."""
    if sums.normal is not None and len(sparse := spreads.nonzero()[0]):
        draws[sparse] += np.outer(spreads[sparse].astype(draws.dtype), sums.normal)
    return draws


def largest_contrasts(chunks: Iterable[np.ndarray], scaling: Scaling, sums: CellSums) -> np.ndarray:
    """Return the largest |sum * factor + noise|. The `chunks` hold the listed rules' sums."""
    factors = scaling.factors[0, :, None].astype(sums.scores.dtype)
    by_chunk = []
    for span, chunk in _with_spans(chunks, 1):
        scaled = add_noise(chunk * factors[span], scaling.noise[0, span], sums)
        by_chunk.append(np.abs(scaled, out=scaled).max(axis=0, initial=0))
    return functools.reduce(np.maximum, by_chunk)


def largest_one_sided(
    chunks: Iterable[np.ndarray],
    total: np.ndarray,
    scalings: Sequence[OneSidedScaling],
    sums: CellSums,
) -> list[np.ndarray]:
    """Return each test's largest sum * factor + noise + shift, over rules and complements."""
    factors = np.array([x.factors * (1 if sums.normal is None else x.inflation) for x in scalings])
    # Most often the negative test's scaled draws are minus the positive test's.
    is_noisy = any(x.noise.any() for x in scalings)
    are_opposite = not is_noisy and np.array_equal(factors[0], -factors[-1])
    factors, shifts = np.array([factors, [x.shifts for x in scalings]], total.dtype)[..., None]
    best = np.zeros((len(scalings), len(total)), total.dtype)
    for span, chunk in _with_spans(itertools.chain([total[None]], chunks), 0):
        scaled = np.empty_like(chunk)
        for side, test in itertools.product((0, 1), range(len(scalings))):
            factor, shift = factors[test, side, span], shifts[test, side, span]
            if not factor.any():
                continue
            if test and are_opposite:  # `scaled` still holds the positive test's
                if shift.any():
                    scaled -= shift
                largest = -scaled.min(axis=0)
            else:
                values = np.subtract(total, chunk, out=scaled) if side else chunk
                np.multiply(values, factor, out=scaled)
                add_noise(scaled, scalings[test].noise[side, span], sums)
                largest = (scaled + shift if shift.any() else scaled).max(axis=0)
            np.maximum(best[test], largest, out=best[test])
    return list(best)


def _with_spans(chunks: Iterable[np.ndarray], first: int) -> Iterator[tuple[slice, np.ndarray]]:
    for chunk in chunks:
        yield slice(first, first := first + len(chunk)), chunk

"""Smooth fractional rules in the span of a basis: the appendix's Approach 2*."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core import Variable, Variables, check_count, check_real
from ...exceptions import CostLimitError
from .._base import PolicyClass, Search
from .._cells import Bins, Features
from .._decisions import Constant, Decision, FunctionDecision
from .._grid import make_bins
from .._row_wise import reads_other_rows
from .._searches import union
from ._bounded_variation import best_heights, maximize_variation
from ._polytope import Polytope

Basis = Callable[[pd.DataFrame], ArrayLike]
_MOST_COLUMNS = 50  # a limit on time


class BasisExpansion(PolicyClass):
    """Rules ``f(x) = sum_k b_k h_k(x)`` whose coefficients vary by at most `bound`.

    The variation is ``sum_k |b_(k+1) - b_k|``, as in the paper's Approach 2*.

    Parameters
    ----------
    basis : callable, optional
        Takes a DataFrame of the modifiers and returns a matrix with one column for each basis
        function, at most 50. It must treat each row on its own. The rule then also has a free
        intercept, and is held between 0 and 1 at every row of the data. By default the basis
        is cubic B-splines with coefficients between 0 and 1, on each modifier in turn.
    bound : float
        The paper's lambda.
    n_knots : int
        Inner knots of the default basis, placed at quantiles.

    Notes
    -----
    The default is solved by dynamic programming. Another basis takes a linear program for each
    solve; a batch of them is pivoted together, at O(n k^2) each for k columns. The class cannot
    list its rules, so it is never variance-weighted.
    """

    cheaper = "fewer basis columns, or the default BasisExpansion()"

    def __init__(self, basis: Basis | None = None, bound: float = 2, *, n_knots: int = 8) -> None:
        if basis is not None and not callable(basis):
            raise TypeError(
                "basis must be None, or a function that turns a DataFrame of the modifiers into "
                "a matrix with a column for each basis function."
            )
        check_real("bound", bound, positive=True)
        self.basis = basis
        self.bound = bound
        self.n_knots = check_count("n_knots", n_knots)

    def accepts(self, modifier: Variable) -> bool:
        """Take ordered modifiers, or any at all for a basis of your own."""
        return self.basis is not None or modifier.is_ordered

    def for_one_modifier(self, modifier: Variable, modifiers: Variables) -> PolicyClass | None:
        """Return None for a basis of your own, which cannot be taken apart."""
        return self if self.basis is None else None

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        if self.basis is not None:
            return _GeneralSearch(self.basis, self.bound, modifiers)
        splines = (BSplines.of(item, modifiers, self.n_knots) for item in modifiers)
        return union([_SplineSearch(each, self.bound) for each in splines])


@dataclass(frozen=True, eq=False)
class BSplines:
    variable: Variable
    knots: np.ndarray

    @classmethod
    def of(cls, variable: Variable, modifiers: Variables, n_knots: int) -> "BSplines":
        inner = make_bins(variable, modifiers, n_knots).cuts
        low = variable.known_values().min()
        high = max(variable.known_values().max(), np.nextafter(low, np.inf))
        inner = inner[(inner > low) & (inner < high)]
        return cls(variable.without_rows(), np.r_[[low] * 4, inner, [high] * 4])

    def __call__(self, modifiers: Variables) -> np.ndarray:
        from scipy.interpolate import BSpline

        values = self.variable.read(modifiers)
        columns = (
            BSpline.design_matrix(values.clip(*self.knots[[0, -1]]), self.knots, 3).toarray().T
        )
        is_gap = self.variable.is_gap(values)
        return np.r_[[is_gap], columns * ~is_gap] if self.variable.has_gaps else columns


@dataclass(frozen=True, eq=False)
class SplineRule(Decision):
    splines: BSplines
    coefficients: np.ndarray

    @property
    def uses(self) -> tuple[str, ...]:
        return (self.splines.variable.name,)

    def __call__(self, modifiers: Variables) -> np.ndarray:
        return np.clip(self.coefficients @ self.splines(modifiers), 0, 1).round(12)

    def __str__(self) -> str:
        variable, knots = self.splines.variable, self.splines.knots
        centres = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        heights = self.coefficients[int(variable.has_gaps) :]
        at_gaps = f"; {self.coefficients[0]:.3g} if it is missing" if variable.has_gaps else ""
        if not np.ptp(heights):
            return f"{heights[0]:.3g} if {variable.name} is known{at_gaps}"
        high = heights > (heights.max() + heights.min()) / 2
        changes = np.flatnonzero(np.diff(high))
        where = (centres[changes] + centres[changes + 1]) / 2
        # Round to a thousandth of the range: the crossing points are only a guide.
        where = np.round(where, int(np.ceil(3 - np.log10(knots[-1] - knots[0]))))
        bins = Bins(variable, where).without_gaps()
        stretches = bins.describe(high[np.r_[changes, -1]])
        return f"smooth in {variable.name}, high for about {stretches}{at_gaps}"

    def complement(self) -> Decision:
        return SplineRule(self.splines, 1 - self.coefficients)


class _SplineSearch(Search):
    """B-splines add up to one, so coefficients in [0, 1] keep the rule there."""

    with_complements = True
    lists_all = False

    def __init__(self, splines: BSplines, bound: float) -> None:
        self.splines, self.bound = splines, bound
        self.cells = (Features(splines, len(splines.knots) - 4 + splines.variable.has_gaps),)
        self.cost = 4 * len(splines.knots) * (min(bound, len(splines.knots)) + 2)

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return maximize_variation(sums, self.bound)

    def best_rule(self, sums: np.ndarray) -> Decision:
        heights = best_heights(sums, self.bound)
        return SplineRule(self.splines, heights) if np.ptp(heights) else Constant(heights[0])


def _with_intercept(basis: Basis, frame: pd.DataFrame) -> np.ndarray:
    try:
        matrix = np.asarray(basis(frame), dtype=float)
    except Exception as error:
        raise ValueError(
            f"basis failed ({type(error).__name__}: {error}). It is given a DataFrame with the "
            f"columns {list(frame)}, and must return numbers."
        ) from error
    if matrix.ndim not in (1, 2) or len(matrix) != len(frame) or not np.isfinite(matrix).all():
        raise ValueError("basis must return a finite matrix with one row for each row it is given.")
    return np.column_stack([np.ones(len(frame)), matrix])


def _columns(basis: Basis, modifiers: Variables) -> np.ndarray:
    return _with_intercept(basis, modifiers.frame()).T


def _combination(basis: Basis, coefficients: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    return np.clip(_with_intercept(basis, frame) @ coefficients, 0, 1)


class _GeneralSearch(Search):
    with_complements = True
    lists_all = False

    def __init__(self, basis: Basis, bound: float, modifiers: Variables) -> None:
        matrix = _columns(basis, modifiers).T
        if matrix.shape[1] - 1 > _MOST_COLUMNS:
            raise CostLimitError(
                f"basis has {matrix.shape[1] - 1} columns, and the limit is {_MOST_COLUMNS}. "
                "Use fewer, or the default BasisExpansion()."
            )
        self.basis = basis
        self.names = modifiers.names
        self.polytope = Polytope(matrix, bound)
        features = Features(functools.partial(_columns, basis), matrix.shape[1])
        self.is_by_row = not reads_other_rows(features.evaluate, modifiers, "basis")
        features.needs_all_rows = True  # the rule is bounded at every row
        self.cells, self.cost = (features,), self.polytope.cost

    def maximize(self, sums: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ji->i", self.polytope.argmax(sums.T), sums)

    def best_rule(self, sums: np.ndarray) -> Decision:
        coefficients = self.polytope.argmax(sums[None])[0]
        terms = "".join(
            f" {'-' if b < 0 else '+'} {abs(b):.4g}*h{k}"
            for k, b in enumerate(coefficients[1:], 1)
            if abs(b) > 1e-12 * np.abs(coefficients).max()
        )
        text = f"{coefficients[0]:.4g}{terms}, in your basis of {', '.join(self.names)}"
        function = functools.partial(_combination, self.basis, coefficients)
        rule = FunctionDecision(function, text, self.names)
        rule._reads_other_rows = not self.is_by_row
        return rule

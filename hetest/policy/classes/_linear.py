"""Rules that cut a linear combination of the modifiers."""

import itertools

import numpy as np
from scipy.special import ndtri

from ..._core import Variable, Variables, check_choice, check_count
from .._base import PolicyClass, Search
from .._cells import Bins, Index
from .._grid import check_cuts, make_bins, shortest_between
from .._searches import union
from ._shapes import ramp_search
from ._threshold import CutSearch


class LinearThreshold(PolicyClass):
    """Rules ``a'x > c`` and ``a'x <= c`` over a grid of directions a: Approach 1.

    Parameters
    ----------
    n_angles : int or None
        Evenly spaced values of each spherical angle between 0 and 90 degrees. None gives equal
        weight to each subset of the modifiers instead: a coarse grid that, unlike the angles,
        does not depend on their order.
    cuts : int or None
        Cuts along each direction; None for every observed value.
    signs : {"all", "positive"}
        "all" takes every pattern of signs. "positive" holds no rule like ``x1 - x2 > 0``.
    spacing : {"quantile", "uniform"}
        "quantile" scales modifiers by their standard deviation and cuts at quantiles.
        "uniform" scales them to the unit cube and cuts evenly from corner to corner; with
        ``signs="positive"`` that is the paper's grid.
    max_directions : int
        Past this many, the grid gives way to the axes and a fixed low-discrepancy set.
    graded : bool
        Whether to add ramps along each direction, as in `Ramp`.

    Notes
    -----
    A draw costs O(n) for each direction. Three modifiers have 325 directions by default.
    """

    cheaper = "fewer directions, such as LinearThreshold(max_directions=20)"

    def __init__(
        self,
        n_angles: int | None = 10,
        cuts: int | None = 10,
        signs: str = "all",
        *,
        spacing: str = "quantile",
        max_directions: int = 500,
        graded: bool = False,
    ) -> None:
        self.n_angles = None if n_angles is None else check_count("n_angles", n_angles, 2)
        self.cuts = check_cuts(cuts, spacing)
        if isinstance(self.cuts, list | dict):
            raise ValueError(
                "LinearThreshold cuts an index with no fixed units, so cuts must be a number "
                "of cuts or None. Name particular rules with FiniteClass."
            )
        check_choice("signs", signs, ("all", "positive"))
        check_choice("graded", graded, (True, False))
        self.signs, self.spacing, self.graded = signs, spacing, graded
        self.max_directions = check_count("max_directions", max_directions)

    def accepts(self, modifier: Variable) -> bool:
        """Take ordered modifiers, and categories with two levels."""
        return modifier.is_ordered

    def search(self, modifiers: Variables) -> Search:
        """Lay the class over the data; see `PolicyClass.search`."""
        uniform = self.spacing == "uniform"
        rows = modifiers if uniform else modifiers.pilot()
        scales = np.array([np.ptp(x.known_values()) if uniform else _spread(x, rows) for x in rows])
        parts: list[Search] = []
        for direction in self._directions(len(scales)):
            axis = _axis(rows, direction / np.where(scales > 0, scales, 1))
            if uniform and self.cuts is not None and not axis.has_gaps:
                bins = Bins(axis, _corner_to_corner(axis, rows, self.cuts))
            else:
                bins = make_bins(axis, rows if self.cuts else modifiers, self.cuts)
            parts += self._along(bins, rows)
        return union(parts)

    def _along(self, bins: Bins, rows: Variables) -> list[Search]:
        return [CutSearch(bins), ramp_search(bins, rows)] if self.graded else [CutSearch(bins)]

    def _directions(self, n_modifiers: int) -> np.ndarray:
        every_sign = self.signs == "all"
        # Both grids branch alike: equal weights have as many directions as three angles.
        n_angles, count = self.n_angles or 3, 1
        for _ in range(n_modifiers - 1):
            count = 1 + (1 + (n_angles - 2) * (1 + every_sign)) * count
        if count > max(self.max_directions, n_modifiers):
            return _low_discrepancy(n_modifiers, self.max_directions, every_sign)
        grid = _angle_grid(n_modifiers, n_angles)
        grid = grid if self.n_angles else np.sign(grid)
        return np.array([d for row in grid for d in _sign_patterns(row)]) if every_sign else grid


class Trend(LinearThreshold):
    """One fractional rule for each direction, rising steadily along it from 0 to 1.

    This is close to the usual test of a linear interaction, and has the most power when the
    effect changes steadily with a combination of the modifiers.

    Parameters
    ----------
    n_angles, cuts, max_directions
        As for `LinearThreshold`. A rule is constant between cuts.
    """

    def __init__(
        self, n_angles: int | None = None, cuts: int = 9, *, max_directions: int = 500
    ) -> None:
        super().__init__(n_angles, check_count("cuts", cuts), max_directions=max_directions)

    def _along(self, bins: Bins, rows: Variables) -> list[Search]:
        return [ramp_search(bins, rows, starts=(0,))]


def _angle_grid(n_modifiers: int, n_angles: int) -> np.ndarray:
    """List the distinct directions that the paper's spherical grid gives."""
    if n_modifiers == 1:
        return np.ones((1, 1))
    rest = _angle_grid(n_modifiers - 1, n_angles)
    blocks = [np.eye(1, n_modifiers)]
    for angle in np.linspace(0, np.pi / 2, n_angles)[1:]:
        blocks.append(np.c_[np.full(len(rest), np.cos(angle)), np.sin(angle) * rest])
    grid = np.concatenate(blocks)
    return np.where(grid < 1e-12, 0, grid)


def _sign_patterns(direction: np.ndarray) -> list[np.ndarray]:
    # The first sign stays fixed, since the opposite direction gives the complements.
    free = np.flatnonzero(direction)[1:]
    patterns = []
    for signs in itertools.product((1, -1), repeat=len(free)):
        patterns.append(direction.copy())
        patterns[-1][free] *= np.array(signs, dtype=int)
    return patterns


def _low_discrepancy(n_modifiers: int, count: int, every_sign: bool) -> np.ndarray:
    """Return the axes, the diagonal, and points of a Kronecker sequence sent to the sphere."""
    ratio = 2.0
    for _ in range(60):  # the generalised golden ratio
        ratio = (1 + ratio) ** (1 / (n_modifiers + 1))
    steps = ratio ** -np.arange(1.0, n_modifiers + 1)
    points = ndtri((0.5 + np.arange(1, count + 1)[:, None] ** (1 + (n_modifiers > 8)) * steps) % 1)
    points = points if every_sign else np.abs(points)
    every = np.concatenate([np.eye(n_modifiers), np.ones((1, n_modifiers)), points])
    return every[: max(count, n_modifiers)]


def _spread(variable: Variable, rows: Variables) -> float:
    values = variable.filled(variable.values)
    mean = np.average(values, weights=rows.weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=rows.weights)))


def _axis(rows: Variables, coefficients: np.ndarray) -> Variable | Index:
    used = np.flatnonzero(coefficients)
    variables = tuple(rows.items[at].without_rows() for at in used)
    if len(used) == 1:
        return variables[0]
    return Index(variables, tuple((coefficients[used] / coefficients[used[0]]).tolist()))


def _corner_to_corner(axis: Variable | Index, rows: Variables, count: int) -> np.ndarray:
    terms = zip(axis.variables, axis.coefficients) if isinstance(axis, Index) else [(axis, 1.0)]
    scaled = [variable.filled(variable.read(rows)) * coefficient for variable, coefficient in terms]
    low = sum(term.min() for term in scaled)
    high = sum(term.max() for term in scaled)
    # The far corner leaves no row above it. The nudge settles rows that lie on a cut.
    cuts = np.linspace(low, high, count)[:-1] + 1e-12 * (high - low)
    # Those cuts would give away the modifiers' extremes, so take short ones that split rows alike.
    values = np.sort(axis.read(rows))
    after = np.searchsorted(values, cuts, side="right")
    inner = (after > 0) & (after < len(values))
    below, above = values[after[inner] - 1], values[after[inner]]
    cuts[inner] = shortest_between(below + (above - below) / 4, above - (above - below) / 4)
    return cuts

"""A cubic spline basis for one covariate, ordered from smooth to rough."""

from dataclasses import dataclass

import numpy as np

_HEAVY_TAIL = 5.0  # robust standard deviations


@dataclass(frozen=True, eq=False)
class Smooth:
    """Curves orthogonal to a straight line, shrinking in size as they get rougher."""

    place: int
    centre: float
    scale: float
    heavy_tailed: bool
    limits: tuple[float, float]
    knots: np.ndarray
    loadings: np.ndarray

    @classmethod
    def of(
        cls,
        place: int,
        values: np.ndarray,
        n_curves: int,
        *,
        with_line: bool = False,
        decay: float = 1.5,
    ) -> "Smooth":
        values = np.sort(values)
        low, centre, high = _quantiles(values, np.array([0.16, 0.5, 0.84]))
        scale = (high - low) / 2 or float(values.std())
        heavy_tailed = bool(np.abs(values - centre).max() > _HEAVY_TAIL * scale)
        warped = _warp((values - centre) / scale, heavy_tailed)
        limits = float(warped.min()), float(warped.max())
        knots = np.unique(_quantiles(warped, np.linspace(0, 1, max(n_curves, 2))[1:-1]))
        knots = knots[(knots > limits[0]) & (knots < limits[1])]
        loadings = _order_by_roughness(warped, knots, limits)
        if heavy_tailed or with_line:
            # A warped line is no longer the covariate's own, so it is the smoothest curve.
            line = np.zeros((1, loadings.shape[1]))
            line[0, :2] = np.array([-warped.mean(), 1]) / warped.std()
            loadings = np.concatenate([line, loadings])
        loadings = loadings / np.arange(1, len(loadings) + 1)[:, None] ** decay
        return cls(place, centre, scale, heavy_tailed, limits, knots, loadings)

    def __len__(self) -> int:
        return len(self.loadings)

    def __call__(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        dtype = float if out is None else out.dtype
        warped = _warp((values - self.centre) / self.scale, self.heavy_tailed).clip(*self.limits)
        powers = _powers(warped.astype(dtype, copy=False), self.knots.astype(dtype))
        return np.matmul(self.loadings.astype(dtype), powers, out=out)


def _quantiles(ordered: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Do as np.quantile, without its sorting the values again."""
    return np.interp(shares * (len(ordered) - 1), np.arange(len(ordered)), ordered)


def _warp(standard: np.ndarray, heavy_tailed: bool) -> np.ndarray:
    return 2 * np.arcsinh(standard / 2) if heavy_tailed else standard


def _powers(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Truncated powers, each facing its nearer end so that they stay far from collinear."""
    powers = np.empty((4 + len(knots), len(values)), values.dtype)
    powers[0], powers[1], powers[2] = 1, values, values * values
    powers[3] = values
    n_left = np.count_nonzero(knots < 0)
    np.subtract(knots[:n_left, None], values, out=powers[4 : 4 + n_left])
    np.subtract(values, knots[n_left:, None], out=powers[4 + n_left :])
    np.maximum(powers[4:], np.zeros_like(values), out=powers[4:])  # faster than with a scalar
    powers[3:] *= np.square(powers[3:])
    return powers


def _order_by_roughness(
    values: np.ndarray, knots: np.ndarray, limits: tuple[float, float]
) -> np.ndarray:
    """Return loadings on the powers of an orthonormal basis, by rising curvature."""
    distinct, counts = np.unique(values, return_counts=True)
    powers = _powers(distinct, knots) * np.sqrt(counts / len(values))  # so that sums are means
    line, curves = powers[:2], powers[2:]
    slopes = np.linalg.solve(line @ line.T, line @ curves.T).T
    loadings = np.hstack([-slopes, np.eye(len(curves))])
    loadings /= np.linalg.norm(curves, axis=1, keepdims=True)
    curves = loadings @ powers
    sizes, axes = np.linalg.eigh(curves @ curves.T)
    kept = sizes > 1e-9
    loadings = (axes[:, kept] / np.sqrt(sizes[kept])).T @ loadings
    bends = np.diff(loadings @ _powers(np.linspace(*limits, 101), knots), 2)
    return np.linalg.eigh(bends @ bends.T)[1].T @ loadings

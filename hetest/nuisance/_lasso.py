"""The Gaussian and binomial lasso along a path of penalties, on scikit-learn's solver.

scikit-learn has no quick path for the logistic lasso, so Newton steps turn it into weighted
least squares. Only columns that break the optimality conditions are handed to the solver.
"""

import warnings

import numpy as np
from scipy.special import expit, logit

_MOST_STEPS = 50  # a safeguard
_NEW_COLUMNS = 40  # a step; it affects only the time


class LassoPath:
    """Minimises the weighted mean of half the deviance, plus penalty * sum |coefficients|."""

    def __init__(
        self, basis: np.ndarray, target: np.ndarray, weights: np.ndarray, binary: bool
    ) -> None:
        self.basis, self.target, self.binary = basis, target, binary  # basis: (columns, rows)
        self.weights = weights / weights.sum()
        mean = self.weights @ target
        self.intercept = float(logit(np.clip(mean, 1e-6, 1 - 1e-6)) if binary else mean)
        self.coefficients = np.zeros(len(basis))
        self.linear = np.full(len(target), self.intercept)

    @property
    def means(self) -> np.ndarray:
        return expit(self.linear) if self.binary else self.linear

    def losses(self, linear: np.ndarray) -> np.ndarray:
        if self.binary:
            return np.logaddexp(0, linear) - self.target * linear
        return (self.target - linear) ** 2 / 2

    def gradients(self) -> np.ndarray:
        """Return the size of each column's gradient; at the solution none exceeds the penalty."""
        residual = self.weights * (self.target - self.means)
        return np.abs(self.basis @ residual.astype(self.basis.dtype))

    def solve(self, penalty: float, tolerance: float) -> None:
        """Move from the current solution to the one at `penalty`."""
        moved = np.inf
        for _ in range(_MOST_STEPS):
            gradients = np.where(self.coefficients != 0, 0, self.gradients())
            strongest = np.argsort(-gradients)[:_NEW_COLUMNS]
            settled = moved < (tolerance if self.binary else np.inf)
            working = np.union1d(
                np.flatnonzero(self.coefficients), strongest[gradients[strongest] > 0.9 * penalty]
            )
            if not len(working) or (settled and gradients.max() <= penalty * (1 + 100 * tolerance)):
                return
            moved = self._newton_step(working, penalty, tolerance)

    def _newton_step(self, working: np.ndarray, penalty: float, tolerance: float) -> float:
        """Solve the weighted least squares lasso on some columns, and return the drop in loss."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import lasso_path

        means, old = self.means, self.coefficients[working]
        variance = np.maximum(means * (1 - means), 1e-5) if self.binary else 1.0
        curvature = self.weights * variance
        response = self.linear + (self.target - means) / variance
        columns = self.basis[working].astype(float)
        used = self.weights > 0
        centres = columns @ curvature / curvature.sum()
        centre = response @ curvature / curvature.sum()
        root = np.sqrt(curvature[used])
        design = ((columns[:, used] - centres[:, None]) * root).T
        residual = (response[used] - centre) * root
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # solve() judges convergence
            new = lasso_path(
                np.asfortranarray(design),
                residual,
                alphas=[penalty / len(root)],
                precompute=design.T @ design,
                Xy=design.T @ residual,
                coef_init=old.copy(),
                tol=tolerance,
                max_iter=5000,
                check_input=False,
            )[1][:, 0]
        intercept = centre - centres @ new
        linear = intercept + new @ columns
        before = self.weights @ self.losses(self.linear) + penalty * np.abs(old).sum()
        for _ in range(20):
            after = self.weights @ self.losses(linear) + penalty * np.abs(new).sum()
            if after <= before + 1e-15:
                break
            new, linear = (new + old) / 2, (linear + self.linear) / 2
            intercept = (intercept + self.intercept) / 2
        self.coefficients[working], self.intercept, self.linear = new, intercept, linear
        return float(before - after)

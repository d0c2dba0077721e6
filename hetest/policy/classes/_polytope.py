"""Many linear programs over one set of coefficients, pivoted side by side.

The set is {b : 0 <= H b <= 1 at every row, and sum |b_(k+1) - b_k| <= bound}, where the first
coefficient is a free intercept. Calling linprog for each draw takes minutes, nearly all of it
spent on rows that never bind. The dual simplex method adds only the most violated constraint
at each step, and a whole batch takes its steps together. Any program that it does not settle
goes to linprog.
"""

import numpy as np

_TOLERANCE = 1e-10  # on a constraint


class Polytope:
    def __init__(self, matrix: np.ndarray, bound: float) -> None:
        self.matrix, self.bound = np.unique(matrix, axis=0), bound
        n_rows, width = self.matrix.shape
        self.differences = np.diff(np.eye(width)[1:], axis=0)
        sizes = np.abs(self.matrix).max(axis=0)
        sizes[sizes == 0] = 1
        left, singular, right = np.linalg.svd(self.matrix / sizes, full_matrices=False)
        rank = int(np.sum(singular > 1e-11 * singular[0]))
        # In these coordinates the columns are orthonormal, so that every rule is in [-1, 1]^rank.
        self.rows = left[:, :rank] * np.sqrt(n_rows)
        self.to_coefficients = right[:rank].T / singular[:rank] * np.sqrt(n_rows) / sizes[:, None]
        self.jumps = self.differences @ self.to_coefficients
        # Collinear columns can be left out only if they cannot lower the variation.
        unseen = np.eye(width) - right[:rank].T @ right[:rank]
        scaled = self.differences / sizes
        tolerance = 1e-9 * np.abs(scaled).max(initial=1)
        self.can_pivot = np.abs(scaled @ unseen).max(initial=0) <= tolerance
        self.cost = (10.0 * rank + 20) * n_rows * 2 if self.can_pivot else 3e6 + 1e4 * n_rows

    def argmax(self, objectives: np.ndarray) -> np.ndarray:
        """Return the best coefficients for each row of `objectives`."""
        best = np.full(objectives.shape, np.nan)
        if self.can_pivot:
            best = self._pivot(objectives @ self.to_coefficients) @ self.to_coefficients.T
        for at in np.flatnonzero(np.isnan(best[:, 0])):
            best[at] = self._linprog(objectives[at])
        return best

    def _most_violated(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the normal, the limit and the excess of each point's worst constraint."""
        values = points @ self.rows.T
        values -= 0.5
        worst = np.abs(values).argmax(axis=1)
        beyond = values[np.arange(len(points)), worst]
        normals = np.sign(beyond)[:, None] * self.rows[worst]
        limits = (beyond > 0) * 1.0
        excess, jumps = np.abs(beyond) - 0.5, points @ self.jumps.T
        overspent = np.abs(jumps).sum(axis=1) / self.bound - 1
        use = overspent > excess
        normals[use] = np.sign(jumps[use]) @ self.jumps / self.bound
        limits[use] = 1
        return normals, limits, np.maximum(excess, overspent)

    def _pivot(self, objectives: np.ndarray) -> np.ndarray:
        """Run the dual simplex method on each objective. One that does not settle gets NaN."""
        count, rank = objectives.shape
        solutions = np.full((count, rank), np.nan)
        open_ = np.arange(count)
        # Start at the best corner of a box around the set; `inverse` is of the binding normals.
        signs = np.where(objectives < 0, -1.0, 1.0)
        inverse = signs[:, :, None] * np.eye(rank)
        points = 2 * signs
        duals = np.abs(objectives)
        for _ in range(60 * rank):
            normals, limits, excess = self._most_violated(points)
            done = excess <= _TOLERANCE
            solutions[open_[done]] = points[done]
            mix = np.einsum("bi,bij->bj", normals, inverse)
            usable = mix > 1e-9 * np.abs(mix).max(axis=1, keepdims=True)
            going = ~done & usable.any(axis=1)
            if not going.any():
                break
            state = open_, inverse, points, duals, normals, limits, mix, usable
            open_, inverse, points, duals, normals, limits, mix, usable = (a[going] for a in state)
            ratios = np.where(usable, duals / np.where(usable, mix, 1), np.inf)
            each, leaving = np.arange(len(open_)), ratios.argmin(axis=1)
            entering_dual = ratios[each, leaving]
            duals = np.maximum(duals - entering_dual[:, None] * mix, 0)
            duals[each, leaving] = entering_dual
            edge = inverse[each, :, leaving] / mix[each, leaving, None]
            points = points - edge * (np.einsum("bi,bi->b", normals, points) - limits)[:, None]
            inverse -= edge[:, :, None] * mix[:, None, :]
            inverse[each, :, leaving] = edge
        return solutions

    def _linprog(self, objective: np.ndarray) -> np.ndarray:
        from scipy.optimize import linprog

        rows = self.matrix
        differences = self.differences
        slack = -np.eye(len(self.differences))
        none = np.zeros((len(rows), len(slack)))
        constraints = np.block(
            [
                [rows, none],
                [-rows, none],
                [differences, slack],
                [-differences, slack],
                [np.zeros((1, rows.shape[1])), np.ones((1, len(slack)))],
            ]
        )
        limits = np.r_[np.ones(len(rows)), np.zeros(len(rows) + 2 * len(slack)), self.bound]
        cost = np.r_[-objective / (np.abs(objective).max() or 1), np.zeros(len(slack))]
        solution = linprog(cost, constraints, limits, bounds=(None, None))
        if not solution.success:
            raise ValueError(
                f"The linear program for basis failed ({solution.message}). Rescale its columns, "
                "or drop those that are nearly collinear."
            )
        return solution.x[: len(objective)]

"""Least squares and logistic regression on a basis, fitted from sums over chunks of rows.

No step needs all rows at once, so one algorithm serves a small trial and a Dask frame.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logit

from .._core import Source, Variables
from ._base import NuisanceModel, Predictions, Predictor, Regression
from ._folds import Folds
from ._left_out import predict_left_out
from ._linear_fit import Basis, LinearFit
from ._penalties import FixedPenalties, GroupPenalties, NormalEquations, invert
from ._sampled import can_sample, sampled_sums, sketch_of

_MOST_PASSES = 30  # a safeguard
_TUNING_PASSES = 6  # after which the penalties are held, so that the fit converges
_SAMPLING_ERROR = 0.25  # that a sampled Gram matrix may add to a fit's variance, as a share of it
_NEGLIGIBLE_LEVERAGE = 0.1  # over the root of the rows, so that all add up to 0.1 standard errors
_LEAST_NOISE = 1e-4  # of the outcome's variance, which still far outweighs single precision's


def _is_noisy(fit: LinearFit, pilot: Regression) -> bool:
    return fit.binary or np.mean(fit.residuals(pilot).values ** 2) > _LEAST_NOISE


class LinearModel(NuisanceModel):
    """A nuisance model that is linear in a basis, on the identity or the logit scale."""

    _tolerance = 0.05  # on the drop in deviance that one more Newton step would bring
    _small_step = (
        0.0  # a mean squared change in the logit, after which many rows need no more passes
    )

    @abstractmethod
    def _basis(self, covariates: Variables, n_rows: int) -> Basis: ...

    @abstractmethod
    def _penalty(self, fit: LinearFit, groups: np.ndarray) -> GroupPenalties | FixedPenalties: ...

    def _for_folds(self, count: int | None) -> "LinearModel":
        """Return the model to fit for that many folds, where 1 means in sample."""
        return self

    def fit(self, problem: Regression) -> Predictor:
        """Fit one regression; see `NuisanceModel.fit`."""
        fit = self._solve(replace(problem, treatment=None))
        return lambda covariates: fit.predict(covariates)[0]

    def fit_arms(self, problem: Regression) -> Predictor:
        """Fit both arms in one regression; see `NuisanceModel.fit_arms`."""
        return self._solve(problem).predict

    def _predict(self, problem: Regression, folds: Folds) -> Predictions:
        model = self._for_folds(folds.count)
        fit = model._solve(problem)
        if folds.count is None and fit.converged:
            method = "leave-one-out" if folds.clusters is None else "leave-one-cluster-out"
            found = Predictions(
                predict_left_out(fit, problem, folds.groups()), method, is_random=False
            )
        elif folds.count == 1:
            found = Predictions(fit.predict(problem.covariates), "in sample")
        else:
            found = NuisanceModel._predict(model, problem, folds)
        return replace(found, unresolved=fit.unresolved, in_sample=fit.predict)

    def _solve(self, source: Source[Regression]) -> LinearFit:
        return self._begin(source)()

    def _begin(self, source: Source[Regression]) -> Callable[[], LinearFit]:
        """Fit the pilot, and promise the fit to all rows that starts from it."""
        pilot = source.pilot()
        first = self._solve_pilot(pilot, len(source))
        if len(pilot) == len(source):
            return lambda: first
        samples = self._is_flexible and can_sample(first, source)
        solved = self._begin_on(first.basis, source, after=first, samples=samples)

        def finish() -> LinearFit:
            fit = replace(solved(), unresolved=first.unresolved)
            if not samples:
                return fit
            assert fit.gram is not None and fit.penalties is not None
            negligible = _NEGLIGIBLE_LEVERAGE / np.sqrt(len(source))
            return replace(fit, sketch=sketch_of(fit.gram + np.diag(fit.penalties), negligible))

        return finish

    def _solve_pilot(self, pilot: Regression, n_rows: int) -> LinearFit:
        return self._begin_on(self._basis(pilot.covariates, n_rows), pilot)()

    def _start(
        self, basis: Basis, source: Source[Regression]
    ) -> tuple[LinearFit, np.ndarray, float]:
        pilot = source.pilot()
        weights = pilot.weights
        weight = weights.sum()
        squared = weights @ weights
        total = weights @ pilot.target
        groups, share = basis.groups, None
        if pilot.treatment is not None:
            by_arm = groups[: basis.n_by_arm]
            groups = np.r_[groups, np.where(by_arm < 0, by_arm, by_arm + groups.max() + 1)]
            share = weights @ pilot.treatment / weight
        coefficients = np.zeros(len(groups))
        if pilot.binary:
            coefficients[0] = logit(np.clip(total / weight, 1e-6, 1 - 1e-6))
        scale = float(pilot.target[pilot.weights > 0].std()) or 1.0
        # Weights are scaled to add up to the effective number of rows.
        fit = LinearFit(
            basis, pilot.binary, share, total / weight, scale, weight / squared, coefficients
        )
        return fit, groups, weight**2 / squared * (len(source) / len(pilot))

    def _begin_on(
        self,
        basis: Basis,
        source: Source[Regression],
        after: LinearFit | None = None,
        samples: bool = False,
    ) -> Callable[[], LinearFit]:
        """`after` is a fit to start from, whose basis is the leading part of this one.

        With `samples` it is the pilot's, and most of the Gram matrix comes from the pilot.
        """
        fit, groups, n_rows = self._start(basis, source)
        penalty = self._penalty(fit, groups)
        if after is not None:
            old = np.r_[: len(after.basis.groups), len(basis.groups) : len(groups)]
            if isinstance(penalty, GroupPenalties):
                penalty.start_from(after.priors, old)
            if after.converged and (fit.binary or basis is after.basis):
                fit.coefficients[old] = after.coefficients
            if samples and _is_noisy(after, source.pilot()):
                fit = replace(fit, dtype=np.float32)

        def promise(fit: LinearFit) -> Callable[[], tuple]:
            if samples and after is not None:
                return sampled_sums(after, fit, source)
            half = max(len(source) // 2 + 1, fit.fewest_rows)  # so that two threads have work
            return source.later(fit.sums, source.pilot().threads, min(half, fit.chunk_rows))

        first_sums = promise(fit)
        return functools.partial(
            self._newton, fit, penalty, source, n_rows, first_sums, promise, samples
        )

    def _newton(
        self,
        fit: LinearFit,
        penalty: GroupPenalties | FixedPenalties,
        source: Source[Regression],
        n_rows: float,
        first_sums: Callable[[], tuple],
        promise: Callable[[LinearFit], Callable[[], tuple]],
        samples: bool,
    ) -> LinearFit:
        """Minimise the deviance plus ridge penalties by Newton's method, tuning them at first."""
        pilot = source.pilot()
        is_pilot = len(pilot) == len(source)
        small_step = 0 if is_pilot else self._small_step
        # A design effect is measured on residuals, so with clusters even least squares iterates.
        iterates = fit.binary or pilot.clusters is not None
        last, last_loss = fit, np.inf
        for passes in pilot._steps(_MOST_PASSES, may_stop_early=True):
            gram, gradient, loss, by_row, by_cluster = promise(fit)() if passes else first_sums()
            now = fit.coefficients
            shrinkage = penalty.penalties @ (now**2 - last.coefficients**2)
            if fit.binary and loss + shrinkage > last_loss + 1e-6:
                fit = replace(fit, coefficients=(now + last.coefficients) / 2)
                continue
            moment = gradient + gram @ now
            if passes < _TUNING_PASSES:
                expected = gram.diagonal() * (1 if fit.binary else loss / n_rows)
                spread = np.maximum(by_row, np.sum(by_cluster**2, axis=0))
                inflation = np.maximum(spread / np.maximum(expected, 1e-300), 1)
                squares = loss + now @ (moment + gradient)
                equations = NormalEquations(gram, moment, squares, n_rows, may_round=is_pilot)
                penalty.update(equations, inflation)
            inverse = invert(gram, penalty.penalties)
            step = inverse @ (gradient - penalty.penalties * now)
            # One round of refinement undoes the rounding in an ill-conditioned inverse.
            step += inverse @ (gradient - gram @ step - penalty.penalties * (now + step))
            last, last_loss = fit, loss
            solved = {"gram": gram, "penalties": penalty.penalties.copy(), "inverse": inverse}
            fit = replace(fit, coefficients=now + step, priors=penalty.priors(), **solved)
            drop = step @ gram @ step
            # A Gram matrix from m rows leaves df / m of the drop undone, and noise costs df.
            noise = 1 if fit.binary else max(loss / n_rows, 1e-10)
            if samples and drop > _SAMPLING_ERROR * len(pilot) * noise:
                continue
            if not iterates or drop < max(self._tolerance, small_step * gram[0, 0]):
                return fit
        return replace(fit, converged=False)

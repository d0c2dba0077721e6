"""TargetingResults: whom to treat first, and what that gains."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from . import analyses, report
from ._core import (
    CloudPickled,
    RowValues,
    ScoredRows,
    Table,
    check_alpha,
    check_choice,
    check_real,
    row_weights,
    scatter,
    single_threaded_blas,
)
from .design import read_column
from .exceptions import UnavailableError
from .inference import Findings
from .report import Targeted, Wording, Words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

__all__ = ["Area", "TargetingResults"]


@dataclass(frozen=True)
class Area:
    """An area between a priority's curve and that of treating at random, in the outcome's units.

    Attributes
    ----------
    estimate, lower, upper : float
    pvalue : float
        Two-sided, for an area of 0.
    """

    estimate: float
    lower: float
    upper: float
    pvalue: float


class TargetingResults(CloudPickled):
    """The results of `HetTestResults.targeting`."""

    def __init__(
        self, findings: Findings, priority: RowValues, cost: RowValues, better: str, alpha: float
    ) -> None:
        check_choice("better", better, tuple(analyses.SIGNS))
        self._findings, self._better, self._alpha = findings, better, check_alpha(alpha)
        is_constant = not hasattr(cost, "__len__")
        self._flat_cost = check_real("cost", cost) if is_constant and cost is not None else 0.0
        self._priority, self._cost = priority, None if is_constant else cost
        given = self._priority, self._cost
        if findings.fit is None and any(not isinstance(x, str | None) for x in given):
            analyses.TARGETING.from_saved(findings)
        if all(isinstance(each, str | None) for each in given):
            key = analyses.TARGETING.key, *(each or "" for each in given), better
            if findings.fit is not None and any(given):  # the column may have been made anew
                findings.results.pop(key, None)
            gains = findings.get(analyses.TARGETING, *key[1:])
        else:
            with single_threaded_blas():
                gains = analyses.gains(findings, *given, better)
        self._gains = gains.less_cost(self._flat_cost)

    def _shown(self, labels: Words) -> Targeted:
        priority, cost = (
            x if isinstance(x, str | None) else name
            for x, name in ((self._priority, "the given priority"), (self._cost, "its given cost"))
        )
        words = Wording(self._findings, labels, self._better)
        return Targeted(words, self._gains, self._alpha, priority, cost or self._flat_cost)

    @property
    def curve(self) -> pd.DataFrame:
        """The gain per person in the population from treating each share, less any cost.

        ``gain`` is against treating no one, and ``over_random`` against treating that share at
        random. The ``_lower`` and ``_upper`` ends of each hold for all shares at once.
        ``over_random_at_least`` is a one-sided bound for one share that was chosen in advance.
        """
        columns = {
            name + end: values[curve]
            for name, curve in (("gain", analyses.GAIN), ("over_random", analyses.OVER_RANDOM))
            for end, values in zip(("", "_lower", "_upper"), self._shown(None).figures)
        }
        least = self._gains.bounds(2 * self._alpha, simultaneous=False)[0]
        columns["over_random_at_least"] = least[analyses.OVER_RANDOM]
        return pd.DataFrame(columns, pd.Index(analyses.SHARES, name="share"), copy=True)

    def _area(self, at: int) -> Area:
        estimate, lower, upper = self._shown(None).figures[:, at].tolist()
        return Area(estimate, lower, upper, self._gains.pvalue(at))

    @property
    def autoc(self) -> Area:
        """The mean over shares q of how far the top q's effect lies above the average."""
        return self._area(analyses.AUTOC)

    @property
    def qini(self) -> Area:
        """The same, weighted by q: the mean over shares of ``over_random``."""
        return self._area(analyses.QINI)

    def priority(self, data: Table) -> np.ndarray:
        """Score other people: the highest are to be treated first.

        Parameters
        ----------
        data : table
            Holds the modifiers, and any column that was named as the priority or the cost.

        Returns
        -------
        ndarray
            For a learned priority, the gain that the fit to all rows predicts, less the cost. NaN
            where a modifier is missing.
        """
        if analyses.ranks_by_risk(self._findings.fit, self._priority):
            return analyses.predict_risk(self._findings, data)
        if self._priority is not None:
            return _column(data, self._priority, "priority")
        if (fit := self._findings.fit) is None:
            raise UnavailableError(
                "The learned priority needs the rows, which a saved file does not hold. Fit again "
                "with rng=results.seed, or pickle the results."
            )
        modifiers, known = fit.reader.read(data, fit.modifiers.names)
        gain = np.full(len(known), np.nan)
        if modifiers is not None:
            gain[known] = analyses.learned_gain(fit, modifiers, self._better)
        return gain - (self._flat_cost if self._cost is None else _column(data, self._cost, "cost"))

    def assign(self, data: Table, share: float) -> np.ndarray:
        """Choose whom to treat: those whose `priority` would be in the study's top share.

        Parameters
        ----------
        data : table
        share : float
            Between 0 and 1. Of people tied at its edge, a random part is treated.

        Returns
        -------
        ndarray
            1 to treat and 0 not to; NaN where the priority is.
        """
        if not 0 <= check_real("share", share) <= 1:
            raise ValueError(f"share must lie between 0 and 1, not {share!r}. A fifth is 0.2.")
        priority, (own, rows) = self.priority(data), self._in_study()
        values, places = np.unique(-own, return_inverse=True)
        mass = np.bincount(places, row_weights(rows)) / row_weights(rows).sum()
        edge = min(int(np.searchsorted(mass.cumsum(), share)), len(values) - 1)
        part = (share - mass[:edge].sum()) / mass[edge]
        is_drawn = (
            scatter(np.arange(len(priority)), self._findings.setup.seed % 2**63, 2**20)
            < part * 2**20
        )
        chosen = np.where(-priority == values[edge], is_drawn, -priority < values[edge])
        return np.where(np.isnan(priority), np.nan, share if share in (0, 1) else chosen)

    def _in_study(self) -> tuple[np.ndarray, ScoredRows]:
        if (fit := self._findings.fit) is None:
            raise UnavailableError("assign() needs the study's rows, which a saved file lacks.")
        rows = analyses.with_priority_and_cost(fit, self._priority, self._cost).pilot()
        modifiers = rows.modifiers
        if (predict := fit.reader.predict_risk) is not None and rows.covariates is not None:
            # New people get their risk from the fit to all rows, which varies less than the folds'.
            risk = replace(modifiers.items[-1], values=predict(rows.covariates)[0])
            modifiers = modifiers.select([*modifiers.items[:-1], risk])
        if analyses.ranks_by_risk(fit, self._priority):
            return modifiers.items[-1].values, rows
        if self._priority is not None:
            return rows.given["priority"], rows
        gain = analyses.learned_gain(fit, modifiers, self._better)
        return gain - rows.given.get("cost", self._flat_cost), rows

    def summary(self, labels: Words = None) -> "Summary":
        """Say what the top fifth gains and which share is best, and tabulate the curve.

        Parameters
        ----------
        labels : dict, optional
            As in `HetTestResults.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return report.summarise_targeting(self._shown(labels))

    def plot(self, *, ax: "Axes | None" = None, labels: Words = None) -> "Figure":
        """Plot the gain against the share treated, with its band, beside treating at random.

        Parameters
        ----------
        ax : Axes, optional
        labels : dict, optional

        Returns
        -------
        Figure
        """
        return report.plots.plot_gain(self._shown(labels), ax)

    def __repr__(self) -> str:
        return f"<TargetingResults: AUTOC {self.autoc.estimate:.3g}, Qini {self.qini.estimate:.3g}>"


def _column(data: Table, name: RowValues, argument: str) -> np.ndarray:
    if not isinstance(name, str):
        raise UnavailableError(
            f"{argument} was given as an array, which says nothing of other people. Give it as the "
            "name of a column."
        )
    return read_column(data, name, argument)

"""The public, frozen objects that describe one test and its best rules."""

from dataclasses import dataclass, field

import numpy as np

from .._core import Table
from ..design import ModifierReader
from ..policy import Decision


@dataclass(frozen=True, eq=False)
class Rule:
    """A subgroup that a test picked out. It prints in the analyst's names and units.

    For the positive test it is the paper's f, where the effect seems above delta. For the
    negative test it is 1 - f, where the effect seems below delta. For the quantitative test it
    is the side where the effect seems above average.

    Attributes
    ----------
    value : float
        The rule's estimate, on the scale of its row of ``params``.
    share : float
        The share of the (weighted) rows that it covers.
    """

    value: float
    share: float
    _decision: Decision
    _reader: ModifierReader

    def predict(self, new_data: Table) -> np.ndarray:
        """Apply the rule to other rows.

        Parameters
        ----------
        new_data : table
            Holds the columns that the rule's modifiers are made from.

        Returns
        -------
        ndarray
            1 inside the subgroup and 0 outside, a fraction for a fractional rule, and NaN where
            a modifier that the rule reads is missing.
        """
        if self._decision._reads_other_rows:
            raise ValueError(
                f"The rule {str(self)!r} depends on other rows, so it has no value of its own for "
                "a new row. Write any median or other summary in it as a number, and fit again."
            )
        modifiers, known = self._reader.read(new_data, self._decision.uses)
        values = np.where(known, getattr(self._decision, "value", 0.0), np.nan)
        if modifiers is not None:
            values[known] = self._decision(modifiers)
        return values

    def __str__(self) -> str:
        return str(self._decision)

    def __repr__(self) -> str:
        return f"<Rule {self}: value {self.value:.4g}, share {self.share:.3g}>"


@dataclass(frozen=True, eq=False)
class SupremumTest:
    """The quantitative, positive or negative test.

    Attributes
    ----------
    estimate : float
        The best value in the class, in outcome units. A maximum, so biased away from zero.
    statistic : float
        Unweighted, the paper's sqrt(n) times `estimate`. Weighted, the most extreme z-score.
        For a combination, the smallest class p-value, or the default's harmonic mean of them.
    pvalue : float
    null_distribution : ndarray
        The bootstrap draws of `statistic`.
    rule, test_rule : Rule
        The rules that attain `estimate` and `statistic`. They often differ.
    policy : str
        The class or classes that were searched.
    components : tuple of SupremumTest
        For a combination, the test of each class; otherwise empty.
    """

    estimate: float
    statistic: float
    pvalue: float
    null_distribution: np.ndarray = field(repr=False)
    rule: Rule
    test_rule: Rule = field(repr=False)
    policy: str = field(repr=False)
    components: tuple["SupremumTest", ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        self.null_distribution.flags.writeable = False


@dataclass(frozen=True)
class QualitativeTest:
    """The test that the effect lies above delta for some and below it for others.

    Attributes
    ----------
    estimate : float
        The gain of the best rule over the better of treating everyone and treating no one.
    pvalue : float
        The larger of the positive and negative tests' p-values.
    """

    estimate: float
    pvalue: float

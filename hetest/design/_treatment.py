"""Decide which rows are treated and which are controls."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core import Level, Levels, PrivateText, listing
from ..exceptions import CostLimitError, DataWarning
from ._coding import sort_levels
from .tables._columns import plain_label
from .tables._labels import looks_mistyped, near_duplicate_message, near_duplicates
from .terms._expression import Expression

FEWEST_IN_ARM = 5  # as for any subgroup
MOST_ARMS = 30  # a limit on time
_MOST_NAMED = 8  # as many levels as a message lists; more numbers than that look like a dose


@dataclass(frozen=True)
class Contrast:
    """The levels of each arm; empty where the analyst left them to be inferred."""

    treated: tuple[Level, ...] = ()
    control: tuple[Level, ...] = ()

    @classmethod
    def requested(cls, treated: Levels, control: Levels) -> "Contrast":
        contrast = cls(_as_levels(treated, "treated"), _as_levels(control, "control"))
        if shared := [level for level in contrast.treated if level in contrast.control]:
            raise ValueError(f"{listing(shared)} is in both treated= and control=. Choose one.")
        return contrast

    def keeps(self, treatment: pd.Series) -> np.ndarray:
        if self.treated and self.control:
            return has_level(treatment, self.treated + self.control)
        return np.ones(len(treatment), dtype=bool)

    def settle(self, treatment: Expression, levels: list[Level]) -> "Contrast":
        """Fill in what can be known for sure from the levels in the data."""
        name = treatment.name
        is_named = self.treated and self.control and set(self.treated + self.control) <= set(levels)
        if not is_named and (dose := _dose_message(treatment, levels)):
            raise ValueError(dose)
        hint = f" {near_duplicate_message(name, dup)}" if (dup := near_duplicates(levels)) else ""
        has = f"The treatment {name} has the levels {listing(levels)}"
        if len(levels) == 1:
            raise ValueError(
                f"The treatment {name} has only one arm, {levels[0]!r}, in the rows used. "
                "A comparison needs two; check subset= and the rows dropped as missing."
            )
        if absent := [level for level in self.treated + self.control if level not in levels]:
            argument = "treated" if absent[0] in self.treated else "control"
            raise ValueError(f"{has}, so {argument}={absent[0]!r} matches no row.{hint}")
        if self.treated and self.control:
            return self
        rest = tuple(level for level in levels if level not in self.treated + self.control)
        if (self.treated or self.control) and len(rest) == 1:
            return Contrast(self.treated or rest, self.control or rest)
        if not (self.treated or self.control) and levels in ([0, 1], [-1, 1]):
            return Contrast((levels[1],), (levels[0],))
        fix = "treated=" if len(levels) == 2 and rest else "treated= and control="
        raise ValueError(
            f"{has}. Say which is which with {fix}, since a guess could flip the sign.{hint}"
        )

    def settle_taken(self, treatment: Expression, levels: list[Level]) -> "Contrast":
        """Do as `settle`, but keep every row: what was taken is itself an outcome."""
        contrast = self.settle(treatment, levels)
        listed = contrast.treated + contrast.control
        if others := [level for level in levels if level not in listed]:
            raise ValueError(
                "With instrument=, rows cannot be left out for what they took, and "
                f"{treatment.name} also has {listing(others)}. Recode it as whether the treatment "
                "was taken, or list every level in treated= or control=."
            )
        return contrast

    def of_instrument(self, name: str, levels: list[Level]) -> "Contrast":
        """Take as the instrument's treated arm a level that is named so, or else the later one."""
        if len(levels) != 2:
            raise ValueError(
                f"The instrument {name} must have two values, and has {listing(levels)} in the "
                "rows used. Recode it as 0 and 1, or compare each with one by het_test_arms."
            )
        control, treated = levels[::-1] if levels[0] in self.treated else levels
        return Contrast((treated,), (control,))

    def against_all(self, treatment: Expression, counts: Mapping[Level, int]) -> "Contrast":
        """Return every level but the control's as treated."""
        name, levels = treatment.name, sort_levels(counts)
        dose = _dose_message(treatment, levels)
        others = tuple(level for level in levels if level not in self.control)
        if not self.control:
            raise ValueError(f"control must be a level of {name}, which has {listing(levels)}.")
        every = Contrast(others or tuple(levels), self.control).settle(treatment, levels)
        if not others:
            raise ValueError(f"control holds every level of {name}, so no arm is left to compare.")
        if len(others) > MOST_ARMS:
            raise CostLimitError(
                f"The treatment {name} has {len(others):,} levels or more beside the control, and "
                f"the limit is {MOST_ARMS}. {dose or 'Group its values into fewer arms.'}"
            )
        if small := [level for level in others if counts[level] < FEWEST_IN_ARM]:
            raise ValueError(
                f"The treatment {name} is {listing(small)} in fewer than {FEWEST_IN_ARM} rows, too "
                "few for an arm. Correct those rows, or leave them out with subset=."
                + (dose and f" {dose}")
            )
        return every

    def stray_warnings(self, name: str, counts: Mapping[Level, int]) -> list[Warning]:
        """Name the levels that were left out as other arms, but look like slips of the pen."""
        used, warnings = self.treated + self.control, list[Warning]()
        for level in (level for level in counts if level not in used):
            count = counts[level]
            meant = [arm for arm in used if _is_slip(level, arm, count / counts[arm])]
            if meant or count < FEWEST_IN_ARM:
                guess = f" It may be a slip for {meant[0]!r}." if meant else ""
                text = (
                    f"The treatment {name} is {level!r} in {count:,} of the rows, which were left "
                    f"out as another arm.{guess} Correct it, or list it in treated= or control=, "
                    "or leave it out with subset=."
                )
                warnings.append(DataWarning(PrivateText.quoting(text, repr(level))))
        return warnings


def _dose_message(treatment: Expression, levels: list[Level]) -> str:
    """Say how to cut a treatment that has many numbers, given in order; else say nothing."""
    doses, code = [level for level in levels if not isinstance(level, str)], treatment.written
    if len(doses) <= _MOST_NAMED:
        return ""
    low, middle, high = (f"{doses[len(doses) * sixths // 6]:g}" for sixths in (2, 3, 4))
    return (
        f"The treatment {treatment.name} looks like a dose, and a continuous treatment is not "
        "supported: the tests compare arms. Cut it at values chosen in advance. For two arms write "
        f"it as I({code} > {middle}); for more, give het_test_arms control=0 and write it as "
        f"pd.cut({code}, [-np.inf, {low}, {high}, np.inf], labels=False). If the numbers are codes "
        "of arms, name those to compare with treated= and control=."
    )


def _is_slip(level: Level, arm: Level, relative_size: float) -> bool:
    """Real arms may have like names, but then they also have like sizes."""
    has_stray_mark = str(level).strip(".,;:'\"`") == str(arm)
    return has_stray_mark or (relative_size < 0.2 and looks_mistyped(level, arm))


def _as_levels(levels: Levels, argument: str) -> tuple[Level, ...]:
    if levels is None:
        return ()
    if not isinstance(levels, Iterable) or not pd.api.types.is_list_like(levels):
        return (plain_label(levels),)
    if not (several := tuple(map(plain_label, levels))):
        raise ValueError(f"{argument} is empty. Give a level of the treatment, or a list of them.")
    return several


def has_level(column: pd.Series, levels: tuple[Level, ...]) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return np.array([plain_label(value) in levels for value in distinct] + [False])[codes]

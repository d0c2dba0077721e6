"""The subgroups that `_subgroup_search` confirms, at each level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import coarse
from ..disclosure import Gate
from ..exceptions import UnavailableError
from ..inference import NULLS, Analysis, Findings, Fit
from ._subgroup_search import Confirmed, SubgroupSearch

_SAVED_LEVELS = 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2  # the customary ones


class _Confirmed(Analysis[list[Confirmed]]):
    key, result_type = "confirmed", list[Confirmed]

    def compute(self, findings: Findings, alpha: float) -> list[Confirmed]:
        rejected = [null for null in NULLS if findings.tests[null].pvalue <= alpha]
        if not rejected:
            return []
        return findings.live.shared(SubgroupSearch).confirmed(alpha, rejected, findings)

    def saved_arguments(self, findings: Findings) -> list[tuple]:
        return [*zip(_SAVED_LEVELS)]

    def from_saved(self, findings: Findings, *arguments: float) -> list[Confirmed]:
        """Fall back on the nearest stricter level that was saved."""
        if not (levels := findings.known(self)):
            return super().from_saved(findings)
        if arguments < levels[0]:
            raise UnavailableError(
                f"These results were saved with confirmed subgroups for alpha={levels[0][0]:g} or "
                "more. Fit again from the data."
            )
        return findings.get(self, *max(level for level in levels if level <= arguments))

    def disclose(self, result: list[Confirmed], gate: Gate, *arguments: Any) -> list[Confirmed]:
        sides = (gate.sides(each.rule._decision) for each in result)
        return [
            x for x, people in zip(result, sides) if not (people and people.lacks_outcomes.any())
        ]

    def row_sets(self, result: list[Confirmed], fit: Fit) -> list[np.ndarray]:
        return [each.rule._decision(fit.source.pilot().modifiers)[None] for each in result]

    def coarsen(self, result: list[Confirmed], gate: Gate, marked: np.ndarray) -> list[Confirmed]:
        error = gate.whole.standard_error
        return [_rounded(x, error) if is_marked else x for x, is_marked in zip(result, marked)]


CONFIRMED = _Confirmed()


def _rounded(found: Confirmed, error: float) -> Confirmed:
    error /= np.sqrt(found.rule.share)
    effect, elsewhere = coarse(np.array([found.effect, found.elsewhere]), error).tolist()
    bound = float(coarse(found.bound, error / 4))
    value = float(f"{found.rule.value:.2g}")
    return Confirmed(found.claim, replace(found.rule, value=value), effect, bound, elsewhere)


def confirmed_frame(findings: Findings, alpha: float) -> pd.DataFrame:
    numbers = ["share", "effect", "bound", "gap"]
    rows = [
        [x.claim, x.rule, x.rule.share, x.effect, x.bound, x.gap(findings.scale)]
        for x in findings.get(CONFIRMED, alpha)
    ]
    frame = pd.DataFrame(rows, columns=["claim", "rule", *numbers])
    return frame.astype(dict.fromkeys(numbers, float))

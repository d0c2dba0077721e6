"""What one fit shows at one level: the decisions that every sentence, table and plot shares."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._core import check_alpha
from ..analyses import CLAIMS, CONFIRMED, Confirmed, has_subgroups, modifier_pvalues, untested
from ..inference import TESTS
from ._numbers import confidence, pvalue, pvalue_of
from ._wording import Wording


class Verdict:
    """What one fit shows at one level. With several arms, `adjusted` holds its p-values."""

    def __init__(
        self, words: Wording, alpha: float, adjusted: np.ndarray | None = None, n_arms: int = 1
    ) -> None:
        self.words, self.findings, self.setup = words, words.findings, words.setup
        self.alpha, self.n_arms = check_alpha(alpha), n_arms
        own = self.findings.of_tests("pvalue")
        self.pvalues = own if adjusted is None else dict(zip(TESTS, adjusted))
        self.level = confidence(alpha)

    def rejects(self, test: str) -> bool:
        return bool(self.pvalues[test] <= self.alpha)

    def shown_pvalue(self, test: str) -> str:
        if self.n_arms == 1:
            return pvalue_of(self.findings, test)
        return pvalue(self.pvalues[test], self.setup.n_boot)

    @cached_property
    def confirmed(self) -> list[Confirmed]:
        """The confirmed subgroups but for "everyone", which says no more than the average."""
        alpha = self.alpha / self.n_arms
        if not has_subgroups(self.findings) or (alpha < 0.001 and self.findings.fit is None):
            return []
        claims = {claim for null, claim in CLAIMS.items() if self.rejects(null)}
        return [
            x
            for x in self.findings.get(CONFIRMED, alpha)
            if x.claim in claims and x.rule._decision.uses
        ]

    @cached_property
    def modifier_pvalues(self) -> dict[str, float]:
        """Each tested modifier's, adjusted for the others and for the arms."""
        found = modifier_pvalues(self.findings)
        if len(self.setup.labels.modifiers) == 1:
            return dict.fromkeys(found, self.pvalues["quantitative"])
        return {name: min(p * self.n_arms, 1) for name, p in found.items()}

    def modifier_pvalue(self, name: str) -> str:
        return pvalue(self.modifier_pvalues[name], self.setup.n_boot)

    @property
    def tested_modifiers(self) -> Sequence[str]:
        every = self.setup.labels.modifiers
        return [name for name in every if name not in untested(self.findings)] or every

    @property
    def clear_modifiers(self) -> list[str]:
        """Those along which the effect is shown to vary, the clearest first."""
        by_name = self.modifier_pvalues
        return [x for x in sorted(by_name, key=by_name.__getitem__) if by_name[x] <= self.alpha]

    def error_of(self, found: Confirmed) -> float:
        return self.findings.standard_error / math.sqrt(found.rule.share)

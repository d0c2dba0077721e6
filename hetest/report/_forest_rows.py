"""The lines of a forest plot: headings and subgroups, with their figures as text."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..analyses import NAMED, SubgroupTable
from ._wording import Verdict, Wording

_MANY_LEVELS = 12  # past which a category's are sorted by their effect


@dataclass(frozen=True)
class ForestRow:
    label: str
    kind: Literal["heading", "subgroup", "overall"]
    counts: str = ""
    outcomes: tuple[str, str] = ("", "")  # treated, control
    estimate: str = ""
    pvalue: str = ""
    effect: float = np.nan
    ends: tuple[float, ...] = (np.nan,) * 4  # its own interval, and then the simultaneous one


def _counts(total: float, treated: float) -> str:
    if np.isnan(total):
        return ""
    return f"{total:,.0f}" if np.isnan(treated) else f"{treated:,.0f} / {total - treated:,.0f}"


def _estimate(words: Wording, effect: float, ends: np.ndarray, error: float) -> str:
    if np.isnan(effect):
        return "not estimable"
    value, low, high = (words.bare(each, error) for each in (effect, *ends[:2]))
    return f"{value} ({low} to {high})"


def _outcomes(words: Wording, means: np.ndarray) -> tuple[str, str]:
    treated, control = ("" if np.isnan(each) else words.level(each) for each in means)
    return treated, control


def forest_rows(
    verdict: Verdict, table: SubgroupTable, most: int | None = None, heading: str = "Everyone"
) -> tuple[list[ForestRow], bool]:
    """Return the rows, and whether some were left out to stay within `most`."""
    words, findings, setup = verdict.words, verdict.findings, verdict.setup
    ends = table.intervals(verdict.alpha, setup).T
    overall = np.array(findings.average_interval(verdict.alpha))
    # One number of decimals for all, so that the column lines up.
    error = float(
        np.median(np.r_[table.standard_error[np.isfinite(table.effect)], findings.standard_error])
    )
    rows = [
        ForestRow(
            heading,
            "overall",
            _counts(setup.nobs, np.nan if setup.n_treated is None else setup.n_treated),
            _outcomes(words, table.overall_means),
            _estimate(words, findings.ate, overall, error),
            effect=findings.ate,
            ends=(*overall, np.nan, np.nan),
        )
    ]
    places = _places(verdict, table)
    chosen = places if most is None else _shortlist(verdict, table, places, most - 1)
    for modifier, own in chosen.items():
        label = "Named in advance" if modifier == NAMED else words.name(modifier)
        label += (
            f" ({len(own)} of {len(places[modifier])})" if len(own) < len(places[modifier]) else ""
        )
        rows.append(
            ForestRow(
                label,
                "heading",
                pvalue="" if modifier == NAMED else verdict.modifier_pvalue(modifier),
            )
        )
        rows += [
            ForestRow(
                table.names[at].short_label,
                "subgroup",
                _counts(*table.counts[:2, at]),
                _outcomes(words, table.means[:, at]),
                "withheld"
                if np.isnan(table.counts[0, at])
                else _estimate(words, table.effect[at], ends[at], error),
                effect=table.effect[at],
                ends=tuple(ends[at]),
            )
            for at in own
        ]
    return rows, sum(map(len, chosen.values())) < len(table.names)


def _places(verdict: Verdict, table: SubgroupTable) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for at, name in enumerate(table.names):
        places.setdefault(name.modifier, []).append(at)
    return {
        name: own
        if name == NAMED or len(own) <= _MANY_LEVELS
        else [own[at] for at in np.argsort(table.effect[own])]
        for name, own in places.items()
    }


def _shortlist(
    verdict: Verdict, table: SubgroupTable, places: dict[str, list[int]], room: int
) -> dict[str, list[int]]:
    """Keep the modifiers with the smallest p-values, and of a wide one the outlying levels."""
    if sum(1 + len(own) for own in places.values()) <= room:
        return places
    confirmed = {name for each in verdict.confirmed for name in each.rule._decision.uses}
    z = np.nan_to_num(
        np.abs(table.effect - verdict.findings.ate) / table.standard_error.clip(1e-300)
    )

    def rank(name: str) -> tuple:
        return (
            name != NAMED,
            name not in confirmed,
            verdict.modifier_pvalues.get(name, 2),
            -z[places[name]].max(),
        )

    chosen: dict[str, list[int]] = {}
    for name in sorted(places, key=rank):
        own = places[name]
        count = len(own) if len(own) <= 8 else min(len(own), 8 if len(places) > 1 else room - 1)
        if count >= room and chosen:
            break
        kept = set(sorted(own, key=lambda at: -z[at])[: max(min(count, room - 1), 4)])
        chosen[name] = [at for at in own if at in kept]
        room = room - 1 - len(kept)
    return chosen

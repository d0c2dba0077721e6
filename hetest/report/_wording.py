"""One fit's effects in words: what is measured, in which units, and whether more is better."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._core import BASELINE_RISK, OTHER_ARMS, Level, check_choice, number
from ..inference import Findings
from ._names import Names, Words, is_comparison
from ._numbers import capitalised, joined, percent

_OF_ESTIMAND = {
    "risk": "the risk of",
    "rmst": "the restricted mean time free of",
    "rmtl": "the restricted mean time lost to",
}
# Names that say nothing of what the event or the treatment is.
_STATUS = re.compile(r"(status|event|cens|cnsr|delta|d|e)( == \d)?", re.IGNORECASE)
_ARM = re.compile(
    r".{1,2}|treat(ed|ment)?|trt|(.*[ _])?(arms?|group|variant|condition)"
    r"|.*(assign|allocat|randomi[sz]|planned).*",
    re.IGNORECASE,
)
_GIVEN_OR_NOT = ["1", "0"], ["1.0", "0.0"], ["true", "false"], ["yes", "no"]
_UNITS_OF_TIME = ("second", "minute", "hour", "day", "week", "month", "year")


class Wording:
    def __init__(self, findings: Findings, labels: Words = None, better: str | None = None) -> None:
        if better is not None:
            check_choice("better", better, ("higher", "lower"))
        self.findings = findings
        self.name = Names(labels, findings.setup.labels)
        self.better = better
        self.setup = setup = findings.setup
        self.scale, self.no_effect = findings.scale, findings.scale.null_value
        self.is_chance = setup.binary and setup.labels.treatment is not None
        self.is_chance |= setup.estimand == "risk" or not self.scale.compares_means
        self.in_points = self.is_chance and self.scale.has_outcome_units

    # What is compared

    @property
    def outcome(self) -> str:
        setup, term = self.setup, self.setup.labels.outcome
        if setup.labels.treatment is None:
            return self.name.label(term) or "the outcome"
        if setup.horizon is None or self.name.label(term) is not None:
            return self.name.of_value(term) or self.name(term)
        event = self.setup.labels.responses[1]
        if setup.cause is None:
            if label := self.name.value_label(event, 1) or self.name.of_value(event):
                return label
            return "the event" if _STATUS.fullmatch(event) else self.name(event)
        return (
            self.name.value_label(event, setup.cause)
            or self.name.label(event)
            or f"{self.name(event)} = {setup.cause:g}"
        )

    @property
    def _time(self) -> tuple[str, str | None]:
        """Return the name of the time, and its unit if that is known."""
        name = self.name(self.setup.labels.responses[0])
        units = [
            unit + "s"
            for unit in _UNITS_OF_TIME
            if re.search(rf"(?<![a-z]){unit}s?(?![a-z])", name.lower())
        ]
        if self.setup.labels.time_in_days:
            return name, "days"
        return name, units[0] if len(units) == 1 else None

    @property
    def time_name(self) -> str:
        name = self._time[0]
        if self.setup.labels.time_in_days:
            return f"{name} (days)"
        is_column = name == self.setup.labels.responses[0] and name.lower() != "time"
        return f"time ({name})" if is_column else name

    @property
    def event(self) -> str:
        """Say which value of a censored outcome's status was taken for the event."""
        code = self.setup.labels.responses[1]
        if self.setup.cause is not None:
            return f"{code} = {self.setup.cause:g}"
        return code if is_comparison(code) else f"{code} = 1"

    @property
    def measure(self) -> str:
        """Name the number that treatment changes, as in "the risk of death within 5 years"."""
        setup = self.setup
        if setup.labels.treatment is None:
            return self.outcome
        start = "the chance of" if self.is_chance else "the mean of"
        start = _OF_ESTIMAND.get(str(setup.estimand), start)
        if self.scale.quantity is not None:
            start = f"the {self.scale.quantity[0]} of"
        elif setup.labels.exposure is not None:
            return f"the rate of {self.outcome}{self._per_exposure}"
        return f"{start} {self.outcome}{self.by_time(setup.horizon)}"

    @property
    def _per_exposure(self) -> str:
        if self.setup.labels.exposure is None:
            return ""
        name = self.name(self.setup.labels.exposure)
        is_unit = re.fullmatch(rf"((person|patient).?)?({'|'.join(_UNITS_OF_TIME)})s?", name)
        return f" per {name.removesuffix('s')}" if is_unit else f" per unit of {name}"

    def by_time(self, horizon: float | None) -> str:
        """End a phrase with the horizon, if there is one."""
        if horizon is None or np.isinf(horizon):
            return ""
        time, unit = self._time
        if unit is None:
            return f" by time {horizon:,g}" + f" ({time})" * (time.lower() != "time")
        return f" within {horizon:,g} {unit.removesuffix('s') if horizon == 1 else unit}"

    @property
    def summarised_as(self) -> str:
        """Name the figure that sums up one arm."""
        if self.setup.labels.exposure is not None:
            return "rate"
        if self.is_chance:
            return "risk"
        return "mean" if self.setup.horizon is None else "restricted mean"

    @property
    def column(self) -> str:
        """Name the effect as a journal does, such as "risk ratio"."""
        if self.setup.labels.treatment is None or self.scale.quantity is not None:
            return self.scale.noun
        return f"{self.summarised_as} {self.scale.name}"

    @property
    def subject(self) -> tuple[str, str]:
        """Name in a word what treatment changes, with its verb."""
        noun = "outcome" if self.setup.labels.exposure is None else "rate"
        return self.scale.quantity or (noun, "is")

    @property
    def whole(self) -> str:
        """Name what a subgroup's share is of."""
        return "the sample" if self.setup.labels.exposure is None else "the exposure"

    @property
    def arm_headers(self) -> tuple[str, str]:
        """Head the columns of the two groups that are compared."""
        labels = self.setup.labels
        if labels.instrument is None:
            return self.arms
        first, second = (
            self._levels(labels.instrument, (x,), True) for x in labels.instrument_levels
        )
        return first, second

    def _levels(self, column: str, levels: tuple[Level, ...], is_code: bool) -> str:
        named = [self.name.value_label(column, level) for level in levels]
        if all(named):
            return " or ".join(map(str, named))
        return f"{self.name(column)} = " * is_code + " or ".join(map(str, levels))

    @property
    def textbook(self) -> str:
        """Say where the unadjusted estimate comes from."""
        if self.setup.labels.instrument is not None:
            return "from two-stage least squares"
        return self.scale.textbook or f"the crude {self.column}"

    @property
    def meaning(self) -> str:
        """Say what the estimate is conditional on, or among whom."""
        labels, first_stage = self.setup.labels, self.setup.first_stage
        if first_stage is not None:
            arms = (f"{percent(x)} with {arm}" for x, arm in zip(first_stage, self.arm_headers))
            return (
                "This is the effect among compliers: those who take the treatment or not according "
                f"to {self.name(str(labels.instrument))}. Take-up is {' and '.join(arms)} "
                f"(first-stage F = {first_stage[2]:,.1f})."
            )
        if self.scale.is_collapsible:
            return ""
        given = joined([*map(self.name, self.setup.conditional_on)] or ["nothing"], "and", 8)
        if others := [x for x in self.setup.adjusted_for if x not in self.setup.conditional_on]:
            given += f", and averaged over {joined([*map(self.name, others)], 'and', 8)}"
        return (
            f"The {self.scale.noun} is conditional on {given}. Conditioning on what predicts the "
            "outcome tends to move it further from 1 than the crude one, even in a randomised "
            "trial."
        )

    @property
    def effect_name(self) -> str:
        if self.setup.labels.treatment is None:
            return f"effect on {self.outcome}"
        among = "" if self.setup.labels.instrument is None else " among compliers"
        if self.is_chance or self.setup.labels.exposure is not None:
            per = self._per_exposure * self.scale.has_outcome_units
            return f"{self.column} for {self.outcome}{per}{self.by_time(self.setup.horizon)}{among}"
        return f"{self.scale.phrase} {self.measure}{among}"

    @property
    def axis_label(self) -> str:
        return capitalised(self.effect_name) + (f", in{self.units}" if self.units else "")

    @property
    def units(self) -> str:
        """What follows an effect that `bare` wrote."""
        return self._outcome_units * self.scale.has_outcome_units

    @property
    def _outcome_units(self) -> str:
        if self.is_chance:
            return " percentage points"
        unit = self._time[1] if self.setup.horizon is not None else None
        return f" {unit}" if unit else ""

    @property
    def arms(self) -> tuple[str, str]:
        """Name the treated arm and the control. A code such as 1 needs its column."""
        labels = self.setup.labels
        if labels.treatment is None:
            return "treatment", "control"
        is_code = not all(
            isinstance(x, str) and len(x) > 1 for x in labels.treated + labels.control
        )
        is_code |= any(str(x).lower() in ("yes", "no", "true", "false") for x in labels.control)
        column, name = labels.treatment, self.name(labels.treatment)
        is_given_or_not = [str(x).lower() for x in labels.treated + labels.control] in _GIVEN_OR_NOT
        if is_given_or_not and OTHER_ARMS not in labels.left_out and column not in self.name.values:
            without = f"no {re.sub('^(an?|the) ', '', name)}"
            return ("treatment", "control") if _ARM.fullmatch(name) else (name, without)
        treated, control = (
            self._levels(column, x, is_code) for x in (labels.treated, labels.control)
        )
        return treated, control

    @property
    def arm(self) -> str:
        """Name this comparison among those of several arms."""
        return self.arms[0] if self.setup.labels.instrument is None else self.arm_headers[0]

    def in_prose(self, name: str) -> str:
        """Name a modifier for readers who have not seen the call."""
        is_predicted = name == BASELINE_RISK and self.setup.risk_model is not None
        return self.name.label(name) or ("baseline risk" if is_predicted else self.name(name))

    def modifiers(self, names: Sequence[str], last: str = "and") -> str:
        return joined([self.name(each) for each in names], last)

    @property
    def any_modifier(self) -> str:
        return self.any_of(self.setup.labels.modifiers)

    def any_of(self, names: Sequence[str]) -> str:
        return (
            self.modifiers(names, "or")
            if len(names) <= 4
            else f"any of {len(names)} characteristics"
        )

    # How much

    def bare(self, effect: float, error: float | None = None) -> str:
        """Write an effect as a number for a table or an axis."""
        error = self.findings.standard_error if error is None else error
        factor = 100 if self.in_points else 1
        return (
            ("infinite" if effect > 0 else "-infinite")
            if np.isinf(effect)
            else number(factor * effect, factor * error)
        )

    def level(self, outcome: float, percent_sign: str = "%") -> str:
        """Write one arm's own outcome."""
        if self.is_chance:
            places = 1 if self.findings.se_outcome_scale > 0.001 else 2
            return f"{100 * outcome:.{places}f}{percent_sign}"
        return number(outcome, self.findings.se_outcome_scale * 3)

    def amount(self, size: float, error: float, units: str | None = None) -> str:
        """Write a size in the outcome's units, which may be given another name."""
        factor = 100 if self.is_chance else 1
        units = self._outcome_units if units is None else units
        return number(factor * size, factor * error) + units

    def _size(self, effect: float, error: float, units: str | None) -> tuple[str, str]:
        """Return how much, and which way."""
        return self.scale.size_in_words(effect, error, partial(self.amount, units=units))

    def change(self, effect: float, error: float, units: str | None = None) -> str:
        """Say what an effect does to the measure, as in "12% lower"."""
        is_none = abs(effect - self.no_effect) <= 1e-9 * error
        return "the same" if is_none else " ".join(self._size(effect, error, units))

    def span(self, low: float, high: float, error: float) -> str:
        if np.isinf(low) and np.isinf(high):
            return "unbounded"
        units = " points" if self.is_chance else None
        ends = sorted((low, high), key=lambda end: abs(end - self.no_effect))
        (near, way), (far, other_way) = map(self._size, ends, (error, error), ("", units))
        if way == other_way:
            return f"{near} to {far} {way}"
        return f"{self.change(low, error, units)} to {self.change(high, error, units)}"

    def gap(self, size: float, error: float) -> str:
        """Write how far two effects lie apart: a difference, or a ratio of ratios."""
        return self.scale.gap_in_words(size, error, self.amount)

    def worth(self, effect: float) -> str | None:
        """Return "benefit" or "harm", if it is known which way is better."""
        if self.better is None or effect == self.no_effect or np.isnan(effect):
            return None
        return "benefit" if (effect > self.no_effect) == (self.better == "higher") else "harm"

    def side(self, sign: int, article: bool = True) -> str:
        """Name an effect above (1) or below (-1) delta."""
        if self.setup.delta != self.no_effect:
            way = "above" if sign > 0 else "below"
            return f"{'an ' * article}effect {way} {self.setup.delta:g}"
        noun, verb = self.subject
        change = f"{'a ' * (article and verb == 'is')}{'higher' if sign > 0 else 'lower'} {noun}"
        return self.worth(self.no_effect + sign) or change

    def claim(self, kind: str) -> str:
        """Say what is confirmed of a subgroup."""
        if kind == "differs":
            return "gap from the rest"
        return self.side(1 if kind == "positive" else -1, article=False)

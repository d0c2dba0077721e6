"""het_test_arms, which compares each of several arms with one control."""

import functools
import inspect
import operator
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from ._core import Level, Levels, Needs, RowValues, Table, as_seed, check_real, listing, packed
from ._stages import with_baseline_risk
from .design import Contrast, DesignOptions, designs_by_arm
from .inference import FitOptions, make_plan, with_shared_draws
from .model import HetTest, het_test
from .report import describe_call
from .results import ArmsResults
from .scales import SCALES
from .scores import ScoreOptions

__all__ = ["het_test_arms"]


def het_test_arms(formula: str, data: Table, *, control: Levels, **options: Any) -> ArmsResults:
    """Run `het_test` for every other arm against one control, and adjust for testing them all.

    The comparisons share their draws, so the adjustment allows for the control that they share.

    Parameters
    ----------
    formula : str
    data : table
    control : level or list of levels
    **options
        Those of `het_test`, but for `treated`. A known `propensity` is a dict with an entry for
        every arm and the control: a chance, a share of an allocation such as 2:1:1, or a column.
        With an `instrument`, the arms and `control` are its levels. The treatment is then 0 or 1,
        or the name of the arm whose treatment was taken.

    Returns
    -------
    ArmsResults

    Examples
    --------
    >>> from hetest.simulation import SETTINGS
    >>> data = SETTINGS[4].sample(900, rng=0)
    >>> data["dose"] = data.A * (1 + data.index % 2)
    >>> list(het_test_arms("y ~ dose | x3", data, control=0, covariates="x1 + x2", n_boot=99))
    [1, 2]
    """
    given = _with_defaults(formula, data, control, options)
    given["rng"], chances = as_seed(given["rng"]), _check_chances(given["propensity"])
    rows = packed(DesignOptions, given)
    models = packed(ScoreOptions, given | {"propensity": None})
    tests = packed(FitOptions, given | {"scale": SCALES[models.scale]})
    by_arm: dict[Level, ScoreOptions] = {}

    def needs_of(arm: Level, every: Contrast) -> Needs:
        by_arm[arm] = models if chances is None else _with_chances(models, chances, arm, every)
        return by_arm[arm].needs

    designs = designs_by_arm(rows, needs_of)
    designs = {arm: with_baseline_risk(each, rows, by_arm[arm]) for arm, each in designs.items()}
    plans = [make_plan(design.source, design.totals, tests) for design in designs.values()]
    call = describe_call(
        "het_test_arms", het_test, rows, models, tests, SimpleNamespace(propensity=chances)
    )
    results = {}
    for (arm, design), plan in zip(
        designs.items(), with_shared_draws(plans, list(designs.values()))
    ):
        prefix = f"For the arm {arm!r}: "
        try:
            model = HetTest._score(design, replace(rows, treated=arm), by_arm[arm], prefix)
            results[arm] = model._run(plan, call)
        except ValueError as error:
            raise type(error)(f"{prefix}{error}") from error
    return ArmsResults(results)


def _with_defaults(
    formula: str, data: Table, control: Levels, options: dict[str, Any]
) -> dict[str, Any]:
    if "treated" in options:
        raise TypeError("het_test_arms takes no treated=. To compare fewer arms, use subset=.")
    bound = inspect.signature(het_test).bind(formula, data, control=control, **options)
    bound.apply_defaults()
    return dict(bound.arguments)


def _check_chances(propensity: object) -> Mapping[Level, RowValues] | None:
    if propensity is None or isinstance(propensity, Mapping):
        return propensity
    raise TypeError(
        "With several arms, propensity must be a dict with an entry for each, the control "
        "included, such as {'placebo': 0.5, 'low': 0.25, 'high': 0.25}."
    )


def _with_chances(
    models: ScoreOptions, chances: Mapping[Level, RowValues], arm: Level, every: Contrast
) -> ScoreOptions:
    if lacking := [level for level in every.treated + every.control if level not in chances]:
        raise ValueError(
            f"propensity has no entry for {listing(lacking)}; it has {listing(chances)}. Give one "
            "for each arm, the control included."
        )
    for level, chance in chances.items():
        if not hasattr(chance, "__len__"):
            check_real(f"The propensity of {level!r}", chance, positive=True)
    of_controls = [chances[level] for level in every.control]
    if len(of_controls) > 1 and any(isinstance(each, str) for each in of_controls):
        raise ValueError(
            "With columns as propensities, control must be one level. Merge its levels."
        )
    return replace(
        models, propensity=chances[arm], controls_chance=functools.reduce(operator.add, of_controls)
    )

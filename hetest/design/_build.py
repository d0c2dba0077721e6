"""Read the arguments that say which rows and columns play which role."""

import datetime
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import (
    Level,
    Levels,
    Needs,
    RowValues,
    Table,
    check_choice,
)
from ._assemble import Design, assemble
from ._factors import Factors
from ._reader import as_modifier_table
from ._reading import open_table
from ._responses import Horizon, requested_cause
from ._roles import INSTRUMENT, Argument, Roles, as_arguments, check_roles
from ._treatment import Contrast
from .tables._arguments import clean_values, column_named, strata_columns
from .tables._frames import as_table, column_names, is_dask, usable_names
from .tables._metadata import label_of_one
from .terms._compiler import Compiler, EvalEnv, Scope, caller_namespace
from .terms._expression import Expression
from .terms._formula import parse_formula


@dataclass(frozen=True, eq=False)
class DesignOptions:
    """The arguments of `het_test` that say which rows and columns to use."""

    formula: str
    data: Table
    covariates: str | Iterable[str | int] | None
    treated: Levels
    control: Levels
    subset: RowValues
    missing: str
    missing_covariates: str
    weights: RowValues
    cluster: RowValues
    strata: RowValues
    horizon: float | datetime.timedelta | np.timedelta64 | None
    cause: float | None
    exposure: RowValues
    instrument: RowValues
    baseline_risk: bool
    subgroups: Factors | None
    eval_env: EvalEnv


def design_from_formula(options: DesignOptions, needs: Needs) -> Design:
    """Read the data, along with any known propensity and predictions that have a value a row."""
    # The formula's functions are found two frames up, in whatever called het_test.
    table = as_table(options.data)
    scope = caller_namespace(options.eval_env, 2)
    return assemble(_roles(options, needs, table, scope), table, needs, options.subgroups)


def designs_by_arm(
    options: DesignOptions, needs_of: Callable[[Level, Contrast], Needs]
) -> dict[Level, Design]:
    """Read the comparison of each other arm with the control. `needs_of` also gets all arms."""
    table = as_table(options.data)
    scope = caller_namespace(options.eval_env, 2)
    no_needs = Needs(False, {}, {}, False, needs_horizon=False)
    roles = _of_one_arm(_roles(options, no_needs, table, scope))
    assert roles.treatment is not None
    every = roles.contrast.against_all(roles.treatment, open_table(table, roles).count_arms(roles))
    designs = {}
    for arm in every.treated:
        needs = needs_of(arm, every)
        roles = _roles(replace(options, treated=arm), needs, table, scope)
        designs[arm] = assemble(_of_one_arm(roles), table, needs, options.subgroups)
    return designs


def _of_one_arm(roles: Roles) -> Roles:
    """With an instrument, the arms are its levels."""
    if roles.taken is not None:
        roles = replace(roles, contrast=roles.taken_contrast, taken_contrast=Contrast())
    return replace(roles, is_one_of_several=True)


def _roles(options: DesignOptions, needs: Needs, table: Table, scope: Scope) -> Roles:
    check_choice("missing", options.missing, ("drop", "raise", "mar"))
    check_choice("missing_covariates", options.missing_covariates, ("drop", "keep"))
    if not isinstance(has_risk := options.baseline_risk, bool | np.bool_):
        raise TypeError(
            f"baseline_risk must be True or False, not {has_risk!r}. To use a score of your own, "
            "make its column a modifier."
        )
    parsed = parse_formula(
        options.formula, options.covariates, usable_names(table), has_risk=has_risk
    )
    compiler = Compiler(usable_names(table), scope, None if is_dask(table) else len(table))
    codes = dict.fromkeys(code for term in parsed.modifiers + parsed.covariates for code in term)
    factors = {code: compiler.compile(code) for code in codes}
    by_row = {
        "weights": options.weights,
        "cluster": options.cluster,
        "exposure": options.exposure,
        **needs.chances,
    }
    strata = {Argument("strata", at): x for at, x in enumerate(strata_columns(options.strata))}
    event = None if parsed.event is None else compiler.compile(parsed.event)
    roles = Roles(
        outcome=compiler.compile(parsed.outcome),
        event=event,
        event_label="" if event is None else label_of_one(table, str(event.plain_column)),
        treatment=compiler.compile(parsed.treatment),
        modifiers=tuple(tuple(factors[code] for code in term) for term in parsed.modifiers),
        covariates=tuple(tuple(factors[code] for code in term) for term in parsed.covariates),
        contrast=Contrast.requested(options.treated, options.control),
        missing=options.missing,
        subset=options.subset,
        arguments=compiler.outside | as_arguments(by_row) | strata,
        predictions=as_arguments(needs.predictions),
        nestings={text: factors[code] for text, code in parsed.nestings.items() if code in factors},
        horizon=_horizon(options, needs, censored=parsed.event is not None),
        cause=requested_cause(options.cause, censored=parsed.event is not None),
        keeps_gaps=options.missing_covariates == "keep",
        has_baseline_risk=has_risk,
    )
    if options.instrument is not None:
        roles = _with_instrument(roles, options, table)
    check_roles(roles)
    return roles


def _horizon(options: DesignOptions, needs: Needs, *, censored: bool) -> Horizon | None:
    if censored and options.exposure is not None:
        raise ValueError(
            "exposure= does not go with Surv(time, event), whose time is already the exposure. "
            "Leave it out, or for a rate make the event the outcome, with the time as exposure=."
        )
    return Horizon.requested(options.horizon, censored=censored, is_needed=needs.needs_horizon)


def _with_instrument(roles: Roles, options: DesignOptions, table: Table) -> Roles:
    """Make the instrument the treatment, since it is what the arms are compared by."""
    if options.exposure is not None:
        raise ValueError(
            "instrument= cannot take exposure=, since treatment may change the exposure. Divide "
            "the outcome by its exposure instead, for the effect on the compliers' own rates."
        )
    name = column_named(options.instrument, usable_names(table), "instrument")
    return replace(
        roles,
        treatment=Expression.of_column(INSTRUMENT if name is None else name),
        contrast=Contrast(),
        taken=roles.treatment,
        taken_contrast=roles.contrast,
        arguments={**roles.arguments, **({INSTRUMENT: options.instrument} if name is None else {})},
    )


def design_from_scores(
    scores: RowValues, modifiers: Table, weights: RowValues, cluster: RowValues
) -> Design:
    """Treat the scores as an outcome with no treatment, so that every check applies."""
    if is_dask(modifiers):
        raise TypeError("from_scores needs rows in memory. Use from_formula for a Dask frame.")
    table = as_modifier_table(modifiers, "modifiers")
    has_no_index = isinstance(table, pd.DataFrame) and not hasattr(modifiers, "iloc")
    if has_no_index and isinstance(scores, pd.Series) and len(scores) == len(table):
        table = table.set_axis(scores.index)
    if count := int(clean_values(table, scores, "scores").isna().sum()):
        raise ValueError(f"scores is missing in {count:,} rows. Drop them, or find out why.")
    given = {"scores": scores, "weights": weights, "cluster": cluster}
    named = [column_named(value, usable_names(table), key) for key, value in given.items()]
    columns = [name for name in column_names(table) if name not in named]
    if not columns:
        raise ValueError("modifiers has no columns. Give at least one effect modifier.")
    (key,) = predictions = as_arguments({"scores": scores})
    roles = Roles(
        outcome=Expression.of_column(key),
        modifiers=tuple((Expression.of_column(name),) for name in columns),
        arguments=as_arguments({"weights": weights, "cluster": cluster}),
        predictions=predictions,
    )
    return assemble(roles, table)

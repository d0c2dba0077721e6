"""Run the design stage on a table in memory."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Labels, Levels, Needs, RowValues, Sample, Source, Table, Totals, check_choice
from ._arguments import column_named, row_values
from ._coding import term_variables
from ._columns import standardise
from ._compiler import Compiler, EvalEnv, caller_namespace
from ._expression import Expression
from ._formula import parse_formula
from ._frames import as_table, column_names, get_column, is_dask, row_index, usable_names
from ._labels import ReadAsTextError, check_not_numbers
from ._outliers import outlier_notes
from ._partitioned import read_partitioned
from ._reader import ModifierReader, as_modifier_table
from ._responses import Horizon
from ._roles import KeptRows, Roles, as_arguments, check_roles
from ._strata import as_stratified, drop_lone_strata, with_strata
from ._tally import Coder, Tally
from ._totals import count_totals
from ._treatment import Contrast


@dataclass(frozen=True, eq=False)
class Design:
    source: Source[Sample]
    totals: Totals
    labels: Labels
    reader: ModifierReader
    index: pd.Index | None  # None for a Dask frame
    notes: tuple[Warning, ...]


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
    weights: RowValues
    cluster: RowValues
    horizon: float | datetime.timedelta | np.timedelta64 | None
    eval_env: EvalEnv


def design_from_formula(options: DesignOptions, needs: Needs) -> Design:
    """Read the data, along with any known propensity and predictions that have a value a row."""
    check_choice("missing", options.missing, ("drop", "raise", "mar"))
    # The formula's functions are found two frames up, in whatever called het_test.
    table, scope = as_table(options.data), caller_namespace(options.eval_env, 2)
    parsed = parse_formula(options.formula, options.covariates, usable_names(table))
    compiler = Compiler(usable_names(table), scope, None if is_dask(table) else len(table))
    codes = dict.fromkeys(code for term in parsed.modifiers + parsed.covariates for code in term)
    factors = {code: compiler.compile(code) for code in codes}
    by_row = {"weights": options.weights, "cluster": options.cluster}
    if hasattr(needs.propensity, "__len__"):
        by_row["propensity"] = needs.propensity
    roles = Roles(
        outcome=compiler.compile(parsed.outcome),
        event=None if parsed.event is None else compiler.compile(parsed.event),
        treatment=compiler.compile(parsed.treatment),
        modifiers=tuple(tuple(factors[code] for code in term) for term in parsed.modifiers),
        covariates=tuple(tuple(factors[code] for code in term) for term in parsed.covariates),
        contrast=Contrast.requested(options.treated, options.control),
        missing=options.missing,
        subset=options.subset,
        arguments=compiler.outside | as_arguments(by_row),
        predictions=as_arguments(needs.predictions),
        nestings={text: factors[code] for text, code in parsed.nestings.items() if code in factors},
        horizon=Horizon.requested(options.horizon, censored=parsed.event is not None),
    )
    check_roles(roles)
    if not is_dask(table):
        return _in_memory(roles, table, needs)
    source, coder, tally, pilot = read_partitioned(roles, table)
    # So fine a category has too few rows to need more than the pilot.
    if len(source.pilot()) == len(source) and with_strata(source.pilot()).stratified:
        raise ValueError(
            "A covariate with levels as small as pairs or blocks cannot run on a Dask frame. "
            "Use data.compute()."
        )
    return _assemble(source, coder, tally, pilot, None)


def _in_memory(roles: Roles, table: Table, needs: Needs | None = None) -> Design:
    try:
        rows = roles.read(table, learn=True)
        tally = Tally.of(roles, rows)
        coder = tally.settle(roles)
        sample = coder.sample(rows)
    except ReadAsTextError as error:
        # What made the column text, such as a row of units, may be in a row that was dropped.
        if error.name in column_names(table):
            whole = standardise(get_column(table, error.name), error.name)
            check_not_numbers(error.name, whole.dropna().unique(), strict=True)
        raise
    if needs is not None and needs.fits_outcome:
        sample = with_strata(sample)
        if needs.propensity is None and (note := drop_lone_strata(sample, rows)):
            tally = Tally.of(roles, rows)
            coder = tally.settle(roles)
            coder = replace(coder, notes=(*coder.notes, note))
            sample = as_stratified(coder.sample(rows), like=sample)
    index = row_index(table)
    index = index if len(rows) == len(index) else index[rows.positions]
    return _assemble(sample, coder, tally, rows, index)


def _assemble(
    source: Source[Sample], coder: Coder, tally: Tally, rows: KeptRows, index: pd.Index | None
) -> Design:
    roles, notes = coder.roles, list(coder.notes)
    totals = count_totals(source, roles, notes)
    if roles.horizon is None:
        notes += outlier_notes(source, roles.outcome.name, index)
    else:
        notes += roles.horizon.unit_notes(roles.outcome, rows.values[roles.outcome][0])
    first = {factor: [part[:1] for part in rows.values[factor]] for factor in roles.factors}
    terms = {v.name: t for t in roles.modifiers for v in term_variables(t, first, coder.codings)}
    outcome = roles.outcome.name
    labels = Labels(
        outcome=outcome if roles.event is None else f"Surv({outcome}, {roles.event.name})",
        treatment=None if roles.treatment is None else roles.treatment.name,
        treated=coder.contrast.treated,
        control=coder.contrast.control,
        modifiers=tuple(terms),
        covariates=tuple(":".join(factor.name for factor in term) for term in roles.covariates),
        left_out=dict(tally.left_out),
    )
    return Design(source, totals, labels, ModifierReader(terms, coder.codings), index, tuple(notes))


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
    if count := int(standardise(row_values(table, scores, "scores"), "scores").isna().sum()):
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
    return _in_memory(roles, table)

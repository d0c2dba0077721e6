"""Run the design stage on a table in memory."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._rows import Source
from .._sample import Profile, Sample
from ._arguments import column_named, row_values
from ._census import Census, Coder
from ._coding import term_variables
from ._columns import standardise
from ._expression import Expression
from ._frames import column_names, get_column, is_dask, row_index, usable_names
from ._labels import ReadAsTextError, check_not_numbers
from ._outliers import outlier_notes
from ._profile import profile_sample
from ._reader import Reader, as_modifier_table
from ._spec import Selection, Spec, as_arguments


@dataclass(frozen=True)
class Labels:
    """The analyst's names for the parts of a design, and the rows it left out."""

    outcome: str
    treatment: str | None
    treated: tuple[Any, ...]
    control: tuple[Any, ...]
    modifiers: tuple[str, ...]
    covariates: tuple[str, ...]
    left_out: dict[str, int]


@dataclass(frozen=True, eq=False)
class Design:
    source: Source[Sample]
    profile: Profile
    labels: Labels
    reader: Reader
    index: pd.Index | None  # None for a Dask frame
    notes: tuple[Warning, ...]


def build_design(spec: Spec, table: Any) -> Design:
    try:
        return _build(spec, table)
    except ReadAsTextError as error:
        # What made the column text, such as a row of units, may be in a row that was dropped.
        if error.name in column_names(table):
            whole = standardise(get_column(table, error.name), error.name)
            check_not_numbers(error.name, whole.dropna().unique(), strict=True)
        raise


def _build(spec: Spec, table: Any) -> Design:
    rows = spec.read(table, learn=True)
    census = Census.of(spec, rows)
    notes: list[Warning] = []
    coder = census.settle(spec, notes)
    index = row_index(table)
    index = index if len(rows) == len(index) else index[rows.positions]
    return assemble(coder.sample(rows), coder, census, rows, notes, index)


def assemble(
    source: Source[Sample],
    coder: Coder,
    census: Census,
    rows: Selection,
    notes: list[Warning],
    index: pd.Index | None,
) -> Design:
    spec = coder.spec
    profile = profile_sample(source, spec, notes)
    if spec.horizon is None:
        notes += outlier_notes(source, spec.outcome.name, index)
    else:
        notes += spec.horizon.unit_notes(spec.outcome, rows.values[spec.outcome][0])
    first = {factor: [part[:1] for part in rows.values[factor]] for factor in spec.factors}
    terms = {v.name: t for t in spec.modifiers for v in term_variables(t, first, coder.codings)}
    outcome = spec.outcome.name
    labels = Labels(
        outcome=outcome if spec.event is None else f"Surv({outcome}, {spec.event.name})",
        treatment=None if spec.treatment is None else spec.treatment.name,
        treated=coder.contrast.treated,
        control=coder.contrast.control,
        modifiers=tuple(terms),
        covariates=tuple(":".join(factor.name for factor in term) for term in spec.covariates),
        left_out=dict(census.left_out),
    )
    return Design(source, profile, labels, Reader(terms, coder.codings), index, tuple(notes))


def design_from_scores(scores: Any, modifiers: Any, weights: Any, cluster: Any) -> Design:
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
    spec = Spec(
        outcome=Expression.of_column(key),
        modifiers=tuple((Expression.of_column(name),) for name in columns),
        arguments=as_arguments({"weights": weights, "cluster": cluster}),
        predictions=predictions,
    )
    return build_design(spec, table)

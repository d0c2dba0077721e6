"""Turn roles and a table into a Design, reading again where the strata call for it."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import (
    BASELINE_RISK,
    Grouping,
    Labels,
    Needs,
    RiskModel,
    RowValues,
    Sample,
    Source,
    Table,
    Totals,
    Variable,
    all_rows,
    sum_later,
)
from ._coding import term_variables
from ._factors import Factors, read_factors
from ._groups import Groups
from ._origin import Origin, changed
from ._outliers import outlier_warnings, tails_of
from ._reader import ModifierReader
from ._reading import FirstLook, open_table
from ._roles import CLUSTER, EXPOSURE, Roles, as_arguments, check_roles, columns_of
from ._start_stop import repeated_row_warnings, start_stop_warnings
from ._strata import blocking_term, one_arm_strata, stratum_terms
from ._totals import cluster_warnings, count_rows, make_totals
from .tables._arguments import clean_values
from .tables._frames import column_names, is_dask, row_index
from .tables._labels import ReadAsTextError, check_not_numbers
from .tables._metadata import value_labels, variable_labels
from .tables._passes import Partitioned, Passes


@dataclass(frozen=True, eq=False)
class Design:
    source: Source[Sample]
    totals: Totals
    labels: Labels
    reader: ModifierReader
    index: pd.Index | None  # None for a Dask frame
    warnings: tuple[Warning, ...]
    origin: Origin
    factors: Factors | None = None  # as subgroups= declared them
    risk_model: RiskModel | None = None

    def read_again(
        self,
        columns: Mapping[str, RowValues] | None = None,
        factors: Factors | None = None,
    ) -> "Design":
        """Read the same rows with further columns of numbers, or with factors as the modifiers."""
        table, roles = self.origin.table, self.origin.roles
        roles = replace(roles, arguments={**roles.arguments, **as_arguments(columns or {})})
        if factors is not None:
            roles = replace(roles, subgroups=read_factors(factors, table))
            check_roles(roles)
        coded = _Coded(open_table(table, roles).read, roles)
        for name in (name for name in columns or () if coded.look.tally.missing_in[name]):
            raise ValueError(f"{name} is missing in some rows. Fill it in.")
        source = _source(coded, self.origin.stratum_terms, is_dask(table))
        before, now = self.source.pilot(), source.pilot()
        is_same = len(source) == len(self.source) and np.array_equal(
            np.asarray(now.treatment), np.asarray(before.treatment)
        )
        if not (is_same and np.array_equal(now.outcome, before.outcome, equal_nan=True)):
            raise changed()
        return replace(self, source=source)


class _Coded:
    """All rows as a Sample, with their totals promised."""

    def __init__(self, read: Callable[[Roles], FirstLook], roles: Roles) -> None:
        self.roles, self.look = roles, read(roles)
        self.coder = self.look.tally.settle(roles)
        tally = self.look.tally
        placements = self.look.placements
        if not roles.is_one_of_several:
            placements = [replace(each, first_raw_row=None) for each in placements]
        self.groups, self.grouping = None, Grouping()
        if tally.groups:
            self.groups = Groups(roles, tally.groups, self.coder.contrast)
            self.grouping = self.groups.grouping()
            placements = self.groups.place(placements, self.grouping.keys)
        self.source = self.look.code(self.coder, placements)
        self.counts = sum_later(self.source, count_rows, horizon=roles.horizon)
        is_as_given = not roles.horizon and EXPOSURE not in roles.arguments
        self.tails = sum_later(self.source, tails_of) if is_as_given else None


def assemble(
    roles: Roles, table: Table, needs: Needs | None = None, factors: Factors | None = None
) -> Design:
    """Read and code the rows, count them, and gather the warnings."""
    read, is_on_dask = open_table(table, roles).read, is_dask(table)
    try:
        coded, terms, warnings = _with_strata(functools.partial(_Coded, read), roles, needs)
    except ReadAsTextError as error:
        # What made the column text, such as a row of units, may be in a row that was dropped.
        if not is_on_dask and error.name in column_names(table):
            whole = clean_values(table, error.name, error.name)
            check_not_numbers(error.name, whole.dropna().unique(), strict=True)
        raise
    source, grouping, rows = _source(coded, terms, is_on_dask), coded.grouping, coded.look.rows
    if terms is not None and grouping.sizes is not None:
        grouping = replace(grouping, n_strata=grouping.n_strata or len(grouping.sizes))
    index, origin = None, Origin(table, coded.roles, terms, None, None)
    if not is_on_dask:
        index = row_index(table)
        origin = replace(origin, positions=rows.positions, index=index)
        index = index if len(rows) == len(index) else index[rows.positions]
    warnings = [*coded.coder.warnings, *warnings]
    totals = make_totals(source.pilot(), coded.counts(), roles, grouping, warnings)
    warnings += [] if coded.groups is None else cluster_warnings(coded.groups)
    if coded.tails is not None:
        warnings += outlier_warnings(source, coded.tails(), roles.outcome.name, index)
    elif roles.horizon is not None:
        warnings += roles.horizon.unit_warnings(roles.outcome, rows.values[roles.outcome][0])
    if roles.event is not None and CLUSTER in roles.arguments:
        outcome = f"Surv({roles.outcome.written}, {roles.event.written})"
        ends = columns_of(roles.responses)
        warnings += start_stop_warnings(source.pilot(), outcome, ends, roles.arguments[CLUSTER])
    if roles.event is not None and not is_on_dask:
        warnings += repeated_row_warnings(table, rows.positions, bool(roles.group_keys))
    labels, reader = _labels_and_reader(coded, table)
    if factors is not None:
        names = tuple(each.name for each in read_factors(factors, table))
        known = variable_labels(table, names) | (labels.variable_labels or {})
        labels = replace(labels, prespecified=names, variable_labels=known or None)
    return Design(source, totals, labels, reader, index, tuple(warnings), origin, factors)


def _source(coded: _Coded, terms: tuple[str, ...] | None, is_on_dask: bool) -> Source[Sample]:
    source = coded.source
    if terms is not None:
        source = source.map(functools.partial(_stratified, terms=terms))
    if is_on_dask and isinstance(source, Sample):  # a small frame runs only what a large one could
        return Partitioned(Passes((), ()), len(source), pilot=source)
    return source


def _with_strata(
    code: Callable[[Roles], _Coded], roles: Roles, needs: Needs | None
) -> tuple[_Coded, tuple[str, ...] | None, list[Warning]]:
    """Return the rows, and if there are strata, the terms that they stand in for."""
    coded = code(roles)
    if needs is None or not (needs.fits_outcome or roles.strata):
        return coded, None, []
    whole = all_rows(coded.source)
    if not roles.group_keys and whole is not None and (term := blocking_term(whole)) is not None:
        coded = code(_with_clusters(coded, term))
    if coded.groups is None or (terms := stratum_terms(coded.source.pilot(), coded.groups)) is None:
        return coded, None, []
    if roles.strata or (terms and not needs.knows_propensity):
        name = "stratum" if roles.strata else terms[0]
        if (lone := one_arm_strata(coded.groups, name)) is not None:
            return code(replace(coded.roles, one_arm_strata=lone[0])), terms, [lone[1]]
    return coded, terms, []


def _with_clusters(coded: _Coded, term: Variable) -> Roles:
    rows = coded.look.rows
    if not coded.source.in_memory:
        raise ValueError(
            f"The levels of {term.name} are as small as pairs or blocks. On a Dask frame, give it "
            "as strata= in place of covariates=."
        )
    labels = np.full(len(rows) + rows.left_out.total(), term.levels[0], dtype=object)
    labels[rows.positions] = np.array(term.levels, dtype=object)[term.values.astype(int)]
    return replace(coded.roles, arguments={**coded.roles.arguments, CLUSTER: labels})


def _stratified(sample: Sample, terms: tuple[str, ...]) -> Sample:
    strata = sample.clusters if sample.strata is None else sample.strata
    return replace(sample, strata=strata, stratum_terms=terms)


def _labels_and_reader(coded: _Coded, table: Table) -> tuple[Labels, ModifierReader]:
    roles, coder, tally, rows = coded.roles, coded.coder, coded.look.tally, coded.look.rows
    first = {factor: [part[:1] for part in rows.values[factor]] for factor in roles.factors}
    terms, covariates = (
        {v.name: term for term in own for v in term_variables(term, first, coder.codings)}
        for own in (roles.modifiers, roles.modifiers + roles.covariates)
    )
    outcome, exposure = roles.outcome.name, roles.arguments.get(EXPOSURE)
    treatment = roles.taken or roles.treatment
    contrast = coder.taken_contrast if roles.taken else coder.contrast
    shown = [*terms, *(x.name for x in (treatment, roles.treatment, roles.event) if x is not None)]
    used = [*map(str, columns_of(roles.expressions)), exposure if isinstance(exposure, str) else ""]
    labels = Labels(
        variable_labels=variable_labels(table, used) or None,
        value_labels=value_labels(table, shown) or None,
        outcome=outcome if roles.event is None else f"Surv({outcome}, {roles.event.name})",
        responses=tuple(each.name for each in roles.responses),
        treatment=None if treatment is None else treatment.name,
        treated=contrast.treated,
        control=contrast.control,
        exposure=exposure if exposure is None or isinstance(exposure, str) else "exposure",
        instrument=roles.treatment.name if roles.taken and roles.treatment else None,
        instrument_levels=coder.contrast.treated + coder.contrast.control if roles.taken else (),
        modifiers=tuple(terms) + (BASELINE_RISK,) * roles.has_baseline_risk,
        covariates=tuple(":".join(factor.name for factor in term) for term in roles.covariates),
        time_in_days=roles.event is not None and rows.values[roles.outcome][0].dtype.kind == "m",
        left_out=dict(tally.left_out),
        missing_in=dict(tally.missing_in.most_common()),
        gaps_kept={
            f.name: parts[0].n_gaps for f, parts in coder.codings.items() if parts[0].n_gaps
        },
    )
    of_covariates = ModifierReader(covariates, coder.sorted_codings)
    return labels, ModifierReader(terms, coder.codings, covariates=of_covariates)

"""Run the stages in order: for a fit, and again for an analysis that needs other columns."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ._core import RowValues, Sample, ScoredRows, Source, Variable, single_threaded_blas
from .analyses import PRESPECIFIED
from .design import Design, DesignOptions, Factors, value_labels
from .inference import (
    Bootstrap,
    Findings,
    Fit,
    Plan,
    adapt_plan,
    fit_warnings,
    run_tests,
)
from .report import describe_setup
from .scores import ScoreOptions, Scores, compute_scores, fit_baseline_risk, given_scores


def with_baseline_risk(design: Design, rows: DesignOptions, models: ScoreOptions) -> Design:
    if not rows.baseline_risk:
        return design
    with single_threaded_blas():
        risk = fit_baseline_risk(design.source, design.totals, models)
    return replace(
        design,
        source=risk.source,
        reader=replace(design.reader, predict_risk=risk.predict),
        warnings=(*design.warnings, *risk.warnings),
        risk_model=risk.model,
    )


def score(design: Design, models: ScoreOptions | None) -> Scores:
    """With no `models`, the design's outcome is the scores."""
    if models is None:
        return given_scores(design.source, design.totals)
    with single_threaded_blas():
        return compute_scores(design.source, design.totals, models)


@dataclass(frozen=True, eq=False)
class Stages:
    """A design with its scores. It serves as `inference.Refits`."""

    design: Design
    models: ScoreOptions | None
    scores: Scores

    def test(
        self, plan: Plan, call: str, warn: Callable[[], object] = object
    ) -> tuple[Findings, list[Warning]]:
        """`warn` gives the data's warnings, once the pass that they share has run."""
        design, scores = self.design, self.scores
        with single_threaded_blas():
            plan = adapt_plan(plan, scores.source, design.totals)
            bootstrap = Bootstrap(scores.source, design.totals, scores.resolution, plan)
            warn()
            warnings = fit_warnings(bootstrap)
            setup = describe_setup(design, scores, bootstrap, call, warnings)
            findings = run_tests(Fit(bootstrap, design.reader, self), setup)
        if self.declares_factors:  # read now, since the caller's table may change
            findings.get(PRESPECIFIED)
        return findings, warnings

    @property
    def declares_factors(self) -> bool:
        return self.design.factors is not None

    def with_columns(self, columns: Mapping[str, RowValues]) -> Source[ScoredRows]:
        if self.scores.source.in_memory:
            values = self.design.origin.columns(columns)
            return self.scores.source.map(functools.partial(replace, given=values))
        again = self.design.read_again(columns=columns)
        if self.models is not None and again.risk_model is not None:
            risk = fit_baseline_risk(again.source, again.totals, self.models)
            again = replace(again, source=risk.source)
        return score(again, self.models).source

    def without(self, covariate: str) -> Source[ScoredRows]:
        if self.models is None or not self.models.needs.fits_outcome:
            raise ValueError("benchmark= fits the models again, which Precomputed cannot do.")
        names = self.design.reader.variables_of(covariate)
        source = self.design.source.map(functools.partial(_without, names=names))
        return score(replace(self.design, source=source), self.models).source

    def by_factors(self, factors: Factors | None) -> Source[ScoredRows]:
        # The models see the factors, which may predict the outcome, the treatment or censoring.
        factors = self.design.factors if factors is None else factors
        return score(self.design.read_again(factors=factors), self.models).source

    def level_labels(self, column: str) -> Mapping[str, str]:
        return value_labels(self.design.origin.table, [column]).get(column, {})


def _without(sample: Sample, names: list[str]) -> Sample:
    kept = [item for item in sample.covariates if item.name not in names]
    constant = Variable("constant", np.zeros(len(sample)))
    return replace(sample, covariates=sample.covariates.select(kept or [constant]))

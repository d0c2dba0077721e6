"""Write findings in the terms of the schema."""

import typing

from .._core import Analysis, Variable
from ..inference import (
    Confirmed,
    Curve,
    Findings,
    Rule,
    RulePicture,
    SubgroupFindings,
    SupremumTest,
)
from ..policy import Complement, Constant, Curved, Decision, Index, SplineRule, Split, Steps
from . import _schema as saved


def to_document(findings: Findings) -> saved.Document:
    details = findings.details.complete(findings)
    tests = {
        typing.cast(saved.Test, name): saved.SupremumTest(
            result=_result(test),
            components=[_result(each) for each in test.components],
            classes=[
                saved.ClassTest(
                    statistic=each.statistic,
                    draws=each.draws,
                    values=each.values,
                    scales=each.scales,
                    level_share=each.level_share,
                    is_unweighted=each.is_unweighted,
                    has_adjacent_rules=None,
                )
                for each in findings.class_tests[name]
            ],
            shortfalls=shortfalls,
            rule_picture=_picture(findings.picture(name, "rule")),
            test_rule_picture=_picture(findings.picture(name, "test_rule")),
        )
        for (name, test), shortfalls in zip(findings.tests.items(), details.shortfalls)
    }
    return saved.Document(
        format="hetest results",
        version=3,
        analysis=_analysis(findings.analysis),
        ate=findings.ate,
        standard_error=findings.standard_error,
        tests=tests,
        is_quick=details.is_quick,
        effect_bounds=[
            saved.EffectBounds(
                max_effect_at_least=each.max_effect_at_least,
                min_effect_at_most=each.min_effect_at_most,
                alpha=each.alpha,
            )
            for each in details.known_bounds.values()
        ],
        delta_curve=details.delta_curve,
        by_modifier=details.by_modifier,
        untested=list(details.untested),
        curves=[_curve(each) for each in details.curves],
        subgroups=None if details.subgroups is None else _subgroups(details.subgroups),
    )


def _analysis(analysis: Analysis) -> saved.Analysis:
    labels, overlap, balance = analysis.labels, analysis.overlap, analysis.balance
    return saved.Analysis(
        labels=saved.Labels(
            outcome=labels.outcome,
            treatment=labels.treatment,
            treated=list(labels.treated),
            control=list(labels.control),
            modifiers=list(labels.modifiers),
            covariates=list(labels.covariates),
            left_out=labels.left_out,
            missing_in=labels.missing_in,
            gaps_kept=labels.gaps_kept,
            time_in_days=labels.time_in_days,
        ),
        nobs=analysis.nobs,
        n_treated=analysis.n_treated,
        n_clusters=analysis.n_clusters,
        n_strata=analysis.n_strata,
        has_small_strata=analysis.has_small_strata,
        n_competing=analysis.n_competing,
        n_events=None if analysis.n_events is None else list(analysis.n_events),
        at_risk=None if analysis.at_risk is None else list(analysis.at_risk),
        is_untested=analysis.is_untested,
        cause=analysis.cause,
        control_mean=analysis.mean_denominator,
        n_unobserved=analysis.n_unobserved,
        n_not_estimable=analysis.n_not_estimable,
        n_censored=analysis.n_censored,
        effective_size=analysis.effective_size,
        binary=analysis.binary,
        horizon=analysis.horizon,
        estimand=analysis.estimand,
        models=analysis.models,
        overlap=None
        if overlap is None
        else saved.Overlap(
            known=overlap.known,
            low=overlap.low,
            high=overlap.high,
            bounds=list(overlap.bounds),
            n_clipped=overlap.n_clipped,
            counts=overlap.counts,
        ),
        balance=None
        if balance is None
        else saved.Balance(covariates=list(balance.covariates), differences=balance.differences),
        automatic=analysis.automatic,
        classes=[
            saved.PolicyClass(
                label=c.label, weighting=c.weighting, recenter=c.recenter, n_rules=c.n_rules
            )
            for c in analysis.classes
        ],
        precision=list(analysis.precision),
        delta=analysis.delta,
        n_boot=analysis.n_boot,
        multipliers=analysis.multipliers,
        min_rule_size=analysis.min_rule_size,
        seed=analysis.seed,
        nuisance_seed=analysis.nuisance_seed,
        call=analysis.call,
        versions=analysis.versions,
        warnings=list(analysis.warnings),
        is_disclosed=analysis.is_disclosed,
    )


def _result(test: SupremumTest) -> saved.Result:
    return saved.Result(
        estimate=test.estimate,
        statistic=test.statistic,
        pvalue=test.pvalue,
        null_distribution=test.null_distribution,
        rule=_rule(test.rule),
        test_rule=_rule(test.test_rule),
        policy=test.policy,
    )


def _rule(rule: Rule) -> saved.Rule:
    return saved.Rule(value=rule.value, share=rule.share, decision=_decision(rule._decision))


def _decision(rule: Decision) -> saved.Decision:
    if isinstance(rule, Constant):
        return saved.Constant(type="constant", value=rule.value)
    if isinstance(rule, Complement):
        return saved.Complement(type="complement", inner=_decision(rule.inner))
    if isinstance(rule, Steps):
        return _steps(rule)
    if isinstance(rule, Curved):
        return saved.Curved(
            type="curved",
            scores=[_steps(each) for each in rule.scores],
            is_product=rule.is_product,
            knots=rule.knots,
            heights=rule.heights,
            where=rule.where,
            is_reversed=rule.is_reversed,
        )
    if isinstance(rule, Split):
        condition, yes, no = map(_decision, (rule.condition, rule.yes, rule.no))
        return saved.Split(type="split", condition=condition, yes=yes, no=no)
    if isinstance(rule, SplineRule):
        variable = _variable(rule.splines.variable)
        knots = rule.splines.knots
        return saved.Spline(
            type="spline", variable=variable, knots=knots, coefficients=rule.coefficients
        )
    return saved.Described(type="described", description=str(rule), names=list(rule.uses))


def _steps(rule: Steps) -> saved.Steps:
    axis = _axis(rule.bins.axis)
    return saved.Steps(type="steps", axis=axis, cuts=rule.bins.cuts, heights=rule.heights)


def _axis(axis: Variable | Index) -> saved.Variable | saved.Index:
    if isinstance(axis, Variable):
        return _variable(axis)
    variables = [_variable(each) for each in axis.variables]
    return saved.Index(variables=variables, coefficients=list(axis.coefficients))


def _variable(item: Variable) -> saved.Variable:
    kind = typing.cast(saved.Kind, item.kind)
    return saved.Variable(
        name=item.name,
        values=item.values,
        kind=kind,
        levels=list(item.levels),
        term=item.term,
        gap_fill=item.gap_fill,
        has_withheld_levels=item.has_withheld_levels,
    )


def _picture(picture: RulePicture) -> saved.Picture:
    axes = [_variable(each) for each in picture.axes]
    return saved.Picture(
        axes=axes, surface=picture.surface, profiles=list(picture.profiles), ratios=picture.ratios
    )


def _curve(curve: Curve) -> saved.Curve:
    return saved.Curve(
        modifier=_variable(curve.modifier),
        discrete=curve.discrete,
        grid=curve.grid,
        effect=curve.effect,
        standard_error=curve.standard_error,
        freedom=curve.freedom,
        largest_z=curve.largest_z,
        counts=curve.counts,
    )


def _subgroups(found: SubgroupFindings) -> saved.Subgroups:
    table, projection = found.table, found.projection
    return saved.Subgroups(
        table=saved.SubgroupTable(
            names=[
                saved.SubgroupName(
                    modifier=x.modifier,
                    label=x.label,
                    short_label=x.short_label,
                    tested_as=x.tested_as,
                )
                for x in table.names
            ],
            counts=table.counts,
            means=table.means,
            effect=table.effect,
            standard_error=table.standard_error,
            freedom=table.freedom,
            overall_means=table.overall_means,
            at_risk=table.at_risk,
        ),
        confirmed=[
            saved.ConfirmedAtLevel(alpha=alpha, subgroups=[_confirmed(each) for each in subgroups])
            for alpha, subgroups in found.confirmed.items()
        ],
        out_of_sample=found.out_of_sample,
        projection=None
        if projection is None
        else saved.Projection(
            terms=list(projection.terms),
            estimates=projection.estimates,
            standard_errors=projection.standard_errors,
            freedom=projection.freedom,
        ),
    )


def _confirmed(found: Confirmed) -> saved.Confirmed:
    return saved.Confirmed(
        claim=typing.cast(saved.Claim, found.claim),
        rule=_rule(found.rule),
        effect=found.effect,
        bound=found.bound,
        elsewhere=found.elsewhere,
    )

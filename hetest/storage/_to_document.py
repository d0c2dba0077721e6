"""Write findings in the terms of the schema."""

import typing

from .._pictures import RulePicture
from .._record import Record, Setup
from .._variables import Variable
from ..inference._curves import Curve
from ..inference._findings import Rule, SupremumTest
from ..policy import Decision
from ..policy._basis import SplineRule
from ..policy._cells import Index
from ..policy._decisions import Complement, Constant, Split, Steps
from . import _schema as saved


def to_document(record: Record) -> saved.Document:
    details, findings = record.details.complete(), record.findings
    tests = {
        typing.cast(saved.Test, name): saved.SupremumTest(
            result=_result(test),
            components=[_result(each) for each in test.components],
            classes=[
                saved.Bootstrap(
                    statistic=each.statistic,
                    draws=each.draws,
                    values=each.values,
                    scales=each.scales,
                )
                for each in findings.evidence[name]
            ],
            shortfalls=shortfalls,
            rule_picture=_picture(record.picture(name, "rule")),
            test_rule_picture=_picture(record.picture(name, "test_rule")),
        )
        for (name, test), shortfalls in zip(findings.tests.items(), details.shortfalls)
    }
    return saved.Document(
        format="hetest results",
        version=2,
        analysis=_analysis(record.setup),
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
        curves=[_curve(each) for each in details.curves],
    )


def _analysis(setup: Setup) -> saved.Analysis:
    labels, overlap = setup.labels, setup.overlap
    return saved.Analysis(
        labels=saved.Labels(
            outcome=labels.outcome,
            treatment=labels.treatment,
            treated=list(labels.treated),
            control=list(labels.control),
            modifiers=list(labels.modifiers),
            covariates=list(labels.covariates),
            left_out=labels.left_out,
        ),
        nobs=setup.nobs,
        n_treated=setup.n_treated,
        n_clusters=setup.n_clusters,
        n_unobserved=setup.n_unobserved,
        n_censored=setup.n_censored,
        effective_size=setup.effective_size,
        binary=setup.binary,
        horizon=setup.horizon,
        estimand=setup.estimand,
        models=setup.models,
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
        automatic=setup.automatic,
        classes=[
            saved.PolicyClass(
                label=c.label, weighting=c.weighting, recenter=c.recenter, n_rules=c.n_rules
            )
            for c in setup.classes
        ],
        delta=setup.delta,
        n_boot=setup.n_boot,
        multipliers=setup.multipliers,
        min_rule_size=setup.min_rule_size,
        seed=setup.seed,
        nuisance_seed=setup.nuisance_seed,
        call=setup.call,
        versions=setup.versions,
        warnings=list(setup.warnings),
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
        axis = _axis(rule.bins.axis)
        return saved.Steps(type="steps", axis=axis, cuts=rule.bins.cuts, heights=rule.heights)
    if isinstance(rule, Split):
        condition, yes, no = map(_decision, (rule.condition, rule.yes, rule.no))
        return saved.Split(type="split", condition=condition, yes=yes, no=no)
    if isinstance(rule, SplineRule):
        variable, knots = _variable(rule.splines.variable), rule.splines.knots
        return saved.Spline(
            type="spline", variable=variable, knots=knots, coefficients=rule.coefficients
        )
    return saved.Described(type="described", description=str(rule), names=list(rule.uses))


def _axis(axis: Variable | Index) -> saved.Variable | saved.Index:
    if isinstance(axis, Variable):
        return _variable(axis)
    variables = [_variable(each) for each in axis.variables]
    return saved.Index(variables=variables, coefficients=list(axis.coefficients))


def _variable(item: Variable) -> saved.Variable:
    kind = typing.cast(saved.Kind, item.kind)
    return saved.Variable(
        name=item.name, values=item.values, kind=kind, levels=list(item.levels), term=item.term
    )


def _picture(picture: RulePicture) -> saved.Picture:
    axes = [_variable(each) for each in picture.axes]
    return saved.Picture(axes=axes, surface=picture.surface, profiles=list(picture.profiles))


def _curve(curve: Curve) -> saved.Curve:
    return saved.Curve(
        modifier=_variable(curve.modifier),
        discrete=curve.discrete,
        grid=curve.grid,
        effect=curve.effect,
        standard_error=curve.standard_error,
        largest_z=curve.largest_z,
    )

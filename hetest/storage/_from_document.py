"""Rebuild findings from a document that fits the schema."""

import typing

import numpy as np

from .._core import Analysis, Balance, ClassSummary, Labels, Overlap, Variable
from ..design import ModifierReader
from ..inference import (
    ClassTest,
    Confirmed,
    Curve,
    EffectBounds,
    Findings,
    Projection,
    Rule,
    RulePicture,
    StoredDetails,
    SubgroupFindings,
    SubgroupName,
    SubgroupTable,
    SupremumTest,
)
from ..policy import (
    Bins,
    BSplines,
    Complement,
    Constant,
    Curved,
    Decision,
    Described,
    Index,
    SplineRule,
    Split,
    Steps,
)
from . import _schema as saved


def from_document(document: saved.Document) -> Findings:
    # Format 1 drew bands on these degrees of freedom.
    freedom = (document["analysis"]["n_clusters"] or 1e9) - 1
    curves = [_curve(each, freedom) for each in document["curves"]]
    reader = ModifierReader.of_columns([curve.modifier for curve in curves])
    tests = {str(name): document["tests"][name] for name in typing.get_args(saved.Test)}
    results = {name: _test(t["result"], t["components"], reader) for name, t in tests.items()}
    class_tests = {
        name: [
            ClassTest(
                c["statistic"],
                c["draws"],
                c["values"],
                c["scales"],
                c["level_share"],
                c["is_unweighted"],
                has_adjacent_rules=bool(c["has_adjacent_rules"]),
            )
            for c in t["classes"]
        ]
        for name, t in tests.items()
    }
    pictures = {(name, "rule"): _picture(test["rule_picture"]) for name, test in tests.items()}
    pictures |= {(name, "test_rule"): _picture(t["test_rule_picture"]) for name, t in tests.items()}
    details = StoredDetails(
        shortfalls=np.array([test["shortfalls"] for test in tests.values()]),
        is_quick=document["is_quick"],
        known_bounds={
            b["alpha"]: EffectBounds(b["max_effect_at_least"], b["min_effect_at_most"], b["alpha"])
            for b in document["effect_bounds"]
        },
        delta_curve=document["delta_curve"],
        by_modifier=document["by_modifier"],
        untested=tuple(document["untested"] or ()),
        curves=curves,
        pictures=pictures,
        subgroups=None
        if document["subgroups"] is None
        else _subgroups(document["subgroups"], reader),
    )
    analysis = _analysis(document["analysis"])
    ate = document["ate"]
    error = document["standard_error"]
    return Findings(analysis, ate, error, results, class_tests, details)


def _analysis(found: saved.Analysis) -> Analysis:
    labels, balance = found["labels"], found["balance"]
    return Analysis(
        labels=Labels(
            outcome=labels["outcome"],
            treatment=labels["treatment"],
            treated=tuple(labels["treated"]),
            control=tuple(labels["control"]),
            modifiers=tuple(labels["modifiers"]),
            covariates=tuple(labels["covariates"]),
            left_out=labels["left_out"],
            missing_in=labels["missing_in"] or {},
            gaps_kept=labels["gaps_kept"] or {},
            time_in_days=bool(labels["time_in_days"]),
        ),
        nobs=found["nobs"],
        n_treated=found["n_treated"],
        n_clusters=found["n_clusters"],
        n_strata=found["n_strata"],
        has_small_strata=bool(found["has_small_strata"]),
        n_competing=found["n_competing"],
        n_events=_pair(found["n_events"]),
        at_risk=_pair(found["at_risk"]),
        is_untested=bool(found["is_untested"]),
        cause=found["cause"],
        mean_denominator=found["control_mean"],
        scale="ratio" if found["control_mean"] else "difference",
        n_unobserved=found["n_unobserved"],
        n_not_estimable=found["n_not_estimable"] or 0,
        n_censored=found["n_censored"],
        effective_size=found["effective_size"],
        binary=found["binary"],
        horizon=found["horizon"],
        estimand=found["estimand"],
        models=found["models"],
        overlap=None if found["overlap"] is None else _overlap(found["overlap"]),
        balance=None
        if balance is None
        else Balance(tuple(balance["covariates"]), balance["differences"]),
        automatic=found["automatic"],
        classes=tuple(
            ClassSummary(c["label"], c["weighting"], c["recenter"], c["n_rules"])
            for c in found["classes"]
        ),
        precision=tuple(found["precision"] or ()),
        delta=found["delta"],
        n_boot=found["n_boot"],
        multipliers=found["multipliers"],
        min_rule_size=found["min_rule_size"],
        seed=found["seed"],
        nuisance_seed=found["nuisance_seed"],
        call=found["call"],
        versions=found["versions"],
        warnings=tuple(found["warnings"]),
        is_disclosed=bool(found["is_disclosed"]),
    )


def _pair(counts: list[int] | None) -> tuple[int, int] | None:
    return None if counts is None else (counts[0], counts[1])


def _overlap(found: saved.Overlap) -> Overlap:
    floor, ceiling = found["bounds"]
    return Overlap(
        known=found["known"],
        low=found["low"],
        high=found["high"],
        bounds=(floor, ceiling),
        n_clipped=found["n_clipped"],
        counts=found["counts"],
    )


def _test(
    found: saved.Result, components: list[saved.Result], reader: ModifierReader
) -> SupremumTest:
    return SupremumTest(
        estimate=found["estimate"],
        statistic=found["statistic"],
        pvalue=found["pvalue"],
        null_distribution=found["null_distribution"],
        rule=_rule(found["rule"], reader),
        test_rule=_rule(found["test_rule"], reader),
        policy=found["policy"],
        components=tuple(_test(each, [], reader) for each in components),
    )


def _rule(found: saved.Rule, reader: ModifierReader) -> Rule:
    return Rule(found["value"], found["share"], _decision(found["decision"]), reader)


def _decision(found: saved.Decision) -> Decision:
    if found["type"] == "constant":
        return Constant(found["value"])
    if found["type"] == "complement":
        return Complement(_decision(found["inner"]))
    if found["type"] == "steps":
        return _steps(found)
    if found["type"] == "curved":
        scores = tuple(map(_steps, found["scores"]))
        line = (found["knots"], found["heights"])
        return Curved(scores, found["is_product"], *line, found["where"], found["is_reversed"])
    if found["type"] == "split":
        return Split(*map(_decision, (found["condition"], found["yes"], found["no"])))
    if found["type"] == "spline":
        splines = BSplines(_variable(found["variable"]), found["knots"])
        return SplineRule(splines, found["coefficients"])
    return Described(found["description"], tuple(found["names"]))


def _steps(found: saved.Steps) -> Steps:
    return Steps(Bins(_axis(found["axis"]), found["cuts"]), found["heights"])


def _axis(found: saved.Variable | saved.Index) -> Variable | Index:
    if "name" in found:
        return _variable(typing.cast(saved.Variable, found))
    return Index(tuple(map(_variable, found["variables"])), tuple(found["coefficients"]))


def _variable(found: saved.Variable) -> Variable:
    levels = tuple(found["levels"])
    return Variable(
        found["name"],
        found["values"],
        found["kind"],
        levels,
        found["term"],
        found["gap_fill"],
        bool(found["has_withheld_levels"]),
    )


def _picture(found: saved.Picture) -> RulePicture:
    axes = tuple(map(_variable, found["axes"]))
    return RulePicture(axes, found["surface"], tuple(found["profiles"]), found["ratios"])


def _curve(found: saved.Curve, freedom: float) -> Curve:
    return Curve(
        modifier=_variable(found["modifier"]),
        discrete=found["discrete"],
        grid=found["grid"],
        effect=found["effect"],
        standard_error=found["standard_error"],
        freedom=np.full(len(found["grid"]), freedom)
        if found["freedom"] is None
        else found["freedom"],
        largest_z=found["largest_z"],
        counts=found["counts"],
    )


def _subgroups(found: saved.Subgroups, reader: ModifierReader) -> SubgroupFindings:
    table, line = found["table"], found["projection"]
    return SubgroupFindings(
        table=SubgroupTable(
            names=tuple(
                SubgroupName(x["modifier"], x["label"], x["short_label"], x["tested_as"])
                for x in table["names"]
            ),
            counts=table["counts"],
            means=table["means"],
            effect=table["effect"],
            standard_error=table["standard_error"],
            freedom=table["freedom"],
            overall_means=table["overall_means"],
            at_risk=table["at_risk"],
        ),
        confirmed={
            level["alpha"]: [
                Confirmed(
                    x["claim"], _rule(x["rule"], reader), x["effect"], x["bound"], x["elsewhere"]
                )
                for x in level["subgroups"]
            ]
            for level in found["confirmed"]
        },
        out_of_sample=found["out_of_sample"],
        projection=None
        if line is None
        else Projection(
            tuple(line["terms"]), line["estimates"], line["standard_errors"], line["freedom"]
        ),
    )

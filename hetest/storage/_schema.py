"""Format 3 of saved results: every key in a file, and the type of its value.

These names are a promise to users' files, and are tied to no class in the package. To change one,
raise VERSION and add a migration, as `_format1` is. A key added with None allowed needs neither.
"""

from typing import Annotated, Literal, TypedDict

import numpy as np

VERSION = 3

Vector = Annotated[np.ndarray, 1]  # the number of axes
Matrix = Annotated[np.ndarray, 2]
Label = bool | int | float | str
Kind = Literal["number", "date", "duration", "ordered", "category"]
Test = Literal["quantitative", "positive", "negative"]
Claim = Literal["differs", "positive", "negative"]


class Variable(TypedDict):
    name: str
    values: Vector  # empty, or a grid
    kind: Kind
    levels: list[Label]
    term: str
    gap_fill: float | None
    has_withheld_levels: bool | None


class Index(TypedDict):
    variables: list[Variable]
    coefficients: list[float]


class Constant(TypedDict):
    type: Literal["constant"]
    value: float


class Complement(TypedDict):
    type: Literal["complement"]
    inner: "Decision"


class Steps(TypedDict):
    type: Literal["steps"]
    axis: Variable | Index
    cuts: Vector
    heights: Vector


class Split(TypedDict):
    type: Literal["split"]
    condition: "Decision"
    yes: "Decision"
    no: "Decision"


class Spline(TypedDict):
    type: Literal["spline"]
    variable: Variable
    knots: Vector
    coefficients: Vector


class Curved(TypedDict):
    type: Literal["curved"]
    scores: list[Steps]
    is_product: bool
    knots: Vector
    heights: Vector
    where: str
    is_reversed: bool


class Described(TypedDict):
    """What is left of a rule that called the analyst's code."""

    type: Literal["described"]
    description: str
    names: list[str]


Decision = Constant | Complement | Steps | Split | Spline | Curved | Described


class Rule(TypedDict):
    value: float
    share: float
    decision: Decision


class Picture(TypedDict):
    axes: list[Variable]
    surface: Vector | Matrix | None
    profiles: list[Vector]
    ratios: Vector | None


class Result(TypedDict):
    """The test of one class, or of their combination."""

    estimate: float
    statistic: float
    pvalue: float
    null_distribution: Vector
    rule: Rule
    test_rule: Rule
    policy: str


class ClassTest(TypedDict):
    """What one class adds to a lower bound. The classes of a test share the order of `draws`."""

    statistic: float
    draws: Vector
    values: Vector
    scales: Vector
    level_share: float | None
    is_unweighted: bool
    has_adjacent_rules: bool | None


class SupremumTest(TypedDict):
    result: Result
    components: list[Result]
    classes: list[ClassTest]
    shortfalls: Vector
    rule_picture: Picture
    test_rule_picture: Picture


class Curve(TypedDict):
    modifier: Variable
    discrete: bool
    grid: Vector
    effect: Vector
    standard_error: Vector
    freedom: Vector | None
    largest_z: Vector
    counts: Vector | None


class SubgroupName(TypedDict):
    modifier: str
    label: str
    short_label: str
    tested_as: str | None


class SubgroupTable(TypedDict):
    names: list[SubgroupName]
    counts: Matrix
    means: Matrix
    effect: Vector
    standard_error: Vector
    freedom: Vector
    overall_means: Vector
    at_risk: Matrix | None


class Confirmed(TypedDict):
    claim: Claim
    rule: Rule
    effect: float
    bound: float
    elsewhere: float


class ConfirmedAtLevel(TypedDict):
    alpha: float
    subgroups: list[Confirmed]


class Projection(TypedDict):
    terms: list[str]
    estimates: Vector
    standard_errors: Vector
    freedom: float


class Subgroups(TypedDict):
    table: SubgroupTable
    confirmed: list[ConfirmedAtLevel]
    out_of_sample: Vector
    projection: Projection | None


class EffectBounds(TypedDict):
    max_effect_at_least: float
    min_effect_at_most: float
    alpha: float


class Labels(TypedDict):
    outcome: str
    treatment: str | None
    treated: list[Label]
    control: list[Label]
    modifiers: list[str]
    covariates: list[str]
    left_out: dict[str, int]
    missing_in: dict[str, int] | None
    gaps_kept: dict[str, int] | None
    time_in_days: bool | None


class Overlap(TypedDict):
    known: bool
    low: float
    high: float
    bounds: list[float]
    n_clipped: int
    counts: Matrix


class Balance(TypedDict):
    covariates: list[str]
    differences: Matrix


class PolicyClass(TypedDict):
    label: str
    weighting: str
    recenter: bool
    n_rules: int


class Analysis(TypedDict):
    labels: Labels
    nobs: int
    n_treated: int | None
    n_clusters: int | None
    n_strata: int | None
    has_small_strata: bool | None
    n_unobserved: int
    n_not_estimable: int | None
    n_censored: int | None
    n_competing: int | None
    n_events: list[int] | None
    at_risk: list[int] | None
    effective_size: float | None
    binary: bool
    horizon: float | None
    cause: float | None
    estimand: str | None
    control_mean: float | None
    models: dict[str, str]
    overlap: Overlap | None
    balance: Balance | None
    automatic: bool
    classes: list[PolicyClass]
    precision: list[str] | None
    is_untested: bool | None
    delta: float
    n_boot: int
    multipliers: str
    min_rule_size: int
    seed: int
    nuisance_seed: int | None
    call: str
    versions: dict[str, str]
    warnings: list[str]
    is_disclosed: bool | None


class Document(TypedDict):
    format: Literal["hetest results"]
    version: Literal[3]
    analysis: Analysis
    ate: float
    standard_error: float
    tests: dict[Test, SupremumTest]
    is_quick: bool
    effect_bounds: list[EffectBounds]
    delta_curve: Matrix
    by_modifier: Matrix | None
    untested: list[str] | None
    curves: list[Curve]
    subgroups: Subgroups | None


class Arm(TypedDict):
    level: Label
    results: Document


class ArmsDocument(TypedDict):
    format: Literal["hetest arms"]
    version: Literal[3]
    arms: list[Arm]
    adjusted: Matrix

"""Penalised splines with pairwise interactions: the default nuisance model."""

import itertools

import numpy as np

from .._core import Variables, check_choice, check_count
from ._columns import plain_columns
from ._linear import LinearModel
from ._linear_fit import LinearFit
from ._penalties import FREE, GroupPenalties
from ._smooth import Smooth

CURVE_BUDGET = 200
PRODUCT_BUDGET = 300
FEW_PAIRS = 10
_LINES, _CURVES, _PRODUCTS, _CURVED_PRODUCTS, _FIRST_CATEGORY = range(5)


class _SplineBasis:
    """A constant, lines and dummies, curves, and products of pairs of these."""

    def __init__(self, covariates: Variables, n_curves: int, interactions: bool) -> None:
        self.plain = plain_columns(covariates, drop_commonest=False)
        bendable = [(at, x) for at, x in enumerate(covariates) if not x.levels and not x.is_binary]
        n_curves = min(n_curves, CURVE_BUDGET // max(len(bendable), 1))
        self.smooths = [Smooth.of(at, item.values, n_curves) for at, item in bendable]
        groups, lines, bends = [FREE], {}, {}
        for block in self.plain:
            lines[block.place] = range(len(groups), len(groups) + len(block))
            groups += [_LINES if len(block) == 1 else _FIRST_CATEGORY + block.place] * len(block)
        for smooth in self.smooths:
            bends[smooth.place] = range(len(groups), len(groups) + min(len(smooth), 1))
            groups += [_CURVES] * len(smooth)
        products, curved = _pairs(lines, bends) if interactions else ([], [])
        self.n_by_arm = len(groups) + len(products) * (len(products) <= FEW_PAIRS)
        self.groups = np.array(
            groups + [_PRODUCTS] * len(products) + [_CURVED_PRODUCTS] * len(curved)
        )
        self.pairs = products + curved

    def __call__(self, covariates: Variables) -> np.ndarray:
        columns = np.empty((len(self.groups), len(covariates)))
        columns[0], at = 1, 1
        parts = itertools.chain(
            (block(covariates) for block in self.plain),
            (smooth(covariates.items[smooth.place].values) for smooth in self.smooths),
        )
        for part in parts:
            columns[at : at + len(part)] = part
            at += len(part)
        for row, (left, right) in enumerate(self.pairs, at):
            np.multiply(columns[left], columns[right], out=columns[row])
        return columns


Pairs = list[tuple[int, int]]


def _pairs(lines: dict[int, range], bends: dict[int, range]) -> tuple[Pairs, Pairs]:
    """Pick the column pairs to multiply: narrow covariates first, then in the formula's order."""
    couples = sorted(
        itertools.combinations(lines, 2),
        key=lambda couple: (len(lines[couple[0]]) * len(lines[couple[1]]), couple[1]),
    )
    products: Pairs = []
    for one, other in couples:
        if len(products) + len(lines[one]) * len(lines[other]) > PRODUCT_BUDGET:
            break
        products += itertools.product(lines[one], lines[other])
    curved: Pairs = []
    for one, other in couples if len(products) <= FEW_PAIRS else []:
        curved += itertools.product(bends.get(one, ()), [*lines[other], *bends.get(other, ())])
        curved += itertools.product(lines[one], bends.get(other, ()))
    return products, curved


class Spline(LinearModel):
    """Penalised cubic splines with pairwise interactions. The default.

    One regression holds both arms: a shared surface and a difference between arms. Lines,
    curves and products, in each of the two, have their own penalty, chosen by marginal
    likelihood. Probabilities are fitted on the logit scale.

    Parameters
    ----------
    n_curves : int or "auto"
        Curves for each continuous covariate, beside its straight line. "auto" grows from 5
        below 1,000 rows to 10 from 20,000.
    interactions : bool
        Whether to hold products of pairs of covariates. Without them, confounding by a
        product is reported as heterogeneity.

    Notes
    -----
    The basis holds at most 200 curves and 300 products, which covers every pair of 25
    covariates. A pass over n rows with p columns costs n p^2, in chunks of fixed size.
    """

    def __init__(self, n_curves: int | str = "auto", interactions: bool = True) -> None:
        self.n_curves = n_curves if n_curves == "auto" else check_count("n_curves", n_curves, 2)
        check_choice("interactions", interactions, (True, False))
        self.interactions = interactions

    def __repr__(self) -> str:
        return "Spline()" if vars(self) == vars(Spline()) else super().__repr__()

    def _basis(self, covariates: Variables, n_rows: int) -> _SplineBasis:
        automatic = 5 if n_rows < 1000 else 7 if n_rows < 20_000 else 10
        n_curves = automatic if self.n_curves == "auto" else int(self.n_curves)
        return _SplineBasis(covariates, n_curves, self.interactions)

    def _penalty(self, fit: LinearFit, groups: np.ndarray) -> GroupPenalties:
        return GroupPenalties(groups, fit.binary)

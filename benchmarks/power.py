"""Power with several modifiers, beside linear baselines."""

import numpy as np
from calibration import TESTS
from common import DEFAULT, DRAWS, parse_arguments, publish, study
from fresh import FRESH
from modifiers import NEVER_NEGATIVE, SHI, SIGN_CHANGING, VARYING

from hetest.comparators import kfold_personalisation


class LinearInteractions:
    """The largest, and the sum, of squared z-scores of the scores' slopes, with robust errors.

    They run on hetest's scores, and random signs calibrate them.
    """

    def __repr__(self):
        return "LinearInteractions()"

    def __call__(self, model):
        rows = model._rows("The baseline")
        columns = rows.modifiers.matrix(drop_first=False)
        terms = (columns - columns.mean(axis=0)).T * (rows.scores - rows.scores.mean())
        centred = terms - terms.mean(axis=1, keepdims=True)
        signs = np.random.default_rng(model.seed).choice([-1.0, 1.0], (len(rows), DRAWS))
        sums = np.c_[terms.sum(axis=1), centred @ signs]
        squares = sums**2 / np.sum(centred**2, axis=1, keepdims=True)
        statistics = {"largest": squares.max(axis=0), "sum": squares.sum(axis=0)}
        return {name: np.mean(values >= values[0]) for name, values in statistics.items()}


class KFold:
    def __repr__(self):
        return "KFold()"

    def __call__(self, model):
        return {"kfold": kfold_personalisation(model).pvalue}


def kfold_rate(design, n_sims, strength=1):
    found = study(design.scenario(strength), design.n, {"kfold": KFold()}, n_sims).replicates
    return np.mean(found.kfold <= 0.05)


METHODS = {"hetest": DEFAULT, "linear": LinearInteractions()}


def rates(design, n_sims, strength=1):
    found = study(design.scenario(strength), design.n, METHODS, n_sims).replicates
    assert found.error.isna().all()
    pvalues = found[[*TESTS, "largest", "sum"]]
    return (pvalues <= 0.05).sum() / pvalues.count()


def with_mean(rows):
    rows = [*rows, ["**mean**", *np.mean([row[1:] for row in rows], axis=0)]]
    return [[name, *(f"{value:.3f}" for value in values)] for name, *values in rows]


def varying(n_sims):
    rows = [[d.name, *rates(d, n_sims)[["quantitative", "largest", "sum"]]] for d in VARYING]
    return ["design", "hetest", "largest slope", "sum of squares"], with_mean(rows)


def shi(n_sims):
    return ["design", "negative"], [[d.name, f"{rates(d, n_sims).negative:.3f}"] for d in SHI]


def signs(n_sims):
    rows = [[d.name, rates(d, n_sims).qualitative, kfold_rate(d, n_sims)] for d in SIGN_CHANGING]
    return ["design", "hetest", "K-fold"], with_mean(rows)


def nulls(n_sims):
    # Designs that differ only in their effect are one design without it.
    distinct = {}
    for design in (*VARYING, *SIGN_CHANGING):
        key = design.scenario(0).sample(design.n, 0).to_csv()
        distinct.setdefault(key, []).append(design)
    rows = []
    for alike in distinct.values():
        count = n_sims if alike[0] in SHI else 4 * n_sims
        found = rates(alike[0], count, strength=0)
        names = "; ".join(design.name for design in alike)
        rows.append([names, f"{count:,}", *(f"{rate:.3f}" for rate in found)])
    return ["design", "data sets", *TESTS, "largest slope", "sum of squares"], rows


def harmless(n_sims):
    rows = []
    for design in NEVER_NEGATIVE:
        found = (
            *rates(design, 2 * n_sims)[["negative", "qualitative"]],
            kfold_rate(design, 2 * n_sims),
        )
        rows.append([design.name, *found])
    return ["design", "negative", "qualitative", "K-fold"], with_mean(rows)


def fresh_power(n_sims):
    columns = ["quantitative", "largest", "sum", "qualitative"]
    rows = [[d.name, *rates(d, n_sims)[columns], kfold_rate(d, n_sims)] for d in FRESH]
    header = ["design", "quantitative", "largest slope", "sum of squares", "qualitative", "K-fold"]
    return header, with_mean(rows)


def fresh_size(n_sims):
    rows = [[d.name, *rates(d, 4 * n_sims, strength=0)] for d in FRESH]
    return ["design", *TESTS, "largest slope", "sum of squares"], with_mean(rows)


PARTS = {
    part.__name__: part for part in (varying, shi, signs, nulls, harmless, fresh_power, fresh_size)
}

if __name__ == "__main__":
    arguments = parse_arguments(__doc__, 500, list(PARTS))
    for name in arguments.only:
        publish(name, *PARTS[name](arguments.n_sims), arguments.write)

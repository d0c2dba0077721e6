"""Seeded property tests of the formula splitter."""

import random

import pytest
from helpers import make_trial

from hetest import HetTest
from hetest.design.terms._formula import split_formula


def expression(rng, depth=0):
    """Build code that may hold bars and tildes, but only inside brackets or strings."""
    quote = rng.choice("'\"")
    inside = "".join(
        rng.choices(["|", "~", "(", "]", "#", " ", "a", "é", "\\" + quote, "\\\\"], k=4)
    )
    if depth == 3 or rng.random() < 0.3:
        return rng.choice(["x", "âge", f"Q({quote}{inside}{quote})"])
    left, right = expression(rng, depth + 1), expression(rng, depth + 1)
    shapes = ["I({} | {})", "f({}, ~{})", "x[{} | {}]", "g({{{}: {}}})", "{} + {}"]
    return rng.choice(shapes).format(left, right)


@pytest.mark.parametrize("seed", range(5))
def test_the_parts_come_back(seed):
    rng = random.Random(seed)
    for _ in range(200):
        parts = tuple(expression(rng) for _ in range(3))
        gaps = rng.choices(["", " ", "\n", "\t", "  # | ~ '\n"], k=5)
        assert split_formula("{3}{0}{4}~{5}{1}{6}|{7}{2}".format(*parts, *gaps)) == parts


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4))
def test_a_mangled_formula_works_or_gets_our_own_error(seed):
    rng, data, outcomes = random.Random(seed), make_trial(60), set()
    for _ in range(250):
        text = list("y ~ A | np.log(age) + C(site) + Q('weight')")
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice("|~()[]'\"+-*/:.,=#\\\n 01é$")
        try:
            HetTest.from_formula("".join(text), data, nuisance="glm", propensity=0.5, folds=1)
            outcomes.add("worked")
        except ValueError as error:
            assert type(error).__module__ in ("builtins", "hetest.exceptions")
            assert str(error).endswith((".", "?"))
            outcomes.add("refused")
    assert outcomes == {"worked", "refused"}

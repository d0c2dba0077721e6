"""The manual's code, the docstrings' examples, the examples folder and the README's output."""

import doctest
import os
import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT

import hetest

PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ACTG = Path(os.environ.get("HETEST_ACTG175", ROOT.parent / "shared" / "data" / "ACTG175.txt"))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_code_blocks_run(page):
    namespace = {"__name__": "manual"}
    for block in PYTHON_BLOCK.findall(page.read_text("utf-8")):
        # These two are not dependencies; their blocks run where they are installed.
        if all(map(find_spec, re.findall(r"from (econml|doubleml)", block))):
            exec(compile(block, page.name, "exec"), namespace)
    assert any(
        isinstance(value, hetest.HetTestResults | pd.DataFrame) for value in namespace.values()
    )


def test_docstring_examples():
    failed, attempted = doctest.testmod(hetest.model)
    assert attempted and not failed


def test_the_readme_shows_the_true_output(monkeypatch, capsys):
    run_example("field_experiment.py", monkeypatch)
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    assert len(shown) > 500 and shown in capsys.readouterr().out


@pytest.mark.parametrize(
    "name, expected",
    [
        ("randomised_trial.py", "119 clusters"),
        ("observational_study.py", "63 outcomes missing"),
        ("colon_trial.py", "Lev+5FU: Yes, it is a benefit"),
        ("ab_test.py", "Offer the discount where days_since_signup <="),
    ],
)
def test_examples(name, expected, monkeypatch, capsys):
    run_example(name, monkeypatch)
    assert expected in capsys.readouterr().out


@pytest.mark.skipif(not ACTG.exists(), reason="set HETEST_ACTG175 to the ACTG 175 file")
def test_actg175(monkeypatch, capsys):
    example = run_example("actg175.py", monkeypatch, ACTG, "--draws", 2999)
    output = capsys.readouterr().out
    assert (
        "n = 1,938 of 2,139" in output and "2,139 rows" in output and Path("actg175.png").exists()
    )
    # From an independent, literal implementation with 3,000 draws.
    literal = {
        "arm means": [[0.05, 0.81, 0.28], [0.02, 0.46, 0.69]],
        "logistic": [[0.22, 0.82, 0.26], [0.12, 0.59, 0.69]],
    }
    for model, by_outcome in literal.items():
        lines = re.findall(rf"{model} +(\S+) +(\S+) +(\S+)", output)[::2]
        for line, expected in zip(lines, by_outcome, strict=True):
            assert list(map(float, line)) == pytest.approx(expected, abs=0.04)
    trial = example["read_trial"](ACTG)
    trial.rename(columns={"days": "time", "cens": "cid"}).to_csv("uci.csv", index=False)
    pd.testing.assert_frame_equal(example["read_trial"](Path("uci.csv")), trial)

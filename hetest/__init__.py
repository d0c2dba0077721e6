"""Tests of whether a treatment's effect varies between people, and whether it changes sign."""

import importlib
from types import ModuleType

from . import exceptions, nuisance, policy
from ._core import __version__
from .arms import het_test_arms
from .model import HetTest, het_test
from .report import citation
from .results import ArmsResults, HetTestResults, TargetingResults, load, summary_col

__all__ = [
    "ArmsResults",
    "HetTest",
    "HetTestResults",
    "TargetingResults",
    "__version__",
    "citation",
    "exceptions",
    "het_test",
    "het_test_arms",
    "load",
    "nuisance",
    "policy",
    "summary_col",
]


def __getattr__(name: str) -> ModuleType:
    # These two bring in scipy.stats and joblib, which most scripts never need.
    if name in ("comparators", "simulation"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

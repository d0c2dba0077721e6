"""Words, tables, plots and documents. In: `Findings`, which it never changes. Out: what is shown.

A `Wording` says how a fit's effects are put, and a `Verdict` what they show at one level. Whatever
draws is imported on first use, so that a script that only prints never loads matplotlib.
"""

import importlib
from typing import TYPE_CHECKING

from ._answers import pattern
from ._describe import describe_call, describe_setup
from ._names import Words
from ._paragraphs import citation, methods_paragraph, results_paragraph
from ._summary import notebook_table, side_by_side, summarise, summarise_targeting, verdicts_of
from ._tables import summary_frame
from ._targeting import Targeted
from ._verdict import Verdict
from ._wording import Wording

if TYPE_CHECKING:
    from ._report import write_manuscript, write_report
    from .plots._checks import plot_null, plot_overlap
    from .plots._decisions import plot_gain, plot_sensitivity
    from .plots._effects import plot_cate, plot_delta
    from .plots._forest import plot_forest
    from .plots._rules import plot_rule
    from .plots._survival import plot_survival
else:
    _DRAWN_IN = {
        "plot_null": ".plots._checks",
        "plot_overlap": ".plots._checks",
        "plot_cate": ".plots._effects",
        "plot_delta": ".plots._effects",
        "plot_forest": ".plots._forest",
        "plot_rule": ".plots._rules",
        "plot_gain": ".plots._decisions",
        "plot_sensitivity": ".plots._decisions",
        "plot_survival": ".plots._survival",
        "write_manuscript": "._report",
        "write_report": "._report",
    }

    def __getattr__(name: str) -> object:
        if name in _DRAWN_IN:
            return getattr(importlib.import_module(_DRAWN_IN[name], __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

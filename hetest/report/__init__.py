"""Words, tables, plots and documents. In: `Findings`, which it never changes. Out: what is shown.

A `Wording` says how a fit's effects are put, and a `Reading` what they show at one level. Whatever
draws is imported on first use, so that a script that only prints never loads matplotlib.
"""

import importlib
from typing import TYPE_CHECKING

from ._answers import pattern
from ._describe import describe_analysis, describe_call
from ._names import Words
from ._reading import Reading
from ._summary import notebook_table, side_by_side, summarise, summarise_arms
from ._tables import summary_frame
from ._wording import Wording

if TYPE_CHECKING:
    from ._plot_checks import plot_null, plot_overlap
    from ._plot_effects import plot_cate, plot_delta
    from ._plot_forest import plot_forest
    from ._plot_rules import plot_rule
    from ._report import write_report
else:
    _DRAWN_IN = {
        "plot_null": "._plot_checks",
        "plot_overlap": "._plot_checks",
        "plot_cate": "._plot_effects",
        "plot_delta": "._plot_effects",
        "plot_forest": "._plot_forest",
        "plot_rule": "._plot_rules",
        "write_report": "._report",
    }

    def __getattr__(name: str) -> object:
        if name in _DRAWN_IN:
            return getattr(importlib.import_module(_DRAWN_IN[name], __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

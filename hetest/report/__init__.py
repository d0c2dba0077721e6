"""Words, tables, plots and documents. In: `Findings`, which it never changes. Out: what is shown.

Whatever draws is imported on first use, so that a script that only prints never loads matplotlib.
"""

import importlib
from typing import TYPE_CHECKING

from ._describe import describe_analysis, describe_call
from ._summary import side_by_side, summarise, summary_frame

if TYPE_CHECKING:
    from ._html import write_report
    from ._plot_checks import plot_null, plot_overlap
    from ._plot_effects import plot_cate, plot_delta
    from ._plot_rules import plot_rule
else:

    def __getattr__(name: str) -> object:
        # The HTML report holds every plot, so its module has them all.
        if name.startswith("plot_") or name == "write_report":
            return getattr(importlib.import_module("._html", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

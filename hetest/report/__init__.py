"""Words, tables, plots and documents. In: `Findings`, which it never changes. Out: what is shown.

A `Wording` says how a fit's effects are put, and a `Verdict` what they show at one level. `plots`
and `documents` are imported on first use, so that a script that only prints never loads matplotlib.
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
    from . import documents, plots
else:

    def __getattr__(name: str) -> object:
        if name in ("documents", "plots"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Formula and table to clean arrays. The only place that knows Patsy and the table libraries.

In: `DesignOptions`, or scores with their modifiers. Out: a `Design`, which holds the `Sample`, its
`Totals`, the analyst's `Labels`, and a `ModifierReader` that reads new rows in the same way.
"""

from ._assemble import Design
from ._build import DesignOptions, design_from_formula, design_from_scores, designs_by_arm
from ._compiler import EvalEnv
from ._reader import ModifierReader
from ._treatment import Contrast

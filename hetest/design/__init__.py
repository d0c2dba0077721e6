"""Formula and table to clean arrays. The only place that knows Patsy and the table libraries.

In: `DesignOptions`, or scores with their modifiers. Out: a `Design`, which holds the `Sample`, its
`Totals`, the analyst's `Labels`, and a `ModifierReader` that reads new rows in the same way.
"""

from ._assemble import Design
from ._build import DesignOptions, design_from_formula, design_from_scores, designs_by_arm
from ._factors import Factors
from ._origin import read_column
from ._reader import ModifierReader
from ._treatment import Contrast
from .tables._metadata import value_labels, variable_labels
from .terms._compiler import EvalEnv

"""The one gate on what may be saved or reported. In: `Findings`. Out: those that may be shown.

It withholds small cells, counted in people, and whatever would give back a row. It is no formal
privacy guarantee. P-values are never changed.
"""

from ._gate import Gate, disclose, disclose_for_saving
from ._labels import round_grid, withheld_label
from ._people import People

"""Find out whether the analyst's own rule or basis treats each row on its own."""

from collections.abc import Callable

import numpy as np

from .._core import Variables

_PROBE_ROWS = 200  # few, since the rule is evaluated again for each modifier
_ONE_CHUNK = 2**18  # up to this many rows are always evaluated together


def reads_other_rows(
    evaluate: Callable[[Variables], np.ndarray], modifiers: Variables, name: str
) -> bool:
    """Compare its values, rows on the last axis, on some rows and on the lower halves of those."""
    rows = modifiers.take(slice(0, None, len(modifiers) // _PROBE_ROWS + 1))
    halves = (np.sort(np.argsort(item.values)[: len(rows) // 2]) for item in rows)
    try:
        together = evaluate(rows)
        found = not all(
            np.allclose(evaluate(rows.take(h)), together[..., h], 1e-9, 1e-12) for h in halves
        )
    except ValueError:  # it may need all the rows; if it is faulty, that shows when it is used
        found = True
    if found and (len(modifiers) > _ONE_CHUNK or not modifiers.complete):
        evaluate(modifiers.pilot())
        raise ValueError(
            f"{name} depends on other rows, and a Dask frame or so many rows are taken in parts. "
            "Write any median or other summary in it as a number."
        )
    return found

"""Sum up what decides a study's results, so that a checkpoint is not mixed with another's."""

import functools
import re
import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._core import Table
from ._scenario import Scenario


def of_design(scenario: Scenario, method: object, seed: int) -> int:
    """Return the mark that every checkpoint holds. Changing it would strand earlier files."""
    data = scenario.sample(200, rng=0).select_dtypes("number").round(6).to_csv()
    return _checksum(repr((data, scenario.formula, dict(scenario.options), method, seed)))


def of_settings(scenario: Scenario, method: object) -> int:
    """Look inside the options too, since a repr may leave out rules, cuts or array entries."""
    return _checksum(_spell_out([scenario.options, method], depth=8))


def of_data(data: Table) -> int:
    # Single precision, so that the last digits of another machine's exp() do not count.
    frame = pd.DataFrame(data)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("float"), "float32"))
    return zlib.crc32(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())


def _checksum(text: str) -> int:
    return zlib.crc32(re.sub(r" at 0x[0-9a-fA-F]+", "", text).encode())


def _spell_out(value: object, depth: int) -> str:
    if isinstance(value, np.ndarray | pd.Series):
        return repr(value.tolist())
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, Mapping):
        parts = [[key, item] for key, item in value.items()]
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif type(value).__module__.startswith("hetest.") and hasattr(value, "__dict__"):
        parts = [type(value).__name__, *map(list, vars(value).items())]
    else:
        return repr(value)
    return f"[{', '.join(_spell_out(part, depth - 1) for part in parts) if depth else ''}]"

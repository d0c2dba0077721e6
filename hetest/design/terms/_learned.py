"""The parts of a factor that learn from the fit's rows, and then treat any row alike."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy

SUMMARIES = frozenset(
    prefix + name
    for prefix in ("", "nan")
    for name in ("min", "max", "sum", "mean", "median", "std", "var", "quantile", "percentile")
) | {"average", "ptp"}


class Learned:
    state: Any = None  # None until it has seen rows


class Summary(Learned):
    """A call such as ``x.median()``, which keeps the value that it had on the fit's rows."""

    def __init__(self, gives_several: bool) -> None:
        self.gives_several = gives_several

    def __call__(self, compute: Callable[[], Any]) -> Any:
        if self.state is not None:
            return self.state
        value = compute()
        if self.gives_several or pd.api.types.is_scalar(value):
            if np.any(pd.isna(value)):
                raise ValueError("a summary in it is NaN; np.nanmedian and the like skip gaps")
            self.state = value
        return value


class Transform(Learned):
    """A stateful Patsy transform such as center(), in a form that can be pickled."""

    def __init__(self, factory: Any) -> None:
        self.factory = factory

    def learn(self, *args: Any, **kwargs: Any) -> None:
        # A NaN made by an inner function must cost one row, not the mean of all of them.
        if args and isinstance(args[0], pd.Series) and args[0].dtype.kind == "f":
            finite = np.isfinite(args[0])
            args = tuple(arg[finite] if isinstance(arg, pd.Series) else arg for arg in args)
        transform = self.factory()
        transform.memorize_chunk(*args, **kwargs)
        transform.memorize_finish()
        self.state = type(transform), vars(transform)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.state is None:
            self.learn(*args, **kwargs)
        transform = object.__new__(self.state[0])
        vars(transform).update(self.state[1])
        if isinstance(transform, patsy.splines.BS) and args:
            args = (_within_knots(args[0], transform._all_knots, kwargs), *args[1:])
        return transform.transform(*args, **kwargs)


def _within_knots(values: Any, knots: np.ndarray, given: dict[str, object]) -> Any:
    """Hold bs() level past the rows that it learned from; bounds that were given still refuse."""
    low = knots[0] if given.get("lower_bound") is None else -np.inf
    high = knots[-1] if given.get("upper_bound") is None else np.inf
    return np.where(np.isinf(values), values, np.clip(values, low, high))

"""Split rows for cross-fitting: by whole clusters, and evenly within each arm."""

from dataclasses import dataclass

import numpy as np

from .._core import stream

DEFAULT_FOLDS = 5  # customary for cross-fitting


@dataclass(frozen=True, eq=False)
class Folds:
    count: int | None  # None leaves the choice to the model
    seed: int
    treatment: np.ndarray | None = None
    clusters: np.ndarray | None = None
    repeats: int = 1  # copies of the rows, stacked, that must stay together

    def groups(self) -> np.ndarray | None:
        """Label the rows that must be left out together; None if each can go alone."""
        if self.clusters is None and self.repeats == 1:
            return None
        assert self.treatment is not None
        units = np.arange(len(self.treatment)) if self.clusters is None else self.clusters
        return np.tile(units, self.repeats)

    def labels(self) -> np.ndarray:
        assert self.treatment is not None
        units = np.arange(len(self.treatment)) if self.clusters is None else self.clusters
        count = self.count or DEFAULT_FOLDS
        if self.count is not None and count > units.max() + 1:
            raise ValueError(
                f"folds={count} is more than the {units.max() + 1} rows or clusters. Use fewer."
            )
        # Arms are told apart by the first row's, so that relabelling them keeps the folds.
        share = np.bincount(units, self.treatment == self.treatment[0]) / np.bincount(units)
        order = np.lexsort(
            (stream(self.seed, "folds").random(len(share)), np.ceil(share) + (share == 1))
        )
        place = np.empty(len(share), dtype=int)
        place[order] = np.arange(len(share))
        return np.tile((place % count)[units], self.repeats)

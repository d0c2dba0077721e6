"""Bootstrap multipliers: one for each unit, which is a row, a cluster or a random block."""

from dataclasses import dataclass, replace

import numpy as np

from .._core import Grouping, Sample, ScoredRows, Totals, scatter, stream
from ._options import FitOptions

LARGE_UNITS = 20_000  # past which a multiplier for each is slow
N_BLOCKS = 8192  # which adds an error of about 1% to the draws' spread
LARGE_CLUSTER = 0.005  # share of the weight
GROUP = 8  # draws come in groups, each from its own place in the stream
_SIGNS = np.where(np.arange(256)[:, None] >> np.arange(GROUP) & 1, 1.0, -1.0)
_IN_WORDS = {
    "rademacher": "random signs",
    "gaussian": "normal multipliers",
    "given": "given multipliers",
}


@dataclass(frozen=True, eq=False)
class Multipliers:
    kind: str
    seed: int
    n_units: int
    block_key: int | None = None  # set when units are random blocks
    given: np.ndarray | None = None
    leverage_factors: np.ndarray | None = None  # a factor for each unit
    shared: "SharedUnits | None" = None

    def __str__(self) -> str:
        name = _IN_WORDS[self.kind]
        return name if self.block_key is None else f"{name}, {self.n_units:,} blocks"

    def units(self, rows: ScoredRows) -> np.ndarray:
        positions = rows.clusters if self.shared is None else rows.keys
        if positions is None:
            positions = np.arange(rows.first_row, rows.first_row + len(rows))
        if self.block_key is None:
            return (
                positions if self.shared is None else np.searchsorted(self.shared.keys, positions)
            )
        return scatter(positions, self.block_key, self.n_units)

    def batch(self, start: int, stop: int, dtype: type = float) -> np.ndarray:
        """Return draws start to stop, shape (units, draws); `start` is a multiple of GROUP."""
        if self.given is not None:
            return np.array(self.given[start:stop].T, dtype=dtype, order="C")
        drawn = self._draw(start, stop, dtype)
        return (
            drawn
            if self.leverage_factors is None
            else drawn * self.leverage_factors.astype(dtype)[:, None]
        )

    def _draw(self, start: int, stop: int, dtype: type) -> np.ndarray:
        groups = range(start // GROUP, -(-stop // GROUP))
        if self.kind == "gaussian":
            shape = self.n_units, GROUP
            parts = [stream(self.seed, "multipliers", g).standard_normal(shape) for g in groups]
            return np.ascontiguousarray(np.hstack(parts)[:, : stop - start], dtype)
        words = -(-self.n_units // 8)
        bits = stream(self.seed, "multipliers").bit_generator
        bits.advance(groups.start * words)  # type: ignore[attr-defined]
        raw = np.asarray(bits.random_raw(len(groups) * words), dtype="<u8").view(np.uint8)
        bytes_by_unit = raw.reshape(len(groups), -1)[:, : self.n_units].T
        signs: np.ndarray = (
            _SIGNS.astype(dtype).take(bytes_by_unit, axis=0).reshape(self.n_units, -1)
        )
        return np.ascontiguousarray(signs[:, : stop - start])


@dataclass(frozen=True, eq=False)
class SharedUnits:
    """The units of several arms' comparisons, so that a control gets one multiplier in all."""

    count: int
    keys: np.ndarray  # sorted; empty if there are too many to get a multiplier each


def choose_multipliers(
    options: FitOptions,
    totals: Totals,
    rows: Sample | ScoredRows,
    most_units: int,
    shared: SharedUnits | None = None,
) -> Multipliers:
    n_units = totals.n_clusters or totals.n_rows
    kind = options.method.multipliers
    by_row, in_memory = not options.method.allows_blocks, rows.modifiers.complete
    if by_row and not in_memory:
        raise ValueError(
            "A multiplier for each row cannot run on a Dask frame. Use multipliers='auto'."
        )
    if kind == "given":
        return Multipliers(
            "given",
            options.rng,
            n_units,
            given=_by_unit(np.asarray(options.multipliers), totals, rows.clusters),
        )
    count = n_units if shared is None else shared.count
    any_count = in_memory or totals.n_clusters is not None
    units = units_for(count, options.rng, count if by_row else most_units, any_count=any_count)
    units = replace(units, kind=kind or units.kind, shared=shared)
    factors = _leverage_factors(units, totals.grouping)
    if options.method.corrects_for_centring and totals.n_clusters is None:
        factors *= totals.kish_size / max(totals.kish_size - 1, 1)
    return replace(units, leverage_factors=factors if np.any(factors != 1) else None)


def units_for(n_units: int, seed: int, most: int, *, any_count: bool) -> Multipliers:
    """Give each row or cluster a multiplier, or if they are many, each random block of them."""
    if n_units <= most and (any_count or most <= N_BLOCKS):
        return Multipliers("rademacher", seed, n_units)
    key = int(stream(seed, "blocks").integers(2**63))
    if most <= N_BLOCKS:  # blocks may then be small, and signs suit a heavy tail better
        return Multipliers("rademacher", seed, most, key)
    return Multipliers("gaussian", seed, N_BLOCKS, key)


def _leverage_factors(units: Multipliers, grouping: Grouping) -> np.ndarray:
    """Make up for how far a large cluster pulls the estimates, and so hides its own residual."""
    factors = np.full(units.n_units, grouping.df_correction)
    if grouping.shares is not None and grouping.sizes is not None and units.block_key is None:
        large = np.flatnonzero((grouping.shares > LARGE_CLUSTER) & (grouping.sizes > 1))
        places = large
        if units.shared is not None and grouping.keys is not None:
            places = np.searchsorted(units.shared.keys, grouping.keys[large])
        factors[places] /= 1 - grouping.shares[large]
    return factors


def _by_unit(given: np.ndarray, totals: Totals, clusters: np.ndarray | None) -> np.ndarray:
    if given.shape[1] == (totals.n_clusters or totals.n_rows):
        return given
    if clusters is None:
        raise ValueError(
            f"multipliers has {given.shape[1]:,} columns, but {totals.n_rows:,} rows are in use. "
            "Give shape (n_boot, nobs), counting rows after any are dropped."
        )
    if given.shape[1] == totals.n_rows:
        by_cluster = given[:, np.unique(clusters, return_index=True)[1]]
        if np.array_equal(by_cluster[:, clusters], given):
            return by_cluster
    raise ValueError(
        f"With cluster=, multipliers needs one column for each of the {totals.n_clusters:,} "
        "clusters in order of appearance, or one for each row that is constant within clusters."
    )

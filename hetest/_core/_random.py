"""Seeds and the separate random streams that grow from one."""

import numbers
import secrets

import numpy as np

from ._types import Seed

# A stream's place in this tuple is part of its seed: append, never reorder.
_STREAMS = (
    "folds",
    "learners",
    "multipliers",
    "blocks",
    "bands",
    "comparators",
    "redraws",
    "validation",
    "parts",
    "sparse",
)


def as_seed(rng: Seed) -> int:
    """Turn whatever SciPy takes as `rng` into a whole number that repeats the run."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**32, dtype=np.int64))
    try:
        return int(np.random.default_rng(rng).integers(2**32))
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be None, a whole number of at least 0 or a numpy Generator, not {rng!r}."
        ) from None


def stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    key = (_STREAMS.index(purpose), *index)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def scatter(positions: np.ndarray, key: int, n_blocks: int) -> np.ndarray:
    """Give each position a random block that does not depend on how rows are chunked."""
    # The SplitMix64 hash.
    mixed = positions.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(key)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    high = (mixed >> np.uint64(32)).astype(np.intp)
    return high - high // n_blocks * n_blocks  # which NumPy does much faster than %

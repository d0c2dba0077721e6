"""Let a Dask worker reuse freed memory for the length of a task.

Dask tells glibc to hand freed memory back to the system at once. Every temporary array is then
paged in afresh, which takes longer than the arithmetic on it.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

from ..._core import SharedSetting

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_DEFAULT_MMAP, _LARGEST_MMAP = 2**17, 2**25  # bytes; glibc's own first and last thresholds
_KEPT = 2**28  # bytes of freed memory; about a partition's temporaries


@contextlib.contextmanager
def _without_trimming() -> Iterator[None]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(_DEFAULT_MMAP))
    is_trimming = trim.isdigit() and mmap.isdigit() and int(trim) < _KEPT
    if not (is_trimming and platform.libc_ver()[0] == "glibc"):
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_TRIM_THRESHOLD, _KEPT)
    libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_MMAP)
    try:
        yield
    finally:
        libc.mallopt(_M_TRIM_THRESHOLD, int(trim))
        libc.mallopt(_M_MMAP_THRESHOLD, int(mmap))


reusing_memory = SharedSetting(_without_trimming)

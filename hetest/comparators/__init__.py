"""The other tests of heterogeneity that the paper compares with."""

from ._binned import gail_simon, range_test, unstructured
from ._common import ComparatorResult
from ._ridge import kernel_ridge, sample_split
from ._table import compare

__all__ = [
    "ComparatorResult",
    "compare",
    "gail_simon",
    "kernel_ridge",
    "range_test",
    "sample_split",
    "unstructured",
]

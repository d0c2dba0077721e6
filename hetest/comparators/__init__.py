"""Other tests of heterogeneity: those that the paper compares with, and the K-fold test."""

from ._binned import gail_simon, range_test, unstructured
from ._common import ComparatorResult
from ._kfold import kfold_personalisation
from ._ridge import kernel_ridge, sample_split
from ._table import compare

__all__ = [
    "ComparatorResult",
    "compare",
    "gail_simon",
    "kernel_ridge",
    "kfold_personalisation",
    "range_test",
    "sample_split",
    "unstructured",
]

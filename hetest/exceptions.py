"""The warnings and errors that are particular to hetest."""

from statsmodels.tools.sm_exceptions import ModelWarning

__all__ = [
    "CalibrationWarning",
    "CostLimitError",
    "DataWarning",
    "HetTestWarning",
    "OverlapWarning",
    "UnavailableError",
]


class HetTestWarning(ModelWarning):
    """Base of every warning that hetest gives."""


class DataWarning(HetTestWarning):
    """The data may not be coded as the analyst meant."""


class OverlapWarning(HetTestWarning):
    """Some rows had almost no chance of one arm, or of being observed."""


class CalibrationWarning(HetTestWarning):
    """The p-values may be too small for data like these."""


class CostLimitError(ValueError):
    """A request is past a stated limit on time or memory."""


class UnavailableError(ValueError, AttributeError):
    """Something needs the rows or the caller's functions, and these results lack them."""

"""The paper's simulation designs, a study runner, and power for a planned trial."""

from ._designs import MULTIVARIABLE_SETTINGS, SETTINGS, PaperSetting
from ._planning import power_curve
from ._scenario import Scenario
from ._study import Study, run_study

__all__ = [
    "MULTIVARIABLE_SETTINGS",
    "SETTINGS",
    "PaperSetting",
    "Scenario",
    "Study",
    "power_curve",
    "run_study",
]

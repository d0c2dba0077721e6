"""The plots. Importing them imports matplotlib."""

from ._axes import OFF_SCREEN
from ._checks import plot_null, plot_overlap
from ._decisions import plot_gain, plot_sensitivity
from ._effects import plot_cate, plot_delta
from ._forest import draw_forest, forest_limits, plot_forest
from ._rules import plot_rule
from ._survival import plot_survival

"""Predictions to a numerator and a denominator for each row.

In: a `Sample` and `ScoreOptions`. Out: `Scores`, with the checks of the weighting behind them.
"""

from ._baseline_risk import fit_baseline_risk
from ._options import ScoreOptions
from ._scores import Scores, compute_scores, given_scores

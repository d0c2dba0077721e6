"""Scores and policy classes to statistics, null draws, p-values and bounds. Private.

Inside, every statistic is turned so that larger is more extreme; the negative test gets the
paper's sign back only in its results.
"""

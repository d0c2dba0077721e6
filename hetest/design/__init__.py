"""Formula and data frame to clean arrays. Private; the only place that knows Patsy."""

"""The problem, its traced form, the metric, and evaluated points."""

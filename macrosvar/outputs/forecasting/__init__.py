"""Running a VAR forward: forecasts and their conditions, scores, and replicated data."""

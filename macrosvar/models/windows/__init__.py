"""A VAR estimated on rolling windows."""

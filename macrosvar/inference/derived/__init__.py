"""A sweep and its starts, derived from a NumPyro density."""

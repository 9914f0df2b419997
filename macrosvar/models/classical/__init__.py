"""Least-squares companions of a VAR: local projections, and the usual tests of its lags."""

"""Bayesian model averaging over the regressors of a linear regression."""

from macrosvar.models.bma.model import BMA

__all__ = ["BMA"]

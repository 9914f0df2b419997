"""The global VAR with factor stochastic volatility of Pfarrhofer and Stelzer (2021)."""

from macrosvar.models.factor_gvar.model import FactorGVAR
from macrosvar.models.factor_gvar.prior import FactorPrior

__all__ = ["FactorGVAR", "FactorPrior"]

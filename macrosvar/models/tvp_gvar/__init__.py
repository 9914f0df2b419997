"""The global VAR with drifting coefficients and stochastic volatility."""

from macrosvar.models.tvp_gvar.model import TVPGVAR
from macrosvar.models.tvp_gvar.priors import FixedDrift, LearnedDrift, TrainingSample

__all__ = ["TVPGVAR", "FixedDrift", "LearnedDrift", "TrainingSample"]

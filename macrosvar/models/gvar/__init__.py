"""The Bayesian global VAR, and the country layout and stacking that every global VAR shares."""

from macrosvar.models.gvar.model import GVAR
from macrosvar.models.gvar.priors import GVARPrior
from macrosvar.models.gvar.units import GlobalUnit

__all__ = ["GVAR", "GVARPrior", "GlobalUnit"]

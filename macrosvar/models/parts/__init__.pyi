from .coefficients import CoefficientPrior as CoefficientPrior
from .coefficients import Coefficients as Coefficients
from .coefficients import Hierarchy as Hierarchy
from .sites import Shrunk as Shrunk
from .sites import Volatilities as Volatilities

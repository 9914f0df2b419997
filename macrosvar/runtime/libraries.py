"""NumPyro, BlackJAX and parts of SciPy, imported on first use.

A program from the cache is not traced, so a script that is run again needs none of them. Take them from here, and
use them inside functions only.
"""

from typing import TYPE_CHECKING

from macrosvar.runtime.importing import Deferred

if TYPE_CHECKING:
    import blackjax as blackjax
    import numpyro as numpyro
    from blackjax.adaptation.step_size import DualAveragingAdaptationState as DualAveragingAdaptationState
    from blackjax.adaptation.step_size import dual_averaging_adaptation as dual_averaging_adaptation
    from blackjax.base import SamplingAlgorithm as SamplingAlgorithm
    from numpyro import distributions as distributions
    from numpyro import handlers as handlers
    from numpyro.distributions import Distribution as Distribution
    from numpyro.distributions import constraints as constraints
    from numpyro.distributions import transforms as transforms
    from numpyro.distributions.constraints import Constraint as Constraint
    from numpyro.distributions.transforms import biject_to as biject_to
    from numpyro.infer.util import log_density as log_density
    from scipy import optimize as optimize
    from scipy import special as special
else:
    blackjax = Deferred("blackjax")
    numpyro = Deferred("numpyro")
    dual_averaging_adaptation = Deferred("blackjax.adaptation.step_size", "dual_averaging_adaptation")
    DualAveragingAdaptationState = Deferred("blackjax.adaptation.step_size", "DualAveragingAdaptationState")
    SamplingAlgorithm = Deferred("blackjax.base", "SamplingAlgorithm")
    distributions = Deferred("numpyro.distributions")
    handlers = Deferred("numpyro.handlers")
    Distribution = Deferred("numpyro.distributions", "Distribution")
    constraints = Deferred("numpyro.distributions.constraints")
    transforms = Deferred("numpyro.distributions.transforms")
    Constraint = Deferred("numpyro.distributions.constraints", "Constraint")
    biject_to = Deferred("numpyro.distributions.transforms", "biject_to")
    log_density = Deferred("numpyro.infer.util", "log_density")
    optimize = Deferred("scipy.optimize")
    special = Deferred("scipy.special")

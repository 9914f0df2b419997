"""The outputs of a global VAR whose equations each have their own error."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate
from macrosvar.kernels.system import LinearSystem
from macrosvar.models.gvar.base import volatility_paths
from macrosvar.results.stability import GlobalFit
from macrosvar.structure.labels import Selection


class GVARFit(GlobalFit, name="gvar"):
    """The fit of a `GVAR`."""

    def volatility(
        self, variables: Selection | None = None, *, relative: bool = False, reduced_form: bool = False
    ) -> Estimate:
        """The sd of each equation's own error, by ``date`` and ``response``; if ``relative``, over its mean.

        That is the part which the errors of the country's earlier series do not explain. With ``reduced_form`` it is
        the sd of the variable's whole one-step forecast error, given that date's coefficients.
        """
        if "log_variance" not in self.posterior:
            raise SpecificationError('This model has constant variances: see fit["variance"].')
        structure = self._systems.structure
        rows = structure.variables.positions(variables)
        if reduced_form:
            dates, shared = range(len(structure.dates)), (np.array(rows),)
            sds = np.stack([self._systems.at(date).map(_forecast_sds, shared=shared) for date in dates], axis=1)
            return volatility_paths(self, rows, sds, relative)
        variance = np.exp(self._pooled("log_variance")[..., rows].astype(float)) + structure.constants["floor"][rows]
        return volatility_paths(self, rows, np.sqrt(variance), relative)


def _forecast_sds(system: LinearSystem, rows: Int[Array, " row"]) -> Float[Array, " row"]:
    return jnp.linalg.norm(system.solver()(system.factor)[rows], axis=1)

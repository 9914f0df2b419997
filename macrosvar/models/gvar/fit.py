"""The outputs of a global VAR whose equations each have their own error."""

import numpy as np

from macrosvar.errors import SpecificationError
from macrosvar.estimates.estimate import Estimate
from macrosvar.models.gvar.base import volatility_paths
from macrosvar.results.stability import GlobalFit
from macrosvar.structure.labels import Selection


class GVARFit(GlobalFit, name="gvar"):
    """The fit of a `GVAR`."""

    def volatility(self, variables: Selection | None = None, *, relative: bool = False) -> Estimate:
        """The sd of each equation's own error, by ``date`` and ``response``; if ``relative``, over its mean.

        That is the part which the errors of the country's earlier series do not explain.
        """
        if "log_variance" not in self.posterior:
            raise SpecificationError('This model has constant variances: see fit["variance"].')
        structure = self._systems.structure
        rows = structure.variables.positions(variables)
        variance = np.exp(self._pooled("log_variance")[..., rows].astype(float)) + structure.constants["floor"][rows]
        return volatility_paths(self, rows, np.sqrt(variance), relative)

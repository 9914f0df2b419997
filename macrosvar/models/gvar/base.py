"""What the global VARs share as models."""

from typing import Any, ClassVar

from macrosvar.models.base import Model
from macrosvar.results.fit import Fit
from macrosvar.results.stability import GlobalFit


class GlobalModel(Model):
    """A model whose fit reports the share of unstable draws. ``fit_class`` is `GlobalFit` or a subclass of it."""

    fit_class: ClassVar[type[Fit]] = GlobalFit
    _roots_drift: bool = False  # true with drifting coefficients or yearly weights

    def _fit(self, *arguments: Any, **options: Any) -> Fit:
        fit = super()._fit(*arguments, **options)
        return fit._with_stability(self._roots_drift) if isinstance(fit, GlobalFit) else fit

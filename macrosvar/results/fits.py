"""The fits of many models, side by side."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from macrosvar.errors import MacroSVARError, SpecificationError, unknown
from macrosvar.estimates.display import ShownAsText
from macrosvar.estimates.estimate import Estimate
from macrosvar.estimates.summary import DEFAULT_PROB
from macrosvar.results.fit import Fit
from macrosvar.results.saving import title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Quantity = str | Callable[[Fit], Estimate]


class _NoFit(SpecificationError, KeyError):
    __str__ = Exception.__str__  # a KeyError would quote the message


class Fits(Mapping[Any, Fit], ShownAsText):
    """The fits from `sample_many`, by name, in the order of the models.

    Attributes
    ----------
    errors
        The error of each model that has no fit.
    """

    def __init__(self, fits: Mapping[Any, Fit], errors: Mapping[Any, Exception]) -> None:
        self._fits, self.errors = dict(fits), dict(errors)

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.errors:
            raise _NoFit(f"{name!r} has no fit. {self.errors[name]}") from self.errors[name]
        if name not in self._fits:
            raise _NoFit(str(unknown("model", name, self._fits)))
        return self._fits[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self, quantity: Quantity | None = None, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """One table, whose first level of rows is ``model``.

        Parameters
        ----------
        quantity
            A parameter's name, or a function from a fit to an `Estimate`, such as
            ``lambda fit: fit.identify(scheme).irf(20)``. By default each fit's own summary.
        """
        if quantity is None:
            tables = self._each(lambda fit: fit.summary(prob=prob).rename_axis("parameter"))
        else:
            tables = {name: estimate.summary(prob) for name, estimate in self._estimates(quantity).items()}
        if len({tuple(table.index.names) for table in tables.values()}) > 1:
            raise SpecificationError("The models' estimates have different dimensions. Select the same ones in each.")
        return pd.concat(tables.values(), keys=[_flat(name) for name in tables], names=["model"])

    def plot(self, quantity: Quantity, **options: Any) -> "Figure":
        """Overlay the models' estimates. ``quantity`` is as in `summary`; the rest as in `Estimate.plot`."""
        (label, first), *others = ((str(_flat(name)), one) for name, one in self._estimates(quantity).items())
        return first.plot(compare=dict(others), label=label, **options)

    def _estimates(self, quantity: Quantity) -> dict[Any, Estimate]:
        if not isinstance(quantity, str) and not callable(quantity):
            raise SpecificationError(f"quantity is a parameter's name or a function of a fit, not {quantity!r}.")
        estimates = self._each(quantity if callable(quantity) else lambda fit: fit[quantity])
        for estimate in estimates.values():
            if not isinstance(estimate, Estimate):
                raise SpecificationError(f"The function must return an Estimate, not a {type(estimate).__name__}.")
        return estimates

    def _each(self, function: Callable[[Fit], Any]) -> dict[Any, Any]:
        if not self._fits:
            raise SpecificationError("No model has a fit. See .errors.")
        results = {}
        for name, fit in self._fits.items():
            try:
                results[name] = function(fit)
            except MacroSVARError as error:
                error.args = (f"{name}: {error}",)
                raise
        return results

    def __repr__(self) -> str:
        lines = [f"  {name}: {title(fit.attrs)}" for name, fit in self._fits.items()]
        lines += [f"  {name}: no fit. {type(error).__name__}: {error}" for name, error in self.errors.items()]
        return "\n".join([f"Fits of {len(self)} of {len(lines)} models", *lines])


def _flat(name: Hashable) -> Hashable:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else name

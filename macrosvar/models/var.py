"""The base of VARs whose draws hold reduced-form coefficients and a covariance."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import lax

from macrosvar.errors import DataError, SpecificationError, listing, warn
from macrosvar.inference.chunks import Sampler
from macrosvar.inference.composition import Position
from macrosvar.inference.runner import Output
from macrosvar.models import own
from macrosvar.models.base import Model
from macrosvar.models.parts.design import ar_variances
from macrosvar.models.parts.outside import Arrays, by_chain, named_arrays
from macrosvar.models.parts.reduced_form import DIMS, Exogenous, VARForm, free_mask, set_up
from macrosvar.results.continuation import is_shipped
from macrosvar.results.fit import Fit
from macrosvar.runs.checking import check_convergence
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.precision import float64
from macrosvar.structure.form import Structure

_SINGLE_PRECISION = 1e-4  # how far from symmetric NumPyro's default precision may leave a correlation


class VARModel(Model):
    """A base for your own VAR, ``y = x B' + errors``. Its `density` is enough.

    The draws must hold B as ``coefficients`` and the errors' ``covariance``, sampled or deterministic. Every scheme
    and output then works, and saved results open without your code. ``data`` is a dict, to which a subclass may add:
    ``y`` (dates by series), ``x`` (all series at lag 1, then at lag 2, ..., then the constant, trend and exogenous
    series) and ``scales``, the residual sd of each series' own autoregression. ``exogenous`` is a table matched by
    date, or names of columns of ``data``.
    """

    dims: Mapping[str, tuple[str, ...]] = DIMS
    structure: Structure

    def __init__(
        self,
        data: pd.DataFrame,
        lags: int,
        *,
        exogenous: Exogenous = None,
        constant: bool = True,
        trend: bool = False,
    ) -> None:
        design, coords, self.structure = set_up(data, lags, exogenous, constant, trend)
        self.data = {"y": design.y, "x": design.x, "scales": ar_variances(design.observations, design.lags) ** 0.5}
        self.coords = coords | {"date": self.structure.dates.rename("date")}

    def fit_from(self, samples: Any) -> Fit:
        """A fit with every scheme and output, from another sampler's draws. It warns if they have not converged.

        Parameters
        ----------
        samples
            NumPyro's ``MCMC`` after its run, an ArviZ object, or a dict of arrays by draw or by chain and draw. They
            must hold ``coefficients`` and ``covariance``, or the sites from which the density computes those.
        """
        given, statistics = named_arrays(samples)
        shapes: dict[str, tuple[int, ...]] = self._needed()
        if shapes and shapes.keys() <= given.keys():
            draws = by_chain(given, shapes, self.dims, self.coords)
        else:
            draws = self._recorded(given)
        self._check_reduced_form(draws)
        chains, count = next(iter(draws.values())).shape[:2]
        fit = self._fit(Output(draws, statistics), {"method": "outside", "draws": count, "chains": chains})
        check_convergence(self, fit)
        return fit

    def _needed(self) -> dict[str, tuple[int, ...]]:
        """The shapes of what the outputs read, unless a subclass has another form."""
        if not isinstance(getattr(self.structure, "form", None), VARForm):
            return {}
        return {name: tuple(len(self.coords[axis]) for axis in axes) for name, axes in DIMS.items()}

    @float64()
    def _recorded(self, given: Mapping[str, Any]) -> Arrays:
        """What the model records at given draws of its latent sites."""
        sampler = self._samplers()["gibbs"]
        shapes = {name: value.shape for name, value in own.shapes_of(sampler, self.data)[0].items()}
        if absent := [name for name in shapes if name not in given]:
            lacking = [name for name in self._needed() if name not in given]
            raise SpecificationError(f"The samples lack {listing(dict.fromkeys(lacking + absent))}.")
        draws = by_chain(given, shapes, self.dims, self.coords)

        def record(data: Any, positions: Mapping[str, Any]) -> Position:
            return lax.map(jax.vmap(lambda position: sampler.record(jax.random.key(0), position, data)), positions)

        recorded = compiled(record)(self.data, {name: draws[name] for name in shapes})
        if problem := self._unfit_for_outputs({name: value.shape[2:] for name, value in recorded.items()}):
            raise SpecificationError(problem)
        return draws | {name: np.asarray(value) for name, value in recorded.items()}

    def _check_reduced_form(self, draws: Arrays) -> None:
        if not self._needed():
            return
        covariance, (n, k) = draws["covariance"], self._needed()["coefficients"]
        sds = np.sqrt(np.abs(np.diagonal(covariance, axis1=2, axis2=3))).clip(np.finfo(float).tiny ** 0.5)
        scaled = covariance / sds[..., None] / sds[..., None, :]
        if np.abs(scaled - scaled.mT).max() > _SINGLE_PRECISION or np.linalg.eigvalsh(scaled).min() <= 0:
            raise DataError("Some draws of 'covariance' are not symmetric and positive definite. Is it a factor?")
        if draws["coefficients"][:, :, ~free_mask(n, k, self.structure.lags, len(self.structure.foreign_block))].any():
            raise DataError("The draws give domestic lags a part in the foreign equations, where the model has zeros.")

    def _unfit_for_outputs(self, recorded: Mapping[str, tuple[int, ...]]) -> str | None:
        for name, shape in self._needed().items():
            if name not in recorded:
                return (
                    f"{type(self).__name__} records no {name!r}, which every scheme and output needs. Give a site that "
                    f'name, or add numpyro.deterministic("{name}", ...) to the density. It records {listing(recorded)}.'
                )
            if recorded[name] != shape:
                return f"{name!r} must have the shape {shape}, {' by '.join(DIMS[name])}, and has {recorded[name]}."
        return None

    def _check_ready(self, sampler: Sampler) -> None:
        super()._check_ready(sampler)
        if is_shipped(type(self)):
            return
        recorded = {name: value.shape for name, value in own.shapes_of(sampler, self.data)[1].items()}
        if problem := self._unfit_for_outputs(recorded):
            if self._derives("sweep") or self._derives("initial"):
                raise SpecificationError(problem)
            warn(problem)

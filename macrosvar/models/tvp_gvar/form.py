"""From the sampler's standardised slots to labelled coefficients in the data's units, and on to the global system."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.errors import DataError
from macrosvar.inference.composition import Position
from macrosvar.kernels import random
from macrosvar.kernels.system import LinearSystem
from macrosvar.kernels.volatility import advance_volatility
from macrosvar.models.gvar.layout import Layout
from macrosvar.models.gvar.stacking import stack_triangular
from macrosvar.models.parts.design import moves
from macrosvar.models.tvp_gvar.design import Scaling
from macrosvar.models.tvp_gvar.priors import DriftPrior
from macrosvar.models.tvp_gvar.sampler import Equations, coefficients
from macrosvar.structure.form import Form, Reads, Values

Labelled = Float[Array, "*date equation regressor"]


class TVPData(NamedTuple):
    equations: Equations
    scaling: Scaling


def prepare(layout: Layout, prior: DriftPrior) -> TVPData:
    """The equations in the units that the prior is stated in, with that prior."""
    if len(flat := np.flatnonzero(np.ptp(layout.y, axis=0) == 0)):
        raise DataError(f"{layout.variables.names[flat[0]]!r} is constant after its first lags. Leave it out.")
    design = prior.design(layout)
    floor = (prior.volatility_floor * np.nanmedian(moves(design.y), axis=0)) ** 2
    priors = *prior.coefficients_priors(design), prior.volatility_prior()
    return TVPData(Equations(design.y, design.x.transpose(1, 2, 0), design.x, floor, *priors), design.scaling)


def record(key: PRNGKeyArray, position: Position, data: TVPData, paths: str = "float32") -> Position:
    """A draw in the data's units. The paths, nearly all of a fit's size, are kept as the type ``paths``."""
    scaling = data.scaling

    def labelled(slots: Float[Array, "*date slot equation"]) -> Labelled:
        return slots[..., scaling.slot, jnp.arange(len(scaling.slot))[:, None]] * scaling.ratio

    def uncentred(slots: Float[Array, "*date slot equation"]) -> Labelled:
        shifted = _on_regressors(labelled(slots), scaling._asdict())
        return shifted + scaling.y_mean[:, None] * scaling.constant

    log_scale = 2 * jnp.log(scaling.y_sd)
    learned = [f"{kind}_{name}" for kind in ("initial", "drift") for name in ("shrinkage", "shape")]
    return {
        "coefficients": uncentred(coefficients(position)).astype(paths),
        "log_variance": (position["log_variance"] + log_scale).astype(paths),
        "initial": uncentred(position["initial"]),
        "drift_sd": jnp.abs(labelled(position["drift"])),
        "mu": position["mu"] + log_scale,
        "phi": position["phi"],
        "sigma": position["sigma"],
    } | {name: position[name][0] for name in learned if name in position}


def _on_regressors(values: Labelled, scaling: Values) -> Labelled:
    """Coefficients on centred regressors, or on their changes, as coefficients on the regressors themselves."""
    if scaling.get("changes") is not None:
        values = jnp.einsum("erk,...ek->...er", scaling["changes"], values)
    return values - (values * scaling["x_mean"]).sum(axis=-1, keepdims=True) * scaling["constant"]


@dataclass(frozen=True)
class DriftingForm(Form, name="tvp_gvar"):
    """The stacked triangular country models at one date. The constants are the layout's, those of `Scaling` that
    `_on_regressors` reads, and ``floor``, which is added to each error variance.
    """

    def reads(self) -> Reads:
        return Reads(dated=("coefficients", "log_variance"), paths=("drift_sd", "mu", "phi", "sigma"))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        sds = jnp.sqrt(jnp.exp(draw["log_variance"]) + constants["floor"])
        return stack_triangular(draw["coefficients"], sds, constants, date)

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        sds = jnp.sqrt(jnp.exp(draw["log_variance"]).mean(axis=0) + constants["floor"])
        return stack_triangular(draw["coefficients"].mean(axis=0), sds, constants, None)

    def advance(self, key: PRNGKeyArray, draw: Values, constants: Values) -> Values:
        keys = jax.random.split(key)
        steps = draw["drift_sd"] * random.normal(keys[0], draw["drift_sd"].shape)
        return {
            "coefficients": draw["coefficients"] + _on_regressors(steps, constants),
            "log_variance": advance_volatility(keys[1], draw["log_variance"], draw["mu"], draw["phi"], draw["sigma"]),
        }

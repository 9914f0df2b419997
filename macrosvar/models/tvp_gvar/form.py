"""From the sampler's standardised slots to labelled coefficients in the data's units, and on to the global system."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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
from macrosvar.models.tvp_gvar import sampler
from macrosvar.models.tvp_gvar.priors import DriftPrior
from macrosvar.models.tvp_gvar.sampler import Equations
from macrosvar.structure.form import Form, Reads, Values

Labelled = Float[Array, "*date equation regressor"]


class Scaling(NamedTuple):
    """How the sampler's equations come from the layout's.

    It sees ``(y - y_mean) / y_sd`` and ``(x - x_mean) ratio / y_sd``; ``ratio`` is zero for a regressor that an
    equation lacks, and ``constant`` is one at the constant.
    """

    slot: Int[Any, "equation regressor"]
    ratio: Float[Any, "equation regressor"]
    x_mean: Float[Any, "equation regressor"]
    y_mean: Float[Any, " equation"]
    y_sd: Float[Any, " equation"]
    constant: Float[Any, " regressor"]


class TVPData(NamedTuple):
    equations: Equations
    scaling: Scaling


def prepare(layout: Layout, prior: DriftPrior) -> TVPData:
    """Standardise each equation if the prior says so, and move its regressors to the first slots."""
    y, x, mask = layout.y, layout.x, layout.mask
    constant = np.array(layout.regressors) == "constant"
    if len(flat := np.flatnonzero(np.ptp(y, axis=0) == 0)):
        raise DataError(f"{layout.variables.names[flat[0]]!r} is constant after its first lags. Leave it out.")
    centred = prior.standardize and constant.any()
    y_mean, x_mean = y.mean(axis=0) * centred, x.mean(axis=1) * ~constant * centred
    y, x = y - y_mean, x - x_mean[:, None]
    y_sd, x_sd = np.sqrt((y**2).mean(axis=0)), np.sqrt((x**2).mean(axis=1))
    if len(empty := np.argwhere(mask & (x_sd <= 1e-12 * np.abs(x_mean)))):
        name, regressor = layout.variables.names[empty[0, 0]], layout.regressors[empty[0, 1]]
        raise DataError(f"{regressor!r} never moves in the equation of {name!r}. Leave that series out.")
    y_sd, x_sd = np.where(prior.standardize, y_sd, 1), np.where(mask & prior.standardize, x_sd, 1)

    floor = (prior.volatility_floor * np.nanmedian(moves(y / y_sd), axis=0)) ** 2
    order = np.argsort(~mask, axis=1, kind="stable")[:, : mask.sum(axis=1).max()]
    packed = np.take_along_axis(x / x_sd[:, None], order[:, None], axis=2)
    free, triangular = (np.take_along_axis(one, order, axis=1).T for one in (mask, layout.kinds == "triangular"))
    priors = *prior.coefficients_priors(free, triangular), prior.volatility_prior()
    slot = np.where(mask, mask.cumsum(axis=1) - 1, 0)
    scaling = slot, mask * y_sd[:, None] / x_sd, x_mean, y_mean, y_sd, constant.astype(float)
    return TVPData(Equations(y / y_sd, packed.transpose(1, 2, 0), packed, floor, *priors), Scaling(*scaling))


def record(key: PRNGKeyArray, position: Position, data: TVPData) -> Position:
    """A draw in the data's units. The paths, nearly all of a fit's size, are kept in single precision."""
    scaling = data.scaling

    def labelled(slots: Float[Array, "*date slot equation"]) -> Labelled:
        return slots[..., scaling.slot, jnp.arange(len(scaling.slot))[:, None]] * scaling.ratio

    def uncentred(slots: Float[Array, "*date slot equation"]) -> Labelled:
        shifted = _uncentre(labelled(slots), scaling.x_mean, scaling.constant)
        return shifted + scaling.y_mean[:, None] * scaling.constant

    log_scale = 2 * jnp.log(scaling.y_sd)
    learned = [f"{kind}_{name}" for kind in ("initial", "drift") for name in ("shrinkage", "shape")]
    return {
        "coefficients": uncentred(sampler.coefficients(position)).astype(jnp.float32),
        "log_variance": (position["log_variance"] + log_scale).astype(jnp.float32),
        "initial": uncentred(position["initial"]),
        "drift_sd": jnp.abs(labelled(position["drift"])),
        "mu": position["mu"] + log_scale,
        "phi": position["phi"],
        "sigma": position["sigma"],
    } | {name: position[name][0] for name in learned if name in position}


def _uncentre(values: Labelled, x_mean: Labelled, constant: Float[Array, " regressor"]) -> Labelled:
    """Coefficients on centred regressors as coefficients on the regressors themselves."""
    return values - (values * x_mean).sum(axis=-1, keepdims=True) * constant


@dataclass(frozen=True)
class DriftingForm(Form, name="tvp_gvar"):
    """The stacked triangular country models at one date. The constants are the layout's, two of `Scaling`, and
    ``floor``, which is added to each error variance.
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
            "coefficients": draw["coefficients"] + _uncentre(steps, constants["x_mean"], constants["constant"]),
            "log_variance": advance_volatility(keys[1], draw["log_variance"], draw["mu"], draw["phi"], draw["sigma"]),
        }

"""The volatility and shrinkage kernels as parts of a model: their sites of a density, and their block of a sweep."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.errors import CannotDraw
from macrosvar.inference.composition import Block, Position, described
from macrosvar.inference.sites import Law, joint_sites, supplied
from macrosvar.kernels import random
from macrosvar.kernels.shrinkage import SMALLEST_SHAPE, coefficient_log_prob
from macrosvar.kernels.volatility import Volatility, VolatilityPrior, draw_volatility
from macrosvar.runtime.libraries import Constraint, constraints, distributions, numpyro


class Volatilities(NamedTuple):
    """Stochastic volatility: AR(1) log-variances for ``series`` independent errors at ``dates`` dates.

    The sites are ``log_variance`` (date by series), ``mu``, ``phi`` and ``sigma``, each after ``prefix``.
    """

    dates: int
    series: int
    prior: VolatilityPrior = VolatilityPrior()
    prefix: str = ""

    def sites(self) -> Float[Array, "date series"]:
        """Call it in a density. It returns the log-variances."""
        return volatility_sites(self.prior, self.dates, self.series, self.prefix).log_variance

    def start(self) -> Position:
        """First values, for an ``initial`` of your own."""
        return _named(self.prefix, self.prior.start(jnp.zeros(self.series) + self.prior.mu_mean, self.dates))

    def block(self, errors: Callable[[Position], Float[Array, "date series"]]) -> Block:
        """The move of all four sites. ``errors(position)`` must be what the density takes to be N(0, exp(h))."""

        def draw(key: PRNGKeyArray, position: Position) -> Position:
            state = _state(self.prefix, position)
            return _named(self.prefix, draw_volatility(key, state, errors(position), self.prior))

        return described(draw, "stochastic volatility")


class Shrunk(NamedTuple):
    """The site ``name``, under a `Hierarchy` such as `Horseshoe`, and the sites of its hyperparameters."""

    name: str
    prior: Any

    def sites(self) -> Float[Array, "*shape"]:
        """Call it in a density. It returns the coefficients."""
        return shrinkage_sites(self.prior, self.name, padded=False)

    def start(self) -> Position:
        """First values of the hyperparameters, for an ``initial`` of your own."""
        return dict(self.prior.start())

    def block(self) -> Block:
        """The move of the hyperparameters. The coefficients' own conditional is normal if their likelihood is."""
        about = f"the hyperparameters of {type(self.prior).__name__}"
        return described(lambda key, position: self.prior.draw(key, position, position[self.name]), about)


def flat_site(name: str, shape: tuple[int, ...], support: "Constraint | None" = None) -> Array:
    """A latent site whose density a factor supplies. By default it is real."""
    return jnp.asarray(numpyro.sample(name, Law(name, shape, constraints.real if support is None else support)))


def normal_site(name: str, shape: tuple[int, ...], sd: Float[Array, ""]) -> Array:
    """Independent normals with mean zero."""
    return jnp.asarray(numpyro.sample(name, distributions.Normal(0.0, sd).expand(shape).to_event()))


def walk_site(name: str, shape: tuple[int, ...]) -> Array:
    """Random walks from zero along the first axis, with standard normal steps."""

    def density(walk: Array) -> Float[Array, ""]:
        return stats.norm.logpdf(jnp.diff(walk, axis=0, prepend=0)).sum()

    law = Law(name, shape, constraints.real, density, lambda key: random.normal(key, shape).cumsum(axis=0))
    return jnp.asarray(numpyro.sample(name, law))


def volatility_supports() -> Volatility:
    return Volatility(constraints.real, constraints.real, constraints.interval(-1.0, 1.0), constraints.positive)


def volatility_sites(prior: VolatilityPrior, dates: int, series: int, prefix: str = "") -> Volatility:
    """Sites named ``prefix`` plus the fields of `Volatility`, under ``prior``, whose levels must not be fixed."""
    values = joint_sites(
        prefix + "volatility_prior",
        Volatilities(dates, series, prior, prefix).start(),
        _named(prefix, volatility_supports()),
        lambda values: prior.log_prob(_state(prefix, values)).sum(),
        lambda key: _named(prefix, prior.sample(key, dates, series)),
    )
    return _state(prefix, values)


def hyperparameter_sites(prior: Any, name: str) -> Position:
    """The sites of a `Hierarchy`'s entries, with their density as the factor ``name``."""
    start, prefix, own = prior.start(), getattr(prior, "prefix", ""), getattr(prior, "supports", {})
    usual = {"pooled_mean": constraints.real, "shape": constraints.greater_than(SMALLEST_SHAPE)}
    supports = {entry: (usual | own).get(entry.removeprefix(prefix), constraints.positive) for entry in start}
    return joint_sites(name, start, supports, prior.log_prob, prior.sample) if start else {}


def shrinkage_sites(prior: Any, name: str, padded: bool = True) -> Array:
    """Sites for the prior's entries and for the coefficients ``name``, which it returns with padding set to zero.

    Padding is standard normal in the density, which keeps it proper. If ``padded``, it is drawn as zero, as a sweep
    by hand keeps it.
    """
    position, shape = hyperparameter_sites(prior, name + "_prior"), prior.free.shape
    mean, variance = prior.moments(position)
    centre, sd = jnp.where(prior.free, mean, 0), jnp.sqrt(jnp.where(prior.free, variance, float(not padded)))

    def density(values: Array) -> Float[Array, ""]:
        return coefficient_log_prob(prior, position, values) + jnp.where(prior.free, 0, stats.norm.logpdf(values)).sum()

    law = Law(name, shape, constraints.real, density, lambda key: centre + sd * random.normal(key, shape), centre)
    return jnp.where(prior.free, numpyro.sample(name, law), 0)


def refuse_recorded_draws(model: str, unrecorded: str) -> None:
    """For a density whose sites are not what its fit stores, where ``Predictive`` would mix the two silently."""
    if supplied("coefficients") is not None and supplied(unrecorded) is None:
        raise CannotDraw(
            f"A fit of {model} holds coefficients in the data's units and leaves out some latent sites, while its "
            "density is on the sampler's standardised arrays. Use fit.log_likelihood() and fit.replicate(), or "
            "give the density a position from model.initial or model.sweep."
        )


def _named(prefix: str, state: Volatility) -> dict[str, Any]:
    return {prefix + name: value for name, value in state._asdict().items()}


def _state(prefix: str, position: Position) -> Volatility:
    return Volatility(*(position[prefix + name] for name in Volatility._fields))

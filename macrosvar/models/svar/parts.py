"""The protocols by which a law for the errors, gaps and hyperparameters enter an `SVAR` under any of its priors."""

from collections.abc import Callable, Iterable
from typing import Protocol, cast

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from macrosvar.inference.composition import Block, Position
from macrosvar.kernels import random
from macrosvar.kernels.regression import cholesky
from macrosvar.models.svar.layout import VARData, observe


class Part(Protocol):
    """Some entries of the position. Its blocks read the rows and the prior through ``data.at(position)``."""

    def sites(self, data: VARData, position: Position) -> Position:
        """Its latent sites. ``position`` holds the entries of the parts before it."""

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        """Their first values."""

    def blocks(self, data: VARData) -> dict[str, Block]:
        """Its blocks of the sweep."""


class Option(Part, Protocol):
    """A member of ``VARData.options``, held as a NamedTuple of arrays, that changes the rows or the prior.

    Its sites come before those of the coefficients. So do its blocks if ``collapsed``, which says that they
    integrate the coefficients and Σ out, as a conjugate prior allows; otherwise they come last.
    """

    @property
    def collapsed(self) -> bool: ...

    def applied(self, data: VARData, position: Position) -> VARData:
        """The data with the rows or the prior that the position gives."""


class ErrorLaw(Part, Protocol):
    """``VARData.errors``. The methods below take ``data.at(position)``.

    A law that is ``scaled`` has errors N(0, Σ / w_t) given the position, and leaves Σ to the prior. Any other holds
    the errors' whole covariance at each date, and has a ``draw_coefficients(key, data, position)`` of its own.
    """

    @property
    def scaled(self) -> bool: ...

    def whitening(self, data: VARData, position: Position) -> Float[Array, "#date variable variable"]:
        """W_t for each row after the dummy observations, or one for all: W_t u_t is N(0, I) given the position.

        So the precision of that row's errors is ``W_t.T @ W_t``.
        """

    def observe(self, data: VARData, position: Position) -> None:
        """The likelihood, as the site ``y``."""


class ScaledLaw(ErrorLaw, Protocol):
    def regression(self, data: VARData, position: Position) -> VARData:
        """The rows, each times the root of its w_t, so that their errors are N(0, Σ)."""


class NormalErrors:
    """Errors with one covariance at all dates."""

    scaled = True

    def sites(self, data: VARData, position: Position) -> Position:
        return {}

    def start(self, key: PRNGKeyArray, data: VARData, position: Position) -> Position:
        return {}

    def blocks(self, data: VARData) -> dict[str, Block]:
        return {}

    def regression(self, data: VARData, position: Position) -> VARData:
        return data

    def whitening(self, data: VARData, position: Position) -> Float[Array, "1 variable variable"]:
        return inverse_root(position["covariance"])[None]

    def observe(self, data: VARData, position: Position) -> None:
        observe(data, position)


def inverse_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return solve_triangular(cholesky(covariance), jnp.eye(len(covariance)), lower=True)


def errors_of(data: VARData) -> ErrorLaw:
    return NormalErrors() if data.errors is None else data.errors


def is_fixed(data: VARData) -> bool:
    """Whether `regression` is the same at every position."""
    return data.errors is None and not data.options


def regression(data: VARData, position: Position) -> VARData:
    """The prior and the rows, filled in and weighted, whose errors are N(0, Σ) given the position."""
    return cast(ScaledLaw, errors_of(data)).regression(data.at(position), position)


def residuals(data: VARData, position: Position) -> Float[Array, "row variable"]:
    return data.y - data.x @ data.coefficients(position["free"]).T


def sites_with(data: VARData, own: Callable[[VARData, Position], Position]) -> Position:
    """The whole density: the options' sites, the prior's ``own``, those of the errors, and the likelihood."""
    position, errors = Position(), errors_of(data)
    for option in data.options:
        position |= option.sites(data, position)
    rows = data.at(position)
    position |= own(rows, position)
    position |= errors.sites(rows, position)
    errors.observe(rows, position)
    return position


def start_with(key: PRNGKeyArray, data: VARData, own: Callable[[PRNGKeyArray, VARData], Position]) -> Position:
    """A first position, in the order of `sites_with`."""
    position = Position()
    for i, option in enumerate(data.options):
        position |= option.start(random.fold_in(key, 101 + i), data, position)
    rows = data.at(position)
    position |= own(key, rows)
    return position | errors_of(data).start(random.fold_in(key, 100), rows, position)


def blocks_with(data: VARData, own: dict[str, Block]) -> dict[str, Block]:
    """The whole sweep: the collapsed parts' blocks, the prior's ``own``, and then the other parts'."""
    members = [errors_of(data), *data.options]
    first = [part for part in members if getattr(part, "collapsed", False)]
    last = [part for part in members if not getattr(part, "collapsed", False)]
    return _blocks(data, first) | own | _blocks(data, last)


def _blocks(data: VARData, members: Iterable[Part]) -> dict[str, Block]:
    return {name: block for part in members for name, block in part.blocks(data).items()}

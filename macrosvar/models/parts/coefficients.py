"""The protocol by which a prior on coefficients, shipped or a user's own, enters a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, Shaped

from macrosvar.errors import SpecificationError, listing
from macrosvar.inference.composition import Position
from macrosvar.results.continuation import is_shipped
from macrosvar.runtime.libraries import Distribution, distributions

_DIFFUSE = 100.0


class Coefficients(NamedTuple):
    """What a model tells a prior about its coefficients. All are arrays of one shape, which is the model's choice.

    Attributes
    ----------
    free
        False where there is no coefficient. What a prior says there is ignored.
    equation, regressor
        Their names.
    lag
        0 for anything that is no lag.
    own
        Whether the regressor is a lag of the equation's own series.
    term
        Whether it is the constant, the trend or an exogenous series.
    mean
        The coefficients of a random walk.
    equation_sd, regressor_sd
        The sizes of the equation's error and of the regressor's.
    """

    free: Bool[np.ndarray, "*shape"]
    equation: Shaped[np.ndarray, "*shape"]
    regressor: Shaped[np.ndarray, "*shape"]
    lag: Int[np.ndarray, "*shape"]
    own: Bool[np.ndarray, "*shape"]
    term: Bool[np.ndarray, "*shape"]
    mean: Float[np.ndarray, "*shape"]
    equation_sd: Float[np.ndarray, "*shape"]
    regressor_sd: Float[np.ndarray, "*shape"]

    @property
    def scale(self) -> Float[np.ndarray, "*shape"]:
        """A coefficient's unit, ``equation_sd / regressor_sd``; for a term, a hundred times that."""
        return self.equation_sd / self.regressor_sd * np.where(self.term, _DIFFUSE, 1)


@runtime_checkable
class Hierarchy(Protocol):
    """Independent normal coefficients given hyperparameters, as in `Horseshoe` and the other shrinkage kernels.

    Write your own as a NamedTuple of arrays. Hyperparameters are positive, unless a ``supports`` attribute maps their
    names to other NumPyro constraints.
    """

    @property
    def free(self) -> Bool[Array, "*shape"]:
        """That of `Coefficients`."""

    def start(self) -> Position:
        """The hyperparameters' first values, by name."""

    def sample(self, key: PRNGKeyArray) -> Position:
        """A draw of them from the prior."""

    def log_prob(self, position: Mapping[str, Array]) -> Float[Array, ""]:
        """Their log prior density."""

    def moments(self, position: Mapping[str, Array]) -> tuple[Float[ArrayLike, "*#shape"], Float[Array, "*shape"]]:
        """The coefficients' mean and variance given them."""

    def draw(self, key: PRNGKeyArray, position: Mapping[str, Array], coefficients: Float[Array, "*shape"]) -> Position:
        """New hyperparameters, by a move that keeps their distribution given the coefficients."""


@runtime_checkable
class CoefficientPrior(Protocol):
    """What `SVAR` and `GVAR` take as ``prior``: an object with `on`, or that function alone."""

    def on(self, coefficients: Coefficients) -> "distributions.Normal | Hierarchy":
        """A NumPyro ``Normal`` that broadcasts to these coefficients, or a `Hierarchy` over them."""


class Fixed(NamedTuple):
    """The `Hierarchy` without hyperparameters."""

    free: Bool[ArrayLike, "*shape"]
    mean: Float[ArrayLike, "*shape"]
    sd: Float[ArrayLike, "*shape"]

    def start(self) -> Position:
        return {}

    def sample(self, key: PRNGKeyArray) -> Position:
        return {}

    def log_prob(self, position: Mapping[str, Array]) -> Any:
        return 0.0

    def moments(self, position: Mapping[str, Array]) -> tuple[Any, Any]:
        return self.mean, self.sd**2

    def draw(self, key: PRNGKeyArray, position: Mapping[str, Array], coefficients: Array) -> Position:
        return {}


def is_prior(prior: object) -> bool:
    """Whether `applied` could take it. A class is a prior that someone forgot to call."""
    return not isinstance(prior, type) and (isinstance(prior, CoefficientPrior) or callable(prior))


def is_own(prior: object) -> bool:
    """Whether it is a user's. A shipped prior has settings that only its own model reads."""
    return is_prior(prior) and not is_shipped(type(prior))


def prior_name(prior: object) -> str:
    return (
        prior
        if isinstance(prior, str)
        else str(getattr(prior, "__name__", type(prior).__name__)).replace("<lambda>", "own")
    )


def applied(prior: Any, coefficients: Coefficients, taken: tuple[str, ...] = ()) -> Any:
    """The checked `Hierarchy` of a prior, or of a bare distribution. ``taken`` are the model's own entries."""
    law = prior if isinstance(prior, Distribution) else getattr(prior, "on", prior)(coefficients)
    free = coefficients.free
    if isinstance(law, Distribution):
        law = _as_fixed(law, free)
    if not isinstance(law, Hierarchy) or not isinstance(law, tuple):
        raise SpecificationError(
            f"The prior gave {type(law).__name__}, where it must give a NumPyro Normal, a shrinkage kernel such as "
            "Horseshoe, or a NamedTuple with their methods. For any other law, write the density of a VARModel."
        )
    if np.shape(law.free) != free.shape or (np.asarray(law.free) != free).any():
        raise SpecificationError("The prior must cover the model's coefficients: give it free=coefficients.free.")
    if isinstance(law, Fixed):
        mean, spread = law.mean, law.sd
    else:
        if clashing := [name for name in law.start() if name in taken]:
            raise SpecificationError(f"The prior's {listing(clashing)} is a name that the model uses. Rename it.")
        mean, spread = (_shaped(value, free, 1.0) for value in law.moments(law.start()))
    if (bad := free & ~(np.isfinite(mean) & np.isfinite(spread) & (np.asarray(spread) > 0))).any():
        raise SpecificationError(
            f"The prior of {coefficients.regressor[bad][0]} in the equation of {coefficients.equation[bad][0]} needs "
            "a finite mean and a finite, positive variance."
        )
    return law


def _as_fixed(law: Any, free: Bool[np.ndarray, "*shape"]) -> Any:
    """A NumPyro ``Normal`` as a `Hierarchy`. Any other distribution is only unwrapped."""
    while isinstance(law, distributions.Independent | distributions.ExpandedDistribution):
        law = law.base_dist
    if not isinstance(law, distributions.Normal):
        return law
    return Fixed(free, _shaped(law.loc, free, 0.0), _shaped(law.scale, free, 1.0))


def _shaped(value: Any, free: Bool[np.ndarray, "*shape"], padding: float) -> Float[np.ndarray, "*shape"]:
    try:
        whole = np.broadcast_to(np.asarray(value, float), free.shape)
    except ValueError:
        raise SpecificationError(
            f"The prior has the shape {np.shape(value)}, and the coefficients have {free.shape}."
        ) from None
    return np.where(free | (np.isfinite(whole) & (whole > 0)), whole, padding)

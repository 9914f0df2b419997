"""Forms whose errors are not normal with the system's covariance, and what the outputs ask of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from macrosvar.kernels import random
from macrosvar.structure.form import Form, Values
from macrosvar.structure.systems import History


class Tails(NamedTuple):
    """Multivariate t errors: normal given ``scales``, which are independent over the dates and have mean square 1."""

    dof: Float[Array, ""]
    scales: Float[Array, " date"]


@dataclass(frozen=True)
class ScaledForm(Form):
    """A form in which all of a date's innovations are multiplied by one number. The methods get whole paths."""

    def scales(self, draw: Values, dates: int) -> Float[Array, " date"]:
        """The multiples that the parameters fix, at this many dates from the first. They may pass the sample's end."""
        return jnp.ones(dates)

    def tails(self, draw: Values) -> Tails | None:
        return None


@dataclass(frozen=True)
class HeteroskedasticForm(Form):
    """A form in which the factor's columns are shocks that change only in size. Their order and signs are arbitrary."""

    def at_mean(self, draws: Mapping[str, np.ndarray], constants: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Values in place of the means of those entries that depend on the shocks' order and signs."""
        raise NotImplementedError


def scales_of(history: History, ahead: int = 0) -> Float[Array, " date"]:
    """`ScaledForm.scales` over the sample and some dates ``ahead``; ones for any other form."""
    dates = len(history.exogenous) + ahead
    return history.form.scales(history.draw, dates) if isinstance(history.form, ScaledForm) else jnp.ones(dates)


def tails_of(history: History) -> Tails | None:
    return history.form.tails(history.draw) if isinstance(history.form, ScaledForm) else None


def dof_of(history: History) -> Float[Array, ""] | None:
    """None for normal errors."""
    return None if (tails := tails_of(history)) is None else tails.dof


def new_scales(history: History, key: PRNGKeyArray, ahead: int = 0) -> Float[Array, " date"]:
    """Multiples that give standard normal innovations the errors' law, over the sample or else the dates ``ahead``."""
    scales, dof = scales_of(history, ahead)[-ahead:], dof_of(history)
    return scales if dof is None else scales * student_scales(random.fold_in(key, 0), dof, scales.shape)


def student_scales(key: PRNGKeyArray, dof: Float[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """A draw of `Tails.scales` from their prior."""
    return jnp.sqrt((dof - 2) / (2 * random.gamma(key, jnp.full(shape, dof / 2))))


def same_block(n: int, foreign: int) -> Bool[np.ndarray, "n n"]:
    """Whether two series, or their shocks, are on one side of a foreign block that holds the first ``foreign``."""
    abroad = np.arange(n) < foreign
    return np.asarray(abroad[:, None] == abroad)

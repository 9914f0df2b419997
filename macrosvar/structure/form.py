"""What a model tells the rest of the package about its dynamics."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.data.dates import Dates
from macrosvar.errors import SpecificationError, counted
from macrosvar.kernels.system import LinearSystem
from macrosvar.structure.labels import Label, Labels

Values = Mapping[str, Array]

FORMS: dict[str, type["Form"]] = {}  # by the names that files know them by


class Reads(NamedTuple):
    """The posterior arrays that a form needs.

    ``dated`` ones have the date as first axis and change the system; `Form.system` sees them at one date.
    ``paths`` are needed only beside the data (latent shocks, missing values) or to forecast. ``averages``, if
    there are any, are what `Form.average_system` sees in place of the dated arrays.
    """

    fixed: tuple[str, ...] = ()
    dated: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    averages: tuple[str, ...] = ()


@dataclass(frozen=True)
class Form:
    """The map from one posterior draw to a `LinearSystem`.

    A subclass is a frozen dataclass of plain settings (numbers, strings, tuples). With ``name=`` in its class
    statement it is registered, and a file stores that name and the settings rather than code. Arrays that are
    the same for all draws go in `Structure.constants`. The methods are traced by JAX, on one draw.
    """

    name: ClassVar[str | None] = None

    def __init_subclass__(cls, name: str | None = None) -> None:
        cls.name = name
        if name is not None:
            FORMS[name] = cls

    def reads(self) -> Reads:
        raise SpecificationError(f"{type(self).__name__} must define reads().")

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        """The system at one date. ``date`` counts from the first date after the lags; -1 is the last."""
        raise SpecificationError(f"{type(self).__name__} must define system(draw, constants, date).")

    def drifts(self) -> bool:
        """Whether the system depends on the date."""
        return bool(self.reads().dated)

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        """The system for ``date="average"``, from whole paths. Log-variances need another mean than this."""
        means = {name: draw[name].mean(axis=0) for name in self.reads().dated}
        return self.system({**draw, **means}, constants, jnp.array(-1))

    def latent(self, draw: Values, constants: Values) -> Float[Array, "date latent"] | None:
        """The drawn standard normal shocks of the factor's extra columns, from whole paths."""
        return None

    def completed(
        self, draw: Values, constants: Values, observations: Float[Array, "lag+date variable"]
    ) -> Float[Array, "lag+date variable"]:
        """The observations with this draw's values in place of the missing ones."""
        return observations

    def advance(self, key: PRNGKeyArray, draw: Values, constants: Values) -> Values:
        """New values of the dated entries one date on, for forecasts. ``draw`` holds them at one date."""
        return {}


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """A form with its labels and data: all that identification and analysis need beside the draws.

    Parameters
    ----------
    observations
        The modelled series, first lags included, in the system's order and units. Columns are names or
        ``(country, series)`` pairs.
    exogenous
        The values of ``LinearSystem.exogenous``'s terms at the dates after the first lags. The constant and
        the trend are called ``"constant"`` and ``"trend"``.
    foreign_block
        Variables that no other variable affects.
    shocks
        For a model that is structural as sampled: each column of the factor, with the variable whose
        equation it belongs to, or None.
    default_date
        What ``identify`` takes for ``date`` if the system drifts.
    unit_roots
        How many roots are exactly one in every draw, as in a cointegrated model. Stability is judged on the others.
    """

    form: Form
    observations: pd.DataFrame
    exogenous: pd.DataFrame
    constants: Mapping[str, np.ndarray] = field(default_factory=dict)
    foreign_block: tuple[Label, ...] = ()
    shocks: Mapping[Label, Label | None] | None = None
    default_date: Dates = "average"
    unit_roots: int = 0

    @property
    def variables(self) -> Labels:
        return Labels(self.observations.columns)

    @property
    def dates(self) -> pd.Index:
        """The dates after the first lags."""
        return self.exogenous.index

    @property
    def lags(self) -> int:
        """The longest lag."""
        return len(self.observations) - len(self.dates)

    @property
    def date_weights(self) -> Float[np.ndarray, " date"]:
        """The constant ``date_weights``, or ones: the errors at a date have the system's covariance over its weight."""
        return np.asarray(self.constants.get("date_weights", np.ones(len(self.dates))))

    def __repr__(self) -> str:
        return f"Structure({type(self.form).__name__}, {outline(self)})"


def outline(structure: Structure, simulated: bool = False) -> str:
    """The size and the sample, in the words that every model prints."""
    series = f"{structure.observations.shape[1]} {'simulated ' * simulated}series"
    return f"{series}, {counted(structure.lags, 'lag')}, {structure.dates[0]} to {structure.dates[-1]}"

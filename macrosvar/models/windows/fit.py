"""The posteriors of rolling windows, as one fit whose system changes with the window's last date."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from macrosvar.errors import SpecificationError
from macrosvar.kernels.system import LinearSystem
from macrosvar.results.fit import Fit, systems_of
from macrosvar.results.saving import title
from macrosvar.structure.form import Form, Reads, Values

_DIMS = {
    "lags": ("lag", "equation", "variable"),
    "exogenous": ("equation", "term"),
    "factor": ("equation", "innovation"),
    "contemporaneous": ("equation", "variable"),
}


@dataclass(frozen=True)
class _Windows(Form):
    def drifts(self) -> bool:
        return True

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        raise SpecificationError("Rolling windows have no average system. Average a result with average(periods=...).")

    def completed(
        self, draw: Values, constants: Values, observations: Float[Array, "lag+date variable"]
    ) -> Float[Array, "lag+date variable"]:
        raise SpecificationError(
            "This needs one model of the whole sample, and each rolling window has its own. Sample the window that you "
            "want on its own, or use evaluate_forecasts."
        )


@dataclass(frozen=True)
class SampledWindows(_Windows, name="sampled_windows"):
    """The draws hold these parts of each window's `LinearSystem`."""

    parts: tuple[str, ...]

    def reads(self) -> Reads:
        return Reads(dated=self.parts)

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return LinearSystem(**{part: draw[part] for part in self.parts})


@dataclass(frozen=True)
class ExactWindows(_Windows, name="exact_windows"):
    """Normal-inverse-Wishart posteriors, whose draws are made when they are needed, and so take no room.

    The constants are each window's ``mean``, ``spread`` and ``root``, as in `ConjugateRegression`, their ``dof``, and
    a stock of standard ``normal`` and inverse ``wishart`` roots. A draw is a ``place`` from 0 to 1 in that stock, which
    each window moves by its own ``shift``, so that windows do not share their random numbers.
    """

    lags: int

    def reads(self) -> Reads:
        return Reads(("place",))

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        own = {name: jnp.asarray(constants[name])[date] for name in ("mean", "spread", "root", "shift")}
        count, n = len(constants["normal"]), len(own["root"])
        row = ((draw["place"] * count).astype(int) + own["shift"]) % count
        factor = own["root"] @ jnp.asarray(constants["wishart"])[row]
        coefficients = own["mean"] + factor @ jnp.asarray(constants["normal"])[row] @ own["spread"]
        lags, exogenous = jnp.split(coefficients, [self.lags * n], axis=1)
        return LinearSystem(lags.reshape(n, self.lags, n).swapaxes(0, 1), exogenous, factor)


class RollingFit(Fit, name="rolling"):
    """What `rolling` returns: a fit that drifts, whose ``date`` is the last of each window, and by default all.

    It has the outputs that need only a window's system: `connectedness`, `stability`, `exogenous_responses`, and
    `identify` with its responses, variance shares and equations. Those that need the history are refused. Windows are
    drawn independently although they overlap, so a band holds for one date, and not for a change between two.
    Where the posteriors are exact, ``posterior`` holds no parameters: those of `at_mean` have each window's.
    """

    def at_mean(self, *, draws: int | None = None) -> "RollingFit":
        """`Fit.at_mean` for each window. Under a conjugate or flat prior the means are exact."""
        systems, source = systems_of(self), self._spread(draws)
        structure, held = systems.structure, systems.structure.constants
        if isinstance(structure.form, ExactWindows):
            windows, n, _ = held["mean"].shape
            lags, exogenous = np.split(held["mean"], [structure.lags * n], axis=2)
            means = {"lags": lags.reshape(windows, n, -1, n).swapaxes(1, 2), "exogenous": exogenous}
            means["factor"] = held["root"] / np.sqrt(held["dof"] - n - 1)
        else:
            means = {
                part: np.divide(sum(values[i] for i in source), len(source)) for part, values in systems.draws.items()
            }
            if structure.shocks is None:
                factors = systems.draws["factor"]
                means["factor"] = np.linalg.cholesky(sum(factors[i] @ factors[i].mT for i in source) / len(source))
        return RollingFit(
            as_posterior({part: values[None, None] for part, values in means.items()}, structure.dates),
            attrs={"model": f"the posterior mean of {title(self.attrs)}"},
            structure=replace(structure, form=SampledWindows(tuple(means)), constants={}),
        )


def as_posterior(parts: Mapping[str, Float[np.ndarray, "chain draw date ..."]], dates: object) -> xr.Dataset:
    """What `SampledWindows` reads."""
    chains, draws = parts["factor"].shape[:2]
    arrays = {part: (("chain", "draw", "date", *_DIMS[part]), values) for part, values in parts.items()}
    return xr.Dataset(arrays, {"chain": np.arange(chains), "draw": np.arange(draws), "date": dates})

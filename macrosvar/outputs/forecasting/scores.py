"""How well a fit forecast what came next."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, UInt32

from macrosvar.errors import counted
from macrosvar.estimates.display import ShownAsTable
from macrosvar.estimates.summary import row_index
from macrosvar.inference.keys import typed
from macrosvar.outputs.adequacy import log_density
from macrosvar.outputs.explosions import warn_of_forecasts
from macrosvar.outputs.forecasting.conditions import future_terms
from macrosvar.outputs.forecasting.forecasts import draw_seeds, future_dates, future_floats, future_values
from macrosvar.runtime.libraries import special
from macrosvar.structure.form import Structure
from macrosvar.structure.laws import dof_of
from macrosvar.structure.systems import History, Systems


@dataclass(frozen=True, eq=False, repr=False)
class ForecastScores(ShownAsTable):
    """The record of a model's forecasts, from `evaluate_forecasts`. Higher log scores are better.

    Attributes
    ----------
    by_origin
        The mean ``forecast``, the ``actual`` value and the ``log_score``, by origin, horizon and variable.
    joint
        The log predictive density of all the scored variables together, by origin (rows) and horizon. Those that have
        no value at a date are left out of it.
    """

    by_origin: pd.DataFrame
    joint: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """The ``rmse``, the mean ``log_score`` and the number of ``forecasts``, by horizon and variable."""
        table = self.by_origin.assign(squared=(self.by_origin["forecast"] - self.by_origin["actual"]) ** 2)
        groups = table.groupby(level=list(table.index.names[1:]), sort=False)
        squared = groups["squared"]
        return pd.DataFrame(
            {"rmse": squared.mean() ** 0.5, "log_score": groups["log_score"].mean(), "forecasts": squared.count()}
        )

    def _heading(self) -> str:
        return f"Forecasts from {counted(len(self.joint), 'origin')}"

    def _preview(self) -> pd.DataFrame:
        return self.summary()


def scores(
    systems: Systems, whole: Structure, rows: list[int], horizon: int, seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The scores of a forecast against ``whole``'s data: by horizon and variable, and jointly by horizon."""
    systems, labels = systems.at("history"), whole.variables.take(rows)
    structure = systems.structure
    dates = future_dates(structure, horizon)
    actual = whole.observations.reindex(dates).to_numpy(float)[:, rows]
    used = [name not in ("constant", "trend") and name in structure.exogenous for name in whole.exogenous]
    series = whole.exogenous.loc[:, used]
    terms = future_terms(structure, dates, series.reindex(dates).fillna(0))  # unscored past the data's end
    each = (draw_seeds(seed, len(systems)),)
    shared = terms, np.array([structure.variables.position(label) for label in labels]), actual
    floats = future_floats(systems, horizon, horizon * len(rows))
    means, single, together = systems.ending().map(predictive, None, each, shared, floats=floats)
    warn_of_forecasts(means, systems)
    element = xr.DataArray(
        actual, {"horizon": np.arange(1, horizon + 1), **labels.coords("response")}, ("horizon", "response")
    )
    columns = {
        "forecast": means.mean(axis=0),
        "actual": actual,
        "log_score": special.logsumexp(single, axis=0) - np.log(len(means)),
    }
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, row_index(element))
    return table, special.logsumexp(together, axis=0) - np.log(len(means))


def predictive(
    history: History,
    seed: UInt32[Array, "2"],
    exogenous: Float[Array, "horizon term"],
    responses: Int[Array, " response"],
    actual: Float[Array, "horizon response"],
) -> tuple[Float[Array, "horizon response"], Float[Array, "horizon response"], Float[Array, " horizon"]]:
    """The mean, and the log density of ``actual`` one by one and jointly, with the future shocks integrated out.

    The scales of t errors are integrated out at the first date, and drawn for the later ones.
    """
    outcome, shape = future_values(history, typed(seed), exogenous)
    mean = outcome(jnp.zeros(shape))[:, responses]
    effects = jax.jacrev(lambda drawn: outcome(drawn)[:, responses])(jnp.zeros(shape)).reshape(*mean.shape, -1)
    covariance = effects @ effects.mT
    sds = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))
    single = norm.logpdf(actual, mean, sds)
    seen, one = ~jnp.isnan(actual), jnp.ones(())
    together = jax.vmap(log_density, (0, 0, None, 0))(actual - mean, covariance, one, seen)
    if (dof := dof_of(history)) is not None:
        rows, errors = history.system(-1).factor[responses], actual[0] - mean[0]
        each = jax.vmap(lambda error, row: log_density(error[None], (row @ row)[None, None], one, None, dof))
        single = single.at[0].set(each(errors, rows))
        together = together.at[0].set(log_density(errors, rows @ rows.T, one, seen[0], dof))
    return mean, single, jnp.where(seen.any(axis=1), together, jnp.nan)

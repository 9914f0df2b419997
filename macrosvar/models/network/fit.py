"""A sampled network model and its outputs."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.errors import ConvergenceWarning, SpecificationError, check_choice, check_count, check_number, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.models.network import effects, integrals, posterior, tables
from macrosvar.models.network.similarity import by_year, correlations, period_shares, years_of
from macrosvar.models.network.statistics import Options, Statistics, reduce_sample
from macrosvar.results.fit import Fit
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.precision import float64

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EVIDENCE_ERROR = 0.0125  # four standard errors are 0.05
_parameters: Any = compiled(posterior.parameters)


class NetworkFit(Fit, name="network_sar"):
    """The posterior of a `NetworkSAR`."""

    def effects(
        self,
        by: str | Sequence[str] = (),
        *,
        long_run: bool = False,
        direction: str = "received",
        drop_unstable: bool = False,
        draws: int | None = None,
    ) -> Estimate:
        """The direct, indirect and total effects of each regressor, from an exact inverse for each draw.

        They summarise ``S = (I - ρW(Γ))⁻¹ diag(β)``, the response of y to a rise of one in a regressor. The
        direct effect is the diagonal, and the indirect one is the rest. In the Durbin model ``diag(β) + diag(δ) W(Γ)``
        takes the place of ``diag(β)``. Time effects are held fixed. The dimensions are ``effect`` and ``regressor``,
        then ``year`` and ``unit`` if asked for.

        Parameters
        ----------
        by
            ``"unit"``, ``"year"`` or both. By default, the mean over units and dates.
        long_run
            With lags, the effect of a lasting rise, from ``(I - φ - (ρ + θ)W(Γ))⁻¹`` with each year's networks
            held in place. By default, the short run: the effect within the period.
        direction
            By unit, ``"received"`` sums a row: the effect on the unit of a rise everywhere. ``"emitted"`` sums
            a column: the effect on all units of a rise in this one.
        drop_unstable
            An unstable draw has no long run. That is an error unless such draws are dropped here.
        draws
            Use only this many draws, evenly spaced; by default all.
        """
        check_choice("direction", direction, ("received", "emitted"))
        if "beta" not in self.posterior:
            raise SpecificationError("This model has no regressor, so there is nothing to give the effects of.")
        count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        used = integrals.evenly_spaced(count, None if draws is None else check_count("draws", draws))
        if long_run and self._options.lagged:
            stable = effects.stable(self.constant_data, self._draws(used))
            if not stable.any() or not (stable.all() or drop_unstable):
                remedy = (
                    "Pass drop_unstable=True to use the others." if stable.any() else "Difference y, or detrend it."
                )
                raise SpecificationError(
                    f"{(~stable).sum():,} of {len(used):,} draws are unstable, and have no long run. {remedy}"
                )
            used = used[stable]
        names: list[Any] = [by] if isinstance(by, str) or not hasattr(by, "__iter__") else list(by)
        array = effects.effects(
            self.constant_data,
            self._draws(used),
            [name for name in names if name],
            bool(long_run),
            direction == "emitted",
        )
        return self.estimate(array.assign_coords(draw=used), used, "units of y, for a rise of one in the regressor")

    @cached_property
    def unstable_share(self) -> float:
        """The share of draws with a root of modulus one or more under some year's networks; zero without lags."""
        return float(1 - effects.stable(self.constant_data, self._draws(slice(None))).mean())

    def evidence(self, error: float = EVIDENCE_ERROR, seed: int = 0) -> pd.Series:
        """The log marginal likelihood, by importance sampling until its standard error is under ``error``.

        The entries are ``log_evidence``, its Monte Carlo ``error``, and ``slides_log_marginal``: the posterior
        mean of the log kernel plus a constant, which Göller and Konecny report and which is not an integral.
        The flat priors leave out a common factor, so compare only models that differ in their networks alone.
        """
        generator = np.random.default_rng(check_count("seed", seed, 0))
        statistics, error = self._statistics, check_number("error", error, 0)
        found = integrals.evidence(statistics, statistics.face(), self._chains, generator, error)
        warn_if_imprecise(found["error"], error)
        return pd.Series(found)

    def quantiles(self, probs: Sequence[float] = (0.01, 0.05, 0.5, 0.95, 0.99)) -> pd.DataFrame:
        """The quantiles of every parameter, and of the mean short-run effects."""
        arrays = self._monitored()
        if "beta" in self.posterior:
            mean = self.effects().draws.expand_dims("chain")
            arrays += [mean.sel(effect=name, drop=True).rename(name) for name in effects.EFFECTS]
        return tables.quantile_table(arrays, probs)

    def mixing(self) -> pd.DataFrame:
        """How well the chains mix, with a row for each parameter.

        ``mode`` is the draw of ρ and Γ with the highest density, with least squares for the rest. The ``mean`` has
        the Monte Carlo error ``mcse_mean``. ``inefficiency`` is the number of draws that are worth one independent
        draw; ``geweke_z`` and ``geweke_p`` test for equal means in the chains' first tenth and last half. ``ess_bulk``
        and ``r_hat`` are as in `Fit.summary`.
        """
        statistics, face = self._statistics, self._statistics.face()
        best = posterior.log_likelihoods(statistics, face, integrals.free_points(self._chains, face)).argmax()
        rho, gamma = np.atleast_1d(self._pooled("rho")[best]), self._pooled("gamma")[best]
        noise = np.full(len(rho), statistics.degrees), np.zeros(posterior.noise_size(statistics))
        with float64():
            mode = {name: np.asarray(value) for name, value in _parameters(statistics, rho, gamma, *noise).items()}
        return tables.mixing_table(self._monitored(), mode)

    def similarity(self, year: int | None = None) -> pd.DataFrame:
        """The correlations of the networks' links, over the sample or in one year."""
        return correlations(self.constant_data, year)

    def plot_weights(self) -> "Figure":
        """Draw the posterior of each network's weight, and return the figure."""
        from macrosvar.models.network.plots import plot_weights

        return plot_weights(self["gamma"].draws, self._caption("Posterior of the networks' weights"))

    def plot_network(self, network: str | None = None, year: int | None = None, links: int | None = None) -> "Figure":
        """Draw a network's strongest ``links`` (by default three for each unit), and return the figure.

        An arrow points at the unit that is affected. By default the network is the mix at the posterior mean
        of Γ, averaged over the dates.
        """
        from macrosvar.models.network.plots import plot_network

        sample, gamma = self.constant_data, self._pooled("gamma").mean(axis=0)
        if network is not None:
            check_choice("network", network, sample["network"].values.tolist())
            gamma = (sample["network"].to_numpy() == network).astype(float)
        matrix = np.einsum("l,p,lpij->ij", gamma, period_shares(sample, year), sample["networks"].to_numpy())
        count = min(3 * len(matrix), 300) if links is None else check_count("links", links)
        title = self._caption("Posterior mean network" if network is None else f"Network {network}", year)
        return plot_network(matrix, sample["unit"].values.tolist(), count, title)

    def plot_evolution(self) -> "Figure":
        """Draw each unit's mean weight for the others, by year and network, and return the figure."""
        from macrosvar.models.network.plots import plot_evolution

        return plot_evolution(by_year(self.constant_data), self._caption("The networks over time"))

    def plot_similarity(self, year: int | Literal["all"] | None = None) -> "Figure":
        """Draw `similarity` as a heat map or, for ``"all"`` years, as a line for each pair. Returns the figure."""
        from macrosvar.models.network.plots import plot_similarity, plot_similarity_by_year

        if year == "all":
            years = np.unique(years_of(self.constant_data))
            coords = {"year": years, "network": self.constant_data["network"].to_numpy()}
            yearly = xr.DataArray(np.stack([self.similarity(own) for own in years]), coords, (*coords, "other"))
            return plot_similarity_by_year(yearly, self._caption("Correlation of the networks' links"))
        return plot_similarity(self.similarity(year), self._caption("Correlation of the networks' links", year))

    @property
    def _options(self) -> Options:
        return Options(**self.attrs["options"])

    @cached_property
    def _statistics(self) -> Statistics:
        return reduce_sample(self.constant_data, self._options)

    @property
    def _chains(self) -> dict[str, np.ndarray]:
        return {name: self.posterior[name].to_numpy() for name in ("rho", "gamma")}

    def _draws(self, used: np.ndarray | slice) -> dict[str, np.ndarray]:
        return {str(name): self._pooled(str(name))[used] for name in self.posterior.data_vars if name != "tau"}

    def _monitored(self) -> list[xr.DataArray]:
        return [self.posterior[name] for name in self.attrs["monitored"]]

    def _caption(self, subject: str, year: int | None = None) -> str:
        dates = self.constant_data.get_index("date")
        span = f", {dates[0]} to {dates[-1]}" if isinstance(dates, pd.PeriodIndex) else ""
        return f"{subject}{span if year is None else f', {year}'}{' (simulated data)' * self.attrs['simulated']}"


def warn_if_imprecise(reached: float, wanted: float) -> None:
    """Say so when importance sampling stopped at its limit of points."""
    if reached > wanted:
        warn(
            f"The standard error of the log evidence is {reached:.2g}, not the {wanted:.2g} asked for; above 0.1 it "
            "is itself unreliable. More draws give a better proposal.",
            ConvergenceWarning,
        )

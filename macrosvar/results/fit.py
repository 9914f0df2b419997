"""A sampled model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from macrosvar.errors import SpecificationError, check_number, counted, unknown
from macrosvar.estimates.convergence import element_name, r_hat_and_ess
from macrosvar.estimates.display import ShownAsText
from macrosvar.estimates.estimate import Estimate, sourced
from macrosvar.estimates.summary import DEFAULT_PROB, STATISTICS, statistics
from macrosvar.estimates.units import in_units_of, measured
from macrosvar.identification.scheme import Scheme
from macrosvar.outputs.identifying import identify
from macrosvar.outputs.requests import Dates
from macrosvar.outputs.stability import LIMIT, quick_count, stable_draws
from macrosvar.results.continuation import Continuation, is_shipped
from macrosvar.results.exporting import for_arviz
from macrosvar.results.saving import Record, is_portable, read, registered, title, write
from macrosvar.results.shocks import Shocks
from macrosvar.results.var_outputs import SystemOutputs
from macrosvar.structure.form import Structure
from macrosvar.structure.gaps import MISSING, has_gaps
from macrosvar.structure.laws import HeteroskedasticForm
from macrosvar.structure.origin import Origin
from macrosvar.structure.stored import StoredForm, evaluated, form_of, mean_system
from macrosvar.structure.systems import Systems

SAMPLED_CHAIN = "sampled_chain"  # the statistic by which a trimmed fit remembers its draws' chains

_NAMES: dict[type["Fit"], str] = {}  # by which files know the classes of fit


@dataclass(frozen=True, eq=False, repr=False)
class Fit(SystemOutputs, ShownAsText):
    """The posterior draws of a model.

    A model with outputs of its own subclasses this, with ``name=`` in the class statement so that files can
    name it, and adds methods only: all it knows is in the fields, which are what a file holds.

    Attributes
    ----------
    posterior
        The draws, with dimensions ``chain`` and ``draw`` first.
    sample_stats
        The sampler's statistics for each draw, such as acceptance rates.
    constant_data
        Labelled arrays that the model's own outputs need.
    attrs
        The model's description and the run's settings, as plain JSON values.
    structure
        For a VAR, how a draw becomes a linear system.
    """

    posterior: xr.Dataset
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    structure: Structure | None = None
    _continuation: Continuation | None = field(default=None, kw_only=True)
    _stored_systems: xr.Dataset | None = field(default=None, kw_only=True)  # what a `StoredForm` reads

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            _NAMES[cls] = name

    def __getitem__(self, name: str) -> Estimate:
        """One parameter, with the chains one after another."""
        if name not in self.posterior.data_vars:
            raise unknown("parameter", name, self.posterior.data_vars)
        array = self.posterior[name]
        coords = {key: value for key, value in array.coords.items() if key not in ("chain", "draw")}
        return self.estimate(xr.DataArray(self._pooled(name), coords, array.dims[1:], name))

    def estimate(
        self, draws: xr.DataArray, rows: Int[np.ndarray, " draw"] | None = None, unit: str | None = None
    ) -> Estimate:
        """Your own function of the posterior, as an `Estimate` that knows it came from this fit.

        ``draws`` has the chains one after another along ``draw``. If it covers only some, ``rows`` are their positions.
        """
        origin = self._origin if rows is None else self._origin.drawn(np.asarray(rows))
        return sourced(in_units_of(draws, measured(unit)), origin)

    def summary(self, parameters: str | Sequence[str] | None = None, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """A row for each element: the columns of `Estimate.summary`, with ArviZ's ``r_hat`` and ``ess_bulk``.

        By default it covers the parameters that the model monitors, which leaves out long latent paths.
        """
        names = [parameters] if isinstance(parameters, str) else parameters
        tables = []
        for name in self.attrs.get("monitored", self.posterior.data_vars) if names is None else names:
            pooled = self[name].draws.to_numpy()
            array = self.posterior[name]
            values = pooled.reshape(*array.shape[:2], -1)
            columns = [*statistics(pooled.reshape(len(pooled), -1), prob), *r_hat_and_ess(values)]
            index = [element_name(array, i) for i in range(values.shape[2])]
            tables.append(pd.DataFrame(np.stack(columns, axis=1), index, [*STATISTICS, "r_hat", "ess_bulk"]))
        return pd.concat(tables)

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """The draws as the installed ArviZ takes them, with ``observed_data`` and ``diverging``, ready for NetCDF.

        With ``log_likelihood`` it holds that of each date, for ``arviz.loo``. Periods become their first instants.
        """
        pointwise = self.log_likelihood() if log_likelihood else None
        return for_arviz(self.posterior, self.sample_stats, self.constant_data, self.structure, pointwise)

    def identify(
        self,
        scheme: Scheme | None = None,
        draws: int | None = None,
        seed: int = 0,
        date: Dates = None,
        *,
        progress: bool = False,
    ) -> Shocks[Self]:
        """Find structural shocks.

        Parameters
        ----------
        scheme
            Such as `Cholesky` or `SignRestrictions`; none for a model that is structural as sampled.
        draws
            The number of identified draws returned; by default as many as the posterior has.
        date
            For a model that drifts: a date, a list, ``"all"`` or ``"average"``. Restrictions are imposed at
            each date separately.
        """
        return Shocks(self, identify(self._systems, scheme, draws, seed, date, progress))

    def extend(
        self, draws: int, *, model: Any = None, progress: bool = True, checkpoint: str | PathLike[str] | None = None
    ) -> Self:
        """A new fit with ``draws`` more draws in each chain: those that a longer run would have made.

        Parameters
        ----------
        model
            The model that was sampled. It is needed only for a reloaded fit of a model that holds your own code.
        checkpoint
            As in `Model.sample`.
        """
        if self._continuation is None or self._continuation.extend is None:
            raise SpecificationError("This fit does not hold the state of its chains, so they cannot go on.")
        return self._continuation.extend(self, draws, model, progress, checkpoint)

    def trim(self, limit: float = LIMIT, *, date: Dates = None) -> Self:
        """A new fit of the draws whose largest root is under ``limit``, as one chain that cannot be extended.

        ``trim(1)`` drops every explosive draw. If the roots drift, a draw must pass at every ``date``; the choices are
        those of `stability`. `Estimate.convergence` still groups the draws by the chains that they were sampled in.

        Raises
        ------
        StabilityError
            If no draw passes. Its ``fit`` is this fit.
        """
        limit = check_number("limit", limit, above=0)
        kept = stable_draws(self._systems, self._roots_drift, limit, date, self)
        sampled = self.attrs.get("trimmed", {}).get("sampled", len(self._systems))
        attrs = {**self.attrs, "trimmed": {"limit": limit, "sampled": sampled}}
        chains = ("chain", "draw"), self._origin.strands[0].chains[kept][None]
        return replace(
            self,
            posterior=_only(self.posterior, kept),
            sample_stats=_only(self.sample_stats, kept).assign({SAMPLED_CHAIN: chains}),
            attrs=attrs,
            _continuation=None,
            _stored_systems=None if self._stored_systems is None else _only(self._stored_systems, kept),
        )

    def at_mean(self, *, draws: int | None = None) -> "Fit":
        """A fit of one draw, at the posterior mean of the coefficients and of the errors' covariance.

        Its outputs are point estimates, to set beside published ones. They are not the posterior means of those
        outputs, which are not linear in the parameters. In a model that drifts the means are taken at each date, and
        its forecasts keep those of the last. A model that is structural as sampled takes the means of its structural
        coefficients and variances, and so keeps its shocks. An `SVAR` with `Regimes` or stochastic errors takes the
        shocks of constant impact that come nearest to the mean covariances, and with two regimes meets them.

        Parameters
        ----------
        draws
            Average only this many evenly spaced draws, which saves time in a large model that drifts.
        """
        structure, source = self._systems.structure, self._spread(draws)
        attrs = {"model": f"the posterior mean of {title(self.attrs)}"}
        attrs |= {name: self.attrs[name] for name in ("monitored", "roots_drift") if name in self.attrs}
        posterior = _averaged(self.posterior, source)
        if labelless := isinstance(structure.form, HeteroskedasticForm):
            own = structure.form.at_mean(self._systems.at("history").gather(source), structure.constants)
            posterior = posterior.assign({name: posterior[name].copy(data=own[name][None, None]) for name in own})
        if labelless or structure.shocks is not None or "covariance" in structure.form.reads().fixed:
            stored = None if self._stored_systems is None else _averaged(self._stored_systems, source)
            return type(self)(posterior, xr.Dataset(), self.constant_data, attrs, structure, _stored_systems=stored)
        # Loadings, log-variances and triangular coefficients do not average to the mean covariance.
        stored = mean_system(self._systems, source)
        constants = {name: value for name, value in structure.constants.items() if name == "date_weights"}
        structure = replace(structure, form=form_of(stored), constants=constants)
        return Fit(posterior, xr.Dataset(), self.constant_data, attrs, structure, _stored_systems=stored)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a NetCDF file that `load` opens. An earlier file is replaced only once the new one is whole."""
        write(self._record(), None, path)

    def _record(self) -> Record:
        stored = self._stored_systems
        if stored is None and self.structure is not None and not is_portable(self.structure.form):
            stored = evaluated(self._systems, self.posterior.sizes["chain"])
        named = [kind for kind in type(self).__mro__ if kind in _NAMES]
        classes = _NAMES[next(filter(is_shipped, named))], _NAMES[named[0]]
        groups = self.posterior, self.sample_stats, self.constant_data
        return Record(classes, groups, self.attrs, self.structure, self._continuation, stored)

    @cached_property
    def _systems(self) -> Systems:
        if self.structure is None:
            raise SpecificationError(f"{title(self.attrs)} is not a VAR, so it has no shocks to identify or trace.")
        names = [name for group in self.structure.form.reads() for name in group] + [MISSING] * has_gaps(self.structure)
        return Systems(self.structure, {name: self._pooled(name) for name in names}, origin=self._origin)

    @cached_property
    def _origin(self) -> Origin:
        sizes = self.posterior.sizes
        chains = np.repeat(np.arange(sizes["chain"]), sizes["draw"])
        if SAMPLED_CHAIN in self.sample_stats and self.sample_stats[SAMPLED_CHAIN].size == len(chains):
            chains = self.sample_stats[SAMPLED_CHAIN].to_numpy().ravel()
        drawn = [array.to_numpy() for array in self.posterior.values() if array.dims[:2] == ("chain", "draw")]
        return Origin.of(drawn, chains)

    def _pooled(self, name: str) -> np.ndarray:
        stored = self._stored_systems
        values = (stored if stored is not None and name in stored else self.posterior)[name].to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def __repr__(self) -> str:
        sizes = self.posterior.sizes
        lines = [
            f"Fit of {title(self.attrs)}",
            f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')}",
        ]
        for name, array in self.posterior.items():
            shape = ", ".join(f"{dimension}: {sizes[dimension]}" for dimension in array.dims[2:])
            lines.append(f"  {name} ({shape})" if shape else f"  {name}")
        return "\n".join(lines + self._ending_lines() + self._stability_lines)

    def _ending_lines(self) -> list[str]:
        """How the run ended, since its warning is not seen by whoever opens the file."""
        late = self.attrs.get("out_of_time")
        if late and late["in_warmup"]:
            return ["Not converged: time ran out in the warm-up, so these draws are not from the posterior"]
        if late or self.attrs.get("interrupted"):
            goal = "the chains were found to have converged" if "until" in self.attrs else "all draws were made"
            return [f"{'Time ran out' if late else 'Interrupted'} before {goal}"]
        return ["Sampled until the chains converged"] * bool(self.attrs.get("converged"))

    def _holds_systems(self) -> bool:
        """Not so where a model of your own does not record what its form reads."""
        try:
            return bool(self._systems.draws)
        except (KeyError, SpecificationError):
            return False

    @cached_property
    def _stability_lines(self) -> list[str]:
        lines = []
        if "stability" in self.attrs:
            lines.append(f"Stability as sampled: {self.attrs['stability']['text']}")
        elif self.structure is not None and self._holds_systems():
            date = self.structure.dates[-1] if self._roots_drift else None
            found = self.stability(date=date, draws=quick_count(self._systems))
            lines.append(f"Stability{'' if date is None else f' at {date}'}: {found}")
        if trimmed := self.attrs.get("trimmed"):
            kept = self.posterior.sizes["draw"]
            lines.append(f"Trimmed to the {kept:,} of {trimmed['sampled']:,} draws under {trimmed['limit']:g}")
        return lines


_NAMES[Fit] = "fit"


def systems_of(fit: Fit) -> Systems:
    """A VAR's draws as linear systems, or an error if it is no VAR."""
    return fit._systems  # noqa: SLF001 - the package's one way in, so that it need not be public


def _only(group: xr.Dataset, kept: Int[np.ndarray, " draw"]) -> xr.Dataset:
    """Some of the pooled draws, as one chain."""
    if "draw" not in group.dims:
        return group
    chain, draw = np.divmod(kept[None], group.sizes["draw"])
    arrays = {name: (array.dims, array.to_numpy()[chain, draw]) for name, array in group.items()}
    labels = group.drop_dims(["chain", "draw"]).coords
    return xr.Dataset(arrays, labels, group.attrs).assign_coords(chain=[0], draw=np.arange(len(kept)))


def _averaged(group: xr.Dataset, source: Int[np.ndarray, " draw"]) -> xr.Dataset:
    """The mean of some of the pooled draws, as one draw."""
    every = np.array_equal(source, np.arange(group.sizes["chain"] * group.sizes["draw"]))
    arrays = {
        name: (array.dims, array.to_numpy().mean(axis=(0, 1), dtype=float, keepdims=True))
        for name, array in (group if every else _only(group, source)).items()
    }
    labels = group.drop_dims(["chain", "draw"]).coords
    return xr.Dataset(arrays, labels, group.attrs).assign_coords(chain=[0], draw=[0])


def continuation_of(fit: Fit) -> Continuation | None:
    """What a fit keeps so that its chains can go on."""
    return fit._continuation  # noqa: SLF001 - as above


def with_own_form(fit: Fit, structure: Structure | None) -> Fit:
    """The fit with its model's structure, if a file's stored systems stand in for that."""
    return (
        replace(fit, structure=structure, _stored_systems=None)
        if fit.structure and isinstance(fit.structure.form, StoredForm)
        else fit
    )


def opened(path: str | PathLike[str], adapt: Callable[[Fit], Fit] = lambda fit: fit) -> Fit | Shocks[Fit]:
    """A saved result. Its model must be imported. ``adapt`` may change the fit before shocks get it."""
    record, shocks = read(path)
    classes, (shipped, own) = {name: kind for kind, name in _NAMES.items()}, record.classes
    kind = classes.get(own) or registered(classes, shipped, path)
    held = {"_continuation": record.continuation, "_stored_systems": record.stored}
    fit = adapt(kind(*record.groups, record.attrs, record.structure, **held))  # type: ignore[arg-type]
    return fit if shocks is None else Shocks(fit, shocks(systems_of(fit)))

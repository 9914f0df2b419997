"""What every model is: a density, a sweep and labels."""

import copy
import inspect
from abc import ABCMeta, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from macrosvar.errors import SpecificationError, check_choice, quietly, warn
from macrosvar.estimates.estimate import Estimate
from macrosvar.inference.chunks import Sampler, nuts_sweep
from macrosvar.inference.composition import Block, Blocks, Position
from macrosvar.inference.derived.density import start
from macrosvar.inference.derived.plan import plan_of
from macrosvar.inference.derived.sweep import KnowingData, automatic
from macrosvar.inference.runner import Output, Settings, run
from macrosvar.models import own
from macrosvar.results.continuation import is_shipped
from macrosvar.results.exporting import OBSERVED
from macrosvar.results.fit import Fit
from macrosvar.runs import sampling
from macrosvar.runs.checking import check_convergence
from macrosvar.runs.protocol import Hooks, Runnable
from macrosvar.runs.recognition import arguments, identity
from macrosvar.runs.recognition.fingerprints import of_program
from macrosvar.runs.watched import watched, with_gaps
from macrosvar.runtime.compiling import on_device
from macrosvar.runtime.libraries import SamplingAlgorithm
from macrosvar.runtime.memory import reporting_exhaustion
from macrosvar.runtime.precision import float64
from macrosvar.runtime.programs import TRACING
from macrosvar.structure.form import outline
from macrosvar.structure.gaps import has_gaps


class _Noting(ABCMeta):
    """Notes how a shipped model was made: a reloaded fit builds it again from that, and a later edit shows."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        with reporting_exhaustion():
            model = super().__call__(*args, **kwargs)
        if is_shipped(cls):
            built = identity.as_built(model) if "data" in vars(model) else ()
            vars(model).update(_arguments=arguments.record(model, args, kwargs), _built=built)
        return model

    @property
    def __signature__(cls) -> inspect.Signature:
        return inspect.signature(partial(cls.__init__, None))  # type: ignore[misc]


class prepared_on_first_use(cached_property):
    """``data`` as a cached property, for a shipped model that is slow to prepare."""

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        data = super().__get__(model, owner)
        if model is not None and "_built" in vars(model):
            vars(model)["_built"] = identity.as_built(model)
        return data


class Model(Runnable, metaclass=_Noting):
    """A Bayesian model. A subclass prepares `data` and its labels, and defines `density`.

    `initial`, `sweep` and `record` follow from the density, and may each be overridden. All four are static and see
    only ``data``, because they are compiled once for all data sets of one shape. ``data`` is any pytree, such as a
    dict or a NamedTuple: its arrays and floats are inputs of the compiled program, and its other leaves (ints,
    strings, functions) are settings that are compiled in.

    Attributes
    ----------
    data
        What the static methods get.
    dims
        The dimensions of each recorded array.
    coords
        Their labels, as xarray takes them.
    structure
        For a VAR, how a draw becomes a `LinearSystem`; that gives every scheme and every output.
    monitored
        The recorded arrays that are checked for convergence and summarised by default; None is all.
    fit_class
        The subclass of `Fit` that `sample` returns, for a model with outputs of its own.
    default_draws, default_warmup
        What `sample` takes if it is not told.
    default_thin
        Its ``thin`` if it is told neither that nor ``draws`` nor ``until``.
    """

    monitored: tuple[str, ...] | None = None

    fit_class: ClassVar[type[Fit]] = Fit

    # Raise it when a change to the position, the sweep, its tuning or the record means that earlier chains cannot
    # go on as they would have. It may be set on an instance, where only some options are concerned.
    _revision: int = 1
    _arguments: str | None = None
    _built: tuple[str, ...] = ()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """The arguments are a subclass's."""
        return super().__new__(cls)

    def __setattr__(self, name: str, value: object) -> None:
        if name != "data" and "_built" in vars(self) and name in inspect.signature(type(self)).parameters:
            kind = type(self).__name__
            warn(f"Setting {name} has no effect on a model that is built. Make another: {kind}(..., {name}=...).")
        super().__setattr__(name, value)

    @staticmethod
    @abstractmethod
    def density(data: Any) -> None:
        """The joint density, as a NumPyro model whose latent sites are entries of the position."""

    @classmethod
    def initial(cls, key: PRNGKeyArray, data: Any) -> Position:
        """A chain's first position, which should differ between keys; by default scattered around the prior means."""
        return start(cls.density, data, key)

    @classmethod
    def sweep(cls, data: Any) -> SamplingAlgorithm:
        """The sampler, composed with `macrosvar.inference.gibbs`; by default `macrosvar.inference.automatic`'s."""
        return automatic(cls.density, data)

    @staticmethod
    def record(key: PRNGKeyArray, position: Position, data: Any) -> Position:
        """What a kept draw stores. It may draw what the sweep integrates out.

        If it is not overridden, that is the position and the density's deterministic sites.
        """
        return position

    @property
    def blocks(self) -> Blocks:
        """The sweep's blocks by name, in their order. Print it to see what each does."""
        with float64():
            return own.composed(self.sweep(on_device(self.data))).blocks

    def with_blocks(self, **blocks: own.Replacement) -> Self:
        """A copy of the model in which these take the place of the `blocks` of the same names.

        Each is a block (from `exact`, `nuts` and the like), a function ``(key, position) -> {name: new value}``, or a
        function of ``data`` that returns either. Use the last for a block that reads the data, so that `check_model`
        can give it simulated ones. In a derived sweep a name may also be that of a site.
        """
        if has_gaps(self.structure):
            raise SpecificationError('with_blocks needs complete data: with missing="draw" they change in every sweep.')
        model, swapped = copy.copy(self), own.Swapped(self.sweep, blocks, self.data, self._adapted)
        with float64():
            position = own.shapes_of(next(iter(self._samplers().values())), self.data)[0]
            swapped.require_every_entry(on_device(self.data), position)
        vars(model).update(sweep=swapped, _arguments=None)
        return model

    @staticmethod
    def _adapted(data: Any, block: Block) -> Block:
        """A user's block, fitted to the sampler's own position."""
        return block

    @property
    def _why_not_simulated(self) -> str | None:
        """Why `check_model` cannot simulate this model's data, if it cannot."""
        if not has_gaps(self.structure):
            return None
        return (
            'check_model keeps the regressors fixed, and with missing="draw" they hold drawn values. Check the model '
            "on complete data, or give check_joint a simulator."
        )

    def _derives(self, method: str) -> bool:
        return inspect.getattr_static(self, method) is vars(Model)[method]

    def _samplers(self) -> Mapping[str, Sampler]:
        """The choices for ``method``, the default first."""
        record = own.WithDeterministic(self.density) if self._derives("record") else self.record
        shipped = is_shipped(self.sweep) and not self._derives("sweep")
        return {
            "gibbs": Sampler(self.initial, self.sweep if shipped else KnowingData(self.sweep, self.data), record),
            "nuts": Sampler(self.initial, nuts_sweep(self.density), record),
        }

    def _prior_run(self) -> tuple[Sampler, Any]:
        """The sampler of the prior, and its data."""
        chosen = self._samplers().get("nuts") or next(iter(self._samplers().values()))
        return Sampler(chosen.initial, own.PriorSweep(self.density, chosen.record), chosen.record, True), self.data

    def _check_ready(self, sampler: Sampler) -> None:
        """Name what would go wrong, before any sampling."""
        if self._derives("initial") and (trouble := plan_of(self.density, on_device(self.data)).trouble):
            raise SpecificationError(trouble)
        if self._derives("sweep") and not self._derives("initial"):
            position = own.shapes_of(sampler, self.data)[0]
            for name, site in plan_of(self.density, self.data, probe=False).shapes.items():
                if name not in position or (position[name].shape, position[name].dtype) != (site.shape, site.dtype):
                    raise SpecificationError(f"initial must give {name!r}, as {site.dtype} of the shape {site.shape}.")

    def _watched(self, fit: Fit) -> Mapping[str, Estimate]:
        """What users read, by which convergence is judged: nothing that depends on a sign or a label.

        Each has a draw for every draw of ``fit``, chain after chain, that depends on that draw alone: ``fit`` may
        be any stretch of a run. Keep to a few thousand elements, and to less than a sweep's work for a draw.
        """
        return watched(fit)

    def _hooks(self) -> Hooks:
        code = self.density, self.initial, self.sweep, self.record
        made = self._arguments, self._built, self._revision
        judged = partial(with_gaps, self._watched)
        return Hooks(self._samplers(), code, *made, partial(Model._fit, self), judged, self._fit, self._describe)

    def constant_data(self) -> xr.Dataset:
        """Labelled arrays for the outputs of `fit_class`. By default, unless it is a VAR, the observed sites."""
        if self.structure is not None:
            return xr.Dataset()
        with TRACING, float64():
            position = own.shapes_of(next(iter(self._samplers().values())), self.data)[0]
            observed = own.observed_values(self.density, self.data, position)
        arrays = {
            OBSERVED + name: (self.dims.get(name, [f"{name}_axis_{i}" for i in range(values.ndim)]), values)
            for name, values in observed.items()
        }
        return self._with_labels(xr.Dataset(arrays))

    def sample(
        self,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        seed: int = 0,
        thin: int | None = None,
        method: str | None = None,
        progress: bool = True,
        checkpoint: str | PathLike[str] | None = None,
        *,
        chunk: int | None = None,
        until: Literal["converged"] | None = None,
        max_minutes: float | None = None,
    ) -> Fit:
        """Draw from the posterior, on all cores, and warn if the chains have not converged.

        Ctrl-C after the warm-up returns the draws so far, with a warning; `Fit.extend` goes on from there.

        Parameters
        ----------
        draws
            Draws kept in each chain; 1,000 for most models.
        warmup
            Sweeps that each chain discards first; 500 for most models, and none where draws are independent.
        seed
            The same seed gives the same draws, whatever ``chunk`` or the number of cores.
        thin
            Sweeps for each kept draw. By default 1, or more for a slow model if ``draws`` is left to it.
        method
            By default the model's own sampler. ``"nuts"`` runs NUTS on its NumPyro density.
        checkpoint
            A file that keeps the run's progress. The same call again goes on from it, to the draws of an
            unbroken run, and so does one with more ``draws``. A file from another model or settings is refused.
        chunk
            Sweeps between updates of the progress bar; by default a fraction of a second's worth.
        until
            ``"converged"`` goes on until 99% of the quantities that users read, such as responses, have an R-hat
            under 1.01, all are under 1.02, and all have a bulk ESS of 400. A chain then holds at most ``draws``
            (or its share of 2,000): it is thinned as it goes, and early draws are discarded if the warm-up was
            too short. ``attrs`` has the final ``warmup`` and ``thin``, and says whether the run ``converged``.
        max_minutes
            Stop after about this long, with the draws so far and a warning. By default there is no limit.

        Raises
        ------
        SamplingError
            If a chain meets a value that is not finite. The error's ``fit`` holds the earlier draws, if any.
        TooLargeError
            If the draws or the sampler's work would not fit in memory. With a checkpoint, draws stay on disk.
        """
        samplers = self._samplers()
        method = next(iter(samplers)) if method is None else method
        check_choice("method", method, samplers)
        if thin is None:
            thin = self.default_thin if draws is None and until is None else 1
        settings = Settings(
            self.default_draws if draws is None else draws,
            self.default_warmup if warmup is None else warmup,
            chains,
            seed,
            thin,
        )
        if method == "gibbs" and is_shipped(self.sweep) and not is_shipped(self.density) and not self._derives("sweep"):
            warn(
                f"{type(self).__name__} has a density of its own, but the sweep that it inherits does not read it. "
                'Define sweep too, or pass method="nuts".'
            )
        with TRACING, float64():
            self._check_ready(samplers[method])
        return sampling.sample(self, method, settings, progress, checkpoint, chunk, sampling.Stop(until, max_minutes))

    def sample_prior(
        self,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        seed: int = 0,
        thin: int = 1,
        *,
        progress: bool = True,
    ) -> Fit:
        """Draw from the prior, which must be proper. The result has every output of a fit.

        The arguments are those of `sample`. Draws are independent, except under an `SVAR`'s dummy observations. One
        that overflows, as under a very diffuse inverse gamma, is made again.
        """
        sampler, data = self._prior_run()
        count, discarded = (
            (self.default_draws if draws is None else draws),
            (self.default_warmup if warmup is None else warmup),
        )
        settings = Settings(count, discarded, chains, seed, thin)
        with TRACING, float64():
            self._check_ready(sampler)
        if not is_shipped(type(self)) or self._arguments is None:
            sampler = replace(sampler, program=of_program(sampler, data)[1])
        output = run(sampler, data, settings, progress=progress, describe=self._describe)
        with quietly():  # that a prior's draws explode is no news
            fit = self._fit(output, {"method": "prior", **asdict(settings), "model": f"the prior of {self!r}"})
        if not sampler.independent:
            check_convergence(self, fit)
        return fit

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.structure is None else outline(self.structure)})"

    def _fit(self, output: Output, settings: Mapping[str, Any]) -> Fit:
        monitored = self.monitored or [*(name for name in self.dims if name in output.draws), *output.draws]
        recorded = [name for name in dict.fromkeys(monitored) if name in output.draws or not is_shipped(type(self))]
        attrs = {"model": repr(self), **settings, "monitored": recorded}
        groups = self._labelled(output.draws), self._labelled(output.statistics), self.constant_data()
        return self.fit_class(*groups, attrs, self.structure)

    def _labelled(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        variables = {
            name: (
                ("chain", "draw", *self.dims.get(name, [f"{name}_axis_{i}" for i in range(values.ndim - 2)])),
                values,
            )
            for name, values in arrays.items()
        }
        return self._with_labels(xr.Dataset(variables))

    def _with_labels(self, dataset: xr.Dataset) -> xr.Dataset:
        labels = {name: c for name, c in xr.Coordinates(self.coords).items() if set(c.dims) <= set(dataset.dims)}
        counters = {name: np.arange(dataset.sizes[name]) for name in ("chain", "draw") if name in dataset.dims}
        return dataset.assign_coords(labels | counters)

    def _describe(self, name: str, index: tuple[int, ...]) -> str:
        """An element of the position in the user's labels, where it has them."""
        coords, dims = xr.Coordinates(self.coords), self.dims.get(name, ())
        labels: list[Any] = list(index)
        inside = all(i < coords.sizes.get(dim, i + 1) for dim, i in zip(dims, index, strict=False))
        if len(dims) == len(index) and inside:
            labels = [coords[dim].to_numpy()[i] if dim in coords else i for dim, i in zip(dims, index, strict=True)]
        return f"{name}[{', '.join(map(str, labels))}]" if labels else name

"""Bayesian model averaging over the subsets of the networks."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from macrosvar.errors import (
    ConvergenceWarning,
    SpecificationError,
    TooLargeError,
    check_choice,
    check_count,
    check_number,
    listing,
    warn,
)
from macrosvar.estimates.convergence import LEAST_ESS_PER_CHAIN, MOST_R_HAT, r_hat_and_ess
from macrosvar.inference.runner import Output, Settings, run
from macrosvar.models.network import integrals
from macrosvar.models.network.fit import EVIDENCE_ERROR, NetworkFit, warn_if_imprecise
from macrosvar.models.network.inputs import Networks, Outcome, Regressors
from macrosvar.models.network.model import NetworkSAR
from macrosvar.models.network.subsets import Subset, kept_subsets
from macrosvar.runs.protocol import hooks
from macrosvar.runtime.memory import require_room
from macrosvar.runtime.progress import progress_bar

_MOST_NETWORKS, _LEAST_DRAWS, _MOST_THIN = 12, 50, 16
_MOST_PROBABILITY_SHIFT = 0.02
_HELD = "subset_"  # the prefix of what constant_data holds for every subset
_COLUMNS = ("log_evidence", "error", "slides_log_marginal", "ess", "r_hat", "thin")


class NetworkAverage(NetworkFit, name="network_average"):
    """The posterior over subsets of the networks. Each draw is that of one subset, chosen by its probability.

    So a weight is exactly zero in the draws that leave its network out, and every output of `NetworkFit`
    includes the doubt about the subset.
    """

    def models(self, top: int | None = None) -> pd.DataFrame:
        """The subsets by posterior probability, all or the ``top`` few, and a last row for their average.

        The columns are ``probability`` and ``log_evidence``, each with its Monte Carlo error; the posterior
        means of ``rho`` and of each weight (NaN if left out); the least ``ess_bulk`` and largest ``r_hat`` among
        them; and, for comparison, the slides' "log marginal" with the probabilities that it would give.
        """
        held, included = self._held, self._held["included"].to_numpy()
        slides = held["slides_log_marginal"].to_numpy()
        means = held["gamma"].mean(["chains", "draws"]).to_numpy()
        table = pd.DataFrame(
            {
                "probability": self._probabilities,
                "probability_error": self._errors(np.eye(len(included))),
                "log_evidence": held["log_evidence"],
                "error": held["error"],
                "rho": held["rho"].to_numpy().reshape(len(included), -1).mean(axis=1),
                **{f"gamma[{name}]": own for name, own in zip(self._names, means.T, strict=True)},
                "ess_bulk": held["ess"],
                "r_hat": held["r_hat"],
                "slides_log_marginal": slides,
                "slides_probability": _probabilities(slides, held["prior"].to_numpy()),
            },
            pd.Index([" + ".join(self._names[own]) for own in included], name="networks"),
        )
        weights = [f"gamma[{name}]" for name in self._names]
        average = {"probability": 1.0, **self.evidence(), **(self._probabilities @ table[["rho", *weights]])}
        table[weights] = table[weights].where(included)
        table = table[held["prior"].to_numpy() > 0].sort_values("log_evidence", ascending=False)
        table = table.head(len(table) if top is None else check_count("top", top))
        return pd.concat([table, pd.DataFrame(average, pd.Index(["average"], name="networks"))])

    def inclusion(self) -> pd.DataFrame:
        """For each network: the posterior ``probability`` that it is in the model, its ``error``, and the ``prior``."""
        included = self._held["included"].to_numpy().astype(float)
        columns = {
            "probability": self._probabilities @ included,
            "error": self._errors(included),
            "prior": self._held["prior"].to_numpy() @ included,
        }
        return pd.DataFrame(columns, pd.Index(self._names, name="network"))

    def subset(self, *networks: str) -> NetworkFit:
        """The fit with just these networks; with none named, that of the most probable subset."""
        for name in networks:
            check_choice("network", name, self._names.tolist())
        included = self._held["included"].to_numpy()
        matches = (included == np.isin(self._names, networks)).all(axis=1)
        if networks and not matches.any():
            raise SpecificationError(f"{listing(networks)} was not sampled: it has fewer than min_networks networks.")
        number = int(matches.argmax() if networks else self._probabilities.argmax())
        own = self._held.isel(subset=number, network=included[number]).rename(chains="chain", draws="draw")
        draws = own[list(self.posterior)].assign_coords(self.posterior.drop_dims("network").coords)
        sample = self.constant_data.drop_dims("subset").isel(network=included[number])
        title = f"{' + '.join(self._names[included[number]])} alone, of {self.attrs['full_model']}"
        return NetworkFit(draws, xr.Dataset(), sample, {**self.attrs, "model": title, "thin": int(own["thin"])})

    def single_networks(self, draws: int | None = None) -> pd.DataFrame:
        """Each network alone: its evidence, the mean of ρ and the median effects. ``draws`` is as in `effects`."""
        tables = {}
        for name in self._names.tolist():
            number = int((self._held["included"].to_numpy() == (self._names == name)).all(axis=1).argmax())
            row = {column: float(self._held[column][number]) for column in _COLUMNS[:3]}
            row["rho"] = float(self._held["rho"][number].mean())
            if "beta" not in self.posterior:
                tables[name] = pd.DataFrame([row], [""])
                continue
            effects = self.subset(name).effects(draws=draws).draws
            share = (100 * effects.sel(effect="indirect") / effects.sel(effect="total")).median("draw")
            medians = effects.median("draw").to_pandas().T.rename_axis(columns=None)
            tables[name] = pd.DataFrame(row, medians.index).join(medians).assign(indirect_percent=share)
        table = pd.concat(tables, names=["network", "regressor"])
        return table if self.constant_data.sizes["regressor"] > 1 else table.droplevel("regressor")

    def evidence(self) -> pd.Series:  # type: ignore[override]
        """The log of the subsets' marginal likelihoods, averaged under their prior, and its Monte Carlo error."""
        log_evidence = special.logsumexp(self._held["log_evidence"].to_numpy(), b=self._held["prior"].to_numpy())
        error = np.linalg.norm(self._probabilities * self._held["error"].to_numpy())
        return pd.Series({"log_evidence": log_evidence, "error": error})

    def mixing(self) -> pd.DataFrame:
        """`NetworkFit.mixing` of the most probable subset. For another, use ``subset(...).mixing()``."""
        return self.subset().mixing()

    @property
    def _held(self) -> xr.Dataset:
        names = {name: str(name).removeprefix(_HELD) for name in self.constant_data if str(name).startswith(_HELD)}
        return self.constant_data[list(names)].rename(names)

    @property
    def _names(self) -> np.ndarray:
        return self.constant_data["network"].to_numpy()

    @property
    def _probabilities(self) -> np.ndarray:
        return _probabilities(self._held["log_evidence"].to_numpy(), self._held["prior"].to_numpy())

    def _errors(self, values: np.ndarray) -> np.ndarray:
        """The Monte Carlo errors of ``probabilities @ values``, by the delta method; subsets are independent."""
        scale = self._probabilities * self._held["error"].to_numpy()
        return np.linalg.norm(scale[:, None] * (values - self._probabilities @ values), axis=0)


def _probabilities(log_evidence: np.ndarray, prior: np.ndarray) -> np.ndarray:
    return special.softmax(np.where(prior > 0, log_evidence, -np.inf))


def average_networks(
    y: Outcome,
    x: Regressors,
    networks: Networks,
    *,
    min_networks: int = 1,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    seed: int = 0,
    thin: int | None = None,
    error: float = EVIDENCE_ERROR,
    progress: bool = True,
    checkpoint: str | PathLike[str] | None = None,
    **options: Any,
) -> NetworkAverage:
    """Sample a `NetworkSAR` for every subset of the networks, and average them by their marginal likelihoods.

    The subsets are equally likely a priori. One compiled program serves them all.

    Parameters
    ----------
    y, x, networks, **options
        As in `NetworkSAR`, such as ``fixed_effects``, ``time_effects``, ``durbin`` or ``end``.
    min_networks
        The size of the smallest subsets that count; the slides use 2. Single networks are sampled in any
        case, for `NetworkAverage.single_networks`.
    draws, warmup, chains, seed
        For each subset, as in `Model.sample`. The warm-up is 50 sweeps, or 500 for a heterogeneous model.
    thin
        Sweeps for each kept draw. By default a subset is sampled again, with twice the thinning (up to 16), while
        under a third of its draws of ρ or of a weight are effective.
    error
        The Monte Carlo standard error to reach for each log marginal likelihood.
    checkpoint
        A folder that keeps each subset once it is done. After a kill or Ctrl-C, the same call samples only the
        rest, and gives the same result. A folder from other data or settings is refused.
    """
    model = NetworkSAR(y, x, networks, **options)
    size = len(model.coords["network"])
    if size > _MOST_NETWORKS:
        raise TooLargeError(f"{size} networks have {2**size - 1:,} subsets. Keep at most {_MOST_NETWORKS} networks.")
    if check_count("min_networks", min_networks) > size:
        raise SpecificationError(f"min_networks is {min_networks}, but the number of networks is {size}.")
    check_number("error", error, 0)
    warmup = (500 if options.get("heterogeneous") else 50) if warmup is None else warmup
    settings = Settings(check_count("draws", draws, _LEAST_DRAWS), warmup, chains, seed, 1 if thin is None else thin)
    counts = sorted({1, *range(min_networks, size + 1)})
    subsets = [members for count in counts for members in itertools.combinations(range(size), count)]
    numbers = sum(math.prod(len(model.coords[name]) for name in dims) for dims in model.dims.values())
    size_held = 16 * len(subsets) * settings.chains * settings.draws * numbers  # they are held twice for a while
    require_room(size_held, f"The draws of {len(subsets):,} subsets", "Use fewer networks or fewer draws.")

    results = []
    asked = {**asdict(settings), "thin": thin and settings.thin, "error": float(error)}
    with (
        nullcontext() if checkpoint is None else kept_subsets(checkpoint, model, asked) as kept,
        progress_bar(len(subsets), "Sampling", "subsets", progress) as bar,
    ):
        for members in subsets:
            sample = partial(_sample_subset, model, members, settings, thin is None, error)
            results.append(sample() if kept is None else kept(members, sample))
            bar.update()
    included = np.array([np.isin(range(size), members) for members in subsets])
    counted = included.sum(axis=1) >= min_networks
    average = _assemble(model, results, included, counted / counted.sum(), settings)
    _warn_of_doubts(average, results, settings, error)
    return average


def _sample_subset(model: NetworkSAR, members: Sequence[int], settings: Settings, adapt: bool, error: float) -> Subset:
    generator = np.random.default_rng([settings.seed, sum(2**member for member in members)])
    settings = replace(settings, seed=int(generator.integers(2**63)))
    data, sampler = model._data_for(members), hooks(model).samplers["gibbs"]  # noqa: SLF001 - a subset is no model
    wanted = settings.draws * settings.chains / 3
    while True:  # thinning doubles each time, up to its limit
        output = run(sampler, data, settings)
        watched = [output.draws["rho"].reshape(settings.chains, settings.draws, -1), output.draws["gamma"]]
        r_hat, ess = r_hat_and_ess(np.concatenate(watched, axis=2))
        least = float(np.nan_to_num(np.fmin.reduce(ess), nan=1))
        if not adapt or least >= wanted or settings.thin == _MOST_THIN:
            break
        settings = replace(settings, thin=min(2 * settings.thin, _MOST_THIN))
    numbers = integrals.evidence(data.statistics, data.face, output.draws, generator, error)
    numbers |= {"ess": least, "r_hat": float(np.fmax.reduce(r_hat)), "thin": settings.thin}
    numbers["divergent"] = float((output.statistics.get("spillovers_diverging", np.zeros(0)) > 0).sum())
    approximate = data.statistics.traces is not None
    taylor = integrals.taylor_error(data.statistics, output.draws, data.face) if approximate else None
    return Subset(output.draws, numbers, taylor)


def _assemble(
    model: NetworkSAR, results: Sequence[Subset], included: np.ndarray, prior: np.ndarray, settings: Settings
) -> NetworkAverage:
    """Deal the draws out to the subsets in proportion to their probabilities, in a random order."""
    numbers = {name: np.array([result.numbers[name] for result in results]) for name in _COLUMNS}
    stacked = {name: np.stack([result.draws[name] for result in results]) for name in results[0].draws}
    generator, shape = np.random.default_rng(settings.seed), (settings.chains, settings.draws)
    places = (generator.permutation(shape[0] * shape[1]) + generator.random()) / (shape[0] * shape[1])
    edges = np.cumsum(_probabilities(numbers["log_evidence"], prior))[:-1]
    chosen = np.searchsorted(edges, places, side="right").reshape(shape)
    mixed = {name: values[chosen, *np.indices(shape)] for name, values in stacked.items()}
    fit = model._labelled_fit(Output(mixed, {}), {"method": "gibbs", **asdict(settings)})  # noqa: SLF001 - as above

    held: dict[str, Any] = {name: ("subset", values) for name, values in (numbers | {"prior": prior}).items()}
    held |= {name: (("subset", "chains", "draws", *model.dims[name]), values) for name, values in stacked.items()}
    held["included"] = (("subset", "network"), included)
    constants = fit.constant_data.assign({_HELD + name: array for name, array in held.items()})
    title = f"the average over {np.count_nonzero(prior)} subsets of {model!r}"
    attrs: Mapping[str, Any] = {**fit.attrs, "model": title, "full_model": repr(model)}
    return NetworkAverage(fit.posterior, fit.sample_stats, constants, attrs)


def _warn_of_doubts(average: NetworkAverage, results: Sequence[Subset], settings: Settings, error: float) -> None:
    """One warning of each kind for all subsets. Chains matter only where a subset has some probability."""
    held, probabilities, names = average._held, average._probabilities, average._names  # noqa: SLF001 - its maker
    warn_if_imprecise(float(held["error"].max()), error)
    least = LEAST_ESS_PER_CHAIN * min(settings.chains, 4)
    doubts = [
        f"{' + '.join(names[own])} (R-hat {r.numbers['r_hat']:.3f}, ESS {r.numbers['ess']:.0f}, "
        f"{r.numbers['divergent']:.0f} divergent)"
        for r, own, probability in zip(results, held["included"].to_numpy(), probabilities, strict=True)
        if probability > 0.01
        and (not r.numbers["r_hat"] <= MOST_R_HAT or r.numbers["ess"] < least or r.numbers["divergent"])
    ]
    if doubts:
        warn(
            f"Some subsets' chains have not converged: R-hat should be under {MOST_R_HAT} and ESS over {least}. "
            f"They include {'; '.join(doubts[:3])}. Use more draws, and see models().",
            ConvergenceWarning,
        )
    if results[0].taylor is not None:
        shifts, gaps = np.array([result.taylor for result in results]).T
        exact = _probabilities(held["log_evidence"].to_numpy() + gaps, held["prior"].to_numpy())
        moved = np.abs(exact - probabilities).max()
        integrals.warn_if_taylor_matters(probabilities @ shifts, moved > _MOST_PROBABILITY_SHIFT)

"""The warnings that follow a run."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from macrosvar.errors import ConvergenceWarning, MacroSVARError, quietly, warn
from macrosvar.estimates.convergence import LEAST_ESS_PER_CHAIN
from macrosvar.inference.runner import Run, Settings
from macrosvar.results.fit import Fit, continuation_of
from macrosvar.runs.convergence import LEAST_DRAWS, Standard, Watched, judge, warn_of_divergences, warn_unless_converged
from macrosvar.runs.protocol import Runnable, hooks
from macrosvar.runs.recognition import identity
from macrosvar.runs.watched import parameters
from macrosvar.runtime.compiling import compiled
from macrosvar.runtime.libraries import log_density
from macrosvar.storage.snapshot import Output, Snapshot
from macrosvar.structure.systems import LARGE

_MOST_DRAWS, _MOST_OF_LARGE = 4000, 1200  # for which a VAR's responses are worked out, in all chains
_SWEEPS_AHEAD = 20


def check_convergence(model: Runnable, fit: Fit, prefix: str = "") -> None:
    """Warn of divergences, of a run whose time ran out, and of chains that have not converged."""
    warn_of_divergences(fit.sample_stats, prefix)
    sampler = hooks(model).samplers.get(fit.attrs["method"])  # none for a prior, or for another program's draws
    exact, late = sampler is not None and sampler.independent, fit.attrs.get("out_of_time")
    if fit.attrs.get("converged"):
        return
    densities = partial(_log_densities, model, fit)
    if late or "until" in fit.attrs:
        warn(prefix + _why_it_ended(fit, None if exact else _watched(model, fit), densities), ConvergenceWarning)
    elif not exact:
        warn_unless_converged(_watched(model, fit), densities, prefix)


def settings_of(attrs: Mapping[str, Any]) -> Settings:
    return Settings(*(attrs[field.name] for field in fields(Settings)))


def output_of(fit: Fit) -> Output:
    groups = fit.posterior, fit.sample_stats
    return Output(*({str(name): array.to_numpy() for name, array in group.items()} for group in groups))


def _why_it_ended(fit: Fit, watched: Watched | None, densities: Any) -> str:
    if not (late := fit.attrs.get("out_of_time")):
        return "No watched quantity varies, so convergence cannot be judged. Check that the sweep moves the chains."
    opening, count = f"Time ran out (max_minutes={late['max_minutes']:g})", fit.posterior.sizes["draw"]
    remedy = "Allow more minutes; with checkpoint=, the same call goes on from here."
    if late["in_warmup"]:
        return (
            f"{opening} during the warm-up, so the chains have not converged. The fit holds {count} draws a chain "
            f"from that point, which are not from the posterior. {remedy}"
        )
    if watched is None or count < LEAST_DRAWS:
        return f"{opening} with {count:,} draws a chain{', so the chains have not converged' * bool(watched)}. {remedy}"
    verdict, standard = judge(watched), Standard()
    if verdict.meets(standard):
        early = ", though no regular check has yet passed them with a margin" * ("until" in fit.attrs)
        return f"{opening} with {count:,} draws a chain. They meet the standard of convergence{early}. {remedy}"
    worst = f" Worst: {verdict.worst(standard)}." if verdict.worst(standard) else ""
    return (
        f"{opening} with {count:,} draws a chain, and the chains have not converged: {standard}.{worst}"
        f"{verdict.disagreement(densities)} {remedy}"
    )


def _watched(model: Runnable, fit: Fit) -> Watched:
    """The model's watched quantities, of as many evenly spaced draws as are cheap."""
    chains, count = fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]
    if chains * count < LEAST_ESS_PER_CHAIN * min(chains, 4):  # it fails in any case, so compile nothing to say so
        return Watched.of(parameters(fit), chains, count)
    if fit.structure is not None:
        most = _MOST_OF_LARGE if len(fit.structure.variables) >= LARGE else _MOST_DRAWS
        if (step := min(chains * count // most, count // LEAST_ESS_PER_CHAIN)) > 1:
            rows = {"draw": slice(None, None, step)}
            statistics = fit.sample_stats.isel(rows, missing_dims="ignore")
            fit = replace(fit, posterior=fit.posterior.isel(rows), sample_stats=statistics, _continuation=None)
    try:
        with quietly():
            quantities = hooks(model).watched(fit)
    except (MacroSVARError, KeyError, np.linalg.LinAlgError):  # as when a user's VAR records no covariance
        quantities = parameters(fit)
    return Watched.of(quantities, chains, fit.posterior.sizes["draw"])


def _log_densities(model: Runnable, fit: Fit) -> tuple[str, Float[np.ndarray, "chain sweep"]] | None:
    """Each chain's log density where it ended; a VAR's log likelihood if the density has sites that it lacks."""
    held, density = continuation_of(fit), hooks(model).code[0]

    @compiled
    def at(position: Any, recorded: Any, data: Any) -> Any:
        return log_density(density, (data,), {}, {**recorded, **position})[0]

    def ahead() -> np.ndarray:
        assert held is not None
        sampler = identity.with_program(model, identity.Origin(held.identity, held.arguments), fit.attrs["method"])[1]
        start = Snapshot(0, 0, held.state, Output({}, {}))
        return Run(sampler, model.data, settings_of(fit.attrs), start=start).look_ahead(at, _SWEEPS_AHEAD)

    def likelihood() -> np.ndarray:
        last = replace(fit, posterior=fit.posterior.isel(draw=slice(-_SWEEPS_AHEAD, None)), _continuation=None)
        return last.log_likelihood().to_numpy().reshape(fit.posterior.sizes["chain"], _SWEEPS_AHEAD, -1).sum(axis=2)

    for what, values in (("log density", ahead), ("log likelihood", likelihood)):
        try:
            if np.isfinite(found := values()).all():
                return what, found
        except Exception:  # a user's density may raise anything, and a detail of a warning must not cost the fit
            continue
    return None

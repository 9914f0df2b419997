"""``macrosvar check``: each model on small simulated data, as an accelerator runs it and as a CPU does."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.special import ndtri

import macrosvar as ms
from macrosvar.errors import check_choice, quietly
from macrosvar.inference.runner import Settings, run
from macrosvar.runs.protocol import hooks
from macrosvar.runtime.cores import local_devices

_LEVEL = 1e-3  # the chance that two right runs of a model are said to differ


def _table() -> pd.DataFrame:
    return ms.simulate.var(["y", "p", "r"], 120).data


def _world() -> tuple[ms.Panel, ms.Weights]:
    world = ms.simulate.global_var(4, ["y", "p"], 80, global_shocks=1)
    return world.data, world.weights


def _market() -> ms.StructuralEquations:
    priors = {"alpha": dist.TruncatedNormal(0.5, 0.5, low=0.0), "beta": dist.TruncatedNormal(-0.5, 0.5, high=0.0)}
    return ms.StructuralEquations({"supply": "y = alpha * p", "demand": "y = beta * p"}, priors)


def _factor_gvar() -> ms.FactorGVAR:
    rate = ms.simulate.var(["rate", "other"], 80, seed=1).data[["rate"]]
    return ms.FactorGVAR(*_world(), rate, lags=1, factors=1)


def _network() -> ms.NetworkSAR:
    network = ms.simulate.network(8, 60, gamma=(0.6, 0.4))
    return ms.NetworkSAR(network.data, network.regressors, network.weights)


MODELS: dict[str, Callable[[], ms.Model]] = {
    "SVAR": lambda: ms.SVAR(_table(), 2),
    "BHSVAR": lambda: ms.BHSVAR(_table()[["y", "p"]], _market(), 2),
    "PanelSVAR": lambda: ms.PanelSVAR(*_world(), 1, equations=_market(), global_shocks=1),
    "GVAR": lambda: ms.GVAR(*_world(), 1),
    "FactorGVAR": _factor_gvar,
    "TVPGVAR": lambda: ms.TVPGVAR(*_world()),
    "StochasticVolatility": lambda: ms.StochasticVolatility(_table()["y"].diff().dropna()),
    "NetworkSAR": _network,
}


class Trial(NamedTuple):
    """The mean and its squared Monte Carlo error for all that is watched, and the seconds of the two runs."""

    means: np.ndarray
    variances: np.ndarray
    compiling: float
    sampling: float


def trial(model: ms.Model, device: jax.Device, together: bool, settings: Settings) -> Trial:
    """Run the model on a device, with the chains as one vmapped program or each by itself."""
    own, seconds = hooks(model), []
    sampler = next(iter(own.samplers.values()))
    with jax.default_device(device), quietly():
        for one in (Settings(1, 0, settings.chains, 0, 1), settings):
            began = time.perf_counter()
            output = run(sampler, model.data, one, vectorize=together, describe=own.describe)
            seconds.append(time.perf_counter() - began)
        means, variances = [], []
        for estimate in own.watched(own.labelled(output, asdict(settings))).values():
            draws = estimate.draws.to_numpy().reshape(len(estimate.draws), -1)
            means.append(draws.mean(axis=0))
            variances.append(draws.var(axis=0) / estimate.convergence()["ess_bulk"].fillna(1).to_numpy())
    return Trial(np.concatenate(means), np.concatenate(variances), *seconds)


def gap(first: Trial, second: Trial) -> tuple[float, float]:
    """The largest difference of means in Monte Carlo errors, and the most that chance allows."""
    rounding = 1e-9 * np.abs(second.means).max()
    scores = np.abs(first.means - second.means) / (np.sqrt(first.variances + second.variances) + rounding)
    return float(np.nan_to_num(scores, nan=np.inf).max()), float(-ndtri(_LEVEL / (2 * len(scores))))


def lines(names: Sequence[str] | None, chains: int) -> Iterator[str]:
    """A heading, and a line as each model is done. At the end, an error if any failed or differed."""
    for name in names or ():
        check_choice("model", name, MODELS)
    device, cpu, settings, failed = local_devices()[0], jax.devices("cpu")[0], Settings(300, 300, chains, 0, 1), []
    yield f"Simulated data; {chains} chains of {settings.warmup} + {settings.draws} sweeps; JAX {jax.__version__}."
    if device.platform == "cpu":
        yield "JAX finds no accelerator, so the device is the CPU, with the chains batched as an accelerator has them."
    else:
        yield f"The device is {device.device_kind}."
    yield f"\n{'Seconds':22}{'compiling':>10}{'device':>9}{'CPU':>9}   Largest gap in Monte Carlo errors"
    for name in names or MODELS:
        try:
            model = MODELS[name]()
            ours, usual = trial(model, device, True, settings), trial(model, cpu, False, settings)
        except (ms.MacroSVARError, jax.errors.JaxRuntimeError) as error:
            failed.append(name)
            yield f"{name:22}failed: {str(error).splitlines()[0]}"
            continue
        largest, limit = gap(ours, usual)
        failed += [name] * (largest > limit)
        verdict = "agrees" if largest <= limit else f"DIFFERS, since the limit is {limit:.1f}"
        yield f"{name:22}{ours.compiling:10.1f}{ours.sampling:9.2f}{usual.sampling:9.2f}   {largest:.1f}, {verdict}"
    if failed:
        raise ms.SamplingError(f"Do not use this device for {', '.join(failed)}. JAX_PLATFORMS=cpu selects the CPU.")

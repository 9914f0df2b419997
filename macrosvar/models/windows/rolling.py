"""`rolling`: one model on each window of the data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from macrosvar.data.panel import Panel
from macrosvar.data.windows import as_window
from macrosvar.errors import SpecificationError, check_count, counted
from macrosvar.models.base import Model
from macrosvar.models.windows.exact import exact_windows, is_exact
from macrosvar.models.windows.fit import RollingFit, SampledWindows, as_posterior
from macrosvar.results.fit import systems_of
from macrosvar.runs.evaluation import table_for
from macrosvar.runs.kept import check_options
from macrosvar.runs.sampling import STOPS_AT_INTERRUPT, setting
from macrosvar.runtime.memory import require_room
from macrosvar.runtime.progress import progress_bar
from macrosvar.structure.form import Structure
from macrosvar.structure.stored import parts_of


def rolling(
    build: Callable[[Any], Model],
    data: pd.DataFrame | Panel,
    window: int,
    *,
    every: int = 1,
    progress: bool = True,
    **sampling: Any,
) -> RollingFit:
    """Estimate a VAR on each window of the data. Results then have a ``date``, the last of each window.

    ``rolling(...).at_mean().connectedness(9).total`` is Diebold and Yilmaz's index over time.

    An `SVAR` with a `Flat` or `ConjugateMinnesota` prior, no foreign block and no weights needs no sampler: its
    posteriors are exact, and 250 draws in each of four chains are made when an output needs them. If ``build`` passes
    the data on unchanged and with the same settings, in a set of windows that cover all the dates and in three of
    simulated series, it is not called for the others. Any other model is sampled on each window, and its system at the
    window's last date is kept.

    Parameters
    ----------
    build
        Makes the model from part of the data, as in ``lambda part: SVAR(part, 4, prior=Flat())``. A dummy that does not
        move in a window is left out there.
    window
        The dates in each window, its first lags included.
    every
        The step between windows. The first starts at the first date.
    **sampling
        For `Model.sample`, such as ``draws`` and ``seed``. Each window has a seed of its own.
    """
    if not callable(build):
        raise SpecificationError("rolling starts with a function of the data, as in lambda part: SVAR(part, 4).")
    check_options(sampling)
    if sampling.get("until") is not None or sampling.get("max_minutes") is not None:
        raise SpecificationError(
            "Every window needs the same number of draws, so rolling takes no until or max_minutes."
        )
    data = table_for(build, data)
    dates = data.dates if isinstance(data, Panel) else data.index
    if check_count("window", window) > len(dates):
        raise SpecificationError(f"A window of {window:,} dates does not fit in the {len(dates):,} of the data.")
    spans = [slice(i, i + window) for i in range(0, len(dates) - window + 1, check_count("every", every))]
    ends = dates[[span.stop - 1 for span in spans]].rename("date")

    latest: dict[int, np.ndarray] = {}  # the last observations of the windows that were built

    def model_at(i: int) -> Model:
        start = dates[spans[i].start]
        try:
            with as_window(dates):
                model = build(data.select(start=start, end=ends[i]) if isinstance(data, Panel) else data.iloc[spans[i]])
        except Exception as error:
            error.add_note(f"This was in the window from {start} to {ends[i]}.")
            raise
        if (structure := getattr(model, "structure", None)) is None:
            raise SpecificationError(f"rolling needs a function that returns a VAR, and got {model!r}.")
        latest[i] = structure.observations.to_numpy(float)[-1].copy()
        return model

    first: Any = model_at(0)
    whole = not isinstance(data, Panel) and data.notna().all(axis=None)
    exact = whole and sampling.get("method") in (None, "gibbs") and is_exact(first)
    found = exact_windows(build, model_at, data, spans, first, sampling) if exact else None
    posterior, structure = found or _sampled(model_at, ends, sampling, progress)

    opening = first.structure.observations.iloc[: structure.lags]
    if len(latest) < len(ends) and not isinstance(data, Panel):
        latest = dict(enumerate(data.rename(columns=str).loc[ends, opening.columns].to_numpy(float)))
    rows = pd.concat([opening, pd.DataFrame([latest[i] for i in range(len(ends))], ends, opening.columns)])
    terms = pd.DataFrame(np.nan, ends, structure.exogenous.columns)  # no output reads the exogenous series' values
    for name in {"constant", "trend"} & set(first.structure.exogenous):
        terms[name] = first.structure.exogenous[name].iloc[-1]
    attrs = {"model": f"{counted(len(ends), 'rolling window')} of {window:,} dates, from {first!r}", "window": window}
    structure = replace(structure, observations=rows, exogenous=terms, default_date="all")
    return RollingFit(posterior, attrs=attrs, structure=structure)


def _sampled(
    model_at: Callable[[int], Model], ends: pd.Index, sampling: Mapping[str, Any], progress: bool
) -> tuple[xr.Dataset, Structure]:
    """Each window's systems, with zeros for the lags and the terms that only others have."""
    windows: list[dict[str, np.ndarray]] = []
    structures: list[Structure] = []
    with progress_bar(len(ends), "Sampling", "windows", progress) as bar, setting(STOPS_AT_INTERRUPT, True):
        for i, end in enumerate(ends):
            seed = int(np.random.SeedSequence([sampling.get("seed") or 0, i]).generate_state(1)[0] >> 1)
            model = model_at(i)
            try:
                fit = model.sample(**{**sampling, "seed": seed}, progress=False)
            except Exception as error:
                error.add_note(f"This was in the window that ends at {end}.")
                raise
            systems = systems_of(fit)
            windows.append(parts_of(systems.at(-1)))
            structures.append(systems.structure)
            if i == 0:
                size = 2 * len(ends) * sum(values.nbytes for values in windows[0].values())
                require_room(size, f"The draws of {len(ends):,} windows", "Ask for fewer draws, or a larger every.")
            elif _outline(windows[i], structures[i]) != _outline(windows[0], structures[0]):
                raise SpecificationError(f"The window that ends at {end} has other variables or shocks than the first.")
            bar.update()

    longest = max(structures, key=lambda structure: structure.lags)
    terms = pd.Index(list(dict.fromkeys(name for own in structures for name in own.exogenous)), tupleize_cols=False)
    for parts, own in zip(windows, structures, strict=True):
        parts["lags"] = np.pad(parts["lags"], ((0, 0), (0, longest.lags - own.lags), (0, 0), (0, 0)))
        places = [list(own.exogenous).index(name) if name in list(own.exogenous) else -1 for name in terms]
        parts["exogenous"] = np.pad(parts["exogenous"], ((0, 0), (0, 0), (0, 1)))[..., places]
    stacked = {part: np.stack([parts.pop(part) for parts in windows], axis=1) for part in list(windows[0])}
    by_chain = {
        part: values.reshape(fit.posterior.sizes["chain"], -1, *values.shape[1:]) for part, values in stacked.items()
    }
    exogenous = pd.DataFrame(0.0, longest.dates, terms)
    return as_posterior(by_chain, ends), replace(
        longest, form=SampledWindows(tuple(stacked)), exogenous=exogenous, constants={}
    )


def _outline(parts: Mapping[str, np.ndarray], structure: Structure) -> tuple[object, ...]:
    """What all windows must share."""
    return list(parts), parts["factor"].shape, structure.variables.labels, structure.shocks, structure.foreign_block

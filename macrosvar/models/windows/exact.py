"""The conjugate posteriors of all windows by linear algebra, with no sampler and few models built."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from macrosvar.data.windows import as_window
from macrosvar.errors import MacroSVARError, quietly
from macrosvar.models.parts.design import Design, lagged
from macrosvar.models.parts.reduced_form import VARForm
from macrosvar.models.svar.conjugate import regressions
from macrosvar.models.svar.layout import VARData
from macrosvar.models.svar.model import SVAR
from macrosvar.models.svar.priors import ConjugateMinnesota, Flat, dummy_observations
from macrosvar.models.windows.fit import ExactWindows
from macrosvar.runs.protocol import hooks
from macrosvar.structure.form import Structure

Regression = tuple[Float[np.ndarray, "row equation"], Float[np.ndarray, "row regressor"], float]

_FEWEST_CHECKS = 5
_COLLINEAR = 1e-11
_DRAWS, _CHAINS = 250, 4


def is_exact(model: object) -> bool:
    """Whether the posterior is one normal-inverse-Wishart, with the same degrees of freedom in any window."""
    return (
        type(model) is SVAR
        and type(model.prior) in (Flat, ConjugateMinnesota)
        and type(model.structure.form) is VARForm
        and not (model.structure.foreign_block or model.structure.constants)
        and hooks(model).samplers["gibbs"].independent
    )


def exact_windows(
    build: Callable[[pd.DataFrame], Any],
    model_at: Callable[[int], Any],
    table: pd.DataFrame,
    spans: list[slice],
    first: SVAR,
    sampling: Mapping[str, Any],
) -> tuple[xr.Dataset, Structure] | None:
    """The posterior and the structure, or None unless every window is exact and has the terms of the first.

    A window's regression is cut from the table, which is many times as fast as building its model. That is trusted only
    if it agrees with models that are built, whose windows together hold every date that is used, and if ``build``
    does not choose its settings from the data.
    """
    window, count = spans[0].stop - spans[0].start, len(spans)
    # A dummy or a weight shows only after a window's first lags, and a step only if the date before it does too.
    step = (window - first.structure.lags - 1) // (spans[1].start - spans[0].start) if count > 1 else 1
    checked = {*range(0, count, max(min(step, count // _FEWEST_CHECKS), 1)), count - 1}
    built = {i: model_at(i) for i in sorted(checked)}
    if not all(_is_like(model, first) for model in built.values()):
        return None
    cut = _cutter(table, first)
    if cut is not None and not all(_agree(cut(spans[i]), _of(model.data)) for i, model in built.items()):
        cut = None
    if cut is not None and len(built) < count and _adapts(build, table.iloc[spans[0]], first):
        cut = None

    structure, (n, k), dof = first.structure, (first.data.y.shape[1], first.data.x.shape[1]), _of(first.data)[2]
    triangles = np.empty((count, k + n, k + n))
    for i, span in enumerate(spans):
        if (triangle := None if cut is None else _triangle(cut(span))) is None:
            model = built[i] if i in built else model_at(i)  # which names what is wrong with the window
            if not _is_like(model, first) or (triangle := _triangle(_of(model.data))) is None:
                return None
        triangles[i] = triangle
    inverse = np.linalg.inv(triangles[:, :k, :k])
    held = {"mean": (inverse @ triangles[:, :k, k:]).mT, "spread": inverse.mT, "root": triangles[:, k:, k:].mT}

    # The data enter the seed, so that two rolling fits do not share their random numbers.
    rng = np.random.default_rng([sampling.get("seed") or 0, zlib.crc32(triangles.tobytes())])
    chains, draws = sampling.get("chains") or _CHAINS, sampling.get("draws") or _DRAWS
    total = chains * draws
    chi = np.sqrt(rng.chisquare(dof - np.arange(n)[::-1], (total, n)))
    bartlett = np.tril(rng.standard_normal((total, n, n)), -1) + chi[:, None] * np.eye(n)
    held |= {"wishart": np.tril(np.linalg.inv(bartlett)), "normal": rng.standard_normal((total, n, k))}
    held |= {"shift": np.resize(rng.permutation(total), count), "dof": np.array([dof], float)}
    places = (np.arange(total) + rng.uniform(0.1, 0.9, total)).reshape(chains, draws) / total
    posterior = xr.Dataset(
        {"place": (("chain", "draw"), places)}, {"chain": np.arange(chains), "draw": np.arange(draws)}
    )
    constants = {name: np.ascontiguousarray(values) for name, values in held.items()}
    return posterior, replace(structure, form=ExactWindows(structure.lags), constants=constants)


def _adapts(build: Callable[[pd.DataFrame], Any], part: pd.DataFrame, first: SVAR) -> bool:
    """Whether ``build`` treats other series differently: noise, random walks, or noise's changes (for long lags).

    A choice among a few settings, such as an order by a criterion, can be the same in all the windows that are checked.
    """
    own = [name for name in part if str(name) in first.structure.observations]
    noise = np.random.default_rng(0).standard_normal((len(part), len(own)))
    for values in (noise, noise.cumsum(axis=0), np.diff(noise, axis=0, prepend=0)):
        probe = part.copy()
        probe[own] = values
        try:
            with as_window(), quietly():
                model = build(probe)
        except Exception:  # whatever it minds, it looks at the values
            return True
        cut = _cutter(probe, first)
        if cut is None or not _is_like(model, first) or not _agree(cut(slice(0, len(part))), _of(model.data)):
            return True
    return False


def _is_like(model: Any, first: SVAR) -> bool:
    return (
        is_exact(model)
        and all(model.coords[axis] == first.coords[axis] for axis in ("equation", "regressor"))
        and _of(model.data)[2] == _of(first.data)[2]
    )


def _of(data: VARData) -> Regression:
    return regressions(data, np)[0]


def _cutter(table: pd.DataFrame, first: SVAR) -> Callable[[slice], Regression | None] | None:
    """What makes a window's regression from the table, if that holds all the series of the first window's model."""
    structure, prior, table = first.structure, first.prior, table.rename(columns=str)
    lags, terms = structure.lags, structure.exogenous
    series = [name for name in terms if name not in ("constant", "trend")]
    if not {*structure.observations, *series} <= set(table):
        return None
    observations, others = table[list(structure.observations)], table[series].to_numpy(float)
    values, fixed = observations.to_numpy(float), terms.drop(columns=series).to_numpy(float)
    past = lagged(values, lags)

    def cut(span: slice) -> Regression | None:
        rows = slice(span.start + lags, span.stop)
        if rows.stop - rows.start != len(fixed):
            return None
        y, x = values[rows], np.column_stack([past[span.start : span.stop - lags], fixed, others[rows]])
        if not isinstance(prior, ConjugateMinnesota):
            return y, x, len(x) - x.shape[1]
        own = pd.DataFrame(x[:, past.shape[1] :], terms.index, terms.columns)
        design = Design(observations.iloc[span], own, lags)
        try:
            extra, arrays = dummy_observations(prior, design), prior.arrays(design)
        except MacroSVARError:
            return None
        return _of(first.data._replace(y=np.concatenate([extra[0], y]), x=np.concatenate([extra[1], x]), prior=arrays))

    return cut


def _agree(ours: Sequence[Any] | None, theirs: Sequence[Any]) -> bool:
    return ours is not None and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-10, atol=0) for a, b in zip(ours, theirs, strict=True)
    )


def _triangle(regression: Regression | None) -> Float[np.ndarray, "column column"] | None:
    """R of the QR decomposition of ``[x y]``, with a positive diagonal; None if that has no full rank."""
    if regression is None:
        return None
    rows = np.column_stack(regression[1::-1])
    triangle = np.linalg.qr(rows, mode="r")
    diagonal = np.diagonal(triangle)
    if not (np.abs(diagonal) > _COLLINEAR * np.linalg.norm(rows, axis=0)).all():
        return None
    return np.asarray(triangle * np.sign(diagonal)[:, None])

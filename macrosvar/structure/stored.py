"""The systems of a user's own form as arrays, so that a file can be analysed without the user's code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from macrosvar.errors import SpecificationError
from macrosvar.kernels.system import LinearSystem
from macrosvar.runtime.memory import require_room
from macrosvar.structure.form import Form, Reads, Values
from macrosvar.structure.gaps import has_gaps
from macrosvar.structure.systems import History, Systems

_DIMS = {
    "lags": ("lag", "equation", "variable"),
    "exogenous": ("equation", "term"),
    "factor": ("equation", "innovation"),
    "contemporaneous": ("equation", "variable"),
    "latent": ("date", "latent_shock"),
    "observations": ("row", "variable"),
}


@dataclass(frozen=True)
class StoredForm(Form):
    """Reads the systems from the arrays that `evaluated` makes.

    Each part of a `LinearSystem` is ``system_<part>`` or, if it changes, ``dated_<part>`` with ``average_<part>``.
    """

    arrays: tuple[str, ...]
    drifting: bool
    advances: bool  # whether the form had a rule of its own for the dates of a forecast

    def reads(self) -> Reads:
        def named(*kinds: str) -> tuple[str, ...]:
            return tuple(name for name in self.arrays if name.startswith(kinds))

        return Reads(named("system_", "average_"), named("dated_"), named("path_"))

    def drifts(self) -> bool:
        return self.drifting

    def system(self, draw: Values, constants: Values, date: Int[Array, ""]) -> LinearSystem:
        return _assembled(draw, "dated")

    def average_system(self, draw: Values, constants: Values) -> LinearSystem:
        return _assembled(draw, "average")

    def latent(self, draw: Values, constants: Values) -> Float[Array, "date latent"] | None:
        return draw.get("path_latent")

    def completed(
        self, draw: Values, constants: Values, observations: Float[Array, "lag+date variable"]
    ) -> Float[Array, "lag+date variable"]:
        return draw.get("path_observations", observations)

    def advance(self, key: PRNGKeyArray, draw: Values, constants: Values) -> Values:
        if self.advances:
            raise SpecificationError("How this model drifts on is in its own code. Open it with load(path, model=...).")
        return {}


def evaluated(systems: Systems, chains: int) -> xr.Dataset:
    """Every draw's system, at every date for the parts that change."""
    form = systems.structure.form
    advances = form.drifts() and type(form).advance is not Form.advance
    return _tabled(systems, chains, parts_of, _paths(systems), advances)


def mean_system(systems: Systems, source: Int[np.ndarray, " draw"]) -> xr.Dataset:
    """One system: at each date the mean, over these draws, of the coefficients and of the errors' covariance."""

    def parts(dated: Systems) -> dict[str, np.ndarray]:
        means = _mean(dated, _moments, source)
        return means | {"factor": np.linalg.cholesky(means["factor"])}

    completes = _completes(systems)
    return _tabled(systems, 1, parts, _mean(systems.at("history"), _completed, source) if completes else {}, False)


def form_of(stored: xr.Dataset) -> StoredForm:
    """The form that reads these arrays."""
    flags = (bool(stored.attrs[name]) for name in ("drifts", "advances"))
    return StoredForm(tuple(sorted(map(str, stored.data_vars))), *flags)


def parts_of(systems: Systems) -> dict[str, np.ndarray]:
    """The parts of every draw's `LinearSystem`, by name."""
    return dict(systems.map(_parts))


def _mean(systems: Systems, function: Callable[..., Any], source: Int[np.ndarray, " draw"]) -> dict[str, np.ndarray]:
    totals: dict[str, np.ndarray] = {}
    for _, batch in systems.batches(function, source):
        totals = {name: totals.get(name, 0) + values.sum(axis=0, keepdims=True) for name, values in batch.items()}
    return {name: total / len(source) for name, total in totals.items()}


def _moments(system: LinearSystem) -> dict[str, Array]:
    return _parts(system) | {"factor": system.factor @ system.factor.T}


def _completed(history: History) -> dict[str, Array]:
    return {"observations": history.observations}


def _tabled(
    systems: Systems,
    chains: int,
    evaluate: Callable[[Systems], dict[str, np.ndarray]],
    paths: dict[str, np.ndarray],
    advances: bool,
) -> xr.Dataset:
    structure = systems.structure
    last = evaluate(systems.at(-1))
    dated: dict[str, np.ndarray] = {}
    dates = len(structure.dates)
    for date in range(dates - 1) if structure.form.drifts() else ():
        for part, values in evaluate(systems.at(date)).items():
            if part not in dated and not np.array_equal(values, last[part]):
                what = f"The file holds no code, so it holds the systems at each date, and their {part}"
                require_room(dates * values.nbytes, what, "Keep fewer draws, or keep the run in a checkpoint.")
                dated[part] = np.repeat(last[part][:, None], dates, axis=1)
            if part in dated:
                dated[part][:, date] = values
    average = evaluate(systems.at("average")) if dated else {}
    kinds = {
        "system": {part: values for part, values in last.items() if part not in dated},
        "dated": dated,
        "average": {part: average[part] for part in dated},
        "path": paths,
    }
    variables = {
        f"{kind}_{part}": (
            ("chain", "draw", *["date"] * (kind == "dated"), *_DIMS[part]),
            values.reshape(chains, len(values) // chains, *values.shape[1:]),
        )
        for kind, parts in kinds.items()
        for part, values in parts.items()
    }
    return xr.Dataset(variables, attrs={"drifts": int(structure.form.drifts()), "advances": int(advances)})


def _assembled(draw: Values, kind: str) -> LinearSystem:
    parts: list[Any] = [draw.get(f"{kind}_{part}", draw.get(f"system_{part}")) for part in LinearSystem._fields]
    return LinearSystem(*parts)


def _parts(system: LinearSystem) -> dict[str, Array]:
    return {part: values for part, values in system._asdict().items() if values is not None}


def _completes(systems: Systems) -> bool:
    return has_gaps(systems.structure) or type(systems.structure.form).completed is not Form.completed


def _paths(systems: Systems) -> dict[str, np.ndarray]:
    completes = _completes(systems)
    if type(systems.structure.form).latent is Form.latent and not completes:
        return {}
    return systems.at("history").map(_drawn_paths, shared=(completes,))


def _drawn_paths(history: History, completes: bool) -> dict[str, Array]:
    latent = history.form.latent(history.draw, history.constants)
    return ({} if latent is None else {"latent": latent}) | (
        {"observations": history.observations} if completes else {}
    )

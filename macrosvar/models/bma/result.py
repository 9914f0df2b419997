"""The tables and plots of a model average."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from macrosvar.errors import SpecificationError, check_count
from macrosvar.estimates.display import ShownAsTable
from macrosvar.models.bma.inputs import Regression
from macrosvar.models.bma.space import Averages, Best, Space
from macrosvar.runtime.importing import Deferred

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from macrosvar.storage import netcdf
else:
    xr, netcdf = Deferred("xarray"), Deferred("macrosvar.storage.netcdf")

RESULT = "model_average"  # by which a file knows it

_PRECISE = 1.3  # Masanjala and Papageorgiou (2008)


@dataclass(frozen=True, eq=False, repr=False)
class ModelAverage(ShownAsTable):
    """The result of `BMA.enumerate` or `BMA.sample`."""

    _data: Regression
    _space: Space
    _averages: Averages
    _best: Best
    _errors: Averages | None
    _title: str

    _shown_rows = None

    def summary(self) -> pd.DataFrame:
        """Each regressor's posterior inclusion probability ``pip``, and its coefficient's ``mean`` and ``sd``.

        A model that leaves a regressor out counts as a zero. Regressors that are always in come last. A sampled
        result also has the Monte Carlo errors ``mcse_pip`` and ``mcse_mean``.
        """
        data, averages, fixed = self._data, self._averages, len(self._data.always)
        # Given β, the coefficients that are always in are y's on them, less the candidates' times β, plus noise.
        scale = data.lengths[-1] * np.append(1 / data.lengths[:-1], -np.ones(fixed))
        offset, spread = (np.pad(part, (len(data.candidates), 0)) for part in (data.projection[:, -1], data.spread))
        variance = np.maximum(averages.second - averages.first**2, 0) + spread * averages.error_variance
        columns = {
            "pip": np.append(np.minimum(averages.pip, 1), np.ones(fixed)),
            "mean": offset + scale * averages.first,
            "sd": np.abs(scale) * np.sqrt(variance),
        }
        if self._errors is not None:
            columns |= {
                "mcse_pip": np.pad(self._errors.pip, (0, fixed)),
                "mcse_mean": np.abs(scale) * self._errors.first,
            }
        return pd.DataFrame(columns, pd.Index([*data.candidates, *data.always], name="regressor"))

    def best_models(self, top: int = 10) -> pd.DataFrame:
        """The most probable models, by ``rank``; of a sampled result, the best visited, with their shares of steps.

        ``log_bayes_factor`` is against the model that holds only what is always in.
        """
        included, score, probability = (part[: check_count("top", top)] for part in self._best)
        size, names = included.sum(axis=1), np.array(self._data.candidates, object)
        columns = {
            "probability": probability,
            "size": size,
            "log_bayes_factor": score - self._space.log_prior[size],
            "log_prior": self._space.log_prior[size],
            "regressors": [tuple(names[row]) for row in included],
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, len(size) + 1, name="rank"))

    def sizes(self) -> pd.DataFrame:
        """The ``prior`` and ``posterior`` probability of each number of regressors, beside those always in."""
        count = self._space.candidates
        size = np.arange(count + 1)
        prior = np.exp(self._space.log_prior + [math.log(math.comb(count, k)) for k in range(count + 1)])
        return pd.DataFrame({"prior": prior, "posterior": self._averages.sizes}, pd.Index(size, name="size"))

    def plot(self, models: int = 100, *, title: str | None = None) -> "Figure":
        """Draw the inclusion probabilities, beside which of the best ``models`` hold each regressor, with what sign."""
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        from macrosvar.plots import style

        included, _, probability = (part[: check_count("models", models)] for part in self._best)
        gram, signs = self._space.gram, np.zeros(included.shape)
        for row, held in zip(signs, map(np.flatnonzero, included), strict=True):
            row[held] = np.sign(np.linalg.solve(gram[np.ix_(held, held)], gram[held, -1]))
        summary = self.summary().iloc[: self._space.candidates]
        order, rows = np.argsort(summary["pip"].to_numpy(), kind="stable"), np.arange(len(summary))
        summary, (positive, negative) = summary.iloc[order], style.COLORS[:2]
        with style.grid(2, 2, (4.4, 1.0 + 0.19 * len(rows)), title) as (figure, (bars, image)):
            bars.barh(rows, summary["pip"], color=np.where(summary["mean"] > 0, positive, negative))
            bars.axvline(0.5, color="0.3", linestyle="--", linewidth=0.8)
            bars.set_yticks(rows, summary.index)
            bars.set(xlim=(0, 1), ylim=(-0.5, len(rows) - 0.5), xlabel="Posterior inclusion probability")
            edges = np.append(0, probability.cumsum()), np.arange(len(rows) + 1) - 0.5
            image.pcolormesh(
                *edges, signs.T[order], cmap=ListedColormap([negative, "white", positive]), vmin=-1, vmax=1
            )
            image.set(yticks=[], xlabel=f"Cumulative probability of the best {len(signs)} models")
            style.legend(figure, [Patch(color=positive), Patch(color=negative)], ["positive", "negative"])
        return figure

    def save(self, path: str | PathLike[str]) -> None:
        """Write a NetCDF file that `load` opens. An earlier file is replaced only once the new one is whole."""
        parts = self._data, self._space, self._averages, self._best, self._errors
        groups = {name: _as_group(part) for name, part in zip(_PARTS, parts, strict=True) if part is not None}
        netcdf.write_groups(groups, {"result": RESULT, "title": self._title}, path)

    def _heading(self) -> str:
        return f"{self._title}; the mean size is {self._averages.pip.sum():.2f}"

    def _preview(self) -> pd.DataFrame:
        return self.summary().sort_values("pip", ascending=False, kind="stable")


_PARTS: dict[str, Any] = {
    "regression": Regression,
    "space": Space,
    "averages": Averages,
    "best": Best,
    "errors": Averages,
}


def _as_group(part: Regression | Space | Averages | Best) -> "xr.Dataset":
    """Its arrays as variables, and its other fields as JSON."""
    held = part._asdict()
    arrays = {name: np.asarray(value) for name, value in held.items() if hasattr(value, "shape")}
    variables = {name: ([f"{name}_axis_{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()}
    return xr.Dataset(variables, attrs={"description": json.dumps({k: v for k, v in held.items() if k not in arrays})})


def average_from(groups: Mapping[str, "xr.Dataset"], attrs: Mapping[str, Any]) -> ModelAverage:
    """What `ModelAverage.save` wrote."""
    parts: list[Any] = [None] * len(_PARTS)
    for place, (name, kind) in enumerate(_PARTS.items()):
        if name in groups or name != "errors":
            arrays = {str(key): array.to_numpy()[()] for key, array in groups[name].items()}
            parts[place] = kind(**arrays, **json.loads(groups[name].attrs["description"]))
    return ModelAverage(*parts, attrs["title"])  # type: ignore[call-arg]


def table(results: Mapping[str, ModelAverage], styled: bool) -> Any:
    """See `BMA.table`."""
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, ModelAverage) for r in results.values())
    ):
        raise SpecificationError("table takes a dict of results from enumerate() or sample(), by name.")
    parts = {}
    for name, result in results.items():
        summary = result.summary()
        precise = np.where(summary["mean"].abs() > _PRECISE * summary["sd"], "*", "")
        parts[name] = summary[["pip", "mean"]].assign(precise=precise)
    frame = pd.concat(parts, axis=1)
    if not styled:
        return frame

    def bold(column: pd.Series) -> np.ndarray:
        return np.where(frame[column.name[0], "pip"] > 0.5, "font-weight: bold", "")

    return frame.style.apply(bold).format(precision=4, na_rep="")

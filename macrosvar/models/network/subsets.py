"""What is found for one subset of the networks, and the folder that keeps it."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from macrosvar.errors import SpecificationError
from macrosvar.models.network.integrals import TaylorError
from macrosvar.models.network.model import NetworkSAR
from macrosvar.runs.kept import check_places, make_folder
from macrosvar.runs.recognition import identity
from macrosvar.runs.sampling import AFRESH
from macrosvar.runtime.locks import locked
from macrosvar.storage.netcdf import read_groups, reading, write_groups


class Subset(NamedTuple):
    draws: dict[str, np.ndarray]
    numbers: dict[str, float]
    taylor: TaylorError | None


Kept = Callable[[Sequence[int], Callable[[], Subset]], Subset]


@contextmanager
def kept_subsets(checkpoint: str | PathLike[str], model: NetworkSAR, settings: Mapping[str, Any]) -> Iterator[Kept]:
    """A function that reads a subset from the folder, or else samples it and writes it there."""
    check_places(None, checkpoint)
    folder, ours = make_folder(Path(checkpoint).expanduser()), identity.described(model)

    def kept(members: Sequence[int], sample: Callable[[], Subset]) -> Subset:
        if (path := folder / f"subset-{'-'.join(map(str, members))}.nc").exists():
            return _read(path)[0]
        _write(subset := sample(), path, {"identity": ours.identity, "settings": settings})
        return subset

    with locked(folder / "subsets", "checkpoint"):
        for path in sorted(folder.glob("subset-*.nc")):
            held, subject = _read(path)[1], f"The checkpoint {folder}"
            identity.check_same(model, ours, identity.Origin(held["identity"], None), subject, AFRESH)
            if changed := [
                f"{k}={held['settings'][k]!r} (now {v!r})" for k, v in settings.items() if held["settings"][k] != v
            ]:
                raise SpecificationError(f"{subject} came from other settings: {', '.join(changed)}. {AFRESH}")
        yield kept


def _write(subset: Subset, path: Path, run: Mapping[str, Any]) -> None:
    arrays = {name: ([f"{name}_axis_{axis}" for axis in range(a.ndim)], a) for name, a in subset.draws.items()}
    description = json.dumps({**run, "numbers": subset.numbers, "taylor": subset.taylor}, default=float)
    write_groups({"draws": xr.Dataset(arrays)}, {"result": "network_subset", "description": description}, path)


def _read(path: Path) -> tuple[Subset, dict[str, Any]]:
    with reading(path) as file:
        groups, attrs = read_groups(file, path)
        held, draws = json.loads(attrs["description"]), {str(k): a.to_numpy() for k, a in groups["draws"].items()}
        return Subset(draws, held["numbers"], held["taylor"] and TaylorError(*held["taylor"])), held

"""NetCDF files of labelled arrays, written so that a full disk is an ordinary error."""

import io
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import h5netcdf
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

from macrosvar.errors import FileFormatError
from macrosvar.runtime.atomic import atomic_path
from macrosvar.runtime.memory import require_room


class _Patient(io.FileIO):
    """A file that keeps its first write error for later. HDF5 cannot close a file after one, and may crash."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        rest = view
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def write_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any], path: str | PathLike[str]) -> None:
    """Write the file beside ``path``, and move it there once it is whole.

    This avoids ``to_netcdf``, which asks a running Dask cluster for a lock.
    """
    with atomic_path(path) as temporary, _Patient(temporary, "w+") as file:
        try:
            with h5netcdf.File(file, "w", decode_vlen_strings=True) as root:
                root.attrs.update(attrs)
                for name, group in groups.items():
                    _with_timestamps(group).dump_to_store(H5NetCDFStore(root.create_group(name), mode="w"))
        except (ValueError, TypeError, KeyError, RuntimeError) as error:
            if file.error is None:
                raise FileFormatError(
                    f"Cannot write {path}: NetCDF cannot hold a name or a label ({error})."
                ) from error
        finally:
            if file.error is not None:
                raise file.error


def read_groups(
    path: str | PathLike[str], check: Callable[[dict[Any, Any]], None]
) -> tuple[dict[str, xr.Dataset], dict[Any, Any]]:
    """The groups and the attributes, which ``check`` sees first."""
    with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", phony_dims="sort") as tree:
        check(attrs := dict(tree.attrs))
        require_room(tree.nbytes, str(path), "Open it lazily with xarray.open_datatree, or on a larger machine.")
        return {name: _with_periods(node.to_dataset().load()) for name, node in tree.children.items()}, attrs


def _with_timestamps(group: xr.Dataset) -> xr.Dataset:
    """NetCDF has no periods, so each is stored as its first instant, with the frequency as an attribute."""
    periods = {name: index for name, index in group.indexes.items() if isinstance(index, pd.PeriodIndex)}
    stamps = {
        name: (name, index.to_timestamp().to_numpy(), {"frequency": index.freqstr}) for name, index in periods.items()
    }
    return group.assign_coords(stamps)


def _with_periods(group: xr.Dataset) -> xr.Dataset:
    dated = {name: array.attrs["frequency"] for name, array in group.coords.items() if "frequency" in array.attrs}
    group = group.drop_encoding()
    return group.assign_coords({name: group.get_index(name).to_period(frequency) for name, frequency in dated.items()})

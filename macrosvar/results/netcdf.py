"""Writing a NetCDF file so that a full disk is an ordinary error."""

import io
from collections.abc import Mapping
from os import PathLike
from typing import Any

import h5netcdf
import xarray as xr
from xarray.backends import H5NetCDFStore

from macrosvar.data.atomic import atomic_path
from macrosvar.errors import FileFormatError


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
                    group.dump_to_store(H5NetCDFStore(root.create_group(name), mode="w"))
        except (ValueError, TypeError, KeyError, RuntimeError) as error:
            if file.error is None:
                raise FileFormatError(
                    f"Cannot write {path}: NetCDF cannot hold a name or a label ({error})."
                ) from error
        finally:
            if file.error is not None:
                raise file.error

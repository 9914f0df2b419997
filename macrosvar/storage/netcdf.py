"""NetCDF files of labelled arrays, with checksums, written so that a full disk is an ordinary error."""

import io
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import H5NetCDFStore

import macrosvar
from macrosvar.errors import FileFormatError
from macrosvar.runtime.atomic import atomic_path
from macrosvar.runtime.importing import Deferred
from macrosvar.runtime.memory import require_address_space, require_room, usable_bytes

if TYPE_CHECKING:
    import h5netcdf
    import h5py
else:
    h5netcdf, h5py = Deferred("h5netcdf"), Deferred("h5py")

FORMAT, VERSION = "macrosvar", 2

Place = str | PathLike[str] | io.BytesIO
ON_DISK = ContextVar("on_disk", default=False)

_BLOCK_BYTES = 2**24
_UNCHECKED = ("checksums", "DIMENSION_LIST", "REFERENCE_LIST")  # the last two hold addresses in the file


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


def write_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, object], path: Place) -> None:
    """Write the file beside ``path``, and move it there once it is whole."""
    if isinstance(path, io.BytesIO):
        _dump(groups, attrs, path)
        return
    with atomic_path(path) as temporary, _Patient(temporary, "w+") as file:
        try:
            _dump(groups, attrs, file)
        except (ValueError, TypeError, KeyError, RuntimeError) as error:
            if file.error is None:
                raise FileFormatError(
                    f"Cannot write {path}: NetCDF cannot hold a name or a label ({error})."
                ) from error
        finally:
            if file.error is not None:
                raise file.error


def _dump(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, object], file: io.BytesIO | _Patient) -> None:
    """This avoids ``to_netcdf``, which asks a running Dask cluster for a lock."""
    with h5netcdf.File(file, "w", decode_vlen_strings=True) as root:
        root.attrs.update({"format": FORMAT, "format_version": VERSION, "written_by": macrosvar.__version__, **attrs})
        for name, group in groups.items():
            _with_timestamps(group).dump_to_store(H5NetCDFStore(root.create_group(name), mode="w"))
    if getattr(file, "error", None) is None:
        with h5py.File(file, "r+") as raw:
            raw.attrs["checksums"] = json.dumps(_checksums(raw))


@contextmanager
def reading(path: Place) -> Iterator[BinaryIO]:
    """The open file, with whatever goes wrong in making sense of it as one error.

    HDF5 is given this and not the path, so it takes no lock: a file is only ever replaced whole.
    """
    if not isinstance(path, io.BytesIO) and not Path(path).expanduser().is_file():
        raise FileFormatError(f"There is no file {path}.")
    try:
        with nullcontext(path) if isinstance(path, io.BytesIO) else Path(path).expanduser().open("rb") as file:
            yield file
    except PermissionError as error:
        raise FileFormatError(f"Cannot read {path}: permission is denied, or another program has locked it.") from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise FileFormatError(
            f"{path} is not a whole macrosvar result: cut short, damaged or of another kind ({error})."
        ) from error


def read_attrs(file: BinaryIO, path: Place) -> dict[str, Any]:
    """The root's attributes, if the file is of a version that can be read."""
    with h5py.File(file, "r") as raw:
        attrs = dict(raw.attrs)
    if attrs.get("format") != FORMAT:
        raise FileFormatError(f"{path} is a NetCDF file, but macrosvar did not write it. Open it with xarray.")
    if attrs["format_version"] > VERSION:
        raise FileFormatError(
            f"{path} has format version {attrs['format_version']}; this macrosvar reads up to {VERSION}. Upgrade it."
        )
    return attrs


def read_groups(file: BinaryIO, path: Place) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups and the attributes, once their checksums hold. Under `ON_DISK`, large draws stay in the file."""
    attrs = read_attrs(file, path)
    with h5py.File(file, "r") as raw:
        size = sum(item.nbytes for _, item in _items(raw) if isinstance(item, h5py.Dataset))
        if stays := ON_DISK.get() and not isinstance(path, io.BytesIO) and size > usable_bytes() / 2:
            require_address_space(size, str(path))
        else:
            remedy = "Leave the draws in the file with load(path, on_disk=True), or use xarray.open_datatree."
            require_room(size, str(path), remedy)
        if attrs["format_version"] > 1 or "checksums" in attrs:
            expected, found = json.loads(attrs["checksums"]), _checksums(raw)
            if failed := [name for name in expected if found.get(name) != expected[name]]:
                raise ValueError(f"{failed[0]} fails its checksum")
        mapped = _mapped(raw, file) if stays else {}
    groups = {}
    with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
        for name, node in tree.children.items():
            group = node.to_dataset()
            own = {key: (a.dims, mapped[at]) for key, a in group.items() if (at := f"/{name}/{key}") in mapped}
            groups[name] = _with_periods(group.assign(own).load())
    return groups, attrs


def _items(group: "h5py.Group") -> Iterator[tuple[str, "h5py.Group | h5py.Dataset"]]:
    yield group.name, group
    for name in group:
        item = group[name]
        yield from _items(item) if isinstance(item, h5py.Group) else [(item.name, item)]


def _checksums(raw: "h5py.File") -> dict[str, int]:
    """The CRC-32 of each group's and array's attributes and values, as they are read."""
    sums = {}
    for name, item in _items(raw):
        running = 0
        for key in sorted(set(item.attrs) - set(_UNCHECKED)):
            running = zlib.crc32(_bytes(item.attrs[key]), zlib.crc32(key.encode(), running))
        for block in _blocks(item) if isinstance(item, h5py.Dataset) and item.size else ():
            running = zlib.crc32(_bytes(block), running)
        sums[name] = running
    return sums


def _blocks(array: "h5py.Dataset") -> Iterator[object]:
    if array.nbytes <= _BLOCK_BYTES or array.ndim < 2:
        yield array[()]
        return
    step = max(_BLOCK_BYTES * array.shape[0] * array.shape[1] // array.nbytes, 1)
    for row in range(array.shape[0]):
        for first in range(0, array.shape[1], step):
            yield array[row, first : first + step]


def _bytes(value: object) -> bytes:
    if isinstance(value, h5py.Empty):
        return b""
    if (array := np.asarray(value, object if isinstance(value, str | bytes) else None)).dtype.kind not in "OU":
        return array.tobytes()
    return b"".join((t if isinstance(t, bytes) else str(t).encode(errors="replace")) + b"\0" for t in array.ravel())


def _mapped(raw: "h5py.File", file: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays of draws that lie in the file in one piece."""
    return {
        name: np.asarray(np.memmap(file, item.dtype, "r", item.id.get_offset(), item.shape))
        for name, item in _items(raw)
        if name.startswith(("/posterior/", "/systems/")) and item.ndim > 2 and item.dtype.kind == "f"
        if item.id.get_offset() is not None
    }


def _with_timestamps(group: xr.Dataset) -> xr.Dataset:
    """NetCDF has no periods, so each is stored as its first instant, with the frequency as an attribute."""
    periods = {name: index for name, index in group.indexes.items() if isinstance(index, pd.PeriodIndex)}
    stamps = {
        name: (name, index.to_timestamp().to_numpy(), {"frequency": index.freqstr}) for name, index in periods.items()
    }
    return group.assign_coords(stamps)


def _with_periods(group: xr.Dataset) -> xr.Dataset:
    dated = {name: array.attrs["frequency"] for name, array in group.coords.items() if "frequency" in array.attrs}
    group.encoding = {}
    for variable in group.variables.values():  # drop_encoding copies the draws in older versions of xarray
        variable.encoding = {}
    return group.assign_coords({name: group.get_index(name).to_period(frequency) for name, frequency in dated.items()})

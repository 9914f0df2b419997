"""The checkpoint file, which is whole at every moment. ``docs/files.md`` has its layout.

Draws are only appended. The chains' state goes to two slots in turn, each with a checksum of itself and one of
the draws that it counts, so a write that is cut short leaves the other slot and its draws as they were. Whatever
changes the header writes a new file and moves it over the old one.
"""

import json
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np

from macrosvar.errors import FileFormatError, SpecificationError
from macrosvar.runtime.atomic import atomic_path
from macrosvar.runtime.locks import locked
from macrosvar.runtime.memory import let_go, require_address_space
from macrosvar.storage.snapshot import Output, Snapshot

MAGIC, VERSION = b"macrosvar checkpoint\n", 2

_PREAMBLE = struct.Struct("<IQI")  # the version, and the header's length and checksum
_SLOT = struct.Struct("<QQI")  # sweeps, kept draws, and the checksum of those draws
_CHECKSUM = struct.Struct("<I")
_BLOCK_BYTES = 2**22
_LEAST_SECONDS, _MOST_SECONDS, _TIME_SHARE = 1.0, 60.0, 0.01


class _Layout(NamedTuple):
    """Where things are. A record is one draw of every array in all chains."""

    slots_at: int
    state_shape: tuple[int, int]
    record: np.dtype

    @classmethod
    def of(cls, header: Mapping[str, Any], slots_at: int) -> "_Layout":
        record = np.dtype([(name, kind, tuple(shape)) for name, kind, shape in header["record"]])
        if record.hasobject:
            raise ValueError("its records are not numbers")
        return cls(slots_at, tuple(header["state"]), record)

    @property
    def slot_bytes(self) -> int:
        return _SLOT.size + self.state_shape[0] * self.state_shape[1] + _CHECKSUM.size

    def record_at(self, draw: int) -> int:
        return self.slots_at + 2 * self.slot_bytes + draw * self.record.itemsize


class _Mark(NamedTuple):
    """The last whole write."""

    sweeps: int
    kept: int
    checksum: int
    slot: int


class Contents(NamedTuple):
    """What a checkpoint holds. The snapshot's draws are mapped from the file.

    ``labels`` is a saved fit of one draw. It is empty in version 1, and before the first draw.
    """

    description: dict[str, Any]
    labels: bytes
    snapshot: Snapshot
    layout: _Layout
    mark: _Mark


def is_checkpoint(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC
    return False


def read_checkpoint(path: Path) -> Contents:
    """The latest whole state in a checkpoint, which a run may still be writing."""
    try:
        with path.open("rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise FileFormatError(f"{path} exists and is not a macrosvar checkpoint. Give another path.")
            version, length, checksum = _PREAMBLE.unpack(file.read(_PREAMBLE.size))
            if version > VERSION:
                raise FileFormatError(
                    f"{path} has checkpoint version {version}; this macrosvar reads up to {VERSION}. Upgrade it."
                )
            if zlib.crc32(text := file.read(min(length, path.stat().st_size))) != checksum:
                raise ValueError("its header fails its checksum")
            header = json.loads(text)
            length, checksum = header.get("labels", (0, 0))
            if zlib.crc32(labels := file.read(length)) != checksum:
                raise ValueError("its labels fail their checksum")
            layout = _Layout.of(header, file.tell())
            mark, state = _latest(file, layout)
            records = np.empty(0, layout.record)
            if mark.kept:
                require_address_space(mark.kept * layout.record.itemsize, f"The checkpoint {path}")
                records = np.memmap(file, layout.record, "r", layout.record_at(0), (mark.kept,))
        output = Output({}, {})
        for field in layout.record.names or ():
            group, name = field.split("/", 1)
            getattr(output, group)[name] = np.asarray(records[field]).swapaxes(0, 1)
        return Contents(header["run"], labels, Snapshot(mark.sweeps, mark.kept, state, output), layout, mark)
    except OSError as error:
        raise FileFormatError(f"Cannot read the checkpoint {path}: {error.strerror or error}.") from error
    except (ValueError, KeyError, TypeError, struct.error) as error:
        raise FileFormatError(
            f"The checkpoint {path} is cut short or damaged ({error}). Delete it to sample afresh."
        ) from error


def _latest(file: BinaryIO, layout: _Layout) -> tuple[_Mark, np.ndarray]:
    whole = []
    for slot in range(2):
        raw = file.read(layout.slot_bytes)
        body, checksum = raw[: -_CHECKSUM.size], raw[-_CHECKSUM.size :]
        if len(raw) == layout.slot_bytes and _CHECKSUM.pack(zlib.crc32(body)) == checksum:
            whole.append((_Mark._make([*_SLOT.unpack_from(body), slot]), body))
    for mark, body in sorted(whole, reverse=True):
        file.seek(layout.record_at(0))
        left, running = mark.kept * layout.record.itemsize, 0
        while left and (block := file.read(min(left, _BLOCK_BYTES))):
            left, running = left - len(block), zlib.crc32(block, running)
        if not left and running == mark.checksum:
            return mark, np.frombuffer(body, np.uint8, offset=_SLOT.size).reshape(layout.state_shape)
    raise ValueError("no saved state passes its checksums")


class Checkpoint:
    """A checkpoint that one run holds, as a context manager. ``found`` is what the file held on entry.

    ``label`` gives the bytes of `Contents.labels`, once there are draws.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        description: Mapping[str, Any],
        label: Callable[[Output], bytes] | None = None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise SpecificationError(f"checkpoint is the path of a file, not {path!r}.")
        self.path, self.description = Path(path).expanduser(), description
        self.found: Contents | None = None
        self._label, self._labels = label, b""
        self._written: Mapping[str, Any] = {}  # the description in the file
        self._file: BinaryIO | None = None
        self._lock = ExitStack()
        self._mark = _Mark(-1, 0, 0, 1)
        self._due = 0.0

    def __enter__(self) -> Self:
        if self.path.is_dir():
            raise FileFormatError(f"The checkpoint {self.path} is a folder. Give the name of a file.")
        if not self.path.parent.is_dir():
            raise FileFormatError(f"Cannot write {self.path}: there is no folder {self.path.parent}. Create it first.")
        self._lock.enter_context(locked(self.path, "checkpoint"))
        try:
            if self.path.is_file() and self.path.stat().st_size:
                self.found = read_checkpoint(self.path)
                self._written, self._labels, _, self._layout, self._mark = self.found
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._close()
        self._lock.close()

    @property
    def due(self) -> bool:
        """Whether it is time to write: every second, or as seldom as once a minute where writes are slow."""
        return time.monotonic() >= self._due

    def write(self, snapshot: Snapshot, settings: Mapping[str, object]) -> None:
        """Bring the file up to a snapshot of the same run, whose ``settings`` say which sweeps its draws are."""
        began = time.monotonic()
        description = {**self.description, "settings": {**self.description.get("settings", {}), **settings}}
        further = snapshot[:2] > self._mark[:2]
        if unlabelled := further and snapshot.kept and not self._labels and self._label:
            self._labels, self._label = unlabelled(snapshot.output), None
        restaged = _stage(description) != _stage(self._written) and snapshot[:2] != self._mark[:2]
        if (
            unlabelled
            or restaged
            or not self._written
            or set(_fields(snapshot.output)) != set(self._layout.record.names or ())
        ):
            self._create(snapshot, description)
        elif further:
            with self._reporting():
                self._file = self._file or self.path.open("r+b")
                self._append(self._file, snapshot)
        ended = time.monotonic()
        self._due = ended + min(max((ended - began) / _TIME_SHARE, _LEAST_SECONDS), _MOST_SECONDS)

    def _create(self, snapshot: Snapshot, description: Mapping[str, Any]) -> None:
        record = [(name, a.dtype.str, (len(a), *a.shape[2:])) for name, a in _fields(snapshot.output).items()]
        labels = len(self._labels), zlib.crc32(self._labels)
        header = {"run": description, "labels": labels, "state": snapshot.state.shape, "record": record}
        text = json.dumps(header).encode()
        self._close()  # Windows cannot replace an open file
        self._mark, self._written = _Mark(-1, 0, 0, 1), {}
        with atomic_path(self.path) as temporary, temporary.open("wb") as file:
            file.write(MAGIC + _PREAMBLE.pack(VERSION, len(text), zlib.crc32(text)) + text + self._labels)
            self._layout = _Layout.of(header, file.tell())
            file.write(bytes(2 * self._layout.slot_bytes))
            self._append(file, snapshot)
        self._written = description

    def _append(self, file: BinaryIO, snapshot: Snapshot) -> None:
        layout, checksum, slot = self._layout, self._mark.checksum, 1 - self._mark.slot
        step = max(_BLOCK_BYTES // max(layout.record.itemsize, 1), 1)
        file.seek(layout.record_at(self._mark.kept))
        for first in range(self._mark.kept, snapshot.kept, step):
            records = np.empty(min(step, snapshot.kept - first), layout.record)
            for name, values in _fields(snapshot.output).items():
                records[name] = values[:, first : first + step].swapaxes(0, 1)
            let_go(snapshot.output.draws.values())
            raw = records.view(np.uint8).data
            file.write(raw)
            checksum = zlib.crc32(raw, checksum)
        body = _SLOT.pack(snapshot.sweeps, snapshot.kept, checksum) + snapshot.state.tobytes()
        file.seek(layout.slots_at + slot * layout.slot_bytes)
        file.write(body + _CHECKSUM.pack(zlib.crc32(body)))
        file.flush()
        os.fsync(file.fileno())
        self._mark = _Mark(snapshot.sweeps, snapshot.kept, checksum, slot)

    def _close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # what a failed write left in the buffer; that failure has been reported
                self._file.close()
            self._file = None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FileFormatError(
                f"Cannot write the checkpoint {self.path}: {error.strerror or error}. What it held before is whole: "
                "check the free space and the permissions, and run again."
            ) from error


def _stage(description: Mapping[str, Any]) -> list[object]:
    """What must be equal for draws to be appended."""
    return [description.get("settings", {}).get(name) for name in ("warmup", "thin")]


def _fields(output: Output) -> dict[str, np.ndarray]:
    return {f"{group}/{name}": values for group, arrays in output._asdict().items() for name, values in arrays.items()}

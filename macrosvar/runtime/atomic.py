"""Writing a file so that it is either complete or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from macrosvar.errors import FileFormatError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it over ``path`` if the block succeeds.

    The temporary file is empty, has the same suffix, and lies in the same folder. It is flushed to disk
    before the move and removed on any failure. A new file gets the usual permissions; a replaced file
    keeps its own. A symbolic link is written through.

    Raises
    ------
    FileFormatError
        If the folder is missing or the system refuses the write.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileFormatError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise FileFormatError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FileFormatError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder's permissions and free "
            "space, and that no other program has the file open."
        ) from error

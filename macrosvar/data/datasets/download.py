"""Getting a pinned outside file: from the user's folder, from the cache, or by download."""

import hashlib
import os
import re
import time
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from macrosvar.errors import DataError

HOST = "https://raw.githubusercontent.com"
# Seconds to wait for a connection, and then for each part of the answer.
TIMEOUT = (3.0, 15.0)
# Seconds to wait before each further attempt.
PAUSES = (0.5, 2.0, 5.0)
_PASSING = frozenset({408, 425, 429, 500, 502, 503, 504})


class Source(NamedTuple):
    """A file in a public repository."""

    repository: str
    commit: str
    path: str
    sha256: str
    licence: str

    @property
    def url(self) -> str:
        """Where the file is downloaded from."""
        return f"{HOST}/{self.repository}/{self.commit}/{quote(self.path)}"

    @property
    def file(self) -> Path:
        """The file's place in the cache or in an offline folder."""
        return Path(self.repository.replace("/", "__"), PurePosixPath(self.path).name)


def fetch(source: Source) -> Path:
    """The path of a local copy whose checksum is right."""
    folder = os.environ.get("MACROSVAR_DATA")
    return _offline(source, Path(folder).expanduser()) if folder else _download(source)


def _offline(source: Source, folder: Path) -> Path:
    path = folder / source.file
    remedy = f"Save {source.url} there, or unset MACROSVAR_DATA to download it."
    try:
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise DataError(f"MACROSVAR_DATA is set, but {path} cannot be read ({error.strerror}). {remedy}") from None
    if digest != source.sha256:
        raise DataError(f"{path} has the wrong checksum: it is damaged or another version. {remedy}")
    return path


def _download(source: Source) -> Path:
    import pooch

    cache = Path(os.environ.get("MACROSVAR_CACHE") or pooch.os_cache("macrosvar")).expanduser()
    pauses = list(PAUSES)
    while True:
        try:
            return Path(
                pooch.retrieve(
                    source.url,
                    known_hash=f"sha256:{source.sha256}",
                    fname=source.file.name,
                    path=cache / source.file.parent,
                    downloader=pooch.HTTPDownloader(timeout=TIMEOUT),
                )
            )
        except (OSError, ValueError) as error:
            problem, may_pass = _diagnose(error, cache)
        if not (may_pass and pauses):
            tries = f" in {len(PAUSES) + 1} attempts" * may_pass
            raise DataError(
                f"Cannot download {source.url}{tries}: {problem}. To work offline, set MACROSVAR_DATA to a folder "
                f"that holds {source.file.as_posix()}."
            )
        time.sleep(pauses.pop(0))


def _diagnose(error: Exception, cache: Path) -> tuple[str, bool]:
    """What went wrong, and whether another attempt may succeed."""
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        status = error.response.status_code
        meaning = "Try again later" if status in _PASSING else "A proxy or a firewall may be in the way"
        meaning = "The file has been removed" if status == 404 else meaning
        return f"the server answered {status} ({error.response.reason}). {meaning}", status in _PASSING
    if isinstance(error, exceptions.ChunkedEncodingError | exceptions.ContentDecodingError):
        return "the download was cut off. Try again later", True
    if isinstance(error, exceptions.RequestException):
        # requests reports a stall or a cut in mid-answer as a failure to connect; only the text differs.
        if re.search("Read timed out|Connection aborted", str(error)):
            return "the server does not answer in full. Try again later", True
        return f"there is no network connection, or the server does not answer ({type(error).__name__})", False
    if isinstance(error, OSError):
        return f"the cache {cache} cannot be written ({error.strerror}). Set MACROSVAR_CACHE to another folder", False
    return "what arrived has the wrong checksum, and was discarded. A network's login page can cause that", True

"""Getting a pinned outside file: from the user's folder, from the cache, or by download."""

import hashlib
import os
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

from macrosvar.errors import DataError

HOST = "https://raw.githubusercontent.com"
# Seconds to wait for a connection, and then for each part of the answer.
TIMEOUT = (3.0, 15.0)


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
    from requests import exceptions

    cache = Path(os.environ.get("MACROSVAR_CACHE") or pooch.os_cache("macrosvar")).expanduser()
    offline = f"To work offline, set MACROSVAR_DATA to a folder that holds {source.file.as_posix()}."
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
    except exceptions.HTTPError as error:
        problem = f"the server answered {str(error).partition(' for url')[0]}. The file may have been removed"
    except (exceptions.ChunkedEncodingError, exceptions.ContentDecodingError):
        problem = "the download was cut off. Try again"
    except exceptions.RequestException as error:
        problem = f"there is no network connection, or the server does not answer ({type(error).__name__})"
    except ValueError:
        problem = "what arrived has the wrong checksum, and was discarded. Try again"
    except OSError as error:
        problem = f"the cache {cache} cannot be written ({error.strerror}). Set MACROSVAR_CACHE to another folder"
    raise DataError(f"Cannot download {source.url}: {problem}. {offline}")

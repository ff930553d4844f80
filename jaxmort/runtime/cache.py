"""The folder in which compiled programs are kept between processes.

An entry is a checksum and a pickle. Loading one runs its code, so nothing is read that another user could
have written. Whatever goes wrong here costs a compilation, and nothing else.
"""

import contextlib
import hashlib
import os
import pickle
import shutil
from pathlib import Path
from typing import Any

import jax
import platformdirs

from jaxmort._source import source_digest
from jaxmort.messages import InputError, note
from jaxmort.output import atomically

DEFAULT_MEGABYTES = 500
_SUFFIX = ".jaxmort-program"
_OFF = ("off", "0", "false", "no")
_allowance: dict[tuple[Path, int], int] = {}


def cache_folder() -> Path | None:
    """Where programs are kept; None if the cache is turned off."""
    named, config = os.environ.get("JAXMORT_CACHE", ""), jax.config.values
    of_jax = config["jax_compilation_cache_dir"]
    if named.lower() in _OFF or not config["jax_enable_compilation_cache"]:
        return None
    if named:
        return Path(named).expanduser()
    is_local = of_jax and "://" not in str(of_jax)
    return Path(of_jax, "jaxmort") if is_local else platformdirs.user_cache_path("jaxmort") / "programs"


def clear_cache() -> int:
    """Delete the compiled programs that jaxmort keeps between runs, and return the number of files."""
    found = entries(cache_folder())
    for path in found:
        path.unlink(missing_ok=True)
    # Where the first release's commands kept theirs.
    shutil.rmtree(platformdirs.user_cache_path("jaxmort") / "compiled", ignore_errors=True)
    return len(found)


def entries(folder: Path | None) -> dict[Path, os.stat_result]:
    """The cache's own files, finished or not, from the most recently used on."""
    found = {}
    for path in [] if folder is None else [*folder.glob(f"*{_SUFFIX}"), *folder.glob(f".*{_SUFFIX}.tmp")]:
        with contextlib.suppress(OSError):  # Another process may have just deleted it.
            found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime_ns))


def size_limit() -> int:
    """The bytes beyond which the least recently used entries are deleted."""
    text = os.environ.get("JAXMORT_CACHE_MB") or str(DEFAULT_MEGABYTES)
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"JAXMORT_CACHE_MB must be a number of megabytes, such as 500, not {text!r}.")
    return int(float(text) * 1e6)


class Entry:
    """The place of what belongs to `key`, and to this source of jaxmort. With no key, it holds nothing."""

    def __init__(self, key: str | None) -> None:
        self._path, self._source, self._limit = None, source_digest(), size_limit()
        if key is not None and self._source and (folder := _usable_folder()) is not None:
            self._path = folder / (hashlib.sha256(f"{self._source}{key}".encode()).hexdigest() + _SUFFIX)

    def read(self) -> Any:
        """What was stored; None if nothing was, or it is damaged."""
        if self._path is not None:
            with contextlib.suppress(Exception), self._path.open("rb") as file:
                checksum, content = file.read(32), file.read()
                if _is_private(os.fstat(file.fileno())) and checksum == self._checksum(content):
                    with contextlib.suppress(OSError):
                        os.utime(self._path)
                    return pickle.loads(content)
        return None

    def write(self, value: Any) -> None:
        """Store `value`, unless the source changed while it was being made."""
        if self._path is None or source_digest() != self._source:
            return
        with contextlib.suppress(Exception):
            content = pickle.dumps(value)
            with atomically(self._path, durable=False) as file:
                os.chmod(file.name, 0o600)
                file.write(self._checksum(content) + content)
            _trim(self._path.parent, self._limit, len(content) + 32)

    def _checksum(self, content: bytes) -> bytes:
        """It covers the name, so that an entry under another's name counts as damaged."""
        return hashlib.sha256(os.fsencode(self._path.name if self._path else "") + content).digest()


def _trim(folder: Path, limit: int, written: int) -> None:
    """Keep the folder to its limit. Listing it takes as long as a small compilation, so that is done seldom.

    Other processes may be filling it too, so each uses a tenth of the free room before it looks again.
    """
    _allowance[folder, limit] = left = _allowance.get((folder, limit), 0) - written
    if left < 0:
        room = limit
        for path, stat in entries(folder).items():
            if stat.st_size > room:
                path.unlink(missing_ok=True)
            room -= stat.st_size * (stat.st_size <= limit)
        _allowance[folder, limit] = room // 10


def _usable_folder() -> Path | None:
    if (folder := cache_folder()) is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except OSError:
        return None  # A read-only home only costs time.
    note(
        f"Other users can write to {folder}, so compiled programs are not kept there. "
        "Make it private, or name another folder in JAXMORT_CACHE."
    )
    return None


def _is_private(stat: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (stat.st_uid == os.getuid() and not stat.st_mode & 0o022)

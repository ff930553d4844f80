"""A hash of jaxmort's own code, by which compiled programs are told apart."""

import glob
import hashlib
import os
from collections.abc import Iterable
from functools import cache

_ROOT = os.path.dirname(__file__)


def source_digest() -> str | None:
    """None if the source is not there, or has changed since the import: then it may not be what runs."""
    try:
        return _digest() if _AT_IMPORT and _digest() and _stamps(_AT_IMPORT) == _AT_IMPORT else None
    except OSError:
        return None


def _stamps(paths: Iterable[str]) -> dict[str, tuple[int, int, int]]:
    stats = {path: os.stat(path) for path in paths}
    return {path: (stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size) for path, stat in stats.items()}


@cache
def _digest() -> str:
    hasher = hashlib.sha256()
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            hasher.update(repr((path.removeprefix(_ROOT), _AT_IMPORT[path][-1])).encode() + file.read())
    return hasher.hexdigest()


_AT_IMPORT = _stamps(glob.glob(os.path.join(glob.escape(_ROOT), "**", "[a-z_]*.py"), recursive=True))

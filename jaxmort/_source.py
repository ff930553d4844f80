"""A hash of jaxmort's own code, by which compiled programs are told apart."""

import glob
import hashlib
import os
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from types import ModuleType
from typing import Any

from jaxmort._startup import AfterImport

_ROOT = os.path.dirname(__file__)
_TRACED = r"jaxmort\.(numerics|lifetable|laws|gap|series|models|sweeps|analysis)\..+"
_namespaces: list[tuple[Mapping[Any, Any], dict[Any, Any]]] = []


def source_digest() -> str | None:
    """None if the source may not be what runs: it is missing, or was edited or patched since the import."""
    if any(now.get(name) is not value for now, then in _namespaces for name, value in then.items()):
        return None
    try:
        return _digest() if _AT_IMPORT and _digest() and _stamps(_AT_IMPORT) == _AT_IMPORT else None
    except OSError:
        return None


def _remember(module: ModuleType) -> None:
    """What the module, its classes and its dictionaries hold as it leaves its source."""
    own = {name: value for name, value in vars(module).items() if not name.startswith("__")}
    classes = [vars(x) for x in own.values() if isinstance(x, type) and x.__module__ == module.__name__]
    _namespaces.append((vars(module), own))
    _namespaces.extend((one, dict(one)) for one in [*classes, *(x for x in own.values() if type(x) is dict)])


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
sys.meta_path.insert(0, AfterImport(_TRACED, _remember))

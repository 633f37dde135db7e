"""The disk cache of compiled kernels. This file holds our use of Numba's private names.

Numba's own cache watches only a kernel's file, trusts what it reads, and raises if it cannot write.
"""

import functools
import hashlib
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

_IMPORT = re.compile(r"^from dualdecomp((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)
_CORE = Path(__file__).parents[1]


def cache_on_disk(dispatcher: Any, on_miss: Callable[[], None]) -> None:
    with suppress(RuntimeError, OSError):  # no folder can be written, so each process compiles
        dispatcher._cache = _Cache(dispatcher.py_func, on_miss)


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """Return a source file's hash, and the core's files that it imports."""
    text, imported = path.read_text(encoding="utf-8"), []
    for package, names in _IMPORT.findall(text):
        base = _CORE.joinpath(*package.split("."))
        if (module := base.with_suffix(".py")).is_file():
            imported.append(module)
        else:
            inside = (base / f"{name}.py" for name in ["__init__", *re.findall(r"\w+", names)])
            imported += filter(Path.is_file, inside) if package else ()
    return hashlib.sha256(text.encode()).digest(), imported


@functools.cache
def digest(path: Path) -> str:
    """Hash all that a file's kernels can read: the file, and what it imports, directly or not."""
    seen, left = {path}, [path]
    while left:
        left += (new := set(_read(left.pop())[1]) - seen)
        seen |= new
    hashes = sorted(_read(each)[0] for each in seen)
    return hashlib.sha256(b"".join([numba.__version__.encode(), *hashes])).hexdigest()[:12]


class _Entries(CompileResultCacheImpl):
    """Puts the digest in the files' names, so that those of other sources are never opened."""

    def __init__(self, function: Any) -> None:
        self._digest = digest(Path(function.__code__.co_filename))
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{fullname}-{self._digest}.{sys.implementation.cache_tag}{abiflags}"

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        content = dumps(super().reduce(compiled))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, content = stored
        if zlib.crc32(content) != checksum:  # damaged machine code would crash the process
            raise pickle.UnpicklingError
        return super().rebuild(context, pickle.loads(content))


class _Cache(FunctionCache):
    _impl_class = _Entries
    _impl: Any

    def __init__(self, function: Any, on_miss: Callable[[], None]) -> None:
        super().__init__(function)
        self._on_miss = on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        # Processes that compile at once can overwrite each other's entries.
        if found is not None and tuple(found.signature.args) == tuple(signature):
            return found
        self._on_miss()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # the disk is full, or the index is damaged and read-only
            super().save_overload(signature, compiled)
            _prune(Path(self.cache_path), self._impl.filename_base)


def _prune(folder: Path, base: str) -> None:
    """Delete what was compiled from other versions of the same source file."""
    module, current = base.partition(".")[0], base.partition("-")[2].partition(".")[0]
    for path in folder.glob(f"{module}.*.nb[ic]"):
        if current not in path.name:
            path.unlink(missing_ok=True)

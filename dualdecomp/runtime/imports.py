"""Import one module as soon as another is there, whichever the user imported first."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def import_after(host: str, adapter: str) -> None:
    """Import `adapter` now if `host` is loaded, or else right after it. Never load the host."""
    if host in sys.modules:
        import_module(adapter)
    else:
        sys.meta_path.insert(0, _Follower(host, adapter))


class _Follower:
    """A finder that leaves the host's own loader to do the work, and only acts after it."""

    def __init__(self, host: str, adapter: str) -> None:
        self._host, self._adapter, self._is_searching = host, adapter, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self._host or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Then(spec.loader, self._adapter)  # type: ignore[assignment]
        return spec


class _Then:
    def __init__(self, loader: Any, adapter: str) -> None:
        self._loader, self._adapter = loader, adapter

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        import_module(self._adapter)

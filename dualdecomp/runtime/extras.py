"""Import what an optional extra provides, or say how to get it."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        # The name dualdecomp is not ours on PyPI, so the line must not send pip to look for it.
        raise ImportError(f'This needs the extra "{extra}": pip install {package}') from error

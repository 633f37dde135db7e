"""Open what earlier releases pickled.

Format 1 names classes that have moved since, and working state that is now rebuilt on loading.
From format 2 on, a `Problem`, `Network` or `Controller` stores its description and that number.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from dualdecomp.errors import ModelError

FORMAT = 2
#: The modules of format 1 that are gone, and where their classes are; None for working state.
_MOVED = {
    "arrays": "runtime.arrays",
    "callables.declared": "form.declared",
    "labels": "form.labels",
    "blocks.pcd": None,
    "methods.stated.inexact_dual": None,
    "methods.stated.priced_rows": None,
    "mpc.active_set": None,
    "mpc.condensing": None,
    "mpc.quasi_newton": None,
    "runs": None,
}


def format_of(state: dict[str, Any]) -> int:
    """Take the format's number out of an object's stored state."""
    if (number := int(state.pop("format", 1))) > FORMAT:
        raise ModelError(f"This was stored by a later dualdecomp, in format {number}. Upgrade.")
    return number


class _Discarded:
    def __new__(cls, *fields: Any) -> "_Discarded":
        return super().__new__(cls)


class _Former(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name.lstrip("_")[:1].isupper():  # tools probe every module for attributes
            raise AttributeError(name)
        home = _MOVED[self.__name__.removeprefix("dualdecomp.")]
        return getattr(import_module(f"dualdecomp.{home}"), name) if home else _Discarded


sys.modules.update({f"dualdecomp.{name}": _Former(f"dualdecomp.{name}") for name in _MOVED})

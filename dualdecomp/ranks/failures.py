"""Turn what goes wrong on one rank into an error for all."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from dualdecomp.errors import ModelError, OptionError

#: These keep their type. Any other error becomes a RuntimeError.
_KINDS = (KeyboardInterrupt, ModelError, OptionError, MemoryError, RuntimeError)


def describe(error: BaseException) -> tuple[int, str]:
    """Return the place of an error's type in `_KINDS`, and its text."""
    if isinstance(error, KeyboardInterrupt):
        return 0, "The solve was interrupted."
    for kind, known in enumerate(_KINDS[:-1]):
        if isinstance(error, known):
            return kind, str(error)
    return len(_KINDS) - 1, f"{type(error).__name__}: {error}"


def common_error(descriptions: Mapping[int, Any]) -> BaseException:
    """Return the error of the lowest rank that has one."""
    first, *others = sorted(rank for rank, found in descriptions.items() if found)
    kind, text = descriptions[first]
    also = f" (and {len(others)} more)" if others else ""
    return _KINDS[kind](f"On rank {first}{also}: {text}")


class CtrlC:
    """Inside `with`, a first Ctrl-C waits for the block's end, so that no message is cut in two."""

    def __init__(self) -> None:
        self.is_held = self._is_due = False

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Take over from Python's own handler. A handler of the user's stays in place."""
        self.is_held = self._is_due = False
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.__exit__()

    def __enter__(self) -> None:
        self.is_held = True

    def __exit__(self, *_: object) -> None:
        self.is_held = False
        if self._is_due:
            self._is_due = False
            raise KeyboardInterrupt

    def _handle(self, *_: object) -> None:
        if self._is_due or not self.is_held:
            raise KeyboardInterrupt
        self._is_due = True

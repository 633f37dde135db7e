"""Recursion on the heap, so that Python's stack does not limit the depth of an expression."""

from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")

#: A function in progress. It calls another one by yielding it, and is sent that one's result.
Call: TypeAlias = Generator[Any, Any, T]


def run(call: Call[T]) -> T:
    """Run a call, and all that it yields, to the end."""
    stack: list[Call[Any]] = [call]
    result: Any = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
    return result  # type: ignore[no-any-return]

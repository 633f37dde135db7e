"""Ranks that exchange messages, and that end together whatever befalls one of them.

Every operation is built from messages between two ranks. So a rank that fails need not know what
the others are waiting for: it sends each a farewell, which takes the place of whatever was due.
A rank that reads a farewell sends its own, and all leave once they have heard from everyone.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from dualdecomp.ranks import Ranks, Summand
from dualdecomp.ranks.failures import CtrlC, common_error, describe
from dualdecomp.runtime.arrays import Vector

_EAGER_SECONDS = 2e-3  # a wait that lasts longer goes on in naps
_LONGEST_NAP = 2e-3


class Tag(IntEnum):
    SUM = 0
    MAX = 1
    FIRST = 2
    NEIGHBOUR = 3
    DONE = 4
    FAREWELL = 5


class Post(Protocol):
    """Carries messages between ranks, in the order in which they were sent. No call waits."""

    size: int
    rank: int
    on_machine: int

    def send(self, peer: int, tag: int, message: bytes) -> None: ...

    def poll(self, peer: int) -> tuple[int, bytes | bytearray] | None:
        """Return the next tag and message from a rank, if one has come."""

    def has_sent(self) -> bool:
        """Tell whether all messages are on their way."""


class _Abandoned(BaseException):
    """Another rank has failed."""


class Team(Ranks):
    def __init__(self, post: Post) -> None:
        self.size, self.rank, self.on_machine = post.size, post.rank, post.on_machine
        self.post, self._ctrl_c = post, CtrlC()
        self._farewells: dict[int, Any] = {}
        self._is_working = False

    @contextmanager
    def together(self) -> Iterator["Team"]:
        """Run a block on all ranks. If it fails on one, it raises the same error on each."""
        if self._is_working:
            yield self
            return
        with self._ctrl_c.watched():
            self._is_working, self._farewells = True, {}
            try:
                yield self
                self._ctrl_c.is_held = True  # a rank must not fail once another may have left
                self._combine(Tag.DONE, b"", _lower)
            except BaseException as error:
                self._ctrl_c.is_held = True
                cause = None if isinstance(error, _Abandoned) else error
                raise common_error(self._say_farewell(cause)) from cause
            finally:
                self._is_working = False

    def sum(self, part: Summand) -> Summand:
        return self._reduce(Tag.SUM, part, np.add)

    def max(self, part: Summand) -> Summand:
        return self._reduce(Tag.MAX, part, np.maximum)

    def first(self, value: Any) -> Any:
        with self._ctrl_c:
            own = b"" if self.rank else json.dumps(value).encode()
            return json.loads(self._combine(Tag.FIRST, own, _lower))

    def exchange(self, outgoing: Mapping[int, Vector], sources: list[int]) -> list[Vector]:
        """Send vectors to some ranks, and return one from each of `sources`."""
        with self._ctrl_c:
            for peer, vector in outgoing.items():
                self.post.send(peer, Tag.NEIGHBOUR, vector.tobytes())
            incoming = [np.frombuffer(self._receive(peer, Tag.NEIGHBOUR)) for peer in sources]
            self._finish_sending()
        return incoming

    def _reduce(self, tag: Tag, part: Summand, operation: np.ufunc) -> Summand:
        def merge(lower: bytes, upper: bytes) -> bytes:
            if len(lower) != len(upper):
                raise _out_of_step()
            return bytes(operation(np.frombuffer(lower), np.frombuffer(upper)).data)

        own = np.asarray(part, np.float64)
        with self._ctrl_c, np.errstate(all="ignore"):
            whole = np.frombuffer(self._combine(tag, own.tobytes(), merge))
        return whole.reshape(own.shape).copy() if own.ndim else float(whole[0])  # type: ignore[return-value]

    def _combine(self, tag: Tag, own: bytes, merge: Callable[[bytes, bytes], bytes]) -> bytes:
        """Merge by recursive doubling. Partners merge in the same order, so they get the same bits.

        Ranks beyond the largest power of two hand their part to one below it.
        """
        post, rank, power = self.post, self.rank, 1 << (self.size.bit_length() - 1)
        if rank >= power:
            post.send(rank - power, tag, own)
            own = self._receive(rank - power, tag)
        else:
            if has_guest := rank + power < self.size:
                own = merge(own, self._receive(rank + power, tag))
            for bit in range(power.bit_length() - 1):
                post.send(peer := rank ^ (1 << bit), tag, own)
                other = self._receive(peer, tag)
                own = merge(own, other) if rank < peer else merge(other, own)
            if has_guest:
                post.send(rank + power, tag, own)
        self._finish_sending()
        return own

    def _receive(self, peer: int, expected: Tag) -> bytes:
        since = time.perf_counter()
        while (arrived := self.post.poll(peer)) is None:
            pause(since)
        tag, message = arrived
        if tag == Tag.FAREWELL:
            self._farewells[peer] = json.loads(message)
            raise _Abandoned
        if tag != expected:
            raise _out_of_step()
        return bytes(message)

    def _finish_sending(self) -> None:
        since = time.perf_counter()
        while not self.post.has_sent():
            pause(since)

    def _say_farewell(self, error: BaseException | None) -> dict[int, Any]:
        """Return what went wrong on each rank. No message is left over for a later solve."""
        farewells, since = self._farewells, time.perf_counter()
        farewells[self.rank] = None if error is None else describe(error)
        for peer in range(self.size):
            if peer != self.rank:
                self.post.send(peer, Tag.FAREWELL, json.dumps(farewells[self.rank]).encode())
        while silent := [peer for peer in range(self.size) if peer not in farewells]:
            for peer in silent:
                if (arrived := self.post.poll(peer)) and arrived[0] == Tag.FAREWELL:
                    farewells[peer] = json.loads(arrived[1])
            pause(since)
        self._finish_sending()
        return farewells


def pause(since: float) -> None:
    """Leave the core to others, for longer as a wait drags on."""
    waited = time.perf_counter() - since
    if waited < _EAGER_SECONDS and hasattr(os, "sched_yield"):
        os.sched_yield()
    else:
        time.sleep(min(waited / 50, _LONGEST_NAP))


def _lower(lower: bytes, upper: bytes) -> bytes:
    return lower


def _out_of_step() -> RuntimeError:
    return RuntimeError(
        "The ranks are out of step. Make the same calls in the same order on each, with the same "
        "versions of all packages and on the same kind of processor."
    )

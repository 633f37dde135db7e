"""Ranks as threads of one process, which also check that all make each call from the same line."""

import queue
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from dualdecomp.ranks.team import Tag, Team

_PLUMBING = ("team.py", "ranks.py", "contextlib.py")
PATIENCE = 120  # seconds; another rank may be compiling


class ThreadPost:
    def __init__(self, rank, size, boxes):
        self.rank, self.size, self.on_machine, self._boxes = rank, size, size, boxes
        self.messages, self.bytes, self.longest = Counter(), Counter(), Counter()
        self.fails_at = None  # the number of a message that cannot be sent

    def send(self, peer, tag, message):
        if self.fails_at == self.messages.total():
            self.fails_at = None
            raise MemoryError("full")
        self.messages[Tag(tag), peer] += 1
        self.bytes[Tag(tag), peer] += len(message)
        self.longest[Tag(tag)] = max(self.longest[Tag(tag)], len(message))
        self._boxes[self.rank, peer].put((tag, message, _caller()))

    def poll(self, peer):
        try:
            tag, message, line = self._boxes[peer, self.rank].get(timeout=PATIENCE)
        except queue.Empty:
            raise AssertionError(f"rank {self.rank} hangs at {_caller()}") from None
        is_winding_up = sys._getframe(1).f_code.co_name == "_say_farewell"
        if tag != Tag.FAREWELL and not is_winding_up:
            assert line == _caller(), f"rank {peer} is at {line}, and {self.rank} at {_caller()}"
        return tag, message

    def has_sent(self):
        return True


def _caller():
    frame = sys._getframe(2)
    while frame.f_code.co_filename.endswith(_PLUMBING):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def teams(size):
    boxes = {(a, b): queue.SimpleQueue() for a in range(size) for b in range(size)}
    return [Team(ThreadPost(rank, size, boxes)) for rank in range(size)]


def on_ranks(ranks, work, catch=False):
    """Return `work(comm)` for each rank; with `catch`, an exception counts as a result."""
    comms = teams(ranks) if isinstance(ranks, int) else ranks
    with ThreadPoolExecutor(len(comms)) as pool:
        runs = [pool.submit(work, comm) for comm in comms]
    return [(catch and run.exception()) or run.result() for run in runs]
